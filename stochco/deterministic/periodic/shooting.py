"""The conditions for a cycle on one face, by multiple shooting in the logarithms of the counts.

The period is cut into segments, each of which must end where the next begins. One segment serves unless a
displacement can grow so much within the period that Newton's method would need a very close guess.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np

from ...errors import StochcoError
from ..equilibria.steady import without_infection
from .averaged import AveragedField
from .equations import Classes
from .period_map import RTOL, Orbit, PeriodMap
from .totals import period_laws, split

LEAST = 1e-30
"""At scale 1. It is added to each count before its logarithm is taken, since a class may be empty for a
season. A trough below it is not resolved."""
_GROWTH = 3.0
"""If a displacement grows by more than exp(this) within the period, each segment allows it a factor of e."""
_MOST_SEGMENTS, _MOST_UNKNOWNS = 100, 400
_LONGEST = 2.0
"""The longest Newton step in a logarithm."""
_HIGHEST = math.log(1e3)
"""A count this far above all of the guess is running away, and makes the ODE ever stiffer."""
_MOST_TRIALS, _PATIENCE = 60, 7
"""The trials of Newton's method in all, and in a row that gain little."""
_CONVERGED = 1e-7
"""After a step this short, the error is that of the map."""


class Shooting:
    """The unknowns are the logarithms of the `free` counts at the start of each segment, in a row."""

    def __init__(self, period_map: PeriodMap, free: Classes, segments: int = 1) -> None:
        self.period_map, self.free, self.segments = period_map, free, segments
        self.least = LEAST * period_map.field.model.scale
        self.empty = [i for i in range(period_map.field.size) if i not in free]
        self.laws = period_laws(period_map, free)
        self.inherited = period_laws(period_map, tuple(range(period_map.field.size)))
        """The laws of the whole model."""
        shared = self.inherited[:, list(free)]
        self.neutral = len(self.laws) - (int(np.linalg.matrix_rank(shared, 1e-6)) if shared.size else 0)
        """How many more totals the face conserves. If any, its cycles form a continuum."""
        self.start = self._start()

    def moved(self, period_map: PeriodMap) -> Shooting:
        """Return the conditions under a map with other parameters, and the same laws."""
        other = copy.copy(self)
        other.period_map = period_map
        if not np.array_equal(period_map.field.start, self.period_map.field.start):
            other.start = other._start()
        return other

    def keeps_totals(self, x: np.ndarray) -> bool:
        """Return whether `x` has the model's initial totals, or else stands for a continuum."""
        start = self.period_map.field.start
        gaps, sizes = self.inherited @ (x - start), np.abs(self.inherited) @ (x + start)
        return self.neutral > 0 or bool(np.all(np.abs(gaps) <= 1e-6 * sizes))

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The start and end of each segment."""
        return list(pairwise(np.linspace(0, self.period_map.period, self.segments + 1).tolist()))

    def states(self, logs: np.ndarray) -> np.ndarray:
        """Return the state at the start of each segment."""
        states = np.zeros((self.segments, self.period_map.field.size))
        above = logs.reshape(self.segments, -1) - math.log(self.least)
        states[:, list(self.free)] = self.least * np.expm1(above.clip(0))
        return states

    def logs(self, states: np.ndarray) -> np.ndarray:
        """Undo `states`."""
        return np.log(states[:, list(self.free)] + self.least).ravel()

    def sampled(self, orbit: Orbit) -> np.ndarray:
        """Return an orbit's states near the start of each segment."""
        return np.asarray(orbit.states[np.searchsorted(orbit.times, [start for start, _ in self.spans])])

    def orbit(self, logs: np.ndarray) -> Orbit:
        """Return the counts through the period."""
        starts = zip(self.states(logs), self.spans, strict=True)
        parts = [self.period_map.orbit(x, self.free, span) for x, span in starts]
        return Orbit(*map(np.concatenate, zip(*parts, strict=True)))

    def residual(self, logs: np.ndarray) -> np.ndarray:
        """Return the equations that vanish on a cycle."""
        starts = zip(self.states(logs), self.spans, strict=True)
        return self._residual(logs, np.array([self.period_map.advance(x, self.free, s) for x, s in starts]))

    def linearised(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the `residual`, its Jacobian, and the monodromy matrix of the logarithms."""
        size, states, at = len(self.free), self.states(logs), list(self.free)
        ends, monodromy = np.empty_like(states), np.eye(size)
        slope = -np.roll(np.eye(logs.size), size, axis=1)
        for k, span in enumerate(self.spans):
            ends[k], matrix = self.period_map.linearised(states[k], self.free, span)
            matrix = matrix * (states[k, at] + self.least) / (ends[k, at] + self.least)[:, None]
            slope[k * size : (k + 1) * size, k * size : (k + 1) * size] += matrix
            monodromy = matrix @ monodromy
        rows = logs.size - size + split(self.laws)[1]
        slope[rows] = 0.0
        slope[rows, :size] = self.laws * (states[0, at] + self.least) / self._law_sizes[:, None]
        return self._residual(logs, ends), slope, monodromy

    @property
    def _law_sizes(self) -> np.ndarray:
        sizes = np.abs(self.laws) @ np.abs(self.start[list(self.free)])
        return np.where(sizes > 0, sizes, self.period_map.field.start.max() or 1.0)

    def _residual(self, logs: np.ndarray, ends: np.ndarray) -> np.ndarray:
        size = len(self.free)
        residual = self.logs(ends) - np.roll(logs, -size)
        # Each law gives the count of its leading class, whose return is then redundant.
        excess = self.laws @ (self.states(logs)[0] - self.start)[list(self.free)]
        residual[logs.size - size + split(self.laws)[1]] = excess / self._law_sizes
        return residual

    def _start(self) -> np.ndarray:
        """Return a state on the face that has the initial totals."""
        field, at = self.period_map.field, list(self.free)
        start = without_infection(field, field.start, self.empty)
        if self.laws.size and self.neutral <= 0:
            # A total may weigh a case by its likely fate, so that a cure changes it.
            start[at] += np.linalg.lstsq(self.inherited[:, at], self.inherited @ (field.start - start), 1e-6)[
                0
            ]
        return start


def segments_for(averaged: AveragedField, free: Classes, states: Iterable[np.ndarray]) -> int:
    """Return the number of segments that cycles near these states need."""
    growth = max((averaged.growth_in_a_period(x, free) for x in states), default=0.0)
    if growth <= _GROWTH:
        return 1
    return max(1, math.ceil(min(growth, _MOST_SEGMENTS, _MOST_UNKNOWNS // len(free))))


def newton(equations: Callable[[np.ndarray], tuple[np.ndarray, ...]], guess: np.ndarray) -> np.ndarray | None:
    """Return the root that the damped Newton method finds, given the residual and its Jacobian."""
    best, step, idle = math.inf, np.zeros(guess.size), 0
    ceiling = guess.max(initial=0) + _HIGHEST
    for _ in range(_MOST_TRIALS):
        if np.any(guess - step > ceiling):
            return None
        try:
            with np.errstate(all="ignore"):
                residual, slope, *_ = equations(guess - step)
            full = np.linalg.solve(slope, residual)
        except (StochcoError, np.linalg.LinAlgError):
            return None
        length, size = np.abs(full).max(initial=0), float(np.linalg.norm(residual))
        if length < _CONVERGED:
            # On the way to a face's edge, or to infinity, rounding can make the residual vanish.
            regular = np.linalg.svd(slope, compute_uv=False).min(initial=1) > RTOL
            return guess - step - full if regular else None
        idle = 0 if size < 0.95 * best else idle + 1
        if idle > _PATIENCE or not length < math.inf:
            return None
        if size < best:
            guess, best, step = guess - step, size, full * min(1, _LONGEST / length)
        else:
            step = step / 3
    return None
