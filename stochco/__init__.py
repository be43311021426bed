"""Demographic noise in epidemic models. The public API is what this module exports.

Names are imported on first use, so that the command line starts quickly.
"""

from __future__ import annotations

import ast
import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

# The one list of exports. Only type checkers run these imports; `_homes` reads them.
if TYPE_CHECKING:
    from .catalog import models as models
    from .deterministic.analysis import Analysis as Analysis
    from .deterministic.analysis import analyze as analyze
    from .deterministic.continuation.bifurcation import Bifurcation as Bifurcation
    from .deterministic.continuation.bifurcation import bifurcation as bifurcation
    from .deterministic.equilibria.search import Equilibrium as Equilibrium
    from .deterministic.equilibria.search import equilibria as equilibria
    from .deterministic.ode.solve import solve_ode as solve_ode
    from .deterministic.reproduction.next_generation import r0 as r0
    from .engine.methods import kernel_source as kernel_source
    from .ensemble.compare import compare as compare
    from .ensemble.result import Ensemble as Ensemble
    from .ensemble.simulate import simulate as simulate
    from .ensemble.summaries import compare_scenarios as compare_scenarios
    from .ensemble.summaries import summarize as summarize
    from .ensemble.tracing import TransmissionTree as TransmissionTree
    from .errors import ModelError as ModelError
    from .errors import SimulationError as SimulationError
    from .errors import StochcoError as StochcoError
    from .errors import StochcoWarning as StochcoWarning
    from .extinction.action.path import ExtinctionPath as ExtinctionPath
    from .extinction.action.path import extinction_path as extinction_path
    from .extinction.api import extinction_probability as extinction_probability
    from .extinction.api import extinction_time as extinction_time
    from .extinction.api import survival_curve as survival_curve
    from .extinction.estimate import Estimate as Estimate
    from .extinction.map import ExtinctionMap as ExtinctionMap
    from .extinction.map import extinction_map as extinction_map
    from .extinction.quasi import QuasiStationary as QuasiStationary
    from .extinction.quasi import quasi_stationary as quasi_stationary
    from .extinction.survival import SurvivalCurve as SurvivalCurve
    from .formats.building import build as build
    from .formats.loading import load as load
    from .formats.loading import loads as loads
    from .formats.toml_writer import dumps as dumps
    from .model.core import Model as Model
    from .study.design import design as design
    from .study.reopen import open_result as open_result
    from .study.reopen import rerun as rerun
    from .study.result import Sweep as Sweep
    from .study.sweep import sweep as sweep


def _homes() -> dict[str, str]:
    """Return the module of each export."""
    source = ast.parse(Path(__file__).read_text(encoding="utf-8"))
    exports: Any = next(node for node in source.body if isinstance(node, ast.If))
    return {alias.name: line.module for line in exports.body for alias in line.names}


_HOMES = _homes()
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'stochco' has no attribute '{name}'")
    value = globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
