"""The ``[series]`` table. Each entry becomes a named expression that reads its data at the time t."""

from __future__ import annotations

import itertools
from collections.abc import Container
from typing import Any

from ..arguments import positive
from ..errors import Key, ModelError, choose
from ..model.core import read_number
from ..model.expressions.series import Series
from ..model.expressions.tree import Expr, symbol
from .document import string, table

_KEYS = ("times", "values", "interpolate", "repeat", "beyond", "doc", "source")


def read_series(body: dict[str, Any], key: tuple[str, str], defined: Container[str]) -> Expr:
    """Return the expression of one entry."""
    name = key[1]
    table(body, key, _KEYS)
    times, values = (_numbers(body, column, key, defined) for column in ("times", "values"))
    if len(times) != len(values):
        raise ModelError(f"'{name}' has {len(times):,} times and {len(values):,} values.", key)
    for earlier, later in itertools.pairwise(times):
        if later <= earlier:
            raise ModelError(f"The times of '{name}' must ascend, but {later:g} follows {earlier:g}.", key)
    shape = choose("interpolate", string(body.get("interpolate", "linear"), key), ("linear", "step"), key)
    repeat = None
    if "repeat" in body:
        repeat = positive("repeat", read_number("repeat", body["repeat"], key, defined), key)
        if times[-1] - times[0] > repeat:
            span = times[-1] - times[0]
            raise ModelError(f"'{name}' repeats every {repeat:g}, but its times span {span:g}.", key)
    if "beyond" in body:
        choose("beyond", string(body["beyond"], key), ("hold",), key)
    data = Series(times, values, shape == "linear", repeat, "beyond" in body, name)
    return Expr("series", (symbol("t"),), data=data)


def _numbers(body: dict[str, Any], column: str, key: Key, defined: Container[str]) -> tuple[float, ...]:
    if not (isinstance(listed := body.get(column), list) and listed):
        raise ModelError(f"Write {key[1]} = {{ times = [0, 90], values = [1, 3] }}.", key)
    return tuple(read_number(f"{column} of {key[1]}", item, key, defined) for item in listed)


def series_table(series: Series) -> dict[str, Any]:
    """Return the entry that reads back as this series."""
    return {
        "times": series.times,
        "values": series.values,
        "interpolate": "linear" if series.linear else "step",
        "repeat": series.repeat,
        "beyond": "hold" if series.hold else None,
    }
