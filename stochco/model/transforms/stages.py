"""Waiting times for the methods that only count: Erlang times become stages, and the rest their means."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace

from ..caching import cached
from ..core import Model
from ..expressions.tree import Expr, number, product, symbol, total
from ..individuals import move_of, spread
from ..network import Network, in_order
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
    staged: set[str] = set()
    taken_together, needed_together = _in_numbers(network)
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
                f"another clock in {source} races it": source in staged,
                f"a reaction takes several from {source}": source in taken_together,
            }
            if not (why := next((f", since {reason}" for reason, holds in obstacles.items() if holds), "")):
                stages[name] = int(shape)
                staged.add(source)
                continue
        notes.append(
            f"{wait.distribution} waiting time of '{name}' is replaced by an exponential one of the "
            f"same mean{why}."
        )
    # The guard of a reaction that needs several of a staged compartment holds the scale.
    several = not staged.isdisjoint(needed_together)
    flat, parts = _flattened(network, tuple(stages.items()), ode, model.scale if several else 1.0)
    firsts = {parts.get(name, [name])[0]: x for name, x in zip(model.compartments, model.starts, strict=True)}
    starts = tuple(firsts.get(name, number(0)) for name in flat.compartments)
    return replace(model, network=flat, starts=starts, scenarios={}, notes={}), parts, notes


@cached
def _in_numbers(network: Network) -> tuple[set[str], set[str]]:
    """Return the compartments from which a reaction takes several, and those of which one needs several."""
    taken = {name for reaction in network.reactions for name, step in reaction.change.items() if step < -1}
    return taken, {name for reaction in network.reactions for name, n in reaction.reactants.items() if n > 1}


def _sources(network: Network) -> dict[str, str]:
    """Return the compartment in which each waiting time is spent."""
    return {r.name: str(move_of(r, network).source) for r in network.reactions if r.name in network.waiting}


@cached
def _flattened(
    network: Network, stages: tuple[tuple[str, int], ...], ode: bool, scale: float
) -> tuple[Network, Parts]:
    """Return the network without waiting times or dispersion, and with so many stages for some reactions."""
    flat = replace(network, waiting={}, dispersion={})
    if not stages:
        return flat, {}
    staging, sources = _Staging(flat, ode, scale), _sources(network)
    for name, count in stages:
        staging.split(sources[name], network.clocks[name], count)
    return staging.network(), staging.parts


class _Staging:
    """Splits compartments one at a time, and for each rewrites only the reactions that it is in."""

    def __init__(self, network: Network, ode: bool, scale: float) -> None:
        self.original, self.ode, self.scale = network, ode, scale
        self.parts = Parts()
        self.expressions = dict(network.expressions)
        self.pieces = [[reaction] for reaction in network.reactions]
        """What each of the original reactions has become."""
        self.touching: dict[str, list[int]] = {}
        for r, reaction in enumerate(network.reactions):
            for name in {*reaction.reactants, *reaction.products}:
                self.touching.setdefault(name, []).append(r)
        taken, self.stem = [*network.names, *(reaction.name for reaction in network.reactions)], "_stage"
        while any(self.stem in other for other in taken):
            self.stem += "_"
        self.serial = itertools.count()

    def network(self) -> Network:
        def spliced(names: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(piece for name in names for piece in self.parts.get(name, [name]))

        return replace(
            self.original,
            compartments=spliced(self.original.compartments),
            expressions=self.expressions,
            reactions=tuple(piece for pieces in self.pieces for piece in pieces),
            pathogens={name: spliced(carriers) for name, carriers in self.original.pathogens.items()},
        )

    def split(self, name: str, exits: tuple[str, ...], count: int) -> None:
        """Replace a compartment by a chain of stages. Its name becomes the expression for their sum."""
        chain = self.parts[name] = [f"{name}{self.stem}{i + 1}" for i in range(count)]
        leaving = [x.rate for r in self.touching[name] for x in self.pieces[r] if x.change.get(name, 0) < 0]
        known = self._expressions_per_head(name, leaving)
        self.expressions[name] = total(map(symbol, chain))
        for r in self.touching[name]:
            whole = f"count:{self.original.reactions[r].name}"
            self.pieces[r] = [
                piece
                for reaction in self.pieces[r]
                for piece in self._rewritten(reaction, whole, name, known, reaction.name in exits)
            ]

    def _expressions_per_head(self, name: str, rates: list[Expr]) -> dict[str, Expr]:
        """Name the quotient by a count of each expression that `rates` read, where the count cancels."""
        used: dict[str, Expr] = {}
        stack = list(rates)
        while stack:
            fresh = {
                x: self.expressions[x] for x in stack.pop().names() if x in self.expressions and x not in used
            }
            used |= fresh
            stack += fresh.values()
        known = {name: number(1)}
        for other, tree in in_order(used, "expressions").items():
            if each := _per_head(tree, name, known):
                known[other] = symbol(f"{other}{self.stem}_per{next(self.serial)}")
                self.expressions[known[other].name] = each
        return known

    def _rewritten(
        self, reaction: Reaction, whole: str, name: str, known: Mapping[str, Expr], timed: bool
    ) -> list[Reaction]:
        """Return a reaction in terms of the stages of `name`. Its firings count towards `whole`."""
        chain = self.parts[name]
        leaves, enters = reaction.change.get(name, 0) < 0, max(reaction.change.get(name, 0), 0)
        left = {other: n for other, n in reaction.reactants.items() if other != name}
        right = {other: n for other, n in reaction.products.items() if other != name}
        rate, each = reaction.rate, _per_head(reaction.rate, name, known)
        needed = reaction.reactants.get(name, 0)
        vanishes = symbol(name) in rate.factors
        if not self.ode and (needed > 1 or (needed > leaves and not vanishes)):
            least = number((needed - 0.5) / self.scale if needed > 1 else 0)
            rate, each = Expr("where", (Expr(">", (symbol(name), least)), rate, number(0))), None
        if not leaves:
            if enters:
                right[chain[0]] = enters
            return [Reaction(reaction.name, left, right, rate)]
        reactions, counted = [], []
        for stage, following in zip(chain, [*chain[1:], None], strict=True):
            own = product([each, symbol(stage)]) if each else _over(product([rate, symbol(stage)]), name)
            own = product([number(len(chain)), own]) if timed else own
            onward = {following: 1} if timed and following else None
            label = f"{reaction.name}{self.stem}{next(self.serial)}"
            reactions.append(Reaction(label, {**left, stage: 1}, onward or right, own))
            if not onward:
                counted.append(f"count:{label}")
        self.parts[whole] = [x for x in self.parts.get(whole, []) if x != f"count:{reaction.name}"] + counted
        return reactions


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
