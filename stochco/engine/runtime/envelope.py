"""Bounds on the rates that depend on t, as nodes that hold still through a window of time."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ...model.expressions.bounds import Bounds
from ...model.expressions.graph import STATE, TIME, Graph

_HIDE_NAN = ("lt", "le", "eq", "where")
"""With these operations, bounds that are not finite might give a wrong result that is."""


class Envelope:
    """An algorithm for constant rates can run on `upper`, and then thin its jumps to the true rates.

    A reaction whose rate does not read t has that rate as both of its bounds.
    """

    def __init__(self, graph: Graph, rates: Sequence[int]) -> None:
        bounds = Bounds(graph, rates)
        self.lower, self.upper = (list(ends) for ends in zip(*map(bounds.of, rates), strict=True))
        self.timed = [r for r, rate in enumerate(rates) if graph.varies[rate] & TIME]
        self.signals = bounds.signals
        lows = [self.lower[r] for r in self.timed]
        if any(graph.nodes[i].op in _HIDE_NAN for i in bounds.assumed):
            for low, high in self.signals.values():
                finite = graph.apply("lt", graph.apply("sub", high, low), graph.number(math.inf))
                lows.append(graph.apply("sub", finite, graph.one))
        self.assumed = list(dict.fromkeys([*lows, *(i for nodes in bounds.assumed.values() for i in nodes)]))
        """The bounds can be used only where none of these is negative."""
        read = {arg for i in bounds.assumed for arg in graph.nodes[i].args}
        self.steady_parts = sorted(i for i in read if graph.varies[i] & (STATE | TIME) == STATE)
        """What the timed rates read of the counts."""
