"""SymPy expressions as nested lists, ``[operation, *arguments]``, because SymPy reads text by running it."""

from __future__ import annotations

from typing import Any

import sympy


def to_lists(formula: sympy.Basic) -> Any:
    """Return a formula as JSON. A symbol becomes its name."""
    if formula.is_Symbol:
        return formula.name
    if formula.is_Float:
        return float(formula)
    if formula.is_Rational:
        return ["Rational", formula.p, formula.q]
    operation = "Tuple" if isinstance(formula, sympy.Tuple) else type(formula).__name__
    return [operation, *map(to_lists, formula.args)]


def from_lists(item: Any) -> sympy.Basic:
    """Undo `to_lists`, without simplifying."""
    if isinstance(item, str):
        return sympy.Symbol(item)
    if not isinstance(item, list):
        return sympy.Integer(item) if isinstance(item, int) else sympy.Float(float(item))
    name, arguments = item[0], [from_lists(part) for part in item[1:]]
    operation = getattr(sympy, name) if arguments else type(getattr(sympy.S, name))
    if not issubclass(operation, sympy.Basic):
        raise ValueError(f"'{name}' is not an operation")
    with sympy.evaluate(False):
        return operation(*arguments)
