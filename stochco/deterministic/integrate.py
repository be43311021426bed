"""Stepping an ODE through a model's events, with LSODA, which switches to BDF where it is stiff."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import LSODA

from ..engine import failures
from ..engine.lifecycle import MAX_CASCADE
from ..errors import ModelError, SimulationError
from ..model.system import System
from .breakpoints import Breakpoints
from .faces import reachable
from .field import Field

MAX_STEPS = 500_000
_FLOORS = (1e-30, 1e-10)
"""Absolute tolerances per unit of scale. The first follows an infection through a deep trough, where the
timing of its return is decided; the second serves if rounding in the rates makes that impossible."""
_SAMPLES = np.linspace(0, 1, 9)[1:]
_DENSE_JACOBIAN = 100

# A failed step becomes our own error. The filter is global because `catch_warnings` is not safe on threads.
warnings.filterwarnings("ignore", "lsoda", module="scipy.integrate")


class _Stuck(SimulationError):
    """The solver cannot meet its tolerance."""


class Flow:
    """The ODE of the counts, followed by the cumulative firings of some reactions. Subclasses add more."""

    def __init__(self, field: Field, counted: tuple[int, ...] = ()) -> None:
        self.field, self.size, self.timed = field, field.size, True
        self.changes = np.vstack([field.changes, np.eye(field.changes.shape[1])[list(counted)]])
        self.start = np.append(field.start, np.zeros(len(counted)))
        self.alive = np.ones(self.size)
        """0 for each compartment that is empty and must stay so."""
        self.floor: np.ndarray | float = 0.0
        """An absolute tolerance on top of the usual one."""
        self.jacobian: Callable[[float, np.ndarray], np.ndarray] | None = (
            self._jacobian if self.size <= _DENSE_JACOBIAN else None
        )

    def counts(self, y: np.ndarray) -> np.ndarray:
        """Rates see no negative count, so an overshoot of zero by the solver cannot grow."""
        return np.maximum(y[..., : self.size], 0.0) * self.alive

    def derivative(self, t: float, y: np.ndarray) -> np.ndarray:
        return self.changes @ self.field.rates(self.counts(y), t)

    def _jacobian(self, t: float, y: np.ndarray) -> np.ndarray:
        matrix = np.zeros((y.size, y.size))
        slopes = np.nan_to_num(self.field.rate_jacobian(self.counts(y), t), posinf=0, neginf=0)
        matrix[:, : self.size] = self.changes @ slopes * self.alive
        return matrix

    def pinned(self, y: np.ndarray) -> np.ndarray:
        """Clear the solver's rounding from empty compartments, where it could start an epidemic."""
        clean = y.copy()
        clean[: self.size][self.alive == 0] = 0.0
        return clean

    def stepped(self, t: float, y: np.ndarray) -> None:
        """Be shown each state that the solver accepts."""

    def fire(self, event: int, t: float, y: np.ndarray) -> np.ndarray:
        """Return the state after an event, and set the parameters that it sets."""
        field, changes = self.field, self.field.network.events[event].changes
        values = field.evaluate(("event", event), lambda s: s.assignments(event), self.counts(y), t)
        after = y.copy()
        for name, value in zip(changes, values, strict=True):
            slot = field.system.inputs[name]
            if not math.isfinite(value) or (slot < self.size and value < -1e-9 * abs(y[slot])):
                place = failures.where(field.network, t, y)
                raise SimulationError(failures.bad_event(event, name, value, place))
            (after if slot < self.size else field.inputs)[slot] = value
        return after


