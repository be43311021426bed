"""Reading a network person by person: moves, waiting times and infectiousness."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

from ..errors import Key, ModelError, choose, shorten
from .caching import cached
from .core import Model
from .expressions.lowering import factors
from .expressions.tree import Expr
from .network import Network, Waiting
from .reaction import Reaction
from .system import System, system_of

DISTRIBUTIONS = {"gamma": "shape", "lognormal": "sigma", "weibull": "shape", "fixed": None}
"""Each waiting-time distribution, and the name of the number that sets its spread."""


class Move(NamedTuple):
    """So many individuals leave `source` for `target`. None is the outside: a birth or a death."""

    source: str | None
    target: str | None
    number: int


def move_of(reaction: Reaction, network: Network) -> Move:
    """Read a channel by its net change, so that ``S + I -> 2 I`` moves the S.

    Beside another product, a counter holds no individuals: ``S -> I + C`` moves the S to I.
    """
    lost = {name: -step for name, step in reaction.change.items() if step < 0}
    gained = {name: step for name, step in reaction.change.items() if step > 0}
    if len(gained) > 1:
        kept = [name for name in gained if name not in network.counters] or list(gained)[:1]
        gained = {name: gained[name] for name in kept}
    sizes = [*lost.values(), *gained.values()]
    if len(lost) > 1 or len(gained) > 1 or len(set(sizes)) > 1:
        raise ModelError(
            f"Reaction '{reaction.name}' ({shorten(reaction.arrow)}) cannot be read as individuals "
            "moving from one compartment to another, being born or dying. Split it into such reactions.",
            ("reactions", reaction.name),
        )
    return Move(next(iter(lost), None), next(iter(gained), None), sizes[0] if sizes else 0)


def rate_per_head(system: System, r: int) -> int:
    """Return the node of the constant k of a reaction that takes one individual from X at the rate k X."""
    graph, reaction = system.graph, system.network.reactions[r]
    above, below = factors(graph, system.rates[r])
    varying = [node for node in (*above, *below) if graph.varies[node]]
    source, _, number = move_of(reaction, system.network)
    takes_one = number == 1 and reaction.reactants == {source: 1}
    if not takes_one or varying != [system.inputs[str(source)]] or varying[0] in below:
        raise ModelError(
            f"'{reaction.name}' cannot have a waiting time. It must take one individual from a "
            "compartment X at a rate k * X, where k reads no count, no t and no parameter that an "
            "event sets. The mean wait is then 1 / k.",
            ("waiting", reaction.name),
        )
    return graph.fold("div", [graph.fold("mul", [node for node in above if node not in varying]), *below])


def spread(model: Model, tree: Expr, key: tuple[str, str]) -> float:
    """Return the value of a shape, a sigma or a dispersion."""
    value = tree.value if tree.op == "number" else _spreads(model)[tree]
    if not 1e-3 <= value <= 1e9:
        label = "k" if key[0] == "dispersion" else DISTRIBUTIONS[model.network.waiting[key[1]].distribution]
        raise ModelError(
            f"Under [{key[0]}], the {label} of '{key[1]}' is {value:g}; it must be from 0.001 to 1e9.", key
        )
    return value


@cached
def _spreads(model: Model) -> dict[Expr, float]:
    """Evaluate all the spreads together, since a stratified model can have thousands."""
    network, system = model.network, system_of(model.network)
    trees = [
        *(w.spread for w in network.waiting.values() if w.spread),
        *(d.k for d in network.dispersion.values()),
    ]
    values = system.graph.evaluate([system.scaled.value(x) for x in trees], model.inputs([0.0] * system.size))
    return dict(zip(trees, map(float, values), strict=True))


def check(model: Model) -> None:
    """Raise at the first fault in the ``[waiting]`` and ``[dispersion]`` tables."""
    network = model.network
    names = [reaction.name for reaction in network.reactions]
    changed = network.assigned
    trees = {("waiting", name): wait.spread for name, wait in network.waiting.items() if wait.spread}
    timed = Counter(reaction for exits in network.clocks.values() for reaction in exits)
    position = {name: r for r, name in enumerate(names)}
    for name, exits in network.clocks.items():
        key = ("waiting", name)
        places = [position[choose("reaction", other, position, key)] for other in exits]
        for r in places:
            rate_per_head(system_of(network), r)
            if timed[names[r]] > 1:
                raise ModelError(f"'{names[r]}' has two waiting times. Name it once under [waiting].", key)
        if len({move_of(network.reactions[r], network).source for r in places}) > 1:
            raise ModelError("Reactions that share a waiting time must leave the same compartment.", key)
    trees |= {("dispersion", name): variation.k for name, variation in network.dispersion.items()}
    fixed = dict.fromkeys([*(name for name in network.parameters if name not in changed), "pi"])
    for key, tree in trees.items():
        for used in network.uses(tree) - network.expressions.keys():
            if used in changed and used in network.parameters:
                raise ModelError(f"'{used}' must stay fixed under [{key[0]}], but an event sets it.", key)
            choose("fixed parameter", used, fixed, key)
    for key, tree in trees.items():
        spread(model, tree, key)


def races(network: Network) -> Iterator[tuple[str, Key]]:
    """Yield a caution for each two clocks that look like one wait followed by a choice of exit."""
    reactions = {reaction.name: reaction for reaction in network.reactions}
    clocks: dict[str | None, list[tuple[str, Waiting]]] = {}
    for name, wait in network.waiting.items():
        clocks.setdefault(move_of(reactions[name], network).source, []).append((name, wait))
    for source, own in clocks.items():
        for (a, first), (b, second) in combinations(own, 2):
            common = network.uses(reactions[a].rate) & network.uses(reactions[b].rate) - {source}
            if common or (first.distribution, first.spread) == (second.distribution, second.spread):
                yield (
                    f"The clocks of '{a}' and '{b}' race, so their rates give neither the shares that leave "
                    f"{source} each way nor the mean stay. For one wait and then a choice, remove '{b}' from "
                    f"[waiting] and give '{a}' shared_with = [\"{b}\"].",
                    ("waiting", b),
                )


def spread_parameters(network: Network) -> set[str]:
    """Return the names that the waiting times' shapes depend on."""
    return {name for wait in network.waiting.values() if wait.spread for name in network.uses(wait.spread)}
