"""Each quantity on a chain that depends on time, with the steps halved until it no longer changes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..elimination import Elimination
from ..kernels import EXTINCT, LOST, SPARED, TINY
from ..projection import Projection
from ..solvers import ESCAPE, TIGHT, Endemic, Solution, allowance, certain
from ..space import Budget, Chain, TooLarge, among, can_leave
from ..transient import Transient
from .cycles import Cycles, Mixing
from .space import TimedChain, TimedSpace
from .stepping import Stepper

_AIM, ENOUGH = 2e-7, 1e-4
"""The relative error from the steps that is aimed at, and the most that a converged answer may have."""
_CHEAP = 1e9
"""Once the error is small enough, the steps are halved again only for less work than this."""
_MOST_LEVELS = 12
_WHOLE = 6_000
"""Up to this many reachable states are all kept. With more, a box is likely to be quicker."""
_REHEARSAL, _AFTER_REHEARSAL = 1.5e9, 5
"""The most work on a forecast, which takes only the longest steps; and how many times more an answer is."""
_FEW_PERIODS = 3
"""No cycle settles in fewer."""
_UNSEEN = 1e-20
"""A chance of survival, or a season's share, below which the digits do not matter."""
CLOCK, LEFT = -2, -1
"""After the ways out, a row of totals has the time spent in the states and the mass that is still there."""


