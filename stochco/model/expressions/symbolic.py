"""Parse trees as SymPy expressions. No text is ever handed to SymPy. Import this module lazily."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy

from ..network import Network
from .tree import COMPARISONS, Expr

_FUNCTIONS: Mapping[str, Any] = {
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "floor")},
    "atan": sympy.atan,
    "abs": sympy.Abs,
    "ceil": sympy.ceiling,
    "min": sympy.Min,
    "max": sympy.Max,
    "mod": sympy.Mod,
    "+": sympy.Add,
    "*": sympy.Mul,
    "neg": lambda x: -x,
    "inv": lambda x: 1 / x,
}
_LARGEST_POWER = 64


def symbols(network: Network) -> dict[str, Any]:
    """Return what each name stands for. Named expressions are written out."""
    names = (*network.names, "t")
    known = {"pi": sympy.pi, **{name: sympy.Symbol(name, real=True) for name in names}}
    for name, tree in network.ordered_expressions.items():
        known[name] = to_sympy(tree, known)
    return known


def to_sympy(tree: Expr, known: Mapping[str, Any]) -> Any:
    """Convert a tree. Decimals become exact fractions, and a condition is 1 or 0."""
    if tree.op == "number":
        return sympy.Rational(repr(tree.value))
    if tree.op == "name":
        return known[tree.name]
    if tree.data:
        return sympy.Symbol(tree.data.name, real=True)
    if tree.op in (*COMPARISONS, "and", "or", "not"):
        return sympy.Piecewise((1, _condition(tree, known)), (0, True))
    if tree.op == "where":
        yes, no = (to_sympy(arg, known) for arg in tree.args[1:])
        return sympy.Piecewise((yes, _condition(tree.args[0], known)), (no, True))
    args = [to_sympy(arg, known) for arg in tree.args]
    if tree.op == "^":
        # SymPy would work out 9^9^9 exactly.
        huge = args[1].is_Rational and abs(args[1]) > _LARGEST_POWER
        return args[0] ** (sympy.Float(args[1]) if huge else args[1])
    return _FUNCTIONS[tree.op](*args)


def _condition(tree: Expr, known: Mapping[str, Any]) -> Any:
    if tree.op in COMPARISONS:
        return sympy.Rel(*(to_sympy(arg, known) for arg in tree.args), tree.op)
    if tree.op in ("and", "or", "not"):
        return getattr(sympy, tree.op.title())(*(_condition(arg, known) for arg in tree.args))
    return sympy.Ne(to_sympy(tree, known), 0)
