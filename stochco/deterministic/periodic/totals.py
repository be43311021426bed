"""The totals that come back to the same value after each period."""

from __future__ import annotations

import contextlib

import numpy as np

from ...errors import SimulationError
from ..faces import probes, row_echelon
from .equations import Classes
from .period_map import TANGENT_ERROR, PeriodMap

_PROBES = 3


def period_laws(period_map: PeriodMap, free: Classes) -> np.ndarray:
    """Return rows of weights whose sums of the `free` counts the map keeps, in echelon form.

    A total may swing within the period, as when births at a seasonal rate balance deaths on average. So
    the laws are read from the map itself: they are orthogonal to its steps, and to their derivatives.
    """
    size, steps = len(free), []
    # Counts well below the model's size leave a remainder such as N - I positive.
    for x in probes(period_map.field, np.array(free, int), _PROBES) / 20 if size else ():
        with contextlib.suppress(SimulationError):
            end, slopes = period_map.tangents(x, free)
            steps += [slopes - np.eye(size), (end - x)[list(free), None] / x.max()]
    if not steps:
        return np.zeros((0, size))
    columns = np.hstack(steps)
    left, values, _ = np.linalg.svd(columns / np.abs(columns).max(axis=0).clip(1), full_matrices=False)
    return row_echelon(left[:, values < TANGENT_ERROR].T)


def split(laws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of the counts that are independent, and of those that the laws then give."""
    eliminated = np.array([np.flatnonzero(law)[0] for law in laws], int)
    return np.setdiff1d(np.arange(laws.shape[1]), eliminated), eliminated


def reduced(matrix: np.ndarray, laws: np.ndarray) -> np.ndarray:
    """Return a linearised map in the independent counts, and so without the multipliers of the laws."""
    kept, eliminated = split(laws)
    return np.asarray(matrix[np.ix_(kept, kept)] - matrix[np.ix_(kept, eliminated)] @ laws[:, kept])
