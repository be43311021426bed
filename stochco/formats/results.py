"""What all results share: a provenance, a netCDF file and a notebook view.

A new kind of result is a dataclass that derives from `Result`, names its ``_kind``, has a ``provenance`` from
`describe`, and defines ``plot`` and ``to_frame``. List its function in study/reopen.py, and give it a view
in plot/notebook.py.
"""

from __future__ import annotations

import functools
import json
import os
import platform
from collections.abc import Iterable, Mapping
from importlib import metadata
from typing import TYPE_CHECKING, Any, ClassVar, Self

from .._version import __version__
from ..errors import Kind, StochcoError, collecting, warn
from ..model.caching import cached
from ..model.core import Model
from .loading import stored_model
from .toml_writer import dumps

if TYPE_CHECKING:
    import xarray as xr


class Result:
    """The base of every result. By default a file holds the public fields and `_also_saved`."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _kind: ClassVar[str]
    """Its name in a file. This and the names of what is saved must never change."""
    _also_saved: ClassVar[tuple[str, ...]] = ()
    """Private fields and cached properties."""

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the result and its provenance to a netCDF file, which `open_result` and plain xarray read.

        Parameters
        ----------
        path : str or path-like
            The file, whose name usually ends in ``.nc``. It is written whole or not at all.
        overwrite : bool, optional
            Whether to replace a file that exists. By default that is an error.

        Examples
        --------
        >>> sc.extinction_probability(sc.load("sir"), method="branching").save("chance.nc")
        >>> sc.open_result("chance.nc").method
        'branching'
        """
        from . import netcdf

        netcdf.write(self, path, overwrite)

    def _to_dataset(self) -> xr.Dataset | None:
        """Return the file's contents, for a result that lays them out itself and has ``_from_dataset``."""
        return None

    def _state(self) -> dict[str, Any]:
        """Return the attributes to save, computing those that have not been read yet."""
        state = {}
        for name in self._saved_names():
            try:
                state[name] = getattr(self, name)
            except StochcoError as error:
                warn(f"The file is saved without {name.lstrip('_')}. {error}", Kind.LEFT_OUT)
        return state

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self:
        """Undo `_state`. What a file lacks is left to its default, or to its cached property."""
        result = object.__new__(cls)
        names = [name for name in cls._saved_names() if name in state or not hasattr(cls, name)]
        vars(result).update({name: state[name] for name in names})
        return result

    @classmethod
    def _saved_names(cls) -> list[str]:
        return [*(name for name in cls.__dataclass_fields__ if not name.startswith("_")), *cls._also_saved]

    def _repr_html_(self) -> str:
        from ..plot import notebook

        return getattr(notebook, self._kind)(self)


def describe(function: str, model: Model, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the provenance of ``stochco.function(model, **settings)``, as plain JSON."""
    plain = json.loads(json.dumps(dict(settings), default=lambda value: value.tolist()))
    return {"function": function, "model": _text(model), "settings": plain, "versions": dict(_versions())}


def saved_model(text: str) -> Model:
    """Read a result's model, without the warnings that were given when it was first loaded."""
    with collecting():
        return stored_model(text)


def column_labels(labels: Iterable[str], taken: Iterable[str]) -> list[str]:
    """Return labels for a table, with underscores added to any that the model uses as names."""
    used, distinct = set(taken), []
    for label in labels:
        while label in used:
            label += "_"
        used.add(label)
        distinct.append(label)
    return distinct


@cached
def _text(model: Model) -> str:
    return dumps(model)


@functools.cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("numpy", "numba", "scipy")}
    return {"stochco": __version__, "python": platform.python_version(), **packages}
