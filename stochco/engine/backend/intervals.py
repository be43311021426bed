"""Interval arithmetic on a tape: what an expression can be over a stretch of time.

It is how a step or a pulse is never missed, however short. Rounding is monotone, so the bounds
enclose the values that `tape.execute` gives.
"""

from __future__ import annotations

import math

import numpy as np

from .jit import entry, inline, kernel
from .series import value_range
from .tape import ABS, COS, DIV, EQ, LE, LOG, LT, MUL, NEG, POW, SERIES, SIN, SQRT, SUB, WHERE, operate

_MOST_ENCLOSURES = 10_000


@entry
def enclose(tape: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Run a tape on intervals, whose ends are in `low` and `high`."""
    for i in range(tape.shape[0]):
        op, x, y, z = tape[i, 0], tape[i, 2], tape[i, 3], tape[i, 4]
        if not (low[x] < high[x] or low[y] < high[y] or low[z] < high[z]):
            least = most = operate(op, low[x], low[y], low[z])
        elif op != WHERE:
            least, most = _range(op, low[x], high[x], low[y], high[y], x == y)
        elif low[x] == 0.0 and high[x] == 0.0:
            least, most = low[z], high[z]
        elif not low[x] <= 0.0 <= high[x]:
            least, most = low[y], high[y]
        elif low[y] <= high[y] and low[z] <= high[z]:
            least, most = min(low[y], low[z]), max(high[y], high[z])
        else:
            least, most = -math.inf, math.inf
        if (least != least) != (most != most):
            least, most = -math.inf, math.inf
        low[tape[i, 1]], high[tape[i, 1]] = least, most


@kernel
def _range(op: int, a0: float, a1: float, b0: float, b1: float, same: bool) -> tuple[float, float]:
    if op == SUB:
        return (0.0, 0.0) if same else (a0 - b1, a1 - b0)
    if op == NEG:
        return -a1, -a0
    if op == LT or op == LE:
        return operate(op, a1, b0, 0.0), operate(op, a0, b1, 0.0)
    if op == EQ:
        return 0.0, 1.0 if a0 <= b1 and b0 <= a1 else 0.0
    if op == ABS or (op == MUL and same):
        near, far = max(a0, -a1, 0.0), max(-a0, a1)
        return operate(op, near, near, 0.0), operate(op, far, far, 0.0)
    if op == SERIES:
        return value_range(b0, a0, a1)
    if op == SIN or op == COS:
        return _wave(op, a0, a1)
    if op == DIV and b0 <= 0.0 <= b1:
        return (0.0, 0.0) if a0 == 0.0 and a1 == 0.0 else (-math.inf, math.inf)
    if op == POW and a0 < 0.0 and not (b0 == b1 and b0 == np.floor(b0) and (b0 >= 0.0 or a1 < 0.0)):
        return -math.inf, math.inf
    if op == MUL or op == DIV or op == POW:
        least, most = math.inf, -math.inf
        for corner in range(5 if op == POW and a0 < 0.0 < a1 else 4):
            a = a1 if corner & 1 else a0
            if corner == 4:  # A power can also be extreme where its base is zero.
                a = 0.0
            value = operate(op, a, b1 if corner & 2 else b0, 0.0)
            if value != value:
                return -math.inf, math.inf
            least, most = min(least, value), max(most, value)
        return least, most
    if (op == SQRT or op == LOG) and a0 < 0.0 <= a1:
        return -math.inf, math.inf
    # The rest rise with their arguments.
    return operate(op, a0, b0, 0.0), operate(op, a1, b1, 0.0)


@inline
def _wave(op: int, start: float, end: float) -> tuple[float, float]:
    if not end - start < 2.0 * math.pi:
        return -1.0, 1.0
    first, last = operate(op, start, 0.0, 0.0), operate(op, end, 0.0, 0.0)
    # In turns from a crest.
    a, b = start / (2.0 * math.pi) - 0.25 * (op == SIN), end / (2.0 * math.pi) - 0.25 * (op == SIN)
    trough, crest = np.floor(b + 0.5) >= a + 0.5, np.floor(b) >= a
    return -1.0 if trough else min(first, last), 1.0 if crest else max(first, last)


@inline
def after(time: float) -> float:
    """Return the next time that a float can hold."""
    return np.nextafter(time, math.inf)


@entry
def first_change(
    tape: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    time_slot: int,
    nodes: np.ndarray,
    start: float,
    end: float,
) -> float:
    """Return the first time after `start`, up to `end`, at which one of `nodes` may differ; else infinity.

    `low` and `high` hold the tape's sources, and register `time_slot` is the time. Where the bounds are too
    loose to make progress, an earlier time is returned, and the caller finds nothing changed there.
    """
    width = end - start if end < math.inf else max(start, 1.0)
    for _ in range(_MOST_ENCLOSURES):
        if start >= end:
            return math.inf
        stop = min(max(start + width, after(start)), end)
        low[time_slot], high[time_slot] = start, stop
        enclose(tape, low, high)
        steady = True
        for i in range(nodes.size):
            steady = steady and not low[nodes[i]] < high[nodes[i]]
        if steady:
            start, width = stop, 2.0 * (stop - start)
        elif stop <= after(start):
            return stop
        else:
            width = 0.5 * min(width, stop - start, 1e300)
    return start
