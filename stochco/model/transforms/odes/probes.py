"""What can be learnt about an expression by evaluating it. This guides the pairing; the proof is separate."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from ...core import Model
from ...expressions.tree import Expr
from ...system import system_of
from .terms import Term, whole_power

PRIME = 2**127 - 1
Print = tuple[int, ...]
"""An expression's exact value, modulo `PRIME`, at three points. The first two share their parameters."""
_POINTS = 256


class Probes:
    """Signs at the model's own parameter values, and identities that hold for all values."""

    def __init__(self, draft: Model, remainders: Sequence[Expr] = ()) -> None:
        """States are sampled only where none of the `remainders`, such as N - I, is negative."""
        self.network = network = draft.network
        self.remainders = remainders
        self.system = system_of(network)
        self.varying = {*network.compartments, "t"}
        self._prints: dict[Expr, Print] = {}
        self._named: dict[str, Print] = {}
        self._ranges: dict[Expr, tuple[float, float]] = {}
        for name, tree in network.ordered_expressions.items():
            self._named[name] = self.fingerprint(tree)
            if not self.fixed(tree):
                self.varying.add(name)
        random = np.random.default_rng(0)
        shape = (len(network.compartments), _POINTS)
        states = 10 ** (random.uniform(0, 1, shape) * random.uniform(-2, 16, _POINTS) - random.random(shape))
        times = random.uniform(0, draft.until or 1000, _POINTS) * random.choice([1, 1, 0.1, 10], _POINTS)
        settings = np.array([draft.values, *(draft.with_scenario(name).values for name in draft.scenarios)])
        values = settings[np.arange(_POINTS) % len(settings)].T
        self.actual: list[Any] = [*states, times, 1.0, *values]
        for remainder in remainders:
            inside = self.exhausting(remainder, 1 - random.uniform(0.01, 1, _POINTS) ** 2)
            fits = self.values(remainder, self.actual) > 0
            self.actual = [np.where(fits, x, y) for x, y in zip(self.actual, inside, strict=True)]
        # A parameter that happens to be 0 must not hide a slip.
        self.generic = [*self.actual[: shape[0] + 2], *np.where(values == 0, 0.37, values)]

    def exhausting(self, remainder: Expr, share: np.ndarray | float = 1.0) -> list[Any]:
        """Return the sampled inputs, with a remainder's compartments scaled to take `share` of its total."""
        members = {self.network.index.get(name) for name in self.network.uses(remainder)}

        def scaled(factor: np.ndarray | float) -> list[Any]:
            return [x * factor if i in members else x for i, x in enumerate(self.actual)]

        # Measuring the slope near the total keeps its digits when the sample is far below that.
        whole, factor = self.values(remainder, scaled(0.0)), np.ones(_POINTS)
        for _ in range(3):
            factor = (
                factor * whole / np.maximum(whole - self.values(remainder, scaled(factor)), 1e-12 * whole)
            )
        return scaled(share * factor)

    def fixed(self, tree: Expr) -> bool:
        """Whether the value depends on neither the state nor the time."""
        return self.varying.isdisjoint(tree.names())

    def range(self, tree: Expr) -> tuple[float, float]:
        """Return the least and greatest values seen over scattered states, times and the scenarios."""
        if tree not in self._ranges:
            seen = self._defined(tree, self.actual)
            self._ranges[tree] = (seen.min(), seen.max()) if seen.size else (0.0, 0.0)
        return self._ranges[tree]

    def vanishes(self, term: Term, *compartments: str) -> bool:
        """Whether the term is 0 when the compartments are empty."""
        if any(term.factors.get(Expr("name", name=name), 0) > 0 for name in compartments):
            return True
        inputs = list(self.generic)
        for name in compartments:
            inputs[self.network.index[name]] = 0.0
        return not self._defined(replace(term, coefficient=Fraction(1)).tree, inputs).any()

    def values(self, tree: Expr, inputs: list[Any]) -> np.ndarray:
        """Return the value at each sampled point."""
        return np.broadcast_to(
            self.system.graph.evaluate([self.system.scaled.value(tree)], inputs)[0], _POINTS
        )

    def _defined(self, tree: Expr, inputs: list[Any]) -> np.ndarray:
        values = self.values(tree, inputs)
        return values[~np.isnan(values)]

    def fingerprint(self, tree: Expr) -> Print:
        """Return numbers that are equal for two ways of writing one rational expression."""
        if tree not in self._prints:
            self._prints[tree] = tuple(x % PRIME for x in self._fingerprint(tree))
        return self._prints[tree]

    def _fingerprint(self, tree: Expr) -> list[int]:
        if tree.op == "number":
            top, bottom = Fraction(repr(tree.value)).as_integer_ratio()
            return [top * inverse(bottom)] * 3
        if tree.op == "name":
            points = (0, 1, 2) if tree.name in self.varying else (0, 0, 2)
            return [*(self._named.get(tree.name) or (_scatter(tree.name, point) for point in points))]
        columns = list(zip(*(self.fingerprint(arg) for arg in tree.args), strict=True))
        if power := -1 if tree.op == "inv" else whole_power(tree):
            return [pow(inverse(x[0]) if power < 0 else x[0], abs(power), PRIME) for x in columns]
        if tree.op == "neg":
            return [-x[0] for x in columns]
        if tree.op == "*":
            return [_product(x) for x in columns]
        return [sum(x) if tree.op == "+" else _scatter(tree.op, x) for x in columns]

    def kind(self, term: Term) -> tuple[int, int]:
        """Return a key shared by multiples; its first half, by terms whose ratio is fixed in time."""
        first, second, third = self.fingerprint(term.tree)
        scale = inverse(first)
        return second * scale % PRIME, third * scale % PRIME

    def ratio(self, term: Term, other: Term) -> Fraction | None:
        """Return the number that multiplies `other` to give `term`, a term of the same kind."""
        if term.factors == other.factors:
            return abs(term.coefficient / other.coefficient)
        residue = self.fingerprint(term.tree)[0] * inverse(self.fingerprint(other.tree)[0]) % PRIME
        near = Fraction(residue, PRIME).limit_denominator(math.isqrt(PRIME // 2))
        found = Fraction(residue * near.denominator - near.numerator * PRIME, near.denominator)
        return found if found > 0 else None


def inverse(value: int) -> int:
    return pow(value, -1, PRIME) if value % PRIME else 0


def _product(values: tuple[int, ...]) -> int:
    result = 1
    for value in values:
        result = result * value % PRIME
    return result


def _scatter(*parts: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest())
