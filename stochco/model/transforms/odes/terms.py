"""A signed product of factors: the unit that is paired."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

from ....errors import ModelError, shorten
from ...expressions.tree import Expr, number, product, total

MAX_BITS = 900
"""In a coefficient, which must fit a float."""
MAX_POWER = 4
"""Higher powers are kept as single factors."""


class TooLargeError(ModelError):
    """The equations need more work than a conversion is allowed."""

    def __init__(self) -> None:
        super().__init__(
            "These equations are too large to multiply out and pair. Give their factors names, or write "
            "reactions in place of the equations.",
            ("odes",),
        )


class StepLimit:
    """A count of the steps left, so that no input can make a conversion run on."""

    def __init__(self, steps: int) -> None:
        self.steps = steps

    def spend(self, steps: int) -> None:
        self.steps -= steps
        if self.steps < 0:
            raise TooLargeError


@dataclass(frozen=True)
class Term:
    """A rational coefficient times whole powers of factors."""

    coefficient: Fraction = Fraction(1)
    factors: dict[Expr, int] = field(default_factory=dict)
    origin: Expr | None = None
    """The summand of the equation that it came from."""

    def __post_init__(self) -> None:
        sizes = (self.coefficient.numerator.bit_length(), self.coefficient.denominator.bit_length())
        if max(*sizes, *map(abs, self.factors.values()), 0) > MAX_BITS:
            raise TooLargeError

    def __mul__(self, other: Term) -> Term:
        powers = {x: self.factors.get(x, 0) + other.factors.get(x, 0) for x in self.factors | other.factors}
        factors = {x: power for x, power in powers.items() if power}
        return Term(self.coefficient * other.coefficient, factors, self.origin or other.origin)

    def __pow__(self, power: int) -> Term:
        return Term(self.coefficient**power, {x: n * power for x, n in self.factors.items()})

    def without(self, factor: Expr) -> Term:
        """Return the term divided by one of its factors."""
        return self * Term(factors={factor: -1})

    def times(self, factor: Fraction | int) -> Term:
        return replace(self, coefficient=self.coefficient * factor)

    @cached_property
    def tree(self) -> Expr:
        """The term without its sign."""
        size = abs(self.coefficient)
        decimal = Fraction(repr(float(size))) == size
        top, bottom = (size, Fraction(1)) if decimal else map(Fraction, size.as_integer_ratio())
        above = [_power(x, n) for x, n in self.factors.items() if n > 0]
        below = [_power(x, -n) for x, n in self.factors.items() if n < 0]
        for side, value in ((above, top), (below, bottom)):
            if value != 1:
                side.insert(0, _literal(value))
        return product([*above, *(x.inverted() for x in below)])

    def __str__(self) -> str:
        return shorten(self.tree)


def gathered(terms: Iterable[Term]) -> list[Term]:
    """Add like terms, and drop those that cancel."""
    like: dict[object, Term] = {}
    for term in terms:
        key = frozenset(term.factors.items())
        first = like.get(key)
        like[key] = replace(first, coefficient=first.coefficient + term.coefficient) if first else term
    return [term for term in like.values() if term.coefficient]


def summed(terms: Iterable[Term]) -> Expr:
    """Return the tree of a sum of signed terms."""
    return total(term.tree if term.coefficient > 0 else -term.tree for term in terms)


def whole_power(tree: Expr) -> int:
    """Return the exponent of a small whole power, and 0 for any other node."""
    if tree.op != "^":
        return 0
    exponent = tree.args[1]
    sign, exponent = (-1, exponent.args[0]) if exponent.op == "neg" else (1, exponent)
    small = exponent.op == "number" and exponent.value in range(1, MAX_POWER + 1)
    return sign * int(exponent.value) if small else 0


def _power(base: Expr, power: int) -> Expr:
    if power > MAX_POWER:
        return product([base] * power)
    return base if power == 1 else Expr("^", (base, number(power)))


def _literal(value: Fraction) -> Expr:
    """Write a finite decimal exactly, as a sum if it has more digits than a float."""
    parts = []
    while value:
        parts.append(number(float(value)))
        value -= Fraction(repr(float(value)))
    return total(parts)
