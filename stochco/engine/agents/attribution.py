"""Which compartments' members cause how much of an infection rate."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ...model.expressions.graph import STATE
from ...model.system import System

Shares = dict[int, int]
"""By compartment, the node of its share in some quantity."""


class Split:
    """Splits a rate among the carriers, as fractions, working up from the counts.

    What falls as they rise, such as 1 / N or exp(-I), causes nothing unless it is turned round again, as in
    1 - exp(-I).
    """

    def __init__(self, system: System, rate: int, carriers: list[int], source: int | None) -> None:
        graph = self.graph = system.graph
        self.carriers, self.source, nodes = set(carriers), source, graph.needed([rate])
        probe = np.random.default_rng(0).uniform(0.1, 0.9, len(system.inputs) + 1).repeat(2).reshape(-1, 2)
        probe[carriers] *= [0.0, 1e-3]
        values = graph.evaluate(nodes, list(probe))
        self.sizes = {i: np.abs(value) * np.ones(2) for i, value in zip(nodes, values, strict=True)}
        """Each node's magnitude with no carriers, and with a few."""
        self.heads = {i: Counter([i]) for i in range(system.size)}
        """The compartments in each plain sum of counts."""
        self.mixed: set[int] = set()
        """The nodes that hold a sum of carriers and others."""
        self.negative: set[int] = set()
        self.falling: set[int] = set()
        """The nodes whose magnitude the carriers lower."""
        self.lost: dict[int, int] = {}
        """For a node such as 1 - A - B, all that the carriers take off."""
        self.known: dict[int, Shares] = {}
        for i in nodes:
            op, args, value = graph.nodes[i]
            if self.mixed.intersection(args):
                self.mixed.add(i)
            signs = sum(arg in self.negative for arg in args) + (op == "neg")
            if (op in ("mul", "div", "neg") and signs % 2) or (op == "number" and value < 0):
                self.negative.add(i)
            if not args or op in ("lt", "le", "eq"):
                self.known[i] = {i: graph.one} if i in self.carriers else {}
            else:
                self.known[i] = self._sum(i) if op in ("add", "sub") else self._function(i)
        self.shares = self._causes(rate)

    def _causes(self, i: int) -> Shares:
        return {} if i in self.falling else self.known[i]

    def _vanishes(self, i: int) -> bool:
        return bool(self.sizes[i][0] == 0)

    def _sum(self, i: int) -> Shares:
        graph, do, heads = self.graph, self.graph.apply, self.heads
        op, (a, b), _ = graph.nodes[i]
        if a in heads and b in heads and (op == "add" or heads[a] >= heads[b]):
            return self._head_count(i, heads[a] + heads[b] if op == "add" else heads[a] - heads[b])
        if any(graph.varies[arg] & STATE and not self._causes(arg) for arg in (a, b)):
            self.mixed.add(i)
        minus = (b in self.negative) != (op == "sub")
        if minus and (a in self.negative or a == graph.zero):
            self.negative.add(i)
        first, second = ({k: do("mul", x, share) for k, share in self._causes(x).items()} for x in (a, b))
        shares = {
            k: do("div", do(op, first.get(k, graph.zero), second.get(k, graph.zero)), i)
            for k in first | second
        }
        if a == graph.zero:
            return self._like(i, b)
        if minus == (a in self.negative):
            return shares
        more, less = (a, b) if minus else (b, a)
        if self._causes(less) and not self._causes(more):
            parts = [(self.lost.get(more, graph.zero), self.known[more]), (do("abs", less), self.known[less])]
            self.falling.add(i)
            self.lost[i] = do("add", parts[0][0], parts[1][0])
            return self._blend(parts)
        if not self._causes(more):
            return self._like(i, less if self.known[less] else more, turned=bool(self.known[less]))
        if self._causes(less) and self._causes(less).keys() <= self.known[more].keys():
            return self._scaled({k: do("max", share, graph.zero) for k, share in shares.items()}, graph.one)
        return self.known[more]

    def _head_count(self, i: int, heads: Counter[int]) -> Shares:
        """One that takes in the susceptibles is a population, not a force of infection."""
        graph, self.heads[i] = self.graph, heads
        self.mixed.discard(i)
        if heads.keys() - self.carriers:
            self.mixed.add(i)
            if self.source is None or self.source in heads:
                return {}
        counted = sorted(heads.keys() & self.carriers)
        return {k: graph.apply("div", graph.apply("mul", graph.number(heads[k]), k), i) for k in counted}

    def _function(self, i: int) -> Shares:
        graph, do = self.graph, self.graph.apply
        op, args, _ = graph.nodes[i]
        if op == "div":
            if self.known[args[0]] or not self._causes(args[1]):
                return self._like(i, args[0])
            return self._like(i, args[1], turned=True)
        moved = [arg for arg in (args[1:] if op == "where" else args) if self.known[arg]]
        if not moved:
            return {}
        causes = [arg for arg in moved if arg not in self.falling]
        if op == "where" and len(causes) == 2:
            yes, no = (self.known[arg] for arg in causes)
            return {k: do("where", args[0], yes.get(k, graph.zero), no.get(k, graph.zero)) for k in yes | no}
        if op == "mul" and len(moved) == 2 and not causes:
            # Chances of escaping two sources: their logarithms add up.
            self.falling.add(i)
            most = graph.number(1e3)
            return self._blend([(do("min", do("abs", do("log", x)), most), self.known[x]) for x in args])
        cause = max(causes or moved, key=lambda arg: (self._vanishes(arg), arg not in self.mixed))
        if op in ("mul", "neg"):
            return self._like(i, cause)
        none, few = self.sizes[i]
        return self._present(self._like(i, cause, none != few and (few < none) != (cause in self.falling)))

    def _like(self, i: int, arg: int, turned: bool = False) -> Shares:
        """Return the shares of a node that moves with `arg`, or if `turned` against it."""
        shares, op = self.known[arg], self.graph.nodes[i].op
        if shares and (arg in self.falling) != turned:
            self.falling.add(i)
        elif op in ("add", "sub", "log") and self._vanishes(i) and not self._vanishes(arg):
            shares = self._scaled(shares, self.graph.zero)
        return self._present(shares) if turned else shares

    def _present(self, shares: Shares) -> Shares:
        """An empty compartment causes nothing, not even the 0.1 of max(I, 0.1)."""
        graph = self.graph
        return {k: graph.apply("where", k, share, graph.zero) for k, share in shares.items()}

    def _blend(self, parts: list[tuple[int, Shares]]) -> Shares:
        """Return the mean of several sets of shares, each with its weight."""
        graph, sums = self.graph, Shares()
        for weight, shares in parts:
            for k, share in shares.items():
                sums[k] = graph.apply("add", sums.get(k, graph.zero), graph.apply("mul", weight, share))
        return self._scaled(sums, graph.fold("add", [weight for weight, _ in parts]))

    def _scaled(self, shares: Shares, least: int) -> Shares:
        """Divide shares by their sum, or by `least` if that is more."""
        whole = self.graph.apply("max", self.graph.fold("add", shares.values()), least)
        return {k: self.graph.apply("div", share, whole) for k, share in shares.items()}
