"""Where an ODE solver must stop, so that it steps over nothing that time alone does to the rates."""

from __future__ import annotations

import math

import numpy as np

from ...engine.backend import intervals, tape
from ...model.expressions.graph import STATE, SWITCHES, TIME
from ..vector_field import VectorField

_BENDS = ("div", "pow", "exp", "sin", "cos", "tanh", "atan", "min", "max")
_SHARE = 0.25
"""No smooth function of time may cover more than this share of its range between two stops."""


class Breakpoints:
    """Finds each jump of a function of time exactly, and brackets narrow smooth pulses."""

    def __init__(self, field: VectorField, horizon: float) -> None:
        self.field, self.horizon = field, horizon
        graph = field.system.graph
        needed = graph.needed([*field.system.rates, *field.system.triggers()])
        timed = [i for i in needed if graph.varies[i] & (STATE | TIME) == TIME]
        self.switches = np.array([i for i in timed if graph.nodes[i].op in SWITCHES], np.uint32)
        self.bends = [i for i in timed if graph.nodes[i].op in _BENDS]
        self.tape = tape.assemble(graph, graph.needed([*self.switches.tolist(), *self.bends]))
        self.low, self.high = tape.literals(graph), tape.literals(graph)

    def next(self, start: float, end: float) -> float:
        """Return the first stop after `start`; `end` at the latest."""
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
        stop = self.next(start, self.horizon)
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
