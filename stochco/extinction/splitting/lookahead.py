"""A progress coordinate that moves with time: how near a state is to dying out at any later moment.

The noise about the ODE's solution is taken to be linear in the square roots of the counts, where its size is
nearly constant. For each later moment, that gives the infection to be expected then, in standard deviations
z above none. The least z orders the states. It sees the bad season or the campaign ahead, and the lack of
susceptibles that deepens the next trough. It affects how fast splitting converges, never what to.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .course import Course
from .landscape import reproductive_values

_AGE_CLASSES = 2.0
"""Only the most dangerous moment is kept in each class. There are so many per doubling of the wait."""


class _Moments(NamedTuple):
    """Later moments, a row each. The infection then is ``margin + slopes . deviation``, on average."""

    slopes: np.ndarray
    margin: np.ndarray
    variance: np.ndarray
    wait: np.ndarray
    """In steps."""
    noise: np.ndarray
    """The variance per unit of time at the moment itself."""

    @property
    def z(self) -> np.ndarray:
        return self.margin / np.sqrt(self.variance)


def _roots(counts: np.ndarray) -> np.ndarray:
    return 2 * np.sqrt(counts + 1)


class LookAhead:
    """The coordinate at the start of each step of a course. With `laps` above 1, the course is a cycle."""

    def __init__(self, course: Course, groups: list[list[int]], laps: int = 1) -> None:
        self.roots = roots = _roots(course.states)
        units, steps = roots / 2, len(course.flows)
        flows = course.flows * units[:-1, None, :] / units[1:, :, None]
        spreads = course.spreads / units[1:, None, :] / units[1:, :, None]
        weights = np.array([reproductive_values(course.field, course.states.mean(axis=0), x) for x in groups])
        ahead = _Moments(np.zeros((0, roots.shape[1])), *np.zeros((4, 0)))
        self.tables = [ahead] * steps
        for k in [*range(steps)][::-1] * laps:
            slopes = weights * units[k + 1]
            noise = np.einsum("gi,ij,gj->g", weights, course.noises[k], weights)
            fresh = (
                slopes,
                slopes @ (roots[k + 1] - 2),
                np.full(len(groups), 1e-9),
                np.zeros(len(groups)),
                noise,
            )
            slopes, margin, variance, wait, noise = map(np.concatenate, zip(ahead, fresh, strict=True))
            variance = variance + ((slopes @ spreads[k]) * slopes).sum(axis=1).clip(0)
            ahead = self.tables[k] = _pruned(
                _Moments(slopes @ flows[k], margin, variance, wait + 1, noise), groups
            )
        worst = self.tables[0].z.argmin()
        self.depth = max(float(self.tables[0].z[worst]), 1.0)
        """The z of the course itself, at its start."""
        table = self.tables[0]
        self._pace = float((table.margin[worst] / table.variance[worst]) ** 2 * table.noise[worst])

    def pace(self, barrier: float) -> float:
        """Return roughly the variance per unit of time in the log chance of extinction, on the way there.

        `barrier` is minus the logarithm of that chance from the course. In linear noise it is z^2 / 2.
        """
        return self._pace * (2 * barrier / self.depth**2) ** 2

    def __call__(self, step: int, counts: np.ndarray) -> np.ndarray:
        """Return each state's progress: 0 on the course or safer, and `depth` or more if it is doomed."""
        table = self.tables[step]
        expected = table.margin + (_roots(counts) - self.roots[step]) @ table.slopes.T
        z = (expected / np.sqrt(table.variance)).min(axis=1)
        # As a deadline nears, the course's own z grows without bound, and states near it no longer matter.
        top = min(max(table.z.min(), 1.0), 1.2 * self.depth)
        return (top - z).clip(0)

    def distance(self, step: int, counts: np.ndarray) -> np.ndarray:
        """Return how far each state is from the course."""
        return np.square(_roots(counts) - self.roots[step]).sum(axis=1)


def _pruned(moments: _Moments, groups: list[list[int]]) -> _Moments:
    classes = np.floor(_AGE_CLASSES / math.log(2) * np.log(moments.wait))
    order = np.lexsort((moments.z, classes))
    rank = np.arange(order.size) - np.searchsorted(classes[order], classes[order])
    return _Moments(*(part[order[rank < len(groups)]] for part in moments))
