"""The parse tree of a rate or condition, and its text."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from .series import Series

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
FUNCTIONS: Mapping[str, int | None] = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tan", "atan", "tanh", "abs", "floor", "ceil"), 1),
    "min": None,
    "max": None,
    "mod": 2,
    "where": 3,
}
"""Each function's number of arguments; None means two or more."""

BINDING = {"or": 1, "and": 2, "not": 3, **dict.fromkeys(COMPARISONS, 4), "+": 5, "*": 6, "neg": 7, "^": 8}
"""How tightly each operator holds its operands."""


@dataclass(frozen=True, slots=True)
class Expr:
    """A node: ``number``, ``name``, a key of `BINDING` or of `FUNCTIONS`, ``inv``, ``series`` or ``sum``.

    Sums and products take any number of operands, so a long one is not a deep one. A subtracted
    term is wrapped in ``neg``, and a divisor in ``inv``, which appears only inside a product. A
    ``series`` reads its `data` at its one operand, the time. A ``sum`` adds its operand over the indices
    in its `name`, such as ``b in age``, and is only in the short form of a stratified model.
    """

    op: str
    args: tuple[Expr, ...] = ()
    value: float = 0.0
    name: str = ""
    data: Series | None = None

    def walk(self) -> Iterator[Expr]:
        """Yield every node, left to right."""
        stack = [self]
        while stack:
            node = stack.pop()
            yield node
            stack.extend(reversed(node.args))

    def names(self) -> tuple[str, ...]:
        """Return the names used, in order of first appearance."""
        return tuple(dict.fromkeys(node.name for node in self.walk() if node.op == "name"))

    def substitute(self, replacements: Mapping[str, Expr]) -> Expr:
        """Return the tree with the given names replaced."""
        if self.op == "name":
            return replacements.get(self.name, self)
        args = tuple([arg.substitute(replacements) for arg in self.args])
        return Expr(self.op, args, self.value, self.name, self.data)

    @property
    def factors(self) -> tuple[Expr, ...]:
        """The operands of a product; anything else is its own only factor."""
        return self.args if self.op == "*" else (self,)

    def inverted(self) -> Expr:
        """Return the factor that divides a product by this."""
        return Expr("inv", (self,))

    def positive_part(self) -> Expr:
        """Return ``max(self, 0)``."""
        return Expr("max", (self, number(0)))

    def __neg__(self) -> Expr:
        return Expr("neg", (self,))

    def __str__(self) -> str:
        return _text(self, 0)


def number(value: float) -> Expr:
    """Return a literal."""
    return Expr("number", value=float(value))


def symbol(name: str) -> Expr:
    """Return a reference to a name."""
    return Expr("name", name=name)


def total(terms: Iterable[Expr]) -> Expr:
    """Return the sum of `terms`."""
    args = tuple(terms) or (number(0),)
    return Expr("+", args) if len(args) > 1 else args[0]


def product(factors: Iterable[Expr]) -> Expr:
    """Return the product of `factors`, of which the divisors are wrapped in ``inv``."""
    args = tuple(factors)
    if not args or args[0].op == "inv":
        args = (number(1), *args)
    return Expr("*", args) if len(args) > 1 else args[0]


def number_text(value: float) -> str:
    """Return the shortest text that reads back as `value`."""
    return str(int(value)) if value % 1 == 0 and abs(value) < 1e16 else repr(float(value))


def _text(node: Expr, outer: int) -> str:
    if node.op == "name":
        return node.name
    if node.data:
        return node.data.name
    if node.op == "sum":
        return f"sum({node.name}, {_text(node.args[0], 0)})"
    if node.op in FUNCTIONS:
        return f"{node.op}({', '.join([_text(arg, 0) for arg in node.args])})"
    if node.op == "number":
        text = number_text(node.value)
        return f"({text})" if node.value < 0 and outer > BINDING["neg"] else text
    binding, first = BINDING[node.op], node.args[0]
    if node.op in ("+", "*"):
        wrapper, inverse = ("neg", "-") if node.op == "+" else ("inv", "/")
        text = _text(first, binding + 1)
        for arg in node.args[1:]:
            sign, operand = (inverse, arg.args[0]) if arg.op == wrapper else (node.op, arg)
            text += f" {sign} {_text(operand, binding + 1)}"
    elif node.op == "neg":
        text = "-" + _text(first, binding)
    elif node.op == "not":
        text = "not " + _text(first, binding)
    elif node.op == "^":
        text = f"{_text(first, binding + 1)}^{_text(node.args[1], binding)}"
    else:
        text = f" {node.op} ".join([_text(arg, binding + 1) for arg in node.args])
    return f"({text})" if binding < outer else text
