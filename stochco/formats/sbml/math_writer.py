"""`Expr` to libSBML's MathML trees, keeping numbers and conditions apart as other tools expect."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

from ...errors import ModelError
from ...model.expressions.parser import parse
from ...model.expressions.tree import Expr, number, product
from .document import libsbml
from .math_reader import FOLDS, RELATIONS

_KINDS = {
    **{op: kind for kind, op in {**RELATIONS, **FOLDS}.items()},
    **{f: f"FUNCTION_{f.upper()}" for f in ("exp", "sin", "cos", "tan", "tanh", "abs", "floor")},
    "atan": "FUNCTION_ARCTAN",
    "log": "FUNCTION_LN",
    "ceil": "FUNCTION_CEILING",
    "^": "FUNCTION_POWER",
    "+": "PLUS",
    "*": "TIMES",
    "neg": "MINUS",
    "not": "LOGICAL_NOT",
}
_LOGICAL = ("and", "or", "not")
_CONDITIONS = (*_LOGICAL, *RELATIONS.values())
_MOD = parse("a - b * floor(a / b)")
_MAX_MODS = 8
"""Each mod() writes its arguments twice."""

Ids = Mapping[str, Expr]
"""What each of the model's names stands for, in SBML ids."""


def readable(given: float) -> float:
    """Return 0 for a subnormal number, which libSBML writes but cannot read."""
    return given if abs(given) > 1.01 * sys.float_info.min else 0.0


def value(tree: Expr, ids: Ids | None) -> Any:
    """Return the MathML of a number. With no `ids`, the tree's names are SBML ids already."""
    op, args = tree.op, tree.args
    if op == "number":
        node = _node("REAL")
        node.setValue(readable(tree.value))
        return node
    if op == "name":
        if ids is not None and tree.name in ids:
            return value(ids[tree.name], None)
        if ids is not None and tree.name == "pi":
            return _node("CONSTANT_PI")
        node = _node("NAME" if ids is None else "NAME_TIME")
        node.setName(tree.name if ids is None else "time")
        return node
    if op in _CONDITIONS:
        return value(Expr("where", (tree, number(1), number(0))), ids)
    if op == "where":
        return _node("FUNCTION_PIECEWISE", value(args[1], ids), condition(args[0], ids), value(args[2], ids))
    if op == "mod":
        if _mod_depth(tree) > _MAX_MODS:
            raise ModelError(
                f"mod() is nested more than {_MAX_MODS} deep. Name its parts under [expressions]."
            )
        return value(_MOD.substitute(dict(zip("ab", args, strict=True))), ids)
    if op == "sqrt":
        degree = _node("INTEGER")
        degree.setValue(2)
        return _node("FUNCTION_ROOT", degree, value(args[0], ids))
    if op == "*" and (below := [arg.args[0] for arg in args if arg.op == "inv"]):
        above = [arg for arg in args if arg.op != "inv"]
        return _node("DIVIDE", value(product(above), ids), value(product(below), ids))
    return _node(_KINDS[op], *[value(arg, ids) for arg in args])


def condition(tree: Expr, ids: Ids | None) -> Any:
    """Return the MathML of a truth value."""
    if tree.op not in _CONDITIONS:
        tree = Expr("!=", (tree, number(0)))
    write = condition if tree.op in _LOGICAL else value
    return _node(_KINDS[tree.op], *[write(arg, ids) for arg in tree.args])


def _mod_depth(tree: Expr) -> int:
    return (tree.op == "mod") + max(map(_mod_depth, tree.args), default=0)


def _node(kind: str, *children: Any) -> Any:
    module = libsbml()
    node = module.ASTNode(getattr(module, f"AST_{kind}"))
    for child in children:
        node.addChild(child)
    return node
