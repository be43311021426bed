"""A branching process whose rates change in time, by its backward equations (Bacaër and Ait Dads 2014)."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import integrate, optimize

from ...deterministic.reproduction.next_generation import reachability
from ...errors import ModelError, SimulationError
from ..master.kernels import DONE
from ..timeline import Epoch
from . import kernels
from .channels import Channels, Table
from .invasion import INSTEAD, linearise
from .offspring import BranchingProcess
from .surroundings import Moment, Surroundings

_MOST_STEPS = 15_000_000
"""For one question. They take about 10 seconds."""
_PER_CALL, _PER_IMPLICIT = 30, 500
"""The compiled steps that take as long as starting a sweep, and as an implicit step."""
_SETTLED = 1e-10
_PLAIN, _NEWTON = 8, 200
"""The periods that are simply followed before Newton's method is tried, and the most steps of that."""
_DIFFERENCE = 1e-4
_CRITICAL = 1e-10
"""A mean number that grows by less than this for each event in a line is not taken to grow."""
_UNDERFLOW = 20
"""At this depth a chance is far below the smallest float."""


class TimedProcess:
    """The lines of some types. A state is as in `kernels`."""

    def __init__(self, surroundings: Surroundings, types: list[int], reach: float) -> None:
        """It can be asked about cases that arrive up to the time `reach`."""
        timeline, self.size = surroundings.timeline, len(types)
        channels = self.channels = Channels(surroundings, types)
        self.period, self._steps = timeline.period, _MOST_STEPS
        self.origin = np.repeat([0.0, 1.0, 0.0], [self.size, self.size, 1])
        self._opening, x = channels.through(timeline.opening, surroundings.start)
        self._rounds: dict[float, tuple[float, np.ndarray]] = {}
        self.cycle: Table | None = None
        epochs = list(timeline.lead)
        if self.period:
            x = channels.through(timeline.cycle[-1].firings, surroundings.start)[1]
            self.cycle = channels.tabulate(timeline.cycle, x)[0]
        else:
            horizon = timeline.part.question.by
            if horizon == math.inf:
                late = channels.tabulate(epochs, x)[1] if epochs else x
                horizon = max(surroundings.rest(late, timeline.end), reach, 2 * timeline.end) or 1.0
            if horizon > timeline.end:
                epochs.append(Epoch(np.array([timeline.end, horizon]), np.ones(1, bool), timeline.final, []))
        self.lead, x = channels.tabulate(epochs, x)
        self.end = float(self.lead.edges[-1])
        self._last = Moment(channels.field.model, timeline.final), x
        used = np.array([c in channels.peaks for c in range(channels.parents.size)], bool)
        rates = np.array([channels.peaks[c].rate for c in np.flatnonzero(used).tolist()])
        self.outline = BranchingProcess(
            channels.parents[used], rates, channels.children[used], channels.field.start[types]
        )
        """The process with every channel at its fastest."""
        added = channels.children - np.eye(self.size)[channels.parents]
        lives = (added >= 0).all(axis=1)
        others = np.where(lives[:, None], added, channels.children).clip(0).astype(int)
        children = np.repeat(np.tile(np.arange(self.size), len(others)), others.ravel())
        self._process = channels.parents.copy(), lives, np.append(0, others.sum(axis=1).cumsum()), children

    def from_start(self, by: float) -> np.ndarray:
        """Return the two outcomes by a time, which may be infinite, of the cases at the model's start."""
        if not self.period or by <= self.end:
            return self.arriving(np.zeros(1), by, first_period=True)[0]
        y = self._limit.copy() if by == math.inf else self._round(by, self.period)
        return self.outline.outcome(self._before(self._back(self.lead, y, self.end, 0.0), self._opening))

    def arriving(self, times: np.ndarray, within: float, first_period: bool = False) -> np.ndarray:
        """Return the two outcomes `within` a time, of cases that arrive at each of the ascending times.

        They arrive before any events at that time. With a period the times are phases, less than it.
        """
        return np.array([self.outline.outcome(y) for y in self._lines(times, within, first_period)])

    def alone(self, time: float, within: float) -> np.ndarray:
        """Return the two outcomes (rows) of one case of each type (columns), as in `arriving`."""
        return self._lines(np.array([time]), within, False)[0].reshape(2, self.size)

    def _lines(self, times: np.ndarray, within: float, first_period: bool) -> list[np.ndarray]:
        """Return the state of the `outline` for each time of arrival."""
        cyclic = self.period and not first_period
        table, shift = (self.cycle, self.period) if cyclic else (self.lead, 0.0)
        assert table is not None and shift is not None
        y, now, rows = self._limit.copy() if within == math.inf else self.origin, table.edges[-1], []
        for time in times[::-1] + shift:
            time = _snapped(table, time)
            if within == math.inf:
                y, now = self._back(table, y, now, time), time
            elif cyclic:
                y = self._round(time + within, time)
            else:
                y = self._back(table, self.origin.copy(), min(_snapped(table, time + within), now), time)
            first = table.jumps[-1] if cyclic else self._opening
            piece = np.searchsorted(table.edges, time) - 1
            at_event = table.edges[piece + 1] == time and table.jump_of[piece] >= 0
            later = table.jumps[table.jump_of[piece]] if at_event else np.eye(self.size, self.size + 1)
            rows.append(self._before(y, first if piece < 0 else later))
        return rows[::-1]

    def _before(self, y: np.ndarray, events: np.ndarray) -> np.ndarray:
        """Return the state of the `outline` just before some events."""
        y = y.copy()
        kernels.jump(events, y)
        y[self.size : -1] *= (1 / kernels.LIFT) ** y[-1]
        return y[:-1]

    def _back(self, table: Table | None, y: np.ndarray, end: float, start: float) -> np.ndarray:
        assert table is not None
        while True:
            steps = self._steps - _PER_CALL
            self._steps, piece, now = kernels.sweep(self._process, tuple(table), end, start, y, steps)
            self._require_steps()
            if piece == DONE:
                return y
            end = max(start, table.edges[piece])
            while now > end:
                now = self._stiffly(table, piece, now, end, y)
            if end == start:
                return y

    def _stiffly(self, table: Table, piece: int, end: float, start: float, y: np.ndarray) -> float:
        """Take `y` back within a piece by an implicit method, until its depth changes. Return the time."""
        low, high = table.edges[piece : piece + 2]

        def slope(elapsed: float, state: np.ndarray) -> np.ndarray:
            found, at = np.empty(y.size), 2 * (end - low - elapsed) / (high - low) - 1
            kernels.derive(self._process, table.coefficients[piece], at, state, found, np.empty(y.size))
            return found

        def jacobian(elapsed: float, state: np.ndarray) -> np.ndarray:
            return np.asarray(optimize.approx_fprime(state, lambda x: slope(elapsed, x)))

        depth = y[-1]
        solver = integrate.Radau(
            slope, 0.0, y.copy(), end - start, rtol=10 * kernels.RTOL, atol=kernels.ATOL, jac=jacobian
        )
        while solver.status == "running" and y[-1] == depth:
            self._steps -= _PER_IMPLICIT
            self._require_steps()
            if failure := solver.step():
                raise SimulationError(f"The branching process's backward equation failed: {failure}")
            y[:] = solver.y
            kernels.tidy(y)
        return start if solver.status == "finished" else end - solver.t

    def _require_steps(self) -> None:
        if self._steps < 0:
            raise ModelError(
                "The rates per head are too fast for method 'branching' to follow their changes over so "
                f"long a time. Ask about a shorter time or fewer points. {INSTEAD}"
            )

    def _once(self, y: np.ndarray) -> np.ndarray:
        """Return the state a period earlier."""
        return self._back(self.cycle, y.copy(), 2 * self.end, self.end)

    def _round(self, end: float, start: float) -> np.ndarray:
        """Return the state at a time in the second period, for any horizon `end` after it."""
        assert self.cycle is not None
        period, y = self.end, self.origin.copy()
        whole = max(math.ceil(end / period * (1 - 4 * np.finfo(float).eps)) - 2, 0)
        end = _snapped(self.cycle, min(max(end - whole * period, period), 2 * period))
        if whole:
            # Every horizon at this phase sets out alike, so go on from the last one.
            phase = round(end / period, 10)
            done, y = self._rounds.get(phase, (math.inf, y))
            if done > whole:
                done, y = 1, self._back(self.cycle, self.origin.copy(), end, period)
            for _ in range(whole - int(done)):
                y, before = self._once(y), y
                if np.allclose(y, before, 1e-14, 0) or (
                    y[-1] > max(before[-1], _UNDERFLOW) and self._doomed.all()
                ):
                    break
            self._rounds[phase], end = (whole, y), 2 * period
            y = y.copy()
        return self._back(self.cycle, y, end, start)

    @cached_property
    def _doomed(self) -> np.ndarray:
        """Which types are sure to die out: those that lead to no class that grows or cannot die."""
        assert self.cycle is not None
        size, faint = self.size, 10 * kernels.LINEAR
        # At a great depth the equations stay linear, so each sweep gives a column of the mean matrix.
        deep = 1e9
        ends = np.array(
            [self._once(np.concatenate([np.ones(size), faint * row, [deep]])) for row in np.eye(size)]
        )
        means, depths = ends[:, size:-1].T / faint, ends[:, -1] - deep
        reach = reachability(means > 0)
        events = self.end * self.outline.rates.sum(axis=1).min(initial=1.0) + 1e-4
        lasting = np.zeros(size, bool)
        for j, group in enumerate(reach & reach.T):
            least = depths[group].min()
            block = means[np.ix_(group, group)] * (1 / kernels.LIFT) ** (depths[group] - least)
            with np.errstate(divide="ignore"):
                growth = np.log(np.abs(np.linalg.eigvals(block)).max()) - least * math.log(kernels.LIFT)
            lasting[j] = growth > _CRITICAL * events
        y = self.origin
        for _ in range(size):
            y = self._once(y)
        return np.asarray(~reach[:, lasting | (y[:size] == 0)].any(axis=1))

    @cached_property
    def _limit(self) -> np.ndarray:
        """The state after infinite time, at the end of the cycle or of the lead."""
        size = self.size
        if not self.period:
            return np.append(linearise(*self._last, self.channels.types).limit, 0.0)
        y = np.concatenate([self._doomed, ~self._doomed, [0.0]])
        newton = True
        for count in range(_PLAIN + _NEWTON):
            y, before = self._once(y), y
            if np.allclose(y, before, _SETTLED if not newton else 1e-15, 0):
                return y
            if newton and count >= _PLAIN:
                step = self._newton_step(y)
                y[size:-1] *= 1 + step
                y[:size] = np.where(y[:size] < 1e-6, y[:size], 1 - y[size:-1])
                newton = np.abs(step).max() > 100 * _SETTLED
        raise SimulationError("The branching process's extinction probability did not converge.")

    def _newton_step(self, y: np.ndarray) -> np.ndarray:
        """Return the relative change in each u. From above, it falls to the largest fixed point."""
        size, step = self.size, np.zeros(self.size)
        free = np.flatnonzero((y[size:-1] > 0) & (y[:size] > 0))

        def image(x: np.ndarray) -> np.ndarray:
            after = self._once(x)
            return after[size + free] / y[size + free] * kernels.LIFT ** (y[-1] - after[-1])

        here, slopes = image(y), np.empty((free.size, free.size))
        for k, j in enumerate(free):
            lower, change = y.copy(), _DIFFERENCE * y[size + j]
            lower[[j, size + j]] += change, -change
            slopes[:, k] = (here - image(lower)) / _DIFFERENCE
        step[free] = np.linalg.lstsq(np.eye(free.size) - slopes, here - 1, rcond=None)[0]
        return np.clip(step, -0.9, np.minimum(y[:size], 0.5) / np.maximum(y[size:-1], 1e-3))


def _snapped(table: Table, time: float) -> float:
    """Return the time of an event or of the table's start, if only rounding parts it from this one."""
    events = table.edges[np.append(True, table.jump_of >= 0)]
    near = events[np.isclose(events, time, rtol=1e-12, atol=0)]
    return float(near[0]) if near.size else float(time)
