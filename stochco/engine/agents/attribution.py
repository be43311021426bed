"""Attributing an infection rate to the compartments whose members cause it.

A line list needs an infector for each infection, and dispersion needs to know whose infectiousness scales a
rate. A model gives only a formula. For ``beta * S * (A + 3 * B + c) / N``, with carriers A and B, the answer
is plain: A causes the share ``A / (A + 3 * B + c)``, B causes ``3 * B / (A + 3 * B + c)``, and the rest is
imported. This module finds such shares for any formula, as new nodes of the graph. It visits each node after
its arguments, with these rules:

- A carrier's count is caused wholly by its own compartment.
- A sum is shared in proportion to its terms. A sum of counts that includes the susceptibles, such as N, is a
  population size, and is caused by nobody.
- A product or a function takes the shares of one argument: preferably one that is zero without carriers.
- A node that decreases as carriers are added, such as ``exp(-A)``, causes nothing. Its shares are still
  kept, since a later node may increase again: ``1 - exp(-A - 3 * B)`` has the shares of ``A + 3 * B``.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from ...model.caching import cached
from ...model.expressions.graph import STATE
from ...model.system import System

Shares = dict[int, int]
"""By compartment, the node of its share in some quantity."""


@cached
def _arbitrary(system: System) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.1, 0.9, len(system.inputs) + 1)


class Attribution:
    """Finds the `shares` of `carriers` in a rate. `source` is the compartment that the reaction infects."""

    def __init__(self, system: System, rate: int, carriers: frozenset[int], source: int | None) -> None:
        graph = self.graph = system.graph
        self.carriers, self.source = carriers, source
        nodes = graph.needed([rate])
        # Only the form of the rate matters, so every input takes an arbitrary value, the parameters too.
        arbitrary = _arbitrary(system)
        inputs: Any = {
            i: arbitrary[i] * (np.array([0.0, 1e-3]) if i in carriers else np.ones(2))
            for i in nodes
            if i < arbitrary.size
        }
        values = graph.evaluate(nodes, inputs)
        values = [1.0 if i in graph.tables else value for i, value in zip(nodes, values, strict=True)]
        self.magnitudes = {i: np.abs(value) * np.ones(2) for i, value in zip(nodes, values, strict=True)}
        """Each node's magnitude with no carriers, and with a few."""
        self.terms = {i: Counter([i]) for i in nodes if i < system.size}
        """The compartments in each plain sum of counts."""
        self.mixed: set[int] = set()
        """The nodes that hold a sum of carriers and others."""
        self.negative: set[int] = set()
        self.decreasing: set[int] = set()
        """The nodes whose magnitude the carriers lower."""
        self.subtracted: dict[int, int] = {}
        """For a node such as 1 - A - B, all that the carriers take off."""
        self.known: dict[int, Shares] = {}
        """The shares of each node so far, even of one that is decreasing."""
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
        """Return the shares of a node, unless carriers decrease it."""
        return {} if i in self.decreasing else self.known[i]

    def _vanishes(self, i: int) -> bool:
        return bool(self.magnitudes[i][0] == 0)

    def _sum(self, i: int) -> Shares:
        graph, do, terms = self.graph, self.graph.apply, self.terms
        op, (a, b), _ = graph.nodes[i]
        if a in terms and b in terms and (op == "add" or terms[a] >= terms[b]):
            return self._count_sum(i, terms[a] + terms[b] if op == "add" else terms[a] - terms[b])
        if any(graph.varies[arg] & STATE and not self._causes(arg) for arg in (a, b)):
            self.mixed.add(i)
        # Whether the second term lowers the sum, once its own sign is counted.
        minus = (b in self.negative) != (op == "sub")
        if minus and (a in self.negative or a == graph.zero):
            self.negative.add(i)
        first, second = ({k: do("mul", x, share) for k, share in self._causes(x).items()} for x in (a, b))
        shares = {
            k: do("div", do(op, first.get(k, graph.zero), second.get(k, graph.zero)), i)
            for k in first | second
        }
        if a == graph.zero:
            return self._inherit(i, b)
        if minus == (a in self.negative):  # The terms have one sign, so their magnitudes add.
            return shares
        added, taken = (a, b) if minus else (b, a)
        if self._causes(taken) and not self._causes(added):  # As in 1 - A - B.
            earlier, latest = self.subtracted.get(added, graph.zero), do("abs", taken)
            self.decreasing.add(i)
            self.subtracted[i] = do("add", earlier, latest)
            return self._weighted_mean([(earlier, self.known[added]), (latest, self.known[taken])])
        if not self._causes(added):  # As in 1 - exp(-A), or exp(-A) - 1.
            return self._inherit(i, taken, opposite=True) if self.known[taken] else self._inherit(i, added)
        if self._causes(taken) and self._causes(taken).keys() <= self.known[added].keys():
            positive = {k: do("max", share, graph.zero) for k, share in shares.items()}  # As in A - A / 2.
            return self._normalised(positive, graph.one)
        return self.known[added]

    def _count_sum(self, i: int, terms: Counter[int]) -> Shares:
        """Return the shares of a plain sum of counts. One that includes the susceptibles has none."""
        graph, self.terms[i] = self.graph, terms
        self.mixed.discard(i)
        if not self.carriers.issuperset(terms):
            self.mixed.add(i)
            if self.source is None or self.source in terms:
                return {}
        counted = sorted(i for i in terms if i in self.carriers)
        return {k: graph.apply("div", graph.apply("mul", graph.number(terms[k]), k), i) for k in counted}

    def _function(self, i: int) -> Shares:
        graph, do = self.graph, self.graph.apply
        op, args, _ = graph.nodes[i]
        if op == "div":
            if self.known[args[0]] or not self._causes(args[1]):
                return self._inherit(i, args[0])
            return self._inherit(i, args[1], opposite=True)
        moved = [arg for arg in (args[1:] if op == "where" else args) if self.known[arg]]
        if not moved:
            return {}
        causes = [arg for arg in moved if arg not in self.decreasing]
        if op == "where" and len(causes) == 2:
            yes, no = (self.known[arg] for arg in causes)
            return {k: do("where", args[0], yes.get(k, graph.zero), no.get(k, graph.zero)) for k in yes | no}
        if op == "mul" and len(moved) == 2 and not causes:
            # Chances of escaping two sources: their logarithms add up.
            self.decreasing.add(i)
            most = graph.number(1e3)
            return self._weighted_mean(
                [(do("min", do("abs", do("log", x)), most), self.known[x]) for x in args]
            )
        cause = max(causes or moved, key=lambda arg: (self._vanishes(arg), arg not in self.mixed))
        if op in ("mul", "neg"):
            return self._inherit(i, cause)
        # Any other function is tried numerically, to see whether it moves with its argument or against it.
        without, with_few = self.magnitudes[i]
        opposite = without != with_few and (with_few < without) != (cause in self.decreasing)
        return self._zero_if_empty(self._inherit(i, cause, opposite))

    def _inherit(self, i: int, arg: int, opposite: bool = False) -> Shares:
        """Return the shares of a node that moves with `arg`, or if `opposite` against it."""
        shares, op = self.known[arg], self.graph.nodes[i].op
        if shares and (arg in self.decreasing) != opposite:
            self.decreasing.add(i)
        elif op in ("add", "sub", "log") and self._vanishes(i) and not self._vanishes(arg):
            shares = self._normalised(shares, self.graph.zero)
        return self._zero_if_empty(shares) if opposite else shares

    def _zero_if_empty(self, shares: Shares) -> Shares:
        """Make each share zero while its compartment is empty: nobody causes the 0.1 of max(I, 0.1)."""
        graph = self.graph
        return {k: graph.apply("where", k, share, graph.zero) for k, share in shares.items()}

    def _weighted_mean(self, parts: list[tuple[int, Shares]]) -> Shares:
        """Return the mean of several sets of shares, each with its weight."""
        graph, sums = self.graph, Shares()
        for weight, shares in parts:
            for k, share in shares.items():
                sums[k] = graph.apply("add", sums.get(k, graph.zero), graph.apply("mul", weight, share))
        return self._normalised(sums, graph.fold("add", [weight for weight, _ in parts]))

    def _normalised(self, shares: Shares, least: int) -> Shares:
        """Divide shares by their sum, or by `least` if that is more."""
        whole = self.graph.apply("max", self.graph.fold("add", shares.values()), least)
        return {k: self.graph.apply("div", share, whole) for k, share in shares.items()}
