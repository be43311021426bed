"""A network's channels as individuals see them: who moves, who waits, and who is to blame for an
infection.
"""

from __future__ import annotations

import numpy as np

from ..errors import ModelError
from ..model.graph import STATE
from ..model.individuals import move_of, rate_per_head
from ..model.system import System

Shares = dict[int, int]
"""By compartment, the node of its share in some quantity."""


class Contagion:
    """Rewrites the system's propensities for `agents`.

    A reaction with a waiting time gets rate zero, since clocks drive it. Under dispersion, each
    compartment's share of an infection rate is multiplied by its members' mean infectiousness.
    """

    def __init__(self, system: System) -> None:
        graph, network = system.graph, system.network
        self.system, self.moves = system, [move_of(reaction) for reaction in network.reactions]
        self.per_head = {
            r: rate_per_head(system, r)
            for r, reaction in enumerate(network.reactions)
            if any(reaction.name in exits for exits in network.clocks.values())
        }
        self.varied = list(network.dispersion)
        self.totals = [
            {network.index[name]: graph.variable() for name in variation.among or network.pathogens[pathogen]}
            for pathogen, variation in network.dispersion.items()
        ]
        """For each pathogen that varies, the register of each compartment's summed infectiousness."""
        self.blame: list[Shares] = []
        """For each reaction, the part of its rate that each compartment's members cause."""
        self.kind: list[int] = []
        """For each reaction, which of `varied` it transmits; -1 for none."""
        for r, rate in enumerate(system.propensities):
            caught = [
                name for name in network.pathogens if network.infections(name)[r] and r not in self.per_head
            ]
            shares = self._shares(system.rates[r], network.carriers(*caught), r) if caught else {}
            self.kind.append(next((i for i, name in enumerate(self.varied) if name in caught), -1))
            if self.kind[r] >= 0:
                totals = self.totals[self.kind[r]]
                outside = graph.apply(
                    "max", graph.apply("sub", graph.one, graph.fold("add", shares.values())), graph.zero
                )
                shares = {
                    i: graph.apply("mul", share, graph.apply("div", totals[i], i)) if i in totals else share
                    for i, share in shares.items()
                }
                system.propensities[r] = graph.apply(
                    "mul", rate, graph.fold("add", [outside, *shares.values()])
                )
            self.blame.append({i: graph.apply("mul", rate, share) for i, share in shares.items()})
            if r in self.per_head:
                system.propensities[r] = graph.zero
        for p, name in enumerate(self.varied):
            if not any(
                kind == p and self.totals[p].keys() & blame.keys()
                for kind, blame in zip(self.kind, self.blame, strict=True)
            ):
                listed = ", ".join(network.compartments[i] for i in self.totals[p])
                raise ModelError(
                    f"The dispersion of '{name}' could have no effect: none of its infections is "
                    f"caused by {listed}. "
                    "If it spreads through a reservoir, list the reservoir under [pathogens] too."
                )

    @property
    def nodes(self) -> list[int]:
        """What the plan must be able to compute, besides the rates."""
        return [*self.per_head.values(), *(node for shares in self.blame for node in shares.values())]

    def _shares(self, rate: int, carriers: list[int], r: int) -> Shares:
        """Split a rate among the carriers, as fractions. Divisors, such as N, cause nothing."""
        graph, do = self.system.graph, self.system.graph.apply
        nodes = graph.needed([rate])
        probe = np.random.default_rng(0).uniform(0.1, 0.9, len(self.system.inputs) + 1)
        probe[carriers] = 0.0
        vanishes = {i: value == 0 for i, value in zip(nodes, graph.evaluate(nodes, list(probe)), strict=True)}
        known: dict[int, Shares] = {}
        source = self.system.network.index.get(self.moves[r].source or "")
        heads = {i: {i} for i in range(self.system.size)}
        """The compartments in each plain sum of counts."""
        mixed: set[int] = set()
        """The nodes that hold a sum of carriers and others."""
        for i in nodes:
            op, args, _ = graph.nodes[i]
            if mixed.intersection(args):
                mixed.add(i)
            if op == "add":
                parts = [{k: do("mul", arg, share) for k, share in known[arg].items()} for arg in args]
                sums = {
                    k: graph.fold("add", [part[k] for part in parts if k in part])
                    for k in parts[0] | parts[1]
                }
                if all(arg in heads for arg in args):
                    heads[i] = heads[args[0]] | heads[args[1]]
                if any(graph.varies[arg] & STATE and not known[arg] for arg in args):
                    mixed.add(i)
                # A head count that takes in the susceptibles is a population, not a force of infection.
                population = i in heads and i in mixed and (source is None or source in heads[i])
                known[i] = {} if population else {k: do("div", node, i) for k, node in sums.items()}
            elif args:
                causes = [arg for arg in {"div": args[:1], "where": args[1:]}.get(op, args) if known[arg]]
                known[i] = known[max(causes, key=lambda a: (vanishes[a], a not in mixed))] if causes else {}
                if op in ("lt", "le", "eq") or (op == "sub" and not vanishes[i] and not known[args[0]]):
                    known[i] = {}
                elif op == "where" and len(causes) == 2:
                    yes, no = known[args[1]], known[args[2]]
                    known[i] = {
                        k: do("where", args[0], yes.get(k, graph.zero), no.get(k, graph.zero))
                        for k in yes | no
                    }
            else:
                known[i] = {i: graph.one} if i in carriers else {}
        return known[rate]
