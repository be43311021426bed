"""What time alone does to the part of a model that a question is about: its events and its changing rates.

The master equation and the branching process both step through this.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..deterministic.ode.breakpoints import BATCH, Breakpoints
from ..deterministic.vector_field import VectorField
from ..engine.backend import intervals, tape
from ..engine.runtime import failures, schedule
from ..errors import ModelError, SimulationError
from ..model.expressions.graph import EVENTS, TIME
from ..model.seasons import period_advice
from .master.relevance import Subsystem

GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
"""The two points of Gauss's rule, as shares of a step."""
_SAMPLES = np.array([1e-9, GAUSS[0], 0.5, GAUSS[1], 1 - 1e-9])
_DISAGREEMENT = np.array([1 / 6, -1 / 2, 2 / 3, -1 / 2, 1 / 6])
"""Simpson's rule less Gauss's. Only the first looks at the ends, where a pulse may begin."""
_RESOLVED = 1e-7
"""The share of a term's whole integral by which the two rules may disagree on one piece."""
_HALVINGS = 40
_MOST_FIRINGS, _MOST_SEARCHES, _MOST_PIECES = 20_000, 20_000, 500_000
"""Listing more than this would take seconds, and following it much longer."""
_FIRST_SEARCHES = 2_000
"""After so many, their pace shows whether the horizon can be reached."""
_END_OF_TIME = 1e100
_SAME_TIME = 1e-12
"""An event this close to the end of a period, as a share of it, is at the end."""


class Firing(NamedTuple):
    """An event, with the system's inputs just before it."""

    event: int
    inputs: np.ndarray


class Epoch(NamedTuple):
    """A stretch of time without events, in pieces with smooth rates, and the events at its end."""

    edges: np.ndarray
    flat: np.ndarray
    """Whether the rates are constant on each piece."""
    inputs: np.ndarray
    firings: list[Firing]


