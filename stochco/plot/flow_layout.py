"""Places for a flow diagram's boxes: a grid, annealed for short, rightward arrows that rarely cross."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

_STEPS_PER_BOX = 500
_MOST_STEPS = 8_000


def layout(count: int, arrows: Sequence[tuple[int, int]]) -> np.ndarray:
    """Return a grid point, as a complex number, for each box. Unconnected groups lie one under another."""
    linked = np.zeros((count, count), dtype=bool)
    for source, target in arrows:
        linked[min(source, target), max(source, target)] = True
    groups, labels = connected_components(linked, directed=False)
    places, top, left, depth = np.zeros(count, dtype=complex), 0.0, 0.0, 0.0
    for group in range(groups):
        members = np.flatnonzero(labels == group)
        steps = min(_STEPS_PER_BOX * len(members), _MOST_STEPS * len(members) // count)
        found = _anneal(len(members), np.argwhere(linked[np.ix_(members, members)]), steps)
        found -= complex(found.real.min(), found.imag.max())
        if left and (left + found.real.max() > max(places.real.max(), 2) or len(members) > 1):
            top, left, depth = top + depth - 1, 0.0, 0.0
        places[members] = found + complex(left, top)
        left, depth = left + found.real.max() + 1, min(depth, found.imag.min())
    return places


def _anneal(count: int, edges: np.ndarray, steps: int) -> np.ndarray:
    if len(edges) == count - 1 and count <= 5 and np.all(edges[:, 1] - edges[:, 0] == 1):
        return np.arange(count, dtype=complex)
    side = math.ceil(math.sqrt(count))
    cells = np.array([complex(x, -y) for x in range(side + 1) for y in range(side + (count > 6))])
    random = np.random.default_rng(0)
    cost = least = _cost(cells[:count], edges)
    best = cells[:count].copy()
    for temperature in np.geomspace(5, 0.15, steps):
        swap = [random.integers(count), random.integers(len(cells))]
        cells[swap] = cells[swap[::-1]]
        trial = _cost(cells[:count], edges)
        if trial - cost > temperature * random.exponential():
            cells[swap] = cells[swap[::-1]]
        elif (cost := trial) < least:
            least, best = cost, cells[:count].copy()
    return best


def _cost(places: np.ndarray, edges: np.ndarray) -> float:
    """Penalise long arrows, boxes that lie on an arrow, crossings, and arrows that point left or up."""
    start = places[edges[:, 0]]
    span = places[edges[:, 1]] - start
    # Each box in each arrow's own coordinates, in which the arrow runs from 0 to 1.
    seen = (places - start[:, None]) / span[:, None]
    hidden = (seen.real > 0.01) & (seen.real < 0.99) & (np.abs(seen.imag) * np.abs(span)[:, None] < 0.3)
    straddles = seen.imag[:, edges[:, 0]] * seen.imag[:, edges[:, 1]] < -1e-9
    backward = (span.real < 0).sum() + 0.3 * (span.imag > 0).sum()
    return float(
        1.5 * np.abs(span).sum() + 12 * hidden.sum() + (straddles & straddles.T).sum() + 0.7 * backward
    )
