"""Where an ODE solver must stop, so that it steps over nothing that time alone does to the rates."""

from __future__ import annotations

import math

import numpy as np

from ...engine.backend import intervals, tape
from ...model.expressions.graph import STATE, SWITCHES, TIME
from ..vector_field import VectorField

_BENDS = ("div", "pow", "exp", "sin", "cos", "tanh", "atan", "min", "max")
BATCH = 20_000
"""The stops to list at once."""
_SHARE = 0.25
"""No smooth function of time may cover more than this share of its range between two stops."""
_FEW_KNOTS = 200
"""With more points than this, those of a series are stops enough for the functions of it."""


class Breakpoints:
    """Finds each jump in time and each point of a series exactly, and brackets narrow smooth pulses."""

    def __init__(self, field: VectorField, horizon: float) -> None:
        self.field, self.horizon = field, horizon
        graph = field.system.graph
        needed = graph.needed([*field.system.rates, *field.system.triggers()])
        timed = [i for i in needed if graph.varies[i] & (STATE | TIME) == TIME]
        self.switches = np.array([i for i in timed if graph.nodes[i].op in SWITCHES], np.uint32)
        self.series = [graph.nodes[i].args for i in timed if graph.nodes[i].op == "series"]
        """The nodes of the time at which each is read, and of its table."""
        sparse = {field.system.time}
        for i in timed:
            op, args, _ = graph.nodes[i]
            dense = op == "series" and len(graph.tables[args[1]].times) > _FEW_KNOTS
            if not dense and sparse.intersection(args):
                sparse.add(i)
        self.bends = [i for i in timed if graph.nodes[i].op in _BENDS and i in sparse]
        self.tape = tape.assemble(graph, graph.needed([*self.switches.tolist(), *self.bends]))
        self.low, self.high = tape.literals(graph), tape.literals(graph)

    def next(self, start: float, end: float) -> float:
        """Return the first stop after `start`; `end` at the latest."""
        return float(self.until_change(start, end, 1)[0])

    def until_change(self, start: float, end: float, most: int) -> np.ndarray:
        """Return the points of any series after `start`, then the first stop of another kind or `end`.

        Only the first `most` are returned.
        """
        graph, knots = self.field.system.graph, np.empty(0)
        for time, table in self.series:
            series, shift = graph.tables[table], 0.0
            if time != self.field.system.time:
                shift = float(graph.evaluate([time], self.field.model.inputs(self.field.start))[0])
            if series.repeat:
                end = min(end, start + series.repeat * (1 + most / len(series.times)))
            knots = np.union1d(knots, series.knots_between(start + shift, end + shift)[:most] - shift)
        knots = knots[(start < knots) & (knots < end)][:most]
        end = self._next_in_formulas(start, knots[-1] if knots.size == most else end)
        return np.append(knots[knots < end], end)

    def all(self, start: float, end: float) -> np.ndarray:
        """Return `start`, every stop, and `end`."""
        stops = [np.array([start])]
        while stops[-1][-1] < end:
            stops.append(self.until_change(stops[-1][-1], end, BATCH))
        return np.concatenate(stops)

    def _next_in_formulas(self, start: float, end: float) -> float:
        if not self.tape.size:
            return end
        inputs = self.field.inputs
        self.low[: inputs.size] = self.high[: inputs.size] = inputs
        if self.bends:
            allowed = _SHARE * self._spans(0.0, self.horizon)
            while np.any(self._spans(start, end) > allowed) and end - start > 1e-12 * max(start, 1e-9):
                end = start + (end - start) / 2
        change = intervals.first_change(
            self.tape, self.low, self.high, self.field.size, self.switches, start, end
        )
        return max(min(change, end), math.nextafter(start, math.inf))

    def cause(self, start: float) -> int | None:
        """Return the function of time that calls for the first stop after `start`, if one does."""
        stop = self._next_in_formulas(start, self.horizon)
        if self.next(start, self.horizon) < stop:
            return self.series[0][1]
        if stop == self.horizon:
            return None
        allowed = _SHARE * self._spans(0.0, self.horizon)
        bent = self._spans(start, 2 * stop - start) > allowed
        jumped = self.low[self.switches] < self.high[self.switches]
        return next(iter([*np.compress(bent, self.bends).tolist(), *self.switches[jumped].tolist()]), None)

    def _spans(self, start: float, end: float) -> np.ndarray:
        self.low[self.field.size], self.high[self.field.size] = start, end
        intervals.enclose(self.tape, self.low, self.high)
        return self.high[self.bends] - self.low[self.bends]
