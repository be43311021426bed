"""A priority queue of times, each with a row, in arrays without gaps: an entry can be drawn at random.

The entries due soon form a heap at the front, small enough to stay in the processor's caches. The rest lie
behind it in no order. Whenever the heap runs out, one pass over them fills it again.
"""

from __future__ import annotations

import math

import numpy as np

from ..backend.jit import inline, kernel
from ..backend.streams import uniform
from ..backend.structs import Floats, Floats2, Ints, Struct, prefetch

_SAMPLES = 32
"""A pass takes the entries up to the earliest of this many random ones: on average, one in 33."""


class EventQueues(Struct):
    """Several queues. The caller holds each one's rows and size."""

    times: Floats2
    near: Ints
    """How many entries are in the heap."""
    limit: Floats
    """No time in the heap is later than this, and none behind it is earlier."""


@inline
def first(queues: EventQueues, which: int, rows: np.ndarray, size: int, stream: np.ndarray) -> float:
    """Bring the earliest entry to place 0, and return its time."""
    if size == 0:
        return math.inf
    if queues.near[which] == 0:
        _refill(queues, which, rows, size, stream)
    return queues.times[which, 0]


@inline
def add(queues: EventQueues, which: int, rows: np.ndarray, size: int, time: float, row: int) -> None:
    """Add an entry to a queue that has `size` so far."""
    times, near = queues.times[which], queues.near[which]
    if near == 0 or time >= queues.limit[which]:
        times[size], rows[size] = time, row
    else:
        times[size], rows[size], queues.near[which] = times[near], rows[near], near + 1
        _settle(times, rows, near + 1, near, time, row)


@inline
def remove(queues: EventQueues, which: int, rows: np.ndarray, size: int, place: int) -> None:
    """Remove the entry at a place, from a queue that has `size` with it."""
    times, near = queues.times[which], queues.near[which] - 1
    if place <= near:
        if place < near:
            _settle(times, rows, near, place, times[near], rows[near])
        place = queues.near[which] = near
    times[place], rows[place] = times[size - 1], rows[size - 1]


@kernel
def _refill(queues: EventQueues, which: int, rows: np.ndarray, size: int, stream: np.ndarray) -> None:
    times, limit, near = queues.times[which], math.inf, 0
    for _ in range(min(1 + size // _SAMPLES, _SAMPLES)):
        limit = min(limit, times[int(uniform(stream) * size)])
    for i in range(size):
        if times[i] <= limit:
            time, row = times[i], rows[i]
            times[i], rows[i] = times[near], rows[near]
            _settle(times, rows, near + 1, near, time, row)
            near += 1
    queues.near[which], queues.limit[which] = near, limit


@kernel
def _settle(times: np.ndarray, rows: np.ndarray, size: int, hole: int, time: float, row: int) -> None:
    """Put an entry in a heap of `size` places, of which `hole` is vacant. A node has four children."""
    while hole > 0 and times[(hole - 1) >> 2] > time:
        parent = (hole - 1) >> 2
        times[hole], rows[hole], hole = times[parent], rows[parent], parent
    while 4 * hole + 1 < size:
        prefetch(times, 16 * hole + 5)
        prefetch(times, 16 * hole + 20)
        child = _earliest(times, 4 * hole + 1, size - 1)
        if times[child] >= time:
            break
        times[hole], rows[hole], hole = times[child], rows[child], child
    times[hole], rows[hole] = time, row


@inline
def _earliest(times: np.ndarray, a: int, last: int) -> int:
    """Return the earliest of the four places from `a` on, up to `last`, without a branch."""
    b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
    left, right = a + (times[b] < times[a]), c + (times[d] < times[c])
    return left + (right - left) * (min(times[c], times[d]) < min(times[a], times[b]))
