"""An exact check, in SymPy, that channels add up to the equations. It shares no algebra with the pairing."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any

import sympy

from ....errors import ModelError, shorten
from ...expressions.tree import Expr, number
from ...network import Network
from .terms import MAX_BITS, StepLimit, TooLargeError, whole_power

_MOST_CLEARED = 20_000


def prove(network: Network, equations: Mapping[str, Expr]) -> None:
    """Raise `ModelError` unless each equation is, identically, the net flow of the network's reactions."""
    steps_left = StepLimit(60_000)
    closed, opened = _Algebra({}, steps_left), _Algebra(network.expressions, steps_left)
    flows_of: dict[str, list[tuple[int, Expr]]] = {name: [] for name in network.compartments}
    for reaction in network.reactions:
        for name, step in reaction.change.items():
            flows_of[name].append((step, reaction.rate))
    for name, tree in equations.items():
        flows = flows_of[name]
        for algebra in (closed, opened):
            try:
                gap = sympy.Add(*(algebra.times(sympy.Integer(n), algebra.of(rate)) for n, rate in flows))
                gap -= algebra.of(tree)
            except RecursionError:
                raise TooLargeError from None
            if gap == 0:
                break
        if gap != 0 and _cleared(gap) != 0:
            raise ModelError(
                f"Cannot prove that the channels give back the equation of {name}: they differ by "
                f"{shorten(gap)}. Write each flow alike at its two ends, or write it as a reaction.",
                ("odes", name),
            )


class _Algebra:
    """Trees as multiplied-out sums. Each function call is an unknown of its own, and is never evaluated."""

    def __init__(self, named: Mapping[str, Expr], steps_left: StepLimit) -> None:
        self.named, self.steps_left = named, steps_left
        self.done: dict[Expr, Any] = {}
        self.calls: dict[tuple[Any, ...], Any] = {}

    def of(self, tree: Expr) -> Any:
        if tree not in self.done:
            self.done[tree] = self._convert(tree)
        return self.done[tree]

    def times(self, left: Any, right: Any) -> Any:
        ours, theirs = sympy.Add.make_args(left), sympy.Add.make_args(right)
        self.steps_left.spend(len(ours) * len(theirs))
        terms = [a * b for a in ours for b in theirs]
        if any(max(map(abs, t.as_coeff_Mul()[0].as_numer_denom())) > 2 ** (2 * MAX_BITS) for t in terms):
            raise TooLargeError
        return sympy.Add(*terms)

    def _convert(self, tree: Expr) -> Any:
        op, args = tree.op, tree.args
        if op == "number":
            return sympy.Rational(repr(tree.value))
        if op == "name":
            return self.of(self.named[tree.name]) if tree.name in self.named else sympy.Symbol(tree.name)
        if op == "+":
            return sympy.Add(*map(self.of, args))
        if op == "neg":
            return -self.of(args[0])
        if op == "inv":
            return self._reciprocal(args[0])
        if op == "*":
            return reduce(self.times, map(self.of, args), sympy.Integer(1))
        if power := whole_power(tree):
            return self.of(Expr("*", (args[0] if power > 0 else args[0].inverted(),) * abs(power)))
        if op == "max" and args[1:] == (number(0),) and args[0].op == "neg":
            inner = args[0].args[0]
            return self.of(inner.positive_part()) - self.of(inner)
        return self.calls.setdefault((op, *map(self.of, args)), sympy.Dummy(op))

    def _reciprocal(self, tree: Expr) -> Any:
        if tree.op == "*":
            return self.of(Expr("*", tuple(x.args[0] if x.op == "inv" else x.inverted() for x in tree.args)))
        if (power := whole_power(tree)) > 0:
            return self.of(Expr("*", (tree.args[0].inverted(),) * power))
        value = self.of(tree)
        return 1 / value if value != 0 else sympy.Symbol("1/0")


def _cleared(gap: Any) -> Any:
    """Return the numerator of `gap` over a common denominator."""
    powers = set()
    for size, node in enumerate(sympy.preorder_traversal(gap)):
        if size > _MOST_CLEARED:
            raise TooLargeError
        if node.is_Pow and node.base.is_Add:
            powers.add(node)
    terms = len(sympy.Add.make_args(gap))
    for node in powers:
        terms *= len(node.base.args) ** min(abs(int(node.exp)), 20)
    if terms > _MOST_CLEARED:
        raise TooLargeError
    return sympy.expand(sympy.together(gap).as_numer_denom()[0])
