"""A network's channels as individuals see them: who moves, who waits, and who infects."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

from ...errors import ModelError
from ...model.individuals import move_of, rate_per_head
from ..runtime.plan import Plan
from .attribution import Attribution, Shares


class AgentPlan(Plan):
    """Rewrites the system's propensities for `agents`.

    A reaction with a waiting time gets rate zero, since clocks drive it. Under dispersion, each
    compartment's share of an infection rate is multiplied by its members' mean infectiousness.
    """

    def extend(self, conditions: Sequence[int]) -> list[int]:
        system, graph, network = self.system, self.graph, self.network
        self.moves = [move_of(reaction, network) for reaction in network.reactions]
        timed = {name for exits in network.clocks.values() for name in exits}
        self.per_head = {
            r: rate_per_head(system, r)
            for r, reaction in enumerate(network.reactions)
            if reaction.name in timed
        }
        self.varied = list(network.dispersion)
        self.totals = [
            {network.index[name]: graph.variable() for name in variation.among or network.pathogens[pathogen]}
            for pathogen, variation in network.dispersion.items()
        ]
        """For each pathogen that varies, the register of each compartment's summed infectiousness."""
        self.attribution: list[Shares] = []
        """For each reaction, the part of its rate that each compartment's members cause."""
        self.kind: list[int] = []
        """For each reaction, which of `varied` it transmits; -1 for none."""
        infections = {name: network.infections(name) for name in network.pathogens}
        carrying = cache(lambda *names: frozenset(network.carriers(*names)))
        for r, rate in enumerate(system.propensities):
            infects = [name for name in network.pathogens if infections[name][r]]
            caught = [] if r in self.per_head else infects
            source, carriers = network.index.get(self.moves[r].source or ""), carrying(*caught)
            shares = Attribution(system, system.rates[r], carriers, source).shares if caught else {}
            kinds = [i for i, name in enumerate(self.varied) if name in caught]
            if len(kinds) > 1 and shares:
                raise ModelError(
                    f"Reaction '{network.reactions[r].name}' passes on {' and '.join(caught)} at once, so "
                    "only one of them can have a dispersion."
                )
            self.kind.append(kinds[0] if kinds else -1)
            if self.kind[r] >= 0:
                totals = self.totals[self.kind[r]]
                imported = graph.apply("sub", graph.one, graph.fold("add", shares.values()))
                imported = graph.apply("max", imported, graph.zero)
                shares = {
                    i: graph.apply("mul", share, graph.apply("div", totals[i], i)) if i in totals else share
                    for i, share in shares.items()
                }
                factor = graph.fold("add", [imported, *shares.values()])
                system.propensities[r] = graph.apply("mul", rate, factor)
            self.attribution.append({i: graph.apply("mul", rate, share) for i, share in shares.items()})
            if r in self.per_head:
                system.propensities[r] = graph.zero
        for p, name in enumerate(self.varied):
            if not any(
                kind == p and self.totals[p].keys() & attribution.keys()
                for kind, attribution in zip(self.kind, self.attribution, strict=True)
            ):
                listed = ", ".join(network.compartments[i] for i in self.totals[p])
                raise ModelError(
                    f"The dispersion of '{name}' could have no effect: none of its infections is "
                    f"caused by {listed}. "
                    "If it spreads through a reservoir, list the reservoir under [pathogens] too."
                )
        trees = [*(w.spread for w in network.waiting.values()), *(d.k for d in network.dispersion.values())]
        self.spreads = {tree: system.scaled.value(tree) for tree in trees if tree}
        """The node of each parameter that shapes a waiting time or a dispersion."""
        caused = [node for shares in self.attribution for node in shares.values()]
        return [*self.per_head.values(), *self.spreads.values(), *caused]
