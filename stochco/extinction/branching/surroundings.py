"""The uninfected counts that a few cases meet, in a model that depends on time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...deterministic.equilibria.relevance import bearing_on_pathogens, restricted, untallied, widened
from ...deterministic.equilibria.steady import uninfected_start, without_infection
from ...deterministic.faces import probes
from ...deterministic.ode.compiled import CompiledOde, net_flows
from ...deterministic.periodic.disease_free import disease_free_cycle
from ...deterministic.periodic.seasonal import period_map_of
from ...deterministic.vector_field import VectorField
from ...engine.runtime import failures
from ...errors import ModelError, SimulationError
from ...model.core import Model
from ...model.counts import MAX_COUNT
from ...model.system import System
from ..timeline import GAUSS, Firing, Timeline
from .invasion import INSTEAD, background, rivals

_UNMOVED = 1e-7
"""Time does not act on a rate or a count that it changes by less than this share."""
_RTOL, _MOST_STEPS = 1e-12, 200_000
_AT_REST = 1e-10
"""A count is at rest if its net flow is this share of its gross flow, or it is this share of what it was."""
_DOUBLINGS = 40


class Moment(VectorField):
    """The field with the time and the parameters of one moment."""

    def __init__(self, model: Model, inputs: np.ndarray) -> None:
        super().__init__(model)
        self.inputs = inputs

    def compute(self, nodes, x, t=0.0, *arguments):  # type: ignore[no-untyped-def]
        return super().compute(nodes, x, self.inputs[self.size], *arguments)


class Surroundings:
    """If time does not act on the uninfected, they rest where they would in a constant model.

    If it does, they follow the ODE without infection: round its cycle if there is a period, and otherwise
    from the start. With ``at_start``, only events move them.
    """

    def __init__(self, timeline: Timeline) -> None:
        self.timeline, question = timeline, timeline.part.question
        field = self.field = VectorField(question.model)
        network, others = field.network, rivals(question, field)
        absent = network.carriers(*(name for name in network.pathogens if name not in others))
        self.free = np.setdiff1d(timeline.part.kept, absent).astype(int)
        states = probes(field, self.free, 3)
        self.kicked = any(
            not np.allclose(self._after(x, firing), x, _UNMOVED, 0)
            for firing in self._firings()
            for x in states
        )
        """Whether events change the uninfected."""
        self.moving = not question.at_start and (self.kicked or self._rates_change(states))
        """Whether they follow the ODE."""
        if self.moving and others:
            raise ModelError(
                f"Method 'branching' needs {' and '.join(others)} at a stable equilibrium, but time acts on "
                f"that. at_start=True (--at-start) holds it at the start. {INSTEAD}"
            )
        if question.at_start and self.kicked and timeline.period:
            raise ModelError(
                "With at_start only the events move the uninfected, so they do not repeat with the period. "
                "Leave out at_start, or remove the period and ask about extinction by a time."
            )
        flows = net_flows(field.system, field.changes[self.free], field.system.rates)
        self._ode = CompiledOde(field.system, self.free.tolist(), flows, self.free.size)
        self.start = self._start(absent)
        """The counts before any events at time 0."""

    def _start(self, absent: list[int]) -> np.ndarray:
        field, timeline, question = self.field, self.timeline, self.timeline.part.question
        cured = without_infection(field, field.start, absent)
        if question.at_start:
            return uninfected_start(field, field.network.carriers(*question.pathogens))
        if not self.moving:
            part = bearing_on_pathogens(field.model)
            part = restricted(part, untallied(part))
            return widened(background(question, VectorField(part)), part, field.model, cured)
        if not timeline.period:
            return cured
        period_map = period_map_of(field.model)
        if (state := disease_free_cycle(period_map)) is None:
            raise ModelError(
                "Without infection the model settles into no cycle. Give at_start=True (--at-start), or "
                "remove the period and ask about extinction by a time."
            )
        return widened(state, period_map.field.model, field.model, cured)

    def fire(self, x: np.ndarray, firing: Firing) -> np.ndarray:
        """Return the counts after an event."""
        if not self.kicked:
            return x
        after, names = self._after(x, firing), self.field.model.compartments
        for i in np.flatnonzero(~(np.isfinite(after) & (after >= -1e-9 * np.maximum(x, 1)))).tolist():
            place = failures.where(self.field.network, firing.inputs[x.size], x)
            raise SimulationError(failures.bad_event(firing.event, names[i], after[i], place))
        return after.clip(0)

    def path(self, x: np.ndarray, times: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return the counts at the ascending times, from `x` at the first. They include every kink."""
        states = np.tile(x, (times.size, 1))
        if not self.moving or not self.free.size:
            return states
        inputs, atol = np.append(x, inputs[x.size :]), 1e-30 * self.field.model.scale
        rows = self._ode.solve(inputs, x[self.free], times, _RTOL, atol, _MOST_STEPS + 20 * times.size)
        if (done := len(rows)) < times.size:
            rows = np.vstack(
                [rows[:-1], self._ode.solve_stiff(inputs, rows[-1], times[done - 1 :], _RTOL, atol)]
            )
        if len(rows) < times.size:
            raise SimulationError(
                f"The ODE without infection cannot be followed past t = {times[len(rows) - 1]:g}."
            )
        states[:, self.free] = rows.clip(0)
        return states

    def rest(self, x: np.ndarray, now: float) -> float:
        """Return a time by which the counts have come to rest, from `x` at a time after all change."""
        field, peak = Moment(self.field.model, self.timeline.final), x[self.free]
        changes = field.changes[self.free]
        wait = 1 / max(np.nan_to_num(np.abs(field.jacobian(x)), posinf=0).max(), 1e-9)
        for _ in range(_DOUBLINGS):
            rates, counts, peak = field.rates(x), x[self.free], np.maximum(peak, x[self.free])
            net, gross = changes @ rates, np.abs(changes) @ np.abs(rates)
            # A lone rate such as r X (1 - X / K) has no gross flow to compare with.
            gross += np.abs(np.nan_to_num(field.jacobian(x).diagonal()[self.free])) * counts
            spent = (counts <= _AT_REST * peak) & (net <= 0)
            filled = (counts > 0) & (np.abs(net) * wait <= _AT_REST * counts) & spent.any()
            if not self.moving or np.all((np.abs(net) <= _AT_REST * gross) | spent | filled):
                return now
            if counts.max() > MAX_COUNT:
                break
            x, now, wait = self.path(x, np.array([now, now + wait]), field.inputs)[-1], now + wait, 2 * wait
        raise ModelError("Without infection the model never comes to rest. Ask about extinction by a time.")

    def _firings(self) -> Iterator[Firing]:
        yield from self.timeline.opening
        for epoch in (*self.timeline.lead, *self.timeline.cycle):
            yield from epoch.firings

    def _after(self, x: np.ndarray, firing: Firing) -> np.ndarray:
        field, after = Moment(self.field.model, firing.inputs), x.copy()
        values = field.compute(System.assignments, x, 0.0, firing.event)
        for name, value in zip(field.network.events[firing.event].assignments, values, strict=True):
            if field.system.inputs[name] in self.free:
                after[field.system.inputs[name]] = value
        return after

    def _rates_change(self, states: np.ndarray) -> bool:
        field, timeline = VectorField(self.field.model), self.timeline
        acting = field.changes[self.free].any(axis=0)
        first = field.rates(states)[:, acting]
        moments = (
            [(timeline.final, timeline.final[field.size : field.size + 1])] if not timeline.period else []
        )
        for epoch in (*timeline.lead, *timeline.cycle):
            times = epoch.edges[:-1, None] + np.diff(epoch.edges)[:, None] * GAUSS
            moments.append((epoch.inputs, times.ravel()))
        for field.inputs, times in moments:
            for x, rates in zip(states, first, strict=True):
                later = field.rates(np.tile(x, (times.size, 1)), times)[:, acting]
                if not np.allclose(later, rates, _UNMOVED, 0, equal_nan=True):
                    return True
        return False
