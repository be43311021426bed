"""Where the probability goes: through the lead, then round the cycle or on at constant rates."""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np

from ..elimination import Elimination
from ..kernels import EXTINCT, LOST, SPARED, TINY
from ..solvers import allowance
from ..space import Budget, Chain, TooLarge, among, can_leave
from ..transient import Transient
from .cycles import Cycles, Mixing
from .space import TimedChain, TimedSpace
from .stepping import Stepper

_FEW_PERIODS = 3
"""No cycle settles in fewer."""
CLOCK, LEFT = -2, -1
"""After the ways out, a row of totals has the time spent in the states and the mass that is still there."""


class Course:
    """Follows one chain through the timeline."""

    def __init__(self, space: TimedSpace, chain: Chain, budget: Budget) -> None:
        assert isinstance(chain, TimedChain)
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
