"""How fast each quantity changes in the ODE: SBML's rate rules and ``rateOf``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

from ...errors import ModelError, shorten
from ...model.expressions.tree import COMPARISONS, Expr, number, product, total
from .document import unsupported
from .math_reader import MAX_NODES

if TYPE_CHECKING:
    from .symbols import Symbols

ZERO = number(0)
_STEPS = ("number", *COMPARISONS, "and", "or", "not", "floor", "ceil")


class Slopes:
    """The time derivatives of a model's formulas. A species' name stands for its amount."""

    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.known: dict[str, Expr | None] = {"t": number(1)}
        """None while a derivative is being worked out."""

    def of(self, tree: Expr) -> Expr:
        """Return the derivative of a translated formula."""
        return _time_derivative(tree, self._named)

    def _named(self, own: str) -> Expr:
        if own not in self.known:
            self.known[own] = None
            tree = self._derive(self.symbols.ids[own]) if own in self.symbols.ids else ZERO
            if any(islice(tree.walk(), MAX_NODES, None)):
                raise ModelError(f"The rate of change of '{own}' is too large once it is written out.")
            self.known[own] = tree
        if (slope := self.known[own]) is None:
            raise ModelError(f"The rate of change of '{own}' is circular: it depends on itself.")
        return slope

    def _derive(self, name: str) -> Expr:
        symbols = self.symbols
        if name in symbols.rules:
            return self.of(symbols.formula(symbols.rules[name], f"the assignment rule for '{name}'", name))
        if name in symbols.reactions:
            raise unsupported(f"the rate of change (rateOf) of reaction '{name}'")
        if name not in symbols.rate_rules:
            return total(self._flows(name)) if name in symbols.species and not symbols.held(name) else ZERO
        rule = symbols.formula(symbols.rate_rules[name], f"the rate rule for '{name}'")
        if (volume := symbols.volume(name)) is None:
            return rule
        # The rule is for a concentration c, and (c V)' = c' V + c V'.
        size = symbols.meaning(volume)
        terms = [_times(term, size) for term in summands(rule)]
        terms += [_times(x, symbols.meaning(name)) for x in summands(self.of(size)) if x != ZERO]
        return total(terms)

    def _flows(self, name: str) -> Iterator[Expr]:
        symbols = self.symbols
        factor = symbols.conversion_factor(name)
        for key, reaction in symbols.reactions.items():
            for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
                for reference in (x for x in side if x.getSpecies() == name):
                    count = symbols.stoichiometry(key, reference)
                    flow = product([count, *(symbols.meaning(x) for x in (factor, key) if x)])
                    yield flow if sign > 0 else -flow


def summands(tree: Expr) -> list[Expr]:
    """Return the terms of a sum, however it is bracketed."""
    return [term for arg in tree.args for term in summands(arg)] if tree.op == "+" else [tree]


def _times(term: Expr, factor: Expr) -> Expr:
    return -product([term.args[0], factor]) if term.op == "neg" else product([term, factor])


def _time_derivative(tree: Expr, slope: Callable[[str], Expr]) -> Expr:
    """Differentiate a formula, given the derivative of each name. One that never changes gives `ZERO`."""
    if tree.op == "name":
        return slope(tree.name)
    if tree.op in _STEPS:
        return ZERO
    if tree.op == "where":
        yes, no = (_time_derivative(arg, slope) for arg in tree.args[1:])
        return yes if yes == no else Expr("where", (tree.args[0], yes, no))
    operands = [arg.args[0] if arg.op == "inv" else arg for arg in tree.args]
    moving = {i: x for i, arg in enumerate(operands) if (x := _time_derivative(arg, slope)) != ZERO}
    if not moving:
        return ZERO
    if tree.op == "+":
        return total(moving.values())
    if tree.op == "neg":
        return -moving[0]
    if tree.op == "exp":
        return product([tree, moving[0]])
    if tree.op == "*":
        return total(_product_term(tree.args, i, x) for i, x in moving.items())
    raise unsupported(f"the rate of change (rateOf) of {shorten(tree)}", "Write out its derivative.")


def _product_term(factors: tuple[Expr, ...], i: int, slope: Expr) -> Expr:
    if factors[i].op == "inv":
        return -product([*factors, slope, factors[i]])
    return product([*factors[:i], slope, *factors[i + 1 :]])
