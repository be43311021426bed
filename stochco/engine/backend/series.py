"""Reading a `Series` in compiled code. A register holds the address of its `packed` array."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...model.expressions.series import COUNT, FIRST, HEADER, LINEAR, REPEAT
from .jit import inline, kernel


@intrinsic
def _data(typing: Any, address: Any) -> Any:
    """Return the floats at an address, which is small enough for a float to hold exactly."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(builder.fptoui(args[0], ir.IntType(64)), ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(types.float64), generate


@kernel
def _locate(table: float, t: float) -> tuple[float, int]:
    """Return when the cycle that holds `t` began, and its last knot up to `t`; -1 if there is none."""
    data = _data(table)
    count, repeat, base = int(data[COUNT]), data[REPEAT], 0.0
    if repeat > 0.0:
        cycle = np.floor((t - data[FIRST]) / repeat)
        if data[FIRST] + cycle * repeat > t:
            cycle -= 1.0
        elif data[FIRST] + (cycle + 1.0) * repeat <= t:
            cycle += 1.0
        base = data[FIRST] + cycle * repeat
    low, high = -1, count - 1 if repeat > 0.0 else count
    # Evenly spaced points need no search.
    share = (t - base - data[HEADER]) / (data[HEADER + count - 1] - data[HEADER])
    guess = int(share * (count - 1)) if 0.0 <= share < 1.0 else 0
    for probe in range(guess, min(guess + 2, high)):
        if base + data[HEADER + probe] > t:
            high = probe
            break
        low = probe
    while high - low > 1:
        middle = (low + high) >> 1
        if base + data[HEADER + middle] <= t:
            low = middle
        else:
            high = middle
    return base, low


@inline
def _on_piece(table: float, t: float, base: float, piece: int) -> float:
    data = _data(table)
    count = int(data[COUNT])
    left = data[HEADER + 2 * count + max(piece, 0)]
    if data[LINEAR] == 0.0 or not 0 <= piece < count - 1:
        return left
    right, start = data[HEADER + 2 * count + piece + 1], data[HEADER + piece]
    share = min((t - (base + start)) / (data[HEADER + piece + 1] - start), 1.0)
    return min(max(left + (right - left) * share, min(left, right)), max(left, right))


@kernel
def value_at(table: float, t: float) -> float:
    """Return the value at a time."""
    base, piece = _locate(table, t)
    return _on_piece(table, t, base, piece)


@kernel
def last_knot(table: float, t: float) -> float:
    """Return the time of the last point up to `t`, or minus infinity."""
    base, piece = _locate(table, t)
    return base + _data(table)[HEADER + piece] if piece >= 0 else -math.inf


@kernel
def value_range(table: float, start: float, end: float) -> tuple[float, float]:
    """Return the least and the most that the series is from `start` to `end`."""
    data = _data(table)
    count, repeat = int(data[COUNT]), data[REPEAT]
    if repeat > 0.0 and not end - start < repeat:
        return _extremes(table, 0, count, math.inf, -math.inf)
    (base, first), (last_base, last) = _locate(table, start), _locate(table, end)
    a, b = _on_piece(table, start, base, first), _on_piece(table, end, last_base, last)
    if last_base == base:
        return _extremes(table, first + 1, last + 1, min(a, b), max(a, b))
    least, most = _extremes(table, first + 1, count, min(a, b), max(a, b))
    return _extremes(table, 0, last + 1, least, most)


@kernel
def _extremes(table: float, first: int, end: int, least: float, most: float) -> tuple[float, float]:
    """Widen `least` and `most` by the values of the knots from `first` to before `end`."""
    data = _data(table)
    count = int(data[COUNT])
    lows, highs = HEADER + count, HEADER + 3 * count
    first, end = first + count, end + count
    while first < end:
        if first & 1:
            least, most = min(least, data[lows + first]), max(most, data[highs + first])
        if end & 1:
            least, most = min(least, data[lows + end - 1]), max(most, data[highs + end - 1])
        first, end = (first + 1) >> 1, end >> 1
    return least, most
