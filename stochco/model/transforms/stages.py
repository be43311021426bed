"""Waiting times for the methods that only count: Erlang times become stages, and the rest their means."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from ..caching import cached
from ..core import Model
from ..expressions.tree import Expr, number, product, symbol, total
from ..individuals import move_of, spread
from ..network import Network
from ..reaction import Reaction

MAX_STAGES = 50

Parts = dict[str, list[str]]
"""The stages of each compartment that has them, and as ``count:NAME`` the pieces of each reaction."""


def with_stages(model: Model, expand: bool, ode: bool) -> tuple[Model, Parts, list[str]]:
    """Return the nearest model that needs only counts, its parts, and a clause for each approximation.

    Stages are made only if `expand`. For the `ode`, no reaction is made to wait for its reactants.
    """
    network = model.network
    sources = _sources(network)
    stages: dict[str, int] = {}
    notes = []
    for name, wait in network.waiting.items():
        shape = spread(model, wait.spread, ("waiting", name)) if wait.spread else 0.0
        if shape == 1 and wait.distribution in ("gamma", "weibull"):
            continue
        source, why = sources[name], ""
        if expand and wait.distribution == "gamma" and shape.is_integer():
            obstacles = {
                f"it would take more than {MAX_STAGES} stages": shape > MAX_STAGES,
                f"an event sets {source}": source in network.assigned,
                f"another clock in {source} races it": any(sources[other] == source for other in stages),
                f"a reaction takes several from {source}": any(
                    r.change.get(source, 0) < -1 for r in network.reactions
                ),
            }
            if not (why := next((f", since {reason}" for reason, holds in obstacles.items() if holds), "")):
                stages[name] = int(shape)
                continue
        notes.append(
            f"{wait.distribution} waiting time of '{name}' is replaced by an exponential one of the "
            f"same mean{why}."
        )
    # The guard of a reaction that needs several of a staged compartment holds the scale.
    several = any(r.reactants.get(sources[name], 0) > 1 for r in network.reactions for name in stages)
    flat, parts = _flattened(network, tuple(stages.items()), ode, model.scale if several else 1.0)
    firsts = {parts.get(name, [name])[0]: x for name, x in zip(model.compartments, model.starts, strict=True)}
    starts = tuple(firsts.get(name, number(0)) for name in flat.compartments)
    return replace(model, network=flat, starts=starts, scenarios={}, notes={}), parts, notes


def _sources(network: Network) -> dict[str, str]:
    """Return the compartment in which each waiting time is spent."""
    return {r.name: str(move_of(r, network).source) for r in network.reactions if r.name in network.waiting}


@cached
def _flattened(
    network: Network, stages: tuple[tuple[str, int], ...], ode: bool, scale: float
) -> tuple[Network, Parts]:
    """Return the network without waiting times or dispersion, and with so many stages for some reactions."""
    flat, parts = replace(network, waiting={}, dispersion={}), Parts()
    for name, count in stages:
        flat, parts = _staged(flat, parts, network.clocks[name], _sources(network)[name], count, ode, scale)
    return flat, parts


def _staged(
    network: Network, parts: Parts, exits: tuple[str, ...], name: str, count: int, ode: bool, scale: float
) -> tuple[Network, Parts]:
    """Replace a compartment by a chain of stages. Its name becomes the expression for their sum."""
    taken, stem = [*network.names, *(reaction.name for reaction in network.reactions)], "_stage"
    while any(stem in other for other in taken):
        stem += "_"
    chain = [f"{name}{stem}{i + 1}" for i in range(count)]
    reactions, parts = [], {**parts, name: chain}
    known, expressions = {name: number(1)}, {**network.expressions, name: total(map(symbol, chain))}
    for other, tree in network.ordered_expressions.items():
        if each := _per_head(tree, name, known):
            known[other], expressions[f"{other}{stem}"] = symbol(f"{other}{stem}"), each
    for reaction in network.reactions:
        leaves, enters = reaction.change.get(name, 0) < 0, max(reaction.change.get(name, 0), 0)
        left = {other: n for other, n in reaction.reactants.items() if other != name}
        right = {other: n for other, n in reaction.products.items() if other != name}
        rate, each = reaction.rate, _per_head(reaction.rate, name, known)
        needed = reaction.reactants.get(name, 0)
        vanishes = symbol(name) in rate.factors
        if not ode and (needed > 1 or (needed > leaves and not vanishes)):
            least = number((needed - 0.5) / scale if needed > 1 else 0)
            rate, each = Expr("where", (Expr(">", (symbol(name), least)), rate, number(0))), None
        if not leaves:
            if enters:
                right[chain[0]] = enters
            reactions.append(Reaction(reaction.name, left, right, rate))
            continue
        pieces = []
        for stage, following in zip(chain, [*chain[1:], None], strict=True):
            own = product([each, symbol(stage)]) if each else _over(product([rate, symbol(stage)]), name)
            label, timed = f"{reaction.name}{stem}{len(reactions)}", reaction.name in exits
            own = product([number(count), own]) if timed else own
            onward = {following: 1} if timed and following else None
            reactions.append(Reaction(label, {**left, stage: 1}, onward or right, own))
            if not onward:
                pieces.append(f"count:{label}")
        label = f"count:{reaction.name}"
        owner = next((whole for whole, labels in parts.items() if label in labels), label)
        parts[owner] = [p for p in parts.get(owner, []) if p != label] + pieces

    def spliced(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(piece for other in names for piece in (chain if other == name else [other]))

    network = replace(
        network,
        compartments=spliced(network.compartments),
        expressions=expressions,
        reactions=tuple(reactions),
        pathogens={pathogen: spliced(carriers) for pathogen, carriers in network.pathogens.items()},
    )
    return network, parts


def _per_head(rate: Expr, name: str, known: Mapping[str, Expr]) -> Expr | None:
    """Return the rate over the count `name`, if that cancels. `known` has the answer for some names.

    A quotient would be 0 / 0 in an empty compartment, where its derivatives are lost.
    """
    op, args = rate.op, rate.args
    if not args:
        return rate if rate == number(0) else known.get(rate.name)
    each = [_per_head(arg, name, known) for arg in args]
    found = [part for part in each if part]
    if op == "*" and found:
        i = each.index(found[0])
        return Expr(op, (*args[:i], found[0], *args[i + 1 :]))
    if op in ("+", "neg", "max") and all(each):
        return Expr(op, tuple(found))
    if op == "min" and found:
        return Expr(op, tuple(part or _over(arg, name) for part, arg in zip(each, args, strict=True)))
    if op == "where" and all(each[1:]):
        return Expr(op, (args[0], *found[-2:]))
    if op == "^" and each[0]:
        lower = product([each[0], Expr(op, (args[0], total([args[1], number(-1)])))])
        return Expr("where", (Expr(">=", (args[1], number(1))), lower, _over(rate, name)))
    return None


def _over(tree: Expr, name: str) -> Expr:
    return product([tree, symbol(name).inverted()])
