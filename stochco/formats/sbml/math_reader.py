"""libSBML's MathML trees to `Expr`, with function definitions expanded."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

from ...errors import ModelError, shorten
from ...model.expressions.parser import parse
from ...model.expressions.tree import Expr, number, product, symbol, total
from .document import libsbml, unsupported

MAX_NODES = 50_000
"""The size of one formula: functions that call each other can grow it exponentially."""
MAX_TOTAL = 2_000_000

NAN = parse("sqrt(-1)")
INFINITY = parse("exp(1000)")
"""The model language has no word for either. This one overflows, and stays a real number for SymPy."""

_INVERSES = {
    "SIN": "2 * atan(a / (1 + sqrt((1 - a) * (1 + a))))",
    "COS": "2 * atan(sqrt((1 - a) / (1 + a)))",
    "TAN": "atan(a)",
    # Near 0 the logarithms lose their digits, and two terms of the series have them all.
    "SINH": "where(abs(a) < 1e-4, a - a^3 / 6, where(a < 0, -1, 1) * log(abs(a) + sqrt(a^2 + 1)))",
    "COSH": "log(a + sqrt((a - 1) * (a + 1)))",
    "TANH": "where(abs(a) < 1e-4, a + a^3 / 3, log((1 + a) / (1 - a)) / 2)",
}
_RECIPROCALS = {"CSC": "SIN", "SEC": "COS", "COT": "TAN", "CSCH": "SINH", "SECH": "COSH", "COTH": "TANH"}
# Stirling's series for (a + 16)!, divided down (Abramowitz and Stegun 1964, 6.1.41).
_GAMMA = (
    "exp((a + 16.5) * log(a + 16) - (a + 16) + log(2 * 3.141592653589793) / 2 + 1 / 12 / (a + 16) "
    "- 1 / 360 / (a + 16)^3 + 1 / 1260 / (a + 16)^5 - 1 / 1680 / (a + 16)^7 + 1 / 1188 / (a + 16)^9 "
    f"- log({' * '.join(f'(a + {k})' for k in range(1, 17))}))"
)
_FORMS = {
    **{f"FUNCTION_ARC{name}": text for name, text in _INVERSES.items()},
    **{f"FUNCTION_ARC{name}": re.sub(r"\ba\b", "(1 / a)", _INVERSES[x]) for name, x in _RECIPROCALS.items()},
    "FUNCTION_FACTORIAL": f"where(a == floor(a), floor({_GAMMA} + 0.5), {_GAMMA})",
    **{f"FUNCTION_{f.upper()}": f"{f}(a)" for f in ("exp", "sin", "cos", "tan", "tanh", "abs", "floor")},
    "FUNCTION_LN": "log(a)",
    "FUNCTION_CEILING": "ceil(a)",
    "FUNCTION_LOG": "log(b) / log(a)",
    "FUNCTION_ROOT": "where(b < 0 and mod(a, 2) == 1, -(-b)^(1 / a), b^(1 / a))",
    "FUNCTION_POWER": "a^b",
    "POWER": "a^b",
    "FUNCTION_SEC": "1 / cos(a)",
    "FUNCTION_CSC": "1 / sin(a)",
    "FUNCTION_COT": "cos(a) / sin(a)",
    "FUNCTION_SINH": "tanh(a) * (exp(a) + exp(-a)) / 2",
    "FUNCTION_COSH": "(exp(a) + exp(-a)) / 2",
    "FUNCTION_SECH": "2 / (exp(a) + exp(-a))",
    "FUNCTION_CSCH": "2 / tanh(a) / (exp(a) + exp(-a))",
    "FUNCTION_COTH": "1 / tanh(a)",
    "FUNCTION_QUOTIENT": "where(a / b < 0, ceil(a / b), floor(a / b))",
    "FUNCTION_REM": "where(a < 0, -mod(-a, abs(b)), mod(a, abs(b)))",
    "LOGICAL_NOT": "not a",
    "LOGICAL_IMPLIES": "not a or b",
}
_CONSTANTS = {
    "CONSTANT_PI": symbol("pi"),
    "CONSTANT_E": number(math.e),
    "CONSTANT_TRUE": number(1),
    "CONSTANT_FALSE": number(0),
    "NAME_TIME": symbol("t"),
    "NAME_AVOGADRO": number(6.02214179e23),  # the value that SBML fixes
}
_SIGNS = {"LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">=", "EQ": "==", "NEQ": "!="}
RELATIONS = {f"RELATIONAL_{name}": sign for name, sign in _SIGNS.items()}
FOLDS = {"LOGICAL_AND": "and", "LOGICAL_OR": "or", "FUNCTION_MIN": "min", "FUNCTION_MAX": "max"}
_CHAINS = {"PLUS": "+", "MINUS": "+", "TIMES": "*", "DIVIDE": "*"}
_OTHERS = ("NAME", "FUNCTION", "FUNCTION_PIECEWISE", "LOGICAL_XOR", "FUNCTION_DELAY", "FUNCTION_RATE_OF")

Scope = Callable[[str], Expr]
"""Gives the meaning of an SBML id."""


def literal(value: float) -> Expr:
    """Return a number as the parser would, with its sign outside."""
    if math.isnan(value):
        return NAN
    size = INFINITY if math.isinf(value) else number(abs(value))
    return -size if value < 0 else size


class MathReader:
    """Translates the formulas of one model."""

    def __init__(self, functions: Mapping[str, Any], rate_of: Callable[[Expr], Expr]) -> None:
        names = (*_FORMS, *_CONSTANTS, *RELATIONS, *FOLDS, *_CHAINS, *_OTHERS)
        self.kinds = {getattr(libsbml(), f"AST_{name}"): name for name in names}
        self.forms = {kind: parse(text) for kind, text in _FORMS.items()}
        self.functions, self.rate_of = functions, rate_of
        self.calling: list[str] = []
        self.spent = self.limit = 0

    def read(self, node: Any, scope: Scope, place: str) -> Expr:
        """Translate one formula. `place` says where it stands, for messages."""
        if node is None:
            raise ModelError(f"There is no formula in {place}.")
        # A rateOf reads other formulas in the middle of this one.
        outer = self.limit, self.calling
        self.limit, self.calling = min(self.spent + MAX_NODES, MAX_TOTAL), []
        try:
            # Going through text applies the limits of a model file, and gives the tree that one would.
            return parse(str(self.tree(node, scope)))
        except RecursionError:
            raise ModelError(f"The formula in {place} is nested too deeply.") from None
        except ModelError as error:
            raise ModelError(f"In {place}: {error}") from None
        finally:
            self.limit, self.calling = outer

    def charge(self, tree: Expr) -> Expr:
        for _ in tree.walk():
            self.spent += 1
            if self.spent > self.limit:
                raise ModelError("The formulas are too large once their functions are expanded.")
        return tree

    def tree(self, node: Any, scope: Scope) -> Expr:
        self.charge(number(0))
        if node.isNumber():
            if node.getType() == libsbml().AST_REAL_E:
                digits, _, power = repr(node.getMantissa()).partition("e")
                return literal(float(f"{digits}e{int(power or 0) + node.getExponent()}"))
            return literal(node.getValue())
        kind = self.kinds.get(node.getType())
        if kind == "NAME":
            return self.charge(scope(node.getName()))
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _CHAINS:
            return self.chain(node, _CHAINS[kind], scope)
        args = [self.tree(node.getChild(i), scope) for i in range(node.getNumChildren())]
        if kind == "FUNCTION":
            return self.call(node.getName(), args)
        if kind == "FUNCTION_ROOT" and len(args) == 2 and args[0] == number(2):
            return Expr("sqrt", (args[1],))
        if kind in _FORMS and len(args) == len(self.forms[kind].names()):
            return self.charge(self.forms[kind].substitute(dict(zip("ab", args, strict=False))))
        if kind in RELATIONS and len(args) > 1:
            links = tuple(Expr(RELATIONS[kind], pair) for pair in pairwise(args))
            return self.charge(Expr("and", links)) if len(links) > 1 else links[0]
        if kind in FOLDS and (args or kind.startswith("LOGICAL")):
            if len(args) > 1:
                return Expr(FOLDS[kind], tuple(args))
            return args[0] if args else number(kind == "LOGICAL_AND")
        if kind == "LOGICAL_XOR":
            return Expr("mod", (total(Expr("!=", (arg, number(0))) for arg in args), number(2)))
        if kind == "FUNCTION_PIECEWISE":
            # Where no piece applies the value is undefined, and a NaN stops the run.
            otherwise = args.pop() if len(args) % 2 else NAN
            pieces = reversed(list(zip(args[1::2], args[::2], strict=True)))
            return reduce(lambda rest, piece: Expr("where", (*piece, rest)), pieces, otherwise)
        if kind == "FUNCTION_RATE_OF" and len(args) == 1:
            return self.charge(self.rate_of(args[0]))
        if kind == "FUNCTION_DELAY" and args[1:] == [number(0)]:
            return args[0]
        name = {"FUNCTION_DELAY": "delay", "FUNCTION_RATE_OF": "rateOf"}.get(kind or "", node.getName())
        raise unsupported(f"the MathML function '{shorten(name)}' of {len(args)} argument(s)")

    def chain(self, node: Any, op: str, scope: Scope) -> Expr:
        """Flatten a sum or a product along its first operands, which keeps the order of the arithmetic."""
        reverse: list[Expr] = []
        while _CHAINS.get(kind := self.kinds.get(node.getType(), "")) == op:
            size, wrapper = node.getNumChildren(), {"MINUS": "neg", "DIVIDE": "inv"}.get(kind)
            if size == 0 and not wrapper:
                first = number(op == "*")
                break
            if size == 1 and kind == "MINUS":
                first = -self.tree(node.getChild(0), scope)
                break
            if wrapper and size != 2:
                raise ModelError(f"<{kind.lower()}> cannot take {size} argument(s).")
            for i in range(size - 1, 0, -1):
                operand = self.tree(node.getChild(i), scope)
                reverse.append(Expr(wrapper, (operand,)) if wrapper else operand)
            node = node.getChild(0)
        else:
            first = self.tree(node, scope)
        return (total if op == "+" else product)([first, *reversed(reverse)])

    def call(self, name: str, args: list[Expr]) -> Expr:
        function = self.functions.get(name)
        if function is None or function.getBody() is None:
            raise ModelError(f"The function '{shorten(name)}' is not defined.")
        if name in self.calling:
            raise ModelError(f"The function '{name}' calls itself.")
        if "sbml.org/annotations/distribution" in function.getAnnotationString():
            raise unsupported(f"the random function '{name}'")
        if function.getNumArguments() != len(args):
            raise ModelError(f"'{name}' takes {function.getNumArguments()} argument(s), not {len(args)}.")
        if len(args) == 1 and _stands_for_rate_of(function):
            return self.charge(self.rate_of(args[0]))
        bound = {function.getArgument(i).getName(): arg for i, arg in enumerate(args)}

        def scope(used: str) -> Expr:
            if used not in bound:
                raise ModelError(f"The function '{name}' uses '{shorten(used)}', which is not its argument.")
            return bound[used]

        self.calling.append(name)
        body = self.tree(function.getBody(), scope)
        self.calling.pop()
        return body


def _stands_for_rate_of(function: Any) -> bool:
    """Where SBML lacks it, COPASI and libSBML write rateOf as an annotated function whose body is NaN."""
    annotated = "wikipedia.org/wiki/Derivative" in function.getAnnotationString()
    return annotated or (function.getId() == "rateOf" and function.getBody().isNaN())