def integrate(
    flow: Flow, times: np.ndarray, rtol: float = 1e-9, limit: int = MAX_STEPS
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flow's state at each of `times`, and the field's inputs (its parameters) there."""
    inputs = flow.field.inputs.copy()
    for floor in _FLOORS:
        try:
            with np.errstate(all="ignore"):
                return _Integration(flow, times, rtol, floor * flow.field.model.scale, limit).solve()
        except _Stuck as error:
            problem = str(error)
        finally:
            flow.field.inputs[:] = inputs
    raise SimulationError(problem)


class _Integration:
    def __init__(self, flow: Flow, times: np.ndarray, rtol: float, atol: float, limit: int) -> None:
        self.flow, self.field, self.times, self.rtol, self.atol = flow, flow.field, times, rtol, atol
        self.events, self.limit = self.field.network.events, limit
        flow.alive = np.ones(flow.size)
        self.t, self.y, self.point, self.steps = 0.0, flow.start.copy(), 0, 0
        self.states = np.empty((times.size, self.y.size))
        self.inputs = np.empty((times.size, self.field.inputs.size))
        self.seen = np.array([float(not event.at_start) for event in self.events])
        self.watching = any(event.when for event in self.events)
        self.due = self.field.evaluate("schedule", _schedule, self.field.start)
        for i in np.flatnonzero(~(self.due >= 0)):
            raise ModelError(f"Event {i + 1} is at time {self.due[i]:g}. Runs start at time 0.")
        self.peak = np.zeros(self.field.changes.shape[1])

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        end = self.times[-1]
        breakpoints = (
            Breakpoints(self.field, end) if self.flow.timed and self.field.system.reads_time else None
        )
        self.respond()
        while self.t < end:
            start, stop = self.t, min(end, self.due.min(initial=math.inf))
            self.segment(breakpoints.next(self.t, stop) if breakpoints else stop)
            self.respond()
            # The limit is on a solver that is stuck, not on a long run of seasons.
            self.steps = max(self.steps - 200, 0) if self.t - start > 1e-6 * end else self.steps
        self.record(math.inf, lambda times: self.y[:, None])
        return self.states, self.inputs

    def segment(self, stop: float) -> None:
        """Integrate up to `stop`, or to where a trigger changes. The solver's clock starts at 0."""
        flow, start = self.flow, self.t
        last, jacobian = math.nextafter(stop, 0), flow.jacobian
        flow.alive = reachable(self.field, self.y[: flow.size])
        self.check()
        flow.stepped(start, self.y)
        solver = LSODA(
            lambda s, y: flow.derivative(min(start + s, last), y),
            0.0,
            self.y,
            stop - start,
            rtol=self.rtol,
            atol=self.atol + flow.floor,
            jac=(lambda s, y: jacobian(min(start + s, last), y)) if jacobian else None,
        )
        stalls = 0
        while self.t < stop:
            solver.step()
            self.steps += 1
            stalls = stalls + 1 if solver.step_size is None or solver.step_size < 1e-14 * solver.t else 0
            if (
                solver.status == "failed"
                or not np.isfinite(solver.y).all()
                or self.steps > self.limit
                or stalls > 500
            ):
                self.check()
                raise _Stuck(
                    f"The ODE cannot be solved further {failures.where(self.field.network, self.t, self.y)}. "
                    "It may grow without bound there, or a rate may switch back and forth."
                )
            reached = stop if solver.status == "finished" else min(start + solver.t, stop)
            if self.watching or self.times[self.point] < reached:
                dense = solver.dense_output()
                path = lambda times, dense=dense: flow.pinned(dense(times - start))  # noqa: E731
                change = self.first_change(path, reached) if self.watching else None
                self.record(change or reached, path)
                if change:
                    self.t, self.y = change, path(change)
                    flow.stepped(self.t, self.y)
                    return
            self.t, self.y = reached, flow.pinned(solver.y)
            flow.stepped(self.t, self.y)
            if self.steps % 8 == 0:
                self.check()

    def check(self) -> None:
        counts = self.flow.counts(self.y)
        self.peak = np.fmax(self.peak, self.field.rates(counts, self.t))
        self.field.check_rates(counts, self.t, 1e-6 * self.peak)

    def triggers(self, t: float | np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.field.evaluate("triggers", System.triggers, self.flow.counts(y), t)

    def first_change(self, path: Callable[..., np.ndarray], reached: float) -> float | None:
        low, high = self.t, reached
        found = False
        while math.nextafter(low, math.inf) < high or not found:
            times = np.append(np.minimum(low + (high - low) * _SAMPLES[:-1], high), high)
            changed = np.flatnonzero((self.triggers(times, path(times).T) != self.seen).any(axis=1))
            if not changed.size:
                break
            found, low, high = True, times[changed[0] - 1] if changed[0] else low, times[changed[0]]
        return float(high) if found else None

    def record(self, before: float, path: Callable[..., np.ndarray]) -> None:
        end = int(np.searchsorted(self.times, before))
        if end > self.point:
            self.states[self.point : end] = path(self.times[self.point : end]).T
            self.states[self.point : end][self.times[self.point : end] == self.t] = self.y
            self.inputs[self.point : end] = self.field.inputs
            self.point = end

    def respond(self) -> None:
        """Fire what is due now, in file order, as the stochastic methods do."""
        pending = self.due <= self.t
        self.due[pending] = math.inf
        for _ in range(MAX_CASCADE + pending.size):
            holds = self.triggers(self.t, self.y)
            pending |= holds > self.seen
            self.seen = holds
            if not pending.any():
                return
            event = int(pending.argmax())
            pending[event] = False
            self.y = self.flow.fire(event, self.t, self.y)
            self.flow.alive = np.ones(self.flow.size)
        raise SimulationError(failures.event_loop(event, failures.where(self.field.network, self.t, self.y)))


def _schedule(system: System) -> list[int]:
    return [
        system.scaled.value(e.at) if e.at else system.graph.number(math.inf) for e in system.network.events
    ]
