"""Symbolic algebra whose work is bounded by the size of what it is given.

SymPy's factoring and solving take time that grows steeply with the terms of a polynomial, and cannot be
interrupted. So sizes are measured first, which also gives the same result on every machine.
"""

from __future__ import annotations

import math
from typing import Any

import sympy

from ...model.expressions.tree import COMPARISONS, Expr
from ...model.network import Network

_MOST_RATE_NODES = 600
"""In one rate, with its named expressions written out."""
_MOST_SWITCHES = 6
"""In one rate. SymPy multiplies out the cases of nested conditions."""
_MOST_NODES = 800
_MOST_WORK = 5000
"""The nodes in all the rows that one elimination writes."""
_MOST_TERMS = 40
_MOST_DEGREE = 10
_MOST_SYMBOLS = 12
"""In a sum that is to be factored, once multiplied out. Beyond these, factoring may take seconds."""
_SWITCHES = (*COMPARISONS, "where", "min", "max", "abs", "floor", "ceil", "mod")


class TooComplex(Exception):
    """The algebra would not be quick, and its result would not be simple."""


def check_rates(network: Network) -> set[str]:
    """Return the names that the rates use; `TooComplex` if any rate is too long to work with."""
    sizes: dict[str, tuple[int, int]] = {}

    def measure(tree: Expr) -> tuple[int, int]:
        parts = [sizes.get(node.name, (1, int(node.op in _SWITCHES))) for node in tree.walk()]
        return sum(nodes for nodes, _ in parts), sum(switches for _, switches in parts)

    for name, tree in network.ordered_expressions.items():
        sizes[name] = measure(tree)
    for reaction in network.reactions:
        nodes, switches = measure(reaction.rate)
        if nodes > _MOST_RATE_NODES or switches > _MOST_SWITCHES:
            raise TooComplex
    return {name for reaction in network.reactions for name in network.uses(reaction.rate)}


def checked(expression: Any) -> Any:
    """Return an expression if it is short enough to work with."""
    for count, _ in enumerate(sympy.preorder_traversal(expression)):
        if count > _MOST_NODES:
            raise TooComplex
    return expression


def factored(expression: Any) -> Any:
    """Return an expression as one fraction, in which each factor that is small enough is factored further."""
    small, large = [], []
    for factor in sympy.Mul.make_args(checked(sympy.together(checked(expression)))):
        base = factor.base if factor.is_Pow and factor.exp.is_Rational else factor
        terms, degree = _expansion(base)
        if terms <= _MOST_TERMS and degree <= _MOST_DEGREE and len(base.free_symbols) <= _MOST_SYMBOLS:
            small.append(factor)
        else:
            large.append(factor)
    return sympy.Mul(sympy.factor(sympy.Mul(*small)), *large)


def _expansion(expression: Any) -> tuple[float, float]:
    """Return upper bounds on the terms and the degree of an expression that is multiplied out."""
    if not expression.args:
        return 1, int(expression.is_Symbol)
    if expression.is_Pow and expression.exp.is_Rational:
        count, degree = _expansion(expression.base)
        power = abs(expression.exp.p)
        if power > _MOST_DEGREE or count > _MOST_TERMS:
            return math.inf, math.inf
        return math.comb(int(count) + power - 1, power), degree * power
    terms, degrees = zip(*map(_expansion, expression.args), strict=True)
    if expression.is_Add:
        return sum(terms), max(degrees)
    if expression.is_Mul:
        return math.prod(terms), sum(degrees)
    # A function counts as a symbol, but its arguments are multiplied out too, and exp(50 x) is a 50th power.
    numbers = [abs(x.p) for x in expression.atoms(sympy.Rational)]
    exponential = expression.is_Pow or isinstance(expression, sympy.exp)
    plain = not exponential or max(numbers, default=0) <= _MOST_DEGREE
    return (1, 1) if plain and max(terms) <= _MOST_TERMS else (math.inf, math.inf)


def solve(matrix: Any, right: Any) -> Any:
    """Solve a square linear system by Gauss-Jordan elimination; ZeroDivisionError if it is singular."""
    size, rows, work = matrix.rows, matrix.row_join(right).tolist(), 0
    for k in range(size):
        pivot = next((i for i in range(k, size) if rows[i][k] != 0), None)
        if pivot is None:
            raise ZeroDivisionError
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [factored(x / rows[k][k]) for x in rows[k]]
        for i in range(size):
            if i != k and (weight := rows[i][k]) != 0:
                pairs = zip(rows[i], rows[k], strict=True)
                rows[i] = [x if y == 0 else factored(x - weight * y) for x, y in pairs]
                work += sum(1 for x in rows[i] for _ in sympy.preorder_traversal(x))
                if work > _MOST_WORK:
                    raise TooComplex
    return sympy.Matrix(rows)[:, size:]
