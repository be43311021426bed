"""Bounds on the rates, as nodes that hold still while the time, or a widely used sum, moves a little."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from ...model.expressions.bounds import Bounds, Interval
from ...model.expressions.graph import STATE, Graph
from ...model.expressions.sums import substituted

_HIDE_NAN = ("lt", "le", "eq", "where")
"""With these operations, bounds that are not finite might give a wrong result that is."""


class Envelope:
    """An algorithm for constant rates can run on `upper`, and then thin its jumps to the `true` rates.

    A rate that reads neither t nor a pool is both of its own bounds.
    """

    def __init__(
        self, graph: Graph, rates: Sequence[int], pools: Mapping[int, list[tuple[int, int]]]
    ) -> None:
        """`pools` are as `sums.pools` gives them."""
        self.pools = list(pools.values())
        self.values, self.lows, self.highs = ([graph.variable() for _ in pools] for _ in range(3))
        """Three unbroken rows of variables: each pool's value, and the range in which it may move."""
        self.true = list(substituted(graph, rates, dict(zip(pools, self.values, strict=True))))
        ranges = dict(zip(self.values, map(Interval, self.lows, self.highs), strict=True))
        bounds = Bounds(graph, self.true, ranges)
        self.lower, self.upper = (list(ends) for ends in zip(*map(bounds.of, self.true), strict=True))
        self.bounded = [r for r, rate in enumerate(self.true) if rate in bounds.intervals]
        self.signals = bounds.signals
        lows = [self.lower[r] for r in self.bounded]
        if any(graph.nodes[i].op in _HIDE_NAN for i in bounds.assumed):
            for low, high in (*self.signals.values(), *ranges.values()):
                finite = graph.apply("lt", graph.apply("sub", high, low), graph.number(math.inf))
                lows.append(graph.apply("sub", finite, graph.one))
        self.assumed = list(dict.fromkeys([*lows, *(i for nodes in bounds.assumed.values() for i in nodes)]))
        """The bounds can be used only where none of these is negative."""
        read = {arg for i in bounds.assumed for arg in graph.nodes[i].args} - bounds.intervals.keys()
        self.steady_parts = sorted(i for i in read if graph.varies[i] & STATE)
        """What the bounded rates read of the counts."""
        self.pooled = [node for pool in self.pools for term in pool for node in term]
        """The pools' coefficients, and what they multiply."""
