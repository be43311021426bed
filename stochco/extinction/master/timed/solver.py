"""Each quantity on a chain that depends on time, with the steps halved until it no longer changes."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..kernels import EXTINCT, LOST, SPARED, TINY
from ..solvers import Endemic, Solution, certain
from ..space import PER_STATE, Budget, Chain, TooLarge
from .course import CLOCK, LEFT, Course
from .space import TimedSpace

_AIM, ENOUGH = 2e-7, 1e-4
"""The relative error from the steps that is aimed at, and the most that a converged answer may have."""
_LEAK = 1e-10
"""The share of a probability, or for a mean time of all runs, that may leave the box."""
_CHEAP = 1e9
"""Once the error is small enough, the steps are halved again only for less work than this."""
_MOST_LEVELS = 12
_WHOLE = 15_000
"""Up to this many reachable states are all kept. With more, a box is likely to be quicker."""
_MOST_STATES = 300_000
"""Stepping through more would pass any usual budget."""
_STEPPING = 5
"""Stepping through the states takes at least this many times the work of listing them."""
_REFINING = 3
"""The usual work with shorter steps, as a multiple of that with the longest."""
_REHEARSAL, _FEW_DIMENSIONS = 2e9, 2
"""The most work on a forecast. With more dimensions only small boxes serve, so it gets the usual trial."""
_UNSEEN = 1e-20
"""A chance of survival, or a season's share, below which the digits do not matter."""


def _judged(chain: Chain, value: np.ndarray, rows: np.ndarray, allowed: np.ndarray | float) -> Solution:
    """Return the solution with these rows of totals, each of which may lose what is `allowed`."""
    lost = rows[:, LOST:CLOCK].sum(axis=1)
    excess = (rows[:, LOST + 1 : CLOCK].T / np.maximum(allowed, TINY)).max(axis=1)
    return Solution(chain, value, lost, excess, bool(np.all(lost <= allowed)), 0.0)


@dataclass(frozen=True)
class Chance:
    """The probability of extinction, or of `surviving`, by each of the times."""

    times: np.ndarray
    surviving: bool = False

    def __call__(self, course: Course, level: int) -> Solution:
        chain = course.chain
        if self.times[-1] == math.inf and course.timeline.period and _sure_to_die_out(course):
            return certain(chain, 1.0)
        rows = course.totals(self.times, level)
        if self.surviving:
            value = rows[:, SPARED] + rows[:, LEFT]
            return _judged(chain, value, rows, _LEAK * value + _UNSEEN)
        return _judged(chain, rows[:, EXTINCT], rows, _LEAK * rows[:, EXTINCT])


def _sure_to_die_out(course: Course) -> bool:
    chain = course.chain
    others = chain.exits[:, SPARED:].any() or chain.start[chain.size + SPARED :].any()
    return not (others or course.stuck.any())


@dataclass(frozen=True)
class Season:
    """The probability of extinction in each of some equal parts of the period."""

    bins: int

    def __call__(self, course: Course, level: int) -> Solution:
        row, seasons = course.by_phase(self.bins, level)
        return _judged(course.chain, seasons, row[None], _LEAK * row[EXTINCT])


@dataclass(frozen=True)
class Duration:
    """The mean time to die out or leave the box."""

    endemic: Endemic

    def __call__(self, course: Course, level: int) -> Solution:
        chain, ever = course.chain, np.array([math.inf])
        rows = course.totals(ever, level)
        if rows[0, SPARED] > 0:
            return certain(chain, math.inf)
        mean = rows[:, CLOCK]
        solution = _judged(chain, mean, rows, _LEAK)
        if level or not (solution.tight and chain.truncated and chain.size):
            return solution
        # As with constant rates, the box must also hold runs from where the infection may last.
        for state in sorted({chain.nearest(state) for state in self.endemic()}):
            there = course.totals(ever, level, np.eye(1, chain.start.size, state)[0])
            share = mean.item() / max(mean.item(), there[0, CLOCK], TINY)
            for other in _judged(chain, mean, there, _LEAK), _judged(chain, mean, rows, _LEAK * share):
                solution = solution._replace(
                    tight=solution.tight and other.tight, excess=np.maximum(solution.excess, other.excess)
                )
        return solution


Quantity = Chance | Season | Duration


class _Rough(NamedTuple):
    """An answer with the longest steps."""

    course: Course
    solution: Solution
    work: float


def _rough(space: TimedSpace, quantity: Quantity, chain: Chain, budget: Budget) -> _Rough:
    before, course = budget.work, Course(space, chain, budget)
    return _Rough(course, quantity(course, 0), before - budget.work)


def _refined(quantity: Quantity, rough: _Rough, budget: Budget) -> Solution:
    """Halve the steps until the value settles, and extrapolate. Half of the last change is its error."""
    course, first, cost = rough
    course.budget = budget
    if course.timeline.flat or first.value.max() == math.inf:
        return first._replace(rounding=course.error)
    best, last = None, first
    for level in range(1, _MOST_LEVELS):
        before = budget.work
        try:
            if best is not None and cost > budget.work:
                break
            finer = quantity(course, level)
        except TooLarge:
            if best is None:
                raise
            break
        change, cost = finer.value - last.value, before - budget.work
        floor = TINY if finer.value.size == 1 else _UNSEEN * finer.value.max() + TINY
        error = float(np.max(np.abs(change) / (finer.value + floor))) / 2
        best = finer._replace(
            value=np.maximum(finer.value + change / 15, 0.0),
            tight=first.tight,
            excess=first.excess,
            rounding=course.error + error,
            stepping=error,
        )
        if not first.tight or error <= _AIM or (error <= ENOUGH and cost > _CHEAP):
            break
        last = finer
    assert best is not None
    return best


class TimedProjection:
    """The search for a box, by trial with the longest steps, since a coarse chain cannot follow events."""

    def __init__(self, space: TimedSpace, quantity: Quantity) -> None:
        self.space, self.quantity = space, quantity

    def answer(self, budget: Budget) -> Solution:
        """Return the answer from the first tight box, or the last that fits; `TooLarge` if there is none."""
        # Half is kept for shorter steps, unless their length does not matter.
        allowed = budget.work if self.space.timeline.flat else budget.work / 2
        with budget.part(allowed, _MOST_STATES) as share:
            rough = self._search(share)
        return _refined(self.quantity, rough, budget)

    def forecast(self, budget: Budget, trial: float) -> float:
        """Return the work of a tight answer, or infinity."""
        allowed = min(budget.work / 2, _REHEARSAL if self.space.dimensions <= _FEW_DIMENSIONS else trial)
        share = replace(budget, work=allowed, states=min(budget.states, _MOST_STATES))
        rough = self._search(share)
        return allowed - share.work + _REFINING * rough.work if rough.solution.tight else math.inf

    def _search(self, budget: Budget) -> _Rough:
        space, box, found = self.space, self.space.box, None
        with contextlib.suppress(TooLarge):
            return _rough(space, self.quantity, space.whole(min(_WHOLE, budget.room)), budget)
        with contextlib.suppress(TooLarge):
            while found is None or found.solution.excess.sum() > 1:
                chain = space.chain(box, int(min(budget.states, budget.work / PER_STATE / _STEPPING)))
                budget.spend(PER_STATE * chain.size / 2 + 1e6)
                found = _rough(space, self.quantity, chain, budget)
                box = box.widened(found.solution.excess, 1)
        if found is None:
            raise TooLarge
        return found
