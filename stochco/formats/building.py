"""`build`: a model from the tables of a model file, given as Python objects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Key, ModelError, shorten, warn
from ..model.core import Model
from .document import MAX_NESTING, table
from .series_data import Indexed, check_points
from .toml_reader import read_tables

Table = Mapping[str, Any]


def build(
    *,
    compartments: Table,
    dimensions: Table | None = None,
    parameters: Table | None = None,
    expressions: Table | None = None,
    series: Table | None = None,
    reactions: Table | None = None,
    odes: Table | None = None,
    pathogens: Table | None = None,
    waiting: Table | None = None,
    dispersion: Table | None = None,
    scenarios: Table | None = None,
    events: Sequence[Table] | None = None,
    model: Table | None = None,
    **settings: Any,
) -> Model:
    """Make a model from the tables of a model file, each given as a dict.

    The entries mean what they do in a file, and are checked in the same way. Numbers and lists may be
    NumPy's, and a table may be a pandas Series.

    Parameters
    ----------
    compartments : mapping
        Each initial count: a number, a formula, or a dict with ``value`` and ``size``.
    dimensions : mapping, optional
        The labels of each, or their number. A name such as ``"C[age, age]"`` then declares an array, whose
        values may come from NumPy, `scipy.sparse`, pandas or xarray.
    parameters : mapping, optional
        Each parameter's value.
    expressions : mapping, optional
        Named formulas.
    series : mapping, optional
        Functions of time that are given by data. An entry, or its ``values``, may be a pandas Series, whose
        index holds the times or dates. A DataFrame gives a series for each column.
    reactions : mapping, optional
        Each reaction, as ``"reactants -> products @ rate"``.
    odes : mapping, optional
        In place of `reactions`, each compartment's derivative.
    pathogens : mapping, optional
        The compartments that carry each pathogen.
    waiting : mapping, optional
        By reaction, a waiting time that is not exponential.
    dispersion : mapping, optional
        By pathogen, the variation in infectiousness.
    scenarios : mapping, optional
        Named sets of changes.
    events : sequence of mapping, optional
        Each event's entries.
    model : mapping, optional
        The ``[model]`` table.
    **settings
        Entries of the ``[model]`` table, such as ``until`` or ``name``, given directly.

    Returns
    -------
    Model

    Examples
    --------
    >>> model = sc.build(
    ...     parameters={"beta": 0.3, "gamma": 0.1},
    ...     compartments={"S": 999, "I": 1},
    ...     reactions={"infection": "S -> I @ beta * S * I / (S + I)", "recovery": "I -> S @ gamma * I"},
    ...     pathogens={"flu": ["I"]},
    ...     until=100,
    ... )
    >>> round(sc.r0(model)["flu"], 6)
    3.0
    """
    given = {name: value for name, value in locals().items() if value is not None and name != "settings"}
    try:
        if hasattr(series, "items"):
            given["series"] = {
                name: _series(body, ("series", name)) for name, body in given["series"].items()
            }
        if hasattr(dimensions, "items"):
            given["dimensions"] = {name: _labels(body) for name, body in given["dimensions"].items()}
        tables = _plain(given, (), stratified=dimensions is not None)
        head = table(tables.setdefault("model", {}), ("model",))
        for name in head.keys() & settings.keys():
            raise ModelError(f"'{name}' is given both directly and in model. Remove one.")
        head |= _plain(settings, ("model",))
        built, cautions = read_tables(tables, "model", Path())
    except ModelError as error:
        raise ModelError(_located(str(error), error.key)) from None
    for message, key in cautions:
        warn(_located(message, key))
    return built


def _labels(body: Any) -> Any:
    """Return a dimension's labels as a list, even if they are a pandas Series with an index of names."""
    return body.tolist() if hasattr(body, "tolist") else body


def _series(entry: Any, key: Key) -> dict[str, Any]:
    """Return an entry of `series`, with pandas' and NumPy's objects unpacked."""
    body = dict(entry) if isinstance(entry, Mapping) else {"values": entry}
    values = body.get("values")
    if hasattr(values, "columns"):
        raise ModelError('Choose one column of the DataFrame, as in frame.set_index("day")["rain"].', key)
    if "times" not in body and hasattr(values, "iloc"):
        return {**body, "values": Indexed(_column(body["values"].index, key), _column(values, key))}
    return body | {name: _column(body[name], key) for name in ("times", "values") if name in body}


def _column(items: Any, key: Key) -> Any:
    """Return an array as a list of Python's own numbers and dates, with None for what is missing."""
    is_array = getattr(items, "ndim", None) == 1
    if is_array or isinstance(items, list | tuple | range):
        check_points(len(items), key)
    if not is_array:
        return items
    import pandas as pd

    column = pd.Series(list(items) if isinstance(items, pd.MultiIndex) else items)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "m":
        raise ModelError('Give durations as numbers, as in index / pd.Timedelta("1D") for days.', key)
    listed = list(column.dt.to_pydatetime()) if column.dtype.kind == "M" else column.tolist()
    return [None if missing else item for item, missing in zip(listed, column.isna(), strict=True)]


def _plain(value: Any, key: Key, stratified: bool = False) -> Any:
    """Return the value as TOML would give it: in dicts, lists and Python's own numbers."""
    if len(key) > MAX_NESTING:
        raise ModelError(f"The tables are nested more than {MAX_NESTING} deep.", key[:1])
    if stratified and _is_array(value, key):
        return value
    # A pandas Series is a table if it is indexed by names, and otherwise a list.
    by_name = hasattr(value, "items") and all(isinstance(name, str) for name, _ in value.items())
    if by_name or isinstance(value, Mapping):
        entries = {str(name): _plain(item, (*key, str(name)), stratified) for name, item in value.items()}
        if len(entries) < len(value.keys()):
            raise ModelError("A name is given twice. Remove or rename one.", key)
        return entries
    if isinstance(value, np.datetime64):
        return value.astype("datetime64[us]").item()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item, (*key, i), stratified) for i, item in enumerate(value)]
    return value


def _is_array(value: Any, key: Key) -> bool:
    """Whether this is the data of an indexed entry, which is read as it is, and never cell by cell."""
    declared = len(key) == 2 and key[0] in ("parameters", "compartments") and "[" in str(key[1])
    assigned = len(key) == 4 and key[2] == "set"
    return (declared or assigned) and not isinstance(value, np.generic)


def _located(message: str, key: Key) -> str:
    if not key:
        return message
    return f"{message}\n  in {shorten(key[0])}" + "".join(f"[{shorten(repr(part))}]" for part in key[1:])
