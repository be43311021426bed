"""Waiting times for the methods that only count: Erlang times become stages, and the rest their means."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...errors import warn
from ..core import Model
from ..expressions.tree import Expr, number, product, symbol, total
from ..individuals import move_of, spread
from ..reaction import Reaction

MAX_STAGES = 50
_ADVICE = "Only method 'agents' follows individuals."


@dataclass(frozen=True)
class Lowered:
    """A model without waiting times or dispersion that stands for one that may have them."""

    model: Model
    parts: Mapping[str, list[str]] = field(default_factory=dict)
    """The stages of each compartment that has them, and as ``count:NAME`` the pieces of each reaction."""
    replaced: tuple[str, ...] = ()
    """A clause for each waiting time that was made exponential."""
    varied: tuple[str, ...] = ()
    """The pathogens whose dispersion was dropped."""

    @property
    def approximations(self) -> tuple[str, ...]:
        """A note for each thing that counts cannot follow."""
        dropped = [f"variation in infectiousness of '{name}' is left out." for name in self.varied]
        return tuple(f"The {clause} {_ADVICE}" for clause in (*self.replaced, *dropped))

    def reactions(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Return the reactions that stand for the original ones."""
        return tuple(p.removeprefix("count:") for name in names for p in self.pieces(f"count:{name}"))

    def pieces(self, label: str) -> list[str]:
        """Return the variables that add up to one of the original model's."""
        return self.parts.get(label, [label])

    def causes(self) -> list[str]:
        """Return the original name of each reaction, or "" for a step from one stage to the next."""
        owners = {piece: whole for whole, pieces in self.parts.items() for piece in pieces}
        stages = {piece: whole for piece, whole in owners.items() if piece in self.model.compartments}
        return [
            ""
            if len(r.change) == 2 and len({stages.get(name, name) for name in r.change}) == 1
            else owners.get(f"count:{r.name}", r.name).removeprefix("count:")
            for r in self.model.reactions
        ]

    def merge(self, series: Mapping[str, Any], original: Model, counted: tuple[str, ...]) -> dict[str, Any]:
        """Return the original model's variables."""
        labels = [*original.compartments, *(f"count:{name}" for name in counted), *original.network.outputs]
        return {x: sum(series[p] for p in self.parts[x]) if x in self.parts else series[x] for x in labels}

    def unstaged(self, original: Model, x: np.ndarray) -> np.ndarray:
        """Return the original model's counts, given this one's along the last axis."""
        sizes = [len(self.pieces(name)) for name in original.compartments]
        return np.add.reduceat(x, np.cumsum([0, *sizes[:-1]]), axis=-1)

    def warned(self, ode: bool = False) -> Lowered:
        """Issue a warning for each approximation.

        Infectiousness has mean 1, so the `ode` needs none for it.
        """
        in_ode = [f"In the ODE and its R0, the {clause} {_ADVICE}" for clause in self.replaced]
        for note in in_ode if ode else self.approximations:
            warn(note)
        return self


def lower(model: Model, expand: bool = True, ode: bool = False) -> Lowered:
    """Return the nearest model that needs only counts. Stages are made only if `expand`.

    For the `ode`, which reads rates as written, none is made to wait for its reactants.
    """
    network = model.network
    if not network.waiting and not network.dispersion:
        return Lowered(model)
    sources = {
        r.name: str(move_of(r, network).source) for r in network.reactions if r.name in network.waiting
    }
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
    key = (Lowered, *stages.items(), ode, model.scale if several else None)
    if key not in network.memo:
        result = Lowered(replace(model, network=replace(network, waiting={}, dispersion={})))
        for name, count in stages.items():
            result = _staged(result, network.clocks[name], sources[name], count, ode)
        network.memo[key] = result
    known = network.memo[key]
    firsts = {
        known.pieces(name)[0]: start for name, start in zip(model.compartments, model.starts, strict=True)
    }
    starts = tuple(firsts.get(name, number(0)) for name in known.model.compartments)
    plain = replace(model, network=known.model.network, starts=starts, scenarios={}, notes={})
    return Lowered(plain, known.parts, tuple(notes), tuple(network.dispersion))


def _staged(counted: Lowered, exits: tuple[str, ...], name: str, count: int, ode: bool) -> Lowered:
    """Replace a compartment by a chain of stages. Its name becomes the expression for their sum."""
    model, network = counted.model, counted.model.network
    taken, stem = (
        {
            *network.compartments,
            *network.parameters,
            *network.expressions,
            *(r.name for r in network.reactions),
        },
        "_stage",
    )
    while any(stem in other for other in taken):
        stem += "_"
    chain = [f"{name}{stem}{i + 1}" for i in range(count)]
    reactions, parts = [], {**counted.parts, name: chain}
    known, expressions = {name: number(1)}, {**network.expressions, name: total(map(symbol, chain))}
    for other, tree in network.ordered_expressions.items():
        if each := _per_head(tree, name, known):
            known[other], expressions[f"{other}{stem}"] = symbol(f"{other}{stem}"), each
    for reaction in network.reactions:
        leaves, enters = reaction.change.get(name, 0) < 0, max(reaction.change.get(name, 0), 0)
        left, right = (
            {n: k for n, k in side.items() if n != name} for side in (reaction.reactants, reaction.products)
        )
        rate, each = reaction.rate, _per_head(reaction.rate, name, known)
        needed = reaction.reactants.get(name, 0)
        vanishes = symbol(name) in (rate.args if rate.op == "*" else [rate])
        if not ode and (needed > 1 or (needed > leaves and not vanishes)):
            least = number((needed - 0.5) / model.scale if needed > 1 else 0)
            rate, each = Expr("where", (Expr(">", (symbol(name), least)), rate, number(0))), None
        if not leaves:
            reactions.append(
                Reaction(reaction.name, left, right | ({chain[0]: enters} if enters else {}), rate)
            )
            continue
        pieces = []
        for stage, following in zip(chain, [*chain[1:], None], strict=True):
            own = product([each, symbol(stage)]) if each else _over(product([rate, symbol(stage)]), name)
            label, timed = f"{reaction.name}{stem}{len(reactions)}", reaction.name in exits
            own = product([number(count), own]) if timed else own
            onward = {following: 1} if timed and following else None
            reactions.append(Reaction(label, {**left, stage: 1}, onward or right, own))
            pieces += [f"count:{label}"] * (onward is None)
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
    return Lowered(replace(model, network=network, starts=(number(0),) * len(network.compartments)), parts)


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
    return product([tree, Expr("inv", (symbol(name),))])
