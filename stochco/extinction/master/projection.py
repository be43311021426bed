"""Finite state projection (Munsky and Khammash 2006): widening a box until next to nothing leaves it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .elimination import Elimination
from .solvers import Solution, Solver
from .space import PER_STATE, Budget, StateSpace, TooLarge
from .survey import survey
from .transient import Transient

_ALL = 60_000
"""Up to this many reachable states are all kept, which proves both bounds of any answer."""
_SMALL, _SMALL_WORK = 5_000, 1e8
"""Up to this many states and this much work, widening by trial costs less than a survey."""
_SURVEYED = 2, 3
"""The dimensions that a survey serves. One is cheap without it, and more fit only with very small counts."""
_SURVEY_WORK = 6e8
_UNSURVEYED = 800_000
"""The most counts (states times dimensions) to list without knowing that they will do."""
_AIM, _ENOUGH = 1e-9, 1e-6
"""The share of a costly answer that the survey plans to leave in doubt, and the most that it may be."""
_CHEAP = 3e8
"""An answer that is expected to take less work than this is given all its digits."""
_CONSOLATION = 5e8
"""The most work for bounds alone, when the survey finds a tight answer out of reach."""


@dataclass
class Projection:
    """The search for a box that answers one question."""

    space: StateSpace
    solve: Solver
    times: np.ndarray | None = None
    """The times that the question is about, if it has a horizon."""
    solves: int = 1
    """How many times the factors are likely to be used."""
    report: Callable[[Solution], None] = lambda solution: None
    """Called with each answer that is not yet tight."""
    last: Solution | None = None

    def __post_init__(self) -> None:
        self.box = self._tried = self.space.box
        self._cheap = False

    def answer(self, budget: Budget) -> Solution:
        """Return the first tight answer, or the last that the budget allows; `TooLarge` if there is none."""
        if not self._whole(budget):
            work = self._prepare(budget)
            if work is not None and work > budget.work:
                budget.work = min(budget.work, _CONSOLATION)
                self.box = self._tried
            if self._cheap:
                with budget.part(8 * _CHEAP) as share:
                    share.tolerance = 0.0
                    if self._widen(share):
                        work = 0
            if work != 0:
                self._widen(budget)
        if self.last is None:
            raise TooLarge
        return self.last

    def forecast(self, budget: Budget, trial: float) -> float:
        """Return the work of a tight answer, or infinity. Spend at most a survey and `trial` on that."""
        with contextlib.suppress(TooLarge):
            if trial < (known := self._whole_work(budget)) <= budget.work:
                return known
        share = replace(budget, work=min(budget.work, trial))
        allowed = share.work
        if not self._whole(share):
            before = budget.work
            work = self._prepare(budget)
            if work:
                return before - budget.work + work
            if work is None:
                share.states = budget.states
                self._widen(share)
            share.work -= before - budget.work
        return allowed - share.work if self.last is not None and self.last.tight else math.inf

    def _whole_work(self, budget: Budget) -> float:
        chain = self.space.whole(min(_ALL, budget.room))
        if self.times is not None:
            return Transient(chain, self.times).work
        solver = Elimination(chain)
        return solver.work + self.solves * solver.step

    def _whole(self, budget: Budget) -> bool:
        """Solve on all the reachable states, if they are few."""
        with contextlib.suppress(TooLarge):
            self.last = self.solve(self.space.whole(min(_ALL, budget.room)), budget)
        return self.last is not None

    def _prepare(self, budget: Budget) -> float | None:
        """Choose the box and the tolerance. Return the work that remains, or None if only trial will tell."""
        dimensions = self.space.dimensions
        if dimensions not in _SURVEYED:
            budget.states = min(budget.states, _UNSURVEYED // max(dimensions, 1))
            return None
        with budget.part(_SMALL_WORK, _SMALL) as share:
            if self._widen(share):
                return 0.0
        self._tried = self.box
        with contextlib.suppress(TooLarge), budget.part(_SURVEY_WORK) as share:
            share.tolerance = _AIM
            plan = survey(self.space, self.solve, dimensions, self.box, share)
            work = plan.work() if self.times is None else plan.work_until(self.space, self.times, share)
            if plan.size <= budget.states:
                self.box, self._cheap = plan.box, work < _CHEAP
                budget.tolerance = _ENOUGH
                return work
        return math.inf

    def _widen(self, budget: Budget) -> bool:
        """Solve in ever wider boxes. Return whether that ended before the budget did."""
        initial_work = budget.work
        while True:
            try:
                chain = self.space.chain(self.box, budget.room)
                budget.spend(PER_STATE * chain.size + 1e6)
                solution = self.solve(chain, budget)
            except TooLarge:
                return False
            last = self.last
            if last is not None and solution.value.shape == last.value.shape and solution.value.any():
                solution = solution._replace(
                    unchanged=np.allclose(solution.value, last.value, rtol=1e-9, atol=0)
                )
            self.last = solution
            if solution.tight or solution.excess.sum() <= 1:
                return True
            self.report(solution)
            # A costly box that still leaks this much is several doublings short, so do not try them.
            if solution.lost.max() > 0.01 and initial_work - budget.work > 5e8 + 8000 * chain.size:
                return True
            self.box = self.box.widened(solution.excess, 1)
