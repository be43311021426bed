"""Telling whether two formulas are identical, from their exact values at random points modulo a large prime.

Rational expressions that differ almost never agree at such a point (Schwartz 1980; Zippel 1979). Any other
function is replaced by a hash of its arguments, so that it equals only itself.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from fractions import Fraction
from itertools import combinations
from typing import TypeVar

from ...expressions.tree import Expr
from ...network import Network
from .terms import Term, whole_power

_PRIME = 2**127 - 1
T = TypeVar("T")


class Fingerprints:
    """The values of a network's formulas at three points. The first two share their parameters."""

    def __init__(self, network: Network) -> None:
        self._state = {*network.compartments, "t"}
        self._known: dict[Expr, tuple[int, ...]] = {}
        for name, tree in network.ordered_expressions.items():
            self._known[Expr("name", name=name)] = self.of(tree)

    def of(self, tree: Expr) -> tuple[int, ...]:
        """Return numbers that are equal for two ways of writing one rational expression."""
        if tree not in self._known:
            self._known[tree] = tuple(x % _PRIME for x in self._evaluate(tree))
        return self._known[tree]

    def kind(self, term: Term) -> tuple[int, int]:
        """Return a key shared by numerical multiples of a term. Its first half is the term's `shape`."""
        first, second, third = self.of(term.tree)
        return second * _inverse(first) % _PRIME, third * _inverse(first) % _PRIME

    def shape(self, term: Term) -> int:
        """Return a key shared by terms whose ratio depends only on the parameters."""
        return self.kind(term)[0]

    def ratio(self, term: Term, other: Term) -> Fraction | None:
        """Return the number that multiplies `other` to give `term`, a term of the same kind."""
        if term.factors == other.factors:
            return abs(term.coefficient / other.coefficient)
        # Rational reconstruction: the fraction of small height that has this residue.
        residue = self.of(term.tree)[0] * _inverse(self.of(other.tree)[0]) % _PRIME
        near = Fraction(residue, _PRIME).limit_denominator(math.isqrt(_PRIME // 2))
        found = Fraction(residue * near.denominator - near.numerator * _PRIME, near.denominator)
        return found if found > 0 else None

    def adding_up_to(self, whole: Term, parts: Mapping[T, Term], fewest: int = 1) -> tuple[T, ...]:
        """Return the keys of the smallest set of `parts` whose sum is `whole`, signs aside; or none."""
        values, wanted = {key: self.of(part.tree)[2] for key, part in parts.items()}, self.of(whole.tree)[2]
        subsets = (keys for size in range(fewest, len(parts) + 1) for keys in combinations(parts, size))
        return next((keys for keys in subsets if sum(values[key] for key in keys) % _PRIME == wanted), ())

    def _evaluate(self, tree: Expr) -> list[int]:
        if tree.op == "number":
            top, bottom = Fraction(repr(tree.value)).as_integer_ratio()
            return [top * _inverse(bottom)] * 3
        if tree.op == "name":
            points = (0, 1, 2) if tree.name in self._state else (0, 0, 2)
            return [_hash(tree.name, point) for point in points]
        columns = list(zip(*map(self.of, tree.args), strict=True))
        if power := -1 if tree.op == "inv" else whole_power(tree):
            return [pow(_inverse(x[0]) if power < 0 else x[0], abs(power), _PRIME) for x in columns]
        if tree.op == "neg":
            return [-x[0] for x in columns]
        if tree.op == "*":
            return [math.prod(x) for x in columns]
        return [sum(x) if tree.op == "+" else _hash(tree.op, x) for x in columns]


def _inverse(value: int) -> int:
    return pow(value, -1, _PRIME) if value % _PRIME else 0


def _hash(*parts: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest())