class Course:
    """Follows one chain through the timeline."""

    def __init__(self, space: TimedSpace, chain: TimedChain, budget: Budget) -> None:
        self.chain, self.timeline, self.budget = chain, space.timeline, budget
        self.lead, self.cycle = (
            Stepper(space, chain, e, budget) for e in (self.timeline.lead, self.timeline.cycle)
        )
        self.ways, self._mixing = self.lead.ways, Mixing()
        self.error = allowance(1e4)
        """The relative error that halving the steps does not show."""

    def totals(self, times: np.ndarray, level: int, start: np.ndarray | None = None) -> np.ndarray:
        """Return a row of totals for each of the ascending times, of which the last may be infinite."""
        start, end = self.chain.start if start is None else start, self.timeline.end
        x, gains = start[: self.chain.size], np.append(start[self.chain.size :], 0.0)
        early, late = times[times <= end], times[times > end]
        self._require(level, float(times[-1]))
        rows = np.tile(np.append(gains, x.sum()), (early.size + 1, 1))
        if self.timeline.lead:
            passage = self.lead.carry(x[None], np.append(early, end), level, self.budget)
            rows = np.column_stack([gains + passage.gains[:, 0].cumsum(axis=0), passage.left])
            x = passage.x[0]
        if not late.size:
            return rows[:-1]
        follow = partial(self._periodic, level) if self.timeline.period else self._constant
        return np.vstack([rows[:-1], follow(x, rows[-1, :-1].copy(), late - end)])

    def by_phase(self, bins: int, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the row of totals after infinite time, and the extinctions in each part of the period."""
        self._require(level, math.inf)
        x, gains = self._whole_period(self.lead, level, bins, self.chain.start[None, : self.chain.size])
        gains[0, : self.ways] += self.chain.start[self.chain.size :]
        gains[0, -bins] += self.chain.start[self.chain.size + EXTINCT]
        cycles = self._cycles(x[0], gains[0], level, bins)
        cycles.advance(math.inf, self.budget)
        self.error = max(self.error, cycles.error)
        return np.append(cycles.gains[:-bins], 0.0), cycles.gains[-bins:]

    def _require(self, level: int, until: float) -> None:
        """Give up at once on what is sure to pass the budget."""
        periods = min(until / self.timeline.period - 1, _FEW_PERIODS) if self.timeline.period else 0
        if self.lead.work(level) + periods * self.cycle.work(level) > self.budget.work:
            raise TooLarge

    @cached_property
    def stuck(self) -> np.ndarray:
        """The states from which the cycle never leads to extinction."""
        return self.cycle.stuck()

    def _whole_period(self, stepper: Stepper, level: int, bins: int, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the rows a period later, and their gains, followed by the extinctions in each bin."""
        marks = np.linspace(stepper.epochs[0].edges[0], stepper.epochs[-1].edges[-1], bins + 1)[1:]
        for epoch in stepper.epochs:  # Rounding must not put an event in the bin before its own.
            marks[np.isclose(marks, epoch.edges[-1], rtol=1e-13, atol=0)] = epoch.edges[-1]
        passage = stepper.carry(x, marks, level, self.budget)
        gains, sudden = passage.gains.sum(axis=0), passage.at_marks[..., EXTINCT]
        stepper.spare(self.stuck, passage.x, gains)
        seasons = (passage.gains[..., EXTINCT] - sudden) + np.roll(sudden, 1, axis=0)
        return passage.x, np.hstack([gains, seasons.T])

    def _cycles(self, x: np.ndarray, gains: np.ndarray, level: int, bins: int) -> Cycles:
        matrix = self.cycle.work(level, self.chain.size)
        squaring = matrix / self.cycle.work(level) if matrix < self.budget.work / 2 else math.inf
        period = partial(self._whole_period, self.cycle, level, bins)
        return Cycles(period, x, gains, self.ways, self._mixing, squaring)  # type: ignore[arg-type]

    def _periodic(self, level: int, x: np.ndarray, gains: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the totals at these times after the lead."""
        period, rows, done = self.timeline.end, [], 0.0
        self.cycle.spare(self.stuck, x, gains)
        cycles = self._cycles(x, np.append(gains, 0.0), level, 1)
        # A time at the end of a period belongs to that period, with the events that end it.
        counts = np.ceil(times / period * (1 - 4 * np.finfo(float).eps)) - 1
        for count in np.unique(counts).tolist():
            cycles.advance(count - done, self.budget)
            done, gains = count, cycles.gains[:-1]
            if count == math.inf:
                rows.append(np.append(gains, 0.0))
                continue
            marks = period + np.clip(times[counts == count] - count * period, 0, period)
            for epoch in self.cycle.epochs:
                marks[np.abs(marks - epoch.edges[-1]) < 1e-12 * period * min(count + 1, 1e3)] = epoch.edges[
                    -1
                ]
            passage = self.cycle.carry(cycles.x[None], marks, level, self.budget)
            rows += list(np.column_stack([gains + passage.gains[:, 0].cumsum(axis=0), passage.left]))
        self.error = max(self.error, cycles.error)
        return np.array(rows)

    @cached_property
    def _final(self) -> tuple[np.ndarray, np.ndarray, Chain]:
        """Once nothing changes: which rates are bad, which states can be left, and the chain of those."""
        rates = self.lead.rates(self.timeline.final)
        bad = ~((rates >= 0) & (rates < math.inf))
        source, target, rate = self.lead.jumps(np.where(bad, 0.0, rates))
        live = can_leave(self.chain.size, source, target)
        return (
            bad,
            live,
            Chain(self.chain.states[live], *among(live, source, target, rate, self.ways), self.chain.steps),
        )

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self._final[2]).factor(self.budget)

    def _constant(self, x: np.ndarray, gains: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the totals at these times after the lead, by the solvers for constant rates."""
        bad, live, chain = self._final
        for state, reaction in np.argwhere(bad & (x > 0)[:, None]).tolist():
            raise self.lead.bad_rate(state, reaction, self.timeline.final)
        gains[SPARED] += x[~live].sum()
        rows = np.tile(np.append(gains, 0.0), (times.size, 1))
        if not x[live].any():
            return rows
        if times[-1] == math.inf:
            occupation = self._elimination.occupation(x[live])
            rows[0, : self.ways] += occupation @ chain.exits
            rows[0, [LOST, CLOCK]] += TINY * occupation.sum(), occupation.sum()
            self.error = max(self.error, allowance(chain.size))
            return rows
        solver = Transient(chain, times, x[live])
        rows[:, [*range(self.ways), LEFT]] += solver.solve(self.budget)
        self.error = max(self.error, allowance(solver.rounding))
        return rows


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
            return _judged(chain, value, rows, TIGHT * value + _UNSEEN)
        return _judged(chain, rows[:, EXTINCT], rows, TIGHT * rows[:, EXTINCT])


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
        return _judged(course.chain, seasons, row[None], TIGHT * row[EXTINCT])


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
        solution = _judged(chain, mean, rows, ESCAPE)
        if level or not (solution.tight and chain.truncated and chain.size):
            return solution
        # As with constant rates, the box must also hold runs from where the infection may last.
        for state in sorted({chain.nearest(state) for state in self.endemic()}):
            there = course.totals(ever, level, np.eye(1, chain.start.size, state)[0])
            share = mean.item() / max(mean.item(), there[0, CLOCK], TINY)
            for other in _judged(chain, mean, there, ESCAPE), _judged(chain, mean, rows, ESCAPE * share):
                solution = solution._replace(
                    tight=solution.tight and other.tight, excess=np.maximum(solution.excess, other.excess)
                )
        return solution


Quantity = Chance | Season | Duration


def _refined(
    space: TimedSpace, quantity: Quantity, rehearsal: bool, chain: Chain, budget: Budget
) -> Solution:
    """Halve the steps until the value settles, and extrapolate. Half of the last change is its error."""
    assert isinstance(chain, TimedChain)
    course, before = Course(space, chain, budget), budget.work
    first = last = quantity(course, 0)
    exact = course.lead.exact and course.cycle.exact
    if exact or rehearsal or first.value.max() == math.inf:
        return first._replace(rounding=course.error)
    best, cost = None, before - budget.work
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


@dataclass
class _TimedProjection(Projection):
    """Widens the box by trial, since a coarse chain cannot follow events."""

    rehearsal: Projection | None = None

    def forecast(self, budget: Budget, trial: float) -> float:
        assert self.rehearsal is not None
        share = replace(budget, work=min(budget.work / _AFTER_REHEARSAL, _REHEARSAL))
        allowed = share.work
        if not self.rehearsal.answer(share).tight:
            return math.inf
        return _AFTER_REHEARSAL * (allowed - share.work)

    def _whole(self, budget: Budget) -> bool:
        with budget.part(budget.work, _WHOLE) as share:
            return super()._whole(share)

    def _prepare(self, budget: Budget) -> None:
        return None


def projection(space: TimedSpace, quantity: Quantity) -> Projection:
    """Return the search for a box that gives this quantity."""
    rehearsal = _TimedProjection(space, partial(_refined, space, quantity, True))
    return _TimedProjection(space, partial(_refined, space, quantity, False), rehearsal=rehearsal)
