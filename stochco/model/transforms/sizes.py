"""Compartments in a paper's own units, such as shares or concentrations, rewritten as counts.

One unit of a compartment x with size s stands for s individuals. So every formula that read x reads
x / s, and every formula that gave x, or its rate of change, is multiplied by s.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from ...errors import ModelError, shorten
from ..core import Model, Scenario
from ..events import Event
from ..expressions.parser import normalise, parse
from ..expressions.tree import Expr, number, product, symbol, total
from ..probe import fixed_value
from ..reaction import Reaction


class Sizes:
    """The sizes that a model file declares."""

    def __init__(self, model: Model, declared: Mapping[str, Expr]) -> None:
        """`model` is valid, and still in the paper's units."""
        self.declared = declared
        self.values = {name: _value(model, name, size) for name, size in declared.items()}
        """The individuals in one unit of each compartment that declares a size."""
        self._trees = {name: size for name, size in declared.items() if size != number(1)}
        self._units = {name: product([symbol(name), size.inverted()]) for name, size in self._trees.items()}

    def model(self, model: Model) -> Model:
        """Return the model in counts."""
        if not self._trees:
            return model
        network = replace(
            model.network,
            expressions={name: self._reading(tree) for name, tree in model.network.expressions.items()},
            reactions=tuple(map(self._reaction, model.reactions)),
            events=tuple(map(self._event, model.network.events)),
        )
        return replace(
            model,
            network=network,
            starts=tuple(map(self.giving, model.compartments, model.starts)),
            scenarios={name: self._scenario(scenario) for name, scenario in model.scenarios.items()},
        )

    def giving(self, name: str, tree: Expr) -> Expr:
        """Rewrite a formula for `name`, or for its rate of change."""
        tree = self._reading(tree)
        return _times(self._trees[name], tree) if name in self._trees else tree

    def _reading(self, tree: Expr) -> Expr:
        return tree.substitute(self._units)

    def _reaction(self, reaction: Reaction) -> Reaction:
        first, *others = list(reaction.change) or [""]
        for other in others:
            if self._trees.get(other) != self._trees.get(first):
                raise ModelError(
                    f"Reaction '{reaction.name}' changes {first} and {other}, whose sizes differ, so its "
                    "rate has no one unit. Give them the same size, or write [odes].",
                    ("reactions", reaction.name),
                )
        return replace(reaction, rate=self.giving(first, reaction.rate))

    def _event(self, event: Event) -> Event:
        move = event.move
        if move and not move.by_share and move.amount.value % 1 and self._trees.keys() & move.means:
            raise ModelError(
                f"A move's count is in individuals, whatever the sizes, but it is {move.amount}. Give a "
                "whole number, or a share.",
                ("events",),
            )
        return replace(
            event,
            changes={name: self.giving(name, tree) for name, tree in event.changes.items()},
            when=event.when and self._reading(event.when),
            move=move and replace(move, amount=self._reading(move.amount)),
        )

    def _scenario(self, scenario: Scenario) -> Scenario:
        changes = dict(scenario.changes)
        for name, value in changes.items():
            tree = parse(value) if isinstance(value, str) else number(value)
            if (counted := self.giving(normalise(name), tree)) != tree:
                changes[name] = str(counted)
        return replace(scenario, changes=changes)


def _times(size: Expr, tree: Expr) -> Expr:
    """Multiply term by term, so that the conversion of ODEs meets the terms that were written."""
    if tree.op == "+":
        return total(_times(size, term) for term in tree.args)
    if tree.op == "neg":
        return -_times(size, tree.args[0])
    if tree == number(0):
        return tree
    return product([size, *tree.factors])


def _value(model: Model, name: str, size: Expr) -> float:
    network, key = model.network, ("compartments", name)
    network.check_names(size, key)
    if varying := network.uses(size) & network.varying:
        raise ModelError(f"The size of '{name}' must be fixed, but '{min(varying)}' changes in a run.", key)
    value = fixed_value(model, size)
    if not 0 < value < math.inf:
        raise ModelError(f"The size of '{name}', {shorten(size)}, is {value:g}; it must be above 0.", key)
    return value
