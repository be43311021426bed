"""Kinetic laws that give a net rate, as a channel for each direction."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...model.core import Model, with_reactions
from ...model.expressions.tree import Expr, product, total
from ...model.probe import Probe
from ...model.reaction import Reaction
from .samples import negative_rates, scattered
from .symbols import Symbols, sides

_SIGNED = ("neg", "sin", "cos", "tan", "log")
"""What can make a negative value out of positive ones."""
_MOST_STEPS = 5_000
"""In taking one law apart. Differences that hold each other can have exponentially many terms."""
_MOST_DEPTH = 100

Factors = tuple[Expr, ...]


def one_way(model: Model, symbols: Symbols) -> Model:
    """Give a model, whose rates are as SBML has them, channels whose rates are not negative."""
    if not model.reactions or not _has_signs(model):
        return model
    sources = {symbols.names[name]: source for name, source in symbols.reactions.items()}
    # The A (A - 1) of a reaction between pairs keeps its sign only at whole counts.
    splitters = [_Splitter(model, symbols, scattered(model, whole)) for whole in (False, True)]

    def split(reaction: Reaction, source: Any) -> tuple[Expr, Expr] | None:
        return next(filter(None, (splitter.parts(reaction, source) for splitter in splitters)), None)

    channels: list[Reaction] = []
    for reaction in model.reactions:
        source = sources.get(reaction.name)
        parts = split(reaction, source) if source and source.getReversible() else None
        channels += _both_ways(reaction, *parts, symbols) if parts else [reaction]
    negative = negative_rates(with_reactions(model, channels))
    found: list[Reaction] = []
    for reaction in channels:
        if reaction.name not in negative:
            found.append(reaction)
            continue
        source = sources.get(reaction.name)
        if source and not source.getReversible() and (parts := split(reaction, source)):
            reading = (
                f"forward at {parts[0]} and backward at {parts[1]}. If that is meant, mark it reversible."
            )
        else:
            parts = reaction.rate.positive_part(), (-reaction.rate).positive_part()
            reading = (
                "forward where the rate is positive and backward where it is negative. The ODE is the same, "
                "but if both directions run at once there is more noise: write a reaction for each."
            )
        symbols.cautions.append(f"The rate of reaction '{reaction.name}' can be negative. It runs {reading}")
        found += _both_ways(reaction, *parts, symbols)
    return with_reactions(model, found)


def _has_signs(model: Model) -> bool:
    network = model.network
    trees = [*(r.rate for r in network.reactions), *(x for e in network.events for x in e.changes.values())]
    read = network.uses(total(trees))
    trees += [tree for name, tree in network.expressions.items() if name in read]
    return any(value < 0 for value in model.values) or any(x.op in _SIGNED for x in total(trees).walk())


def _both_ways(reaction: Reaction, forward: Expr, backward: Expr, symbols: Symbols) -> list[Reaction]:
    """The way back has no surplus reactants: 2 I -> S + I could never cure the last case."""
    left, right = Counter(reaction.reactants), Counter(reaction.products)
    spare = Counter({name: min(count - 1, left[name]) for name, count in right.items()})
    taken, given = dict(right - spare), dict(left - spare)
    reverse = Reaction(symbols.names.fresh(f"{reaction.name}_reverse"), taken, given, backward)
    return [replace(reaction, rate=forward), reverse]


class _TooLargeError(Exception):
    """A law has too many terms to take apart."""


class _Splitter:
    """Reads a law as common factors times (forward - backward)."""

    def __init__(self, model: Model, symbols: Symbols, probe: Probe) -> None:
        self.network, self.symbols, self.probe = model.network, symbols, probe
        self.flows = model.network.expressions.keys() - {symbols.names[name] for name in symbols.species}
        """The names that may be written out. A species with a rule, such as S = N - I, is a population."""
        self.steps = 0

    def parts(self, reaction: Reaction, source: Any) -> tuple[Expr, Expr] | None:
        """Return the forward and backward rates, if the law shows which they are."""
        before, after = ({self.symbols.names[x.getSpecies()] for x in side} for side in sides(source))
        self.steps = 0
        if not self._signs(reaction.rate)[1]:
            return None
        try:
            for common, gains, losses in self._differences(reaction.rate, 0):
                forward, backward = (total(map(product, terms)) for terms in (gains, losses))
                ahead, back = (self.network.uses(x) & (before | after) for x in (forward, backward))
                matches_sides = (ahead, back) == (before, after)
                if self.symbols.fixed(forward) or self.symbols.fixed(backward):
                    # In r X (1 - X / K) and b I (N - I), the difference is a limit and not two events.
                    limit = not self.network.uses(product(common)).isdisjoint(self.network.index)
                    two_ways = matches_sides and source.getReversible() and not limit
                else:
                    two_ways = matches_sides or self._need_their_sides(reaction, forward, backward)
                if two_ways:
                    return product([*common, forward]), product([*common, backward])
        except _TooLargeError:
            pass
        return None

    def _need_their_sides(self, reaction: Reaction, forward: Expr, backward: Expr) -> bool:
        """Whether each direction stops without its own reactants, and the way back needs no others."""

        def stops(rate: Expr, name: str) -> bool:
            return not self.probe.replacing({name: 0.0}).values(rate).any()

        left, right = reaction.reactants, reaction.products
        return (
            all(stops(forward, name) for name in left)
            and all(stops(backward, name) for name in right)
            and not any(stops(backward, name) for name in left if name not in right)
        )

    def _differences(self, law: Expr, depth: int) -> Iterator[tuple[Factors, list[Factors], list[Factors]]]:
        """Yield each reading: the common factors, the terms that are added and those that are subtracted."""
        self._spend(1, depth)
        if law.name in self.flows:
            yield from self._differences(self.network.expressions[law.name], depth + 1)
        elif law.op == "neg":
            for outer, gains, losses in self._differences(law.args[0], depth + 1):
                yield outer, losses, gains
        elif law.op == "+":
            gains, losses = self._sum(law, depth)
            if gains and losses:
                yield (), gains, losses
        elif law.op == "*":
            for i, factor in enumerate(law.args):
                for inner, gains, losses in self._differences(factor, depth + 1):
                    common: list[Expr] = []
                    for other in (*law.args[:i], *inner, *law.args[i + 1 :]):
                        if self._signs(other) == (False, True):
                            other, gains, losses = _negated(other), losses, gains
                        common.append(other)
                    yield tuple(common), gains, losses

    def _sum(self, tree: Expr, depth: int) -> tuple[list[Factors], list[Factors]]:
        parts = [self._terms(arg, depth + 1) for arg in tree.args]
        return [x for gains, _ in parts for x in gains], [x for _, losses in parts for x in losses]

    def _terms(self, tree: Expr, depth: int) -> tuple[list[Factors], list[Factors]]:
        """Return the terms that are added and subtracted. What is never negative stays whole."""
        self._spend(1, depth)
        if tree.op == "neg":
            losses, gains = self._terms(tree.args[0], depth + 1)
            return gains, losses
        positive, negative = self._signs(tree)
        if not negative:
            return [tree.factors], []
        if tree.op == "*":
            gains, losses = [()], []
            for factor in tree.args:
                up, down = self._terms(factor, depth + 1)
                self._spend((len(gains) + len(losses)) * (len(up) + len(down)), depth)
                added = _times(gains, up) + _times(losses, down)
                gains, losses = added, _times(gains, down) + _times(losses, up)
            return gains, losses
        if not positive:
            return [], [(_negated(tree),)]
        if tree.name in self.flows:
            return self._terms(self.network.expressions[tree.name], depth + 1)
        return self._sum(tree, depth) if tree.op == "+" else ([(tree,)], [])

    def _signs(self, factor: Expr) -> tuple[bool, bool]:
        """Whether a factor can be positive, and whether it can be negative."""
        values = self.probe.values(product([factor]))
        return bool((values > 0).any()), bool((values < 0).any())

    def _spend(self, steps: int, depth: int) -> None:
        self.steps += steps
        if self.steps > _MOST_STEPS or depth > _MOST_DEPTH:
            raise _TooLargeError


def _times(left: list[Factors], right: list[Factors]) -> list[Factors]:
    return [(*a, *b) for a in left for b in right]


def _negated(factor: Expr) -> Expr:
    if factor.op == "inv":
        return _negated(factor.args[0]).inverted()
    return factor.args[0] if factor.op == "neg" else -factor
