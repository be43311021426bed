"""The compiled loops. They only add, multiply and divide numbers that are not negative."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from ...engine.backend.cache import KernelCache
from ...engine.backend.tape import execute

Array = np.ndarray
EXTINCT, SPARED, LOST = range(3)
"""The ways out of a chain. ``LOST + 1 + i`` is through the wall of the box in dimension i."""
DONE, FULL = -1, -2
TINY = 1e-290
_DIGEST = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()

# These kernels allocate, and loading one from the cache does not start Numba's allocator.
rtsys.initialize(cpu_target.target_context)


def _compiled(function: Any) -> Any:
    dispatcher: Any = numba.njit(error_model="numpy", nogil=True)(function)
    dispatcher._cache = KernelCache(f"{__name__}.{function.__name__}{_DIGEST}")
    return dispatcher


@_compiled
def explore(
    tape: Array, registers: Array, nodes: Array, kept: Array, steps: Array, radii: Array, states: Array
) -> tuple[int, int, Array, Array]:
    """Fill `states` with those reachable from its first row and within `radii` of it, breadth first.

    `nodes` holds the conditions of extinction and of the rival, then the propensities. Return the
    number of states, `DONE` or `FULL`, and by state and reaction the target (``-1 - way`` for a way
    out) and the rate. After a bad rate, return its reaction, with the state left in `registers`.
    """
    limit, width = states.shape
    targets, rates = np.empty((limit, len(steps)), np.int32), np.empty((limit, len(steps)))
    slots = 4
    while slots < 2 * limit:
        slots *= 2
    table, ways = np.full(slots, -1, np.int32), np.full(limit, -1, np.int32)
    count, i, new = 1, 0, states[0].copy()
    while i < count:
        for c in range(width):
            registers[kept[c]] = states[i, c]
        execute(tape, registers)
        if registers[nodes[0]] != 0 or registers[nodes[1]] != 0:
            ways[i] = SPARED if registers[nodes[1]] != 0 else EXTINCT
        # Reaction -1 stays put; it enters the start in the table.
        for r in range(-1 if i == 0 else 0, len(steps)):
            if r >= 0:
                rate = registers[nodes[r + 2]] if ways[i] < 0 else 0.0
                if not 0 <= rate < np.inf:
                    return i, r, targets, rates
                rates[i, r], targets[i, r] = rate, i
                if rate == 0:
                    continue
            key, wall = np.uint64(0), -1
            for c in range(width):
                new[c] = states[i, c] + (steps[r, c] if r >= 0 else 0)
                key = (key + np.uint64(new[c])) * np.uint64(0x9E3779B97F4A7C15)
                key ^= key >> np.uint64(29)
                if abs(new[c] - states[0, c]) > radii[c]:
                    wall = c
            if wall >= 0:
                targets[i, r] = -2 - LOST - wall
                continue
            slot = np.int64(key >> np.uint64(20)) & (slots - 1)
            while table[slot] >= 0:
                same = True
                for c in range(width):
                    same &= states[table[slot], c] == new[c]
                if same:
                    break
                slot = (slot + 1) & (slots - 1)
            if r < 0:
                table[slot] = 0
                continue
            if table[slot] < 0:
                if count == limit:
                    return count, FULL, targets, rates
                for c in range(width):
                    states[count, c] = new[c]
                table[slot] = count
                count += 1
            targets[i, r] = table[slot]
        i += 1
    for i in range(count):
        for r in range(len(steps)):
            if targets[i, r] >= 0 and ways[targets[i, r]] >= 0:
                targets[i, r] = -1 - ways[targets[i, r]]
    return count, DONE, targets, rates


@_compiled
def eliminate(band: Array, leaving: Array) -> Array:
    """Remove each state in turn (Grassmann, Taksar and Heyman 1985), in place, and return the pivots.

    ``band[i, width + j - i]`` is the rate from i to j. A pivot is the sum of the rates out of a
    state, never a difference, so every entry keeps its digits.
    """
    size, width = len(band), band.shape[1] // 2
    pivots = np.empty(size)
    for k in range(size):
        reach = min(width, size - 1 - k)
        onward = band[k, width + 1 : width + 1 + reach]
        pivots[k] = leaving[k] + onward.sum()
        for j in range(reach):
            onward[j] /= pivots[k]
        share = leaving[k] / pivots[k]
        for i in range(1, reach + 1):
            rate = band[k + i, width - i]
            if rate > 0:
                leaving[k + i] += rate * share
                row = band[k + i, width - i + 1 :]
                for j in range(reach):
                    row[j] += rate * onward[j]
    return pivots


@_compiled
def occupy(
    band: Array, pivots: Array, edges: Array, starts: Array, to: Array, rates: Array, x: Array
) -> None:
    """Turn the distribution `x` into the mean time spent in each state.

    `edges` delimit the blocks of the band; `starts`, `to` and `rates` are the moves to later blocks.
    """
    width = band.shape[1] // 2
    for block in range(len(edges) - 1):
        first, end = edges[block], edges[block + 1]
        for k in range(first, end):
            for j in range(1, min(width, end - 1 - k) + 1):
                x[k + j] += x[k] * band[k, width + j]
        for k in range(end - 1, first - 1, -1):
            x[k] /= pivots[k]
            for j in range(1, min(width, k - first) + 1):
                x[k - j] += x[k] * band[k, width - j]
            for e in range(starts[k], starts[k + 1]):
                x[to[e]] += x[k] * rates[e]


@_compiled
def mix(starts: Array, sources: Array, shares: Array, weights: Array, x: Array) -> Array:
    """Return the sum of ``weights[k] * x P^k``, given the columns of the stochastic matrix P."""
    total, x, after = weights[0] * x, x.copy(), np.empty_like(x)
    for weight in weights[1:]:
        for i in range(x.size):
            mass = 0.0
            for e in range(starts[i], starts[i + 1]):
                mass += shares[e] * x[sources[e]]
            after[i] = mass if mass > TINY else 0.0
            total[i] += weight * after[i]
        x, after = after, x
    return total
