"""Nodes that bound an expression in the counts and the time, given bounds on some of its parts.

This is interval arithmetic (Moore 1966), written into the graph so that any algorithm can evaluate it.
Products take their factors to be non-negative, as those of rates nearly always are. The bounds hold
wherever every node that is listed as `assumed` is indeed not negative.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .graph import EVENTS, STATE, TIME, Graph

_RISING = ("add", "min", "max", "floor", "sqrt", "exp", "log", "atan", "tanh")
"""The operations that rise with each argument."""


class Interval(NamedTuple):
    low: int
    high: int


class Bounds:
    """The `intervals` of some roots, and of the nodes that they are computed from."""

    def __init__(self, graph: Graph, roots: Sequence[int], given: Mapping[int, Interval]) -> None:
        """The parts in t alone are bounded, and so are the `given` nodes."""
        self.graph = graph
        self.signals: dict[int, Interval] = {}
        """The largest parts that read the time and no count, each with two variables for its bounds."""
        self.intervals = dict(given)
        self.assumed: dict[int, list[int]] = {}
        """By node, what its own step takes to be non-negative."""
        for i in graph.needed(roots):
            reads = graph.varies[i] & TIME or any(arg in self.intervals for arg in graph.nodes[i].args)
            if reads and graph.varies[i] & STATE:
                self.assumed[i] = []
                self.intervals[i] = self._step(i, self.assumed[i])

    def of(self, node: int) -> Interval:
        """Return a node's interval. One that reads nothing that is bounded is its own bounds."""
        if node not in self.intervals and self.graph.varies[node] & TIME:
            ends = Interval(self.graph.variable(EVENTS), self.graph.variable(EVENTS))
            self.intervals[node] = self.signals[node] = ends
        return self.intervals.get(node, Interval(node, node))

    def _step(self, node: int, assumed: list[int]) -> Interval:
        graph, do = self.graph, self.graph.apply
        op, args, _ = graph.nodes[node]
        if op == "where":
            return self._choice(*args)
        parts = [self.of(arg) for arg in args]
        a, b = parts[0], parts[-1]
        if op in ("sqrt", "log", "pow"):
            assumed.append(a.low)  # A comparison further on would hide a NaN.
        if op in _RISING:
            return Interval(do(op, *[x.low for x in parts]), do(op, *[x.high for x in parts]))
        if op == "neg":
            return Interval(do(op, a.high), do(op, a.low))
        if op == "abs" or (op == "mul" and args[0] == args[1]):
            near = graph.fold("max", [a.low, do("neg", a.high), graph.zero])
            far = do("max", do("neg", a.low), a.high)
            return Interval(near, far) if op == "abs" else Interval(do(op, near, near), do(op, far, far))
        if op == "sub":
            return Interval(do(op, a.low, b.high), do(op, a.high, b.low))
        if op in ("lt", "le"):
            return Interval(do(op, a.high, b.low), do(op, a.low, b.high))
        if op == "eq":
            ordered = (do("le", a.high, b.low), do("le", b.high, a.low))
            overlap = (do("le", a.low, b.high), do("le", b.low, a.high))
            return Interval(do("min", *ordered), do("min", *overlap))
        if op == "pow":
            corners = list(dict.fromkeys(do(op, x, y) for x in a for y in b))
            return Interval(graph.fold("min", corners), graph.fold("max", corners))
        if op in ("mul", "div"):
            # A fixed factor that is not negative keeps the order of the other's ends, whatever their signs.
            fixed = [x.low for x in (parts if op == "mul" else [b]) if x.low == x.high]
            assumed += fixed or [a.low, b.low]
            first, second = b if op == "mul" else reversed(b)
            return Interval(do(op, a.low, first), do(op, a.high, second))
        return Interval(graph.number(-1), graph.one)  # A sine or a cosine.

    def _choice(self, condition: int, yes: int, no: int) -> Interval:
        graph, do = self.graph, self.graph.apply
        test, branches = self.of(condition), list(zip(self.of(yes), self.of(no), strict=True))
        if test.low == test.high:
            return Interval(*(do("where", condition, a, b) for a, b in branches))
        holds = do("max", do("lt", graph.zero, test.low), do("lt", test.high, graph.zero))
        may_hold = do("sub", test.high, test.low)  # Unless it holds for sure, it is 0 if both ends are.
        return Interval(
            *(
                do("where", holds, a, do("where", may_hold, do(either, a, b), b))
                for either, (a, b) in zip(("min", "max"), branches, strict=True)
            )
        )
