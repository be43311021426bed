"""Demographic noise in epidemic models. The public API is what this module exports.

Names are imported on first use, so that the command line starts quickly.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

_EXPORTS = {
    "errors": ("ModelError", "SimulationError", "StochcoError", "StochcoWarning"),
    "catalog": ("models",),
    "model.core": ("Model",),
    "formats.building": ("build",),
    "formats.loading": ("load", "loads"),
    "formats.toml_writer": ("dumps",),
    "engine.methods": ("kernel_source",),
    "deterministic.ode.solve": ("solve_ode",),
    "deterministic.reproduction.next_generation": ("r0",),
    "ensemble.simulate": ("simulate",),
    "ensemble.result": ("Ensemble",),
    "ensemble.compare": ("compare",),
    "ensemble.provenance": ("rerun",),
    "extinction.estimate": ("Estimate",),
    "extinction.api": ("extinction_probability", "extinction_time", "survival_curve"),
    "deterministic.analysis": ("analyze", "Analysis"),
    "deterministic.equilibria.search": ("equilibria", "Equilibrium"),
    "deterministic.continuation.bifurcation": ("bifurcation", "Bifurcation"),
    "extinction.quasi": ("quasi_stationary", "QuasiStationary"),
    "extinction.action.path": ("extinction_path", "ExtinctionPath"),
    "extinction.map": ("extinction_map", "ExtinctionMap"),
    "ensemble.tracing": ("TransmissionTree",),
    "ensemble.summaries": ("summarize", "compare_scenarios"),
    "ensemble.storage": ("open_result",),
    "study.design": ("design",),
    "study.sweep": ("sweep",),
    "study.result": ("Sweep",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)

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
    from .ensemble.provenance import rerun as rerun
    from .ensemble.result import Ensemble as Ensemble
    from .ensemble.simulate import simulate as simulate
    from .ensemble.storage import open_result as open_result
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
    from .formats.building import build as build
    from .formats.loading import load as load
    from .formats.loading import loads as loads
    from .formats.toml_writer import dumps as dumps
    from .model.core import Model as Model
    from .study.design import design as design
    from .study.result import Sweep as Sweep
    from .study.sweep import sweep as sweep


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'stochco' has no attribute '{name}'")
    value = globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
