"""What a result was made from, as plain JSON, and making it again from that."""

from __future__ import annotations

import functools
import json
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from .._version import __version__
from ..errors import ModelError, choose, warn
from ..formats.loading import loads
from ..formats.toml_writer import dumps
from ..model.core import Model

_REPEATABLE = ("simulate", "extinction_probability", "extinction_time", "summarize", "sweep")


@functools.cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("numpy", "numba", "scipy")}
    return {"stochco": __version__, "python": platform.python_version(), **packages}


def describe(function: str, model: Model, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the provenance of ``stochco.function(model, **settings)``."""
    plain = json.loads(json.dumps(dict(settings), default=lambda value: value.tolist()))
    return {"function": function, "model": dumps(model), "settings": plain, "versions": dict(_versions())}


def rerun(provenance: Mapping[str, Any]) -> Any:
    """Compute a result again from its ``provenance``."""
    import stochco

    if isinstance(provenance, str) and provenance.startswith("{"):
        provenance = json.loads(provenance)
    if not isinstance(provenance, Mapping) or not {"function", "model", "settings"} <= provenance.keys():
        raise ModelError("rerun() needs a result's provenance: a mapping with function, model and settings.")
    function = getattr(stochco, choose("function", provenance["function"], _REPEATABLE))
    if (made_by := provenance.get("versions", {}).get("stochco", __version__)) != __version__:
        warn(f"This result was made by stochco {made_by}. With {__version__}, its seed may give other runs.")
    return function(loads(provenance["model"]), **provenance["settings"])