class Timeline:
    """The events at the start, then the `lead`, and then either the `cycle` for ever or constant rates.

    With a period, the lead is the first one, in which parameters may not yet have been set.
    """

    def __init__(self, part: Subsystem, method: str, period: float | None) -> None:
        """Cover the question's horizon. Without a period, an infinite one needs all change to end."""
        self.part, self.method, horizon = part, method, part.question.by
        self._field = VectorField(part.question.model)
        self._breakpoints: Breakpoints | None = None
        self._searches = 0
        graph = part.system.graph
        rates = [part.system.propensities[r] for r in part.reactions]
        readers = [arg for _, _, args in graph.state_operations(rates) for arg in args]
        self.terms = sorted(
            {i for i in (*rates, *readers) if graph.varies[i] in (TIME, EVENTS, TIME | EVENTS)}
        )
        """The largest parts of the rates that change, but read no count."""
        self._terms = tape.Function(graph, self.terms)
        self.active = np.zeros(len(self.terms), bool)
        """Whether each term is ever other than 0."""
        self.period = period if period and horizon > 2 * period else None
        self.final = self._field.inputs.copy()
        """The inputs after the last event that is listed."""
        self._firings = self._list_firings(2 * self.period if self.period else horizon)
        self.opening = self._firings.pop(0.0, [])
        self.cycle: list[Epoch] = []
        if self.period:
            self.lead = self._epochs(0.0, self.period)
            self.cycle = self._epochs(self.period, 2 * self.period)
            self._require_repetition()
        else:
            self.lead = self._epochs(0.0, horizon if horizon < math.inf else self._end_of_change())
            self._drop_constant_end()
        self.end = float(self.lead[-1].edges[-1]) if self.lead else 0.0
        """When the lead ends."""
        if not self.period:
            self.final[part.system.time] = (self.end + min(horizon, 2 * self.end + 1)) / 2
            self.active |= self._terms(self.final) != 0

    @property
    def flat(self) -> bool:
        """Whether the rates change only in jumps, so that the length of a step does not matter."""
        return all(epoch.flat.all() for epoch in (*self.lead, *self.cycle))

    def _list_firings(self, until: float) -> dict[float, list[Firing]]:
        """Return the firings by time, and leave in `final` what they do to the parameters."""
        system, numbers = self.part.system, list(self.part.events)
        network = replace(system.network, events=tuple(system.network.events[i] for i in numbers))
        found: dict[float, list[Firing]] = {}
        for time, which in schedule.firings(network, self._field.inputs, _MOST_FIRINGS, until):
            if self.period and abs(time / self.period - round(time / self.period)) < _SAME_TIME:
                time = self.period * round(time / self.period)
            if time > until:
                break
            if which == schedule.UNKNOWN:
                raise self._too_long()
            self.final[system.time] = time
            found.setdefault(time, []).append(Firing(numbers[which], self.final.copy()))
            self._set_parameters(numbers[which])
        return found

    def _set_parameters(self, event: int) -> None:
        system = self.part.system
        nodes = {slot: node for slot, node in self.part.events[event].items() if slot >= system.size}
        self.final[list(nodes)] = system.graph.evaluate(list(nodes.values()), self.final.copy())
        for slot in nodes:
            if not math.isfinite(value := self.final[slot]):
                place = f"at t = {self.final[system.time]:g}"
                raise SimulationError(failures.bad_event(event, self.part.name(slot), value, place))

    def _epochs(self, start: float, end: float) -> list[Epoch]:
        ends = sorted({*(time for time in self._firings if start < time < end), end} - {start})
        later = [firings[0].inputs for time, firings in self._firings.items() if time > end]
        last = later[0] if later else self.final
        epochs = []
        for first, stop in zip([start, *ends], ends, strict=False):
            firings = self._firings.get(stop, [])
            inputs = (firings[0].inputs if firings else last).copy()
            epochs.append(
                Epoch(*self._pieces(self._stops(first, stop, end, inputs), inputs), inputs, firings)
            )
        return epochs

    def _stops(self, start: float, end: float, horizon: float, inputs: np.ndarray) -> np.ndarray:
        if not any(self.part.system.graph.varies[term] & TIME for term in self.terms):
            return np.array([start, end])
        if self._breakpoints is None or self._breakpoints.horizon != horizon:
            self._breakpoints = Breakpoints(VectorField(self._field.model), horizon)
        self._breakpoints.field.inputs = inputs
        stops, count = [np.array([start])], 0
        while stops[-1][-1] < end:
            stops.append(self._breakpoints.until_change(stops[-1][-1], end, BATCH))
            self._searches, count = self._searches + 1, count + stops[-1].size
            hopeless = (
                self._searches > _FIRST_SEARCHES
                and self._searches * horizon > 2 * _MOST_SEARCHES * stops[-1][-1]
            )
            if hopeless or self._searches > _MOST_SEARCHES or count > _MOST_PIECES:
                raise self._too_long()
        return np.concatenate(stops)

    def _pieces(self, edges: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Halve the pieces until Gauss's rule integrates each term. Return the edges, and which are flat."""
        starts, widths = edges[:-1], np.diff(edges)
        done_starts, done_flat, settled = [], [], np.zeros(len(self.terms))
        for halvings in range(_HALVINGS + 1):
            rows = np.tile(inputs, (starts.size, _SAMPLES.size, 1))
            times = starts[:, None] + widths[:, None] * _SAMPLES
            rows[..., self.part.system.time] = np.minimum(times, np.nextafter(starts + widths, 0)[:, None])
            values = self._terms(rows)
            self.active |= (values != 0).any(axis=(0, 1))
            values = np.nan_to_num(values, posinf=0, neginf=0)
            areas = widths[:, None] * np.abs(values).mean(axis=1)
            errors = widths[:, None] * np.abs(_DISAGREEMENT @ values)
            rough = (errors > _RESOLVED * (settled + areas.sum(axis=0))).any(axis=1) & (halvings < _HALVINGS)
            done_starts.append(starts[~rough])
            done_flat.append((values == values[:, :1]).all(axis=(1, 2))[~rough])
            settled += areas[~rough].sum(axis=0)
            starts = np.append(starts[rough], starts[rough] + widths[rough] / 2)
            widths = np.tile(widths[rough] / 2, 2)
            if starts.size > _MOST_PIECES:
                raise self._too_long()
            if not starts.size:
                break
        starts, order = np.unique(np.concatenate(done_starts), return_index=True)
        edges, flat = np.append(starts, edges[-1]), np.concatenate(done_flat)[order]
        for k in np.flatnonzero(flat).tolist():  # Samples could miss a low bump.
            constant = self._constant(inputs, *(edges[k] + (edges[k + 1] - edges[k]) * _SAMPLES[[0, -1]]))
            flat[k], self.active = constant.all(), self.active | ~constant
        return edges, flat

    def _constant(self, inputs: np.ndarray, start: float, end: float) -> np.ndarray:
        """Return which terms interval arithmetic shows to be constant between two times."""
        low, high = self._terms.registers.copy(), self._terms.registers.copy()
        low[: inputs.size] = high[: inputs.size] = inputs
        low[self.part.system.time], high[self.part.system.time] = start, end
        intervals.enclose(self._terms.tape, low, high)
        low, high = low[self.terms], high[self.terms]
        return np.isclose(low, high, rtol=1e-14, atol=0)

    def _end_of_change(self) -> float:
        """Return a time after which every term is constant."""
        last = max(self._firings, default=0.0)
        for wait in 2.0 ** np.arange(-20, 60):
            if self._constant(self.final, last + wait, _END_OF_TIME).all():
                return last + 2 * wait
        raise self._too_long()

    def _drop_constant_end(self) -> None:
        if self.lead and not self.lead[-1].firings and self.lead[-1].flat[-1]:
            last = self.lead.pop()
            if last.flat.size > 1:
                self.lead.append(last._replace(edges=last.edges[:-1], flat=last.flat[:-1]))

    def _require_repetition(self) -> None:
        """Refuse parameters that events go on changing, as ``beta = 0.9 * beta`` does."""
        first = self.part.system.scale
        for slot in first + np.flatnonzero(~np.isclose(self.cycle[0].inputs, self.final, 1e-12, 0)[first:]):
            raise ModelError(
                f"Events leave '{self.part.name(int(slot))}' at another value after each period, so the "
                "model does not repeat. Remove the period, and ask about extinction by a time."
            )

    def _too_long(self) -> ModelError:
        question = self.part.question
        advice = period_advice(question.model) or "If it repeats, give its period under [model]."
        if question.by < math.inf or self.period:
            return ModelError(
                f"The rates or events change too often for method '{self.method}' to follow. "
                f"{'' if self.period else advice + ' '}Method 'ensemble' has no such limit."
            )
        return ModelError(
            f"The model depends on t for ever, so method '{self.method}' needs a period or a horizon. "
            f"{advice} Or ask about extinction by a time."
        )
