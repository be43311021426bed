"""Reading a network person by person: moves, waiting times and infectiousness."""

from __future__ import annotations

from typing import NamedTuple

from ..errors import ModelError, choose, shorten
from .core import Model
from .expression import Expr
from .lowering import factors
from .reaction import Reaction
from .system import System, system_of

DISTRIBUTIONS = {"gamma": "shape", "lognormal": "sigma", "weibull": "shape", "fixed": None}
"""Each waiting-time distribution, and the name of the number that sets its spread."""


class Move(NamedTuple):
    """So many individuals leave `source` for `target`. None is the outside: a birth or a death."""

    source: str | None
    target: str | None
    number: int


def move_of(reaction: Reaction) -> Move:
    """Read a channel by its net change, so that ``S + I -> 2 I`` moves the S."""
    lost = {name: -step for name, step in reaction.change.items() if step < 0}
    gained = {name: step for name, step in reaction.change.items() if step > 0}
    sizes = [*lost.values(), *gained.values()]
    if len(lost) > 1 or len(gained) > 1 or len(set(sizes)) > 1:
        raise ModelError(
            f"Reaction '{reaction.name}' ({shorten(reaction.arrow)}) cannot be read as individuals "
            "moving from "
            "one compartment to another, being born or dying. Split it into such reactions.",
            ("reactions", reaction.name),
        )
    return Move(next(iter(lost), None), next(iter(gained), None), sizes[0] if sizes else 0)


def rate_per_head(system: System, r: int) -> int:
    """Return the node of the constant k of a reaction that takes one individual from X at the rate k X."""
    graph, reaction = system.graph, system.network.reactions[r]
    above, below = factors(graph, system.rates[r])
    varying = [node for node in (*above, *below) if graph.varies[node]]
    source, _, number = move_of(reaction)
    if (
        number != 1
        or reaction.reactants != {source: 1}
        or varying != [system.inputs[str(source)]]
        or varying[0] in below
    ):
        raise ModelError(
            f"'{reaction.name}' cannot have a waiting time. It must take one individual from a "
            "compartment X at "
            "a rate k * X, where k never changes; the mean wait is then 1 / k.",
            ("waiting", reaction.name),
        )
    return graph.fold("div", [graph.fold("mul", [node for node in above if node not in varying]), *below])


def spread(model: Model, tree: Expr, key: tuple[str, str]) -> float:
    """Return the value of a shape, a sigma or a dispersion."""
    system = system_of(model.network)
    value = float(
        system.graph.evaluate([system.scaled.value(tree)], model.inputs(list(model.initial.values())))[0]
    )
    if not 1e-3 <= value <= 1e9:
        raise ModelError(
            f"Under [{key[0]}], '{key[1]}' has {shorten(tree)} = {value:g}; it must be from 0.001 to 1e9.",
            key,
        )
    return value


def check(model: Model) -> None:
    """Raise at the first fault in the ``[waiting]`` and ``[dispersion]`` tables."""
    network = model.network
    names = [reaction.name for reaction in network.reactions]
    changed = {name for event in network.events for name in event.changes}
    trees = {("waiting", name): wait.spread for name, wait in network.waiting.items() if wait.spread}
    for name in network.waiting:
        rate_per_head(system_of(network), names.index(choose("reaction", name, names, ("waiting", name))))
    for name, variation in network.dispersion.items():
        trees[key := ("dispersion", name)] = variation.k
        carriers = network.pathogens[choose("pathogen", name, network.pathogens, key)]
        for compartment in variation.among:
            choose(f"compartment of '{name}':", compartment, carriers, key)
    for key, tree in trees.items():
        for used in network.uses(tree) - network.expressions.keys():
            choose("fixed parameter", used, [*(n for n in network.parameters if n not in changed), "pi"], key)
        spread(model, tree, key)
