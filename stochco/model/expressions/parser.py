"""Text to `Expr`, by precedence climbing. Nothing is ever passed to Python's own evaluator."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Container
from itertools import pairwise
from typing import NamedTuple, NoReturn

from ...errors import Key, ModelError, shorten, suggest
from .tree import BINDING, COMPARISONS, FUNCTIONS, Expr, number, symbol

MAX_DEPTH = 100
KEYWORDS = ("and", "or", "not")
NAME = re.compile(r"[^\W\d]\w*")

_PASTED = str.maketrans(
    {
        **dict.fromkeys("−–—‐‑", "-"),
        **dict.fromkeys("×∗", "*"),
        **dict.fromkeys("÷∕⁄", "/"),
        **dict.fromkeys("→⟶", "->"),
        **dict.fromkeys("\u200b\u2060\ufeff\u00ad", ""),
        **dict.fromkeys("[{", "("),
        **dict.fromkeys("]}", ")"),
        "\u2062": "*",
        "≤": "<=",
        "≥": ">=",
        "≠": "!=",
        "\u00b5": "\u03bc",  # the micro sign and the letter mu look the same
    }
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_DOTS = "·⋅∙"
_DOT = re.compile(rf"(?P<decimal>(?<![\w.])[0-9]+[{_DOTS}](?=[0-9])(?!10\s*(?:\^|\*\*)))|[{_DOTS}]")
"""A raised dot multiplies, as in 2·10^3, but some journals print 0.25 as 0·25. That one is left unread."""
_LOWERED = str.maketrans(_RAISED, "0123456789-")
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|"
    rf"(?P<name>{NAME.pattern}(?:\[[^\]]*\])?)"
    r"|(?P<sign>\*\*|<=|>=|==|!=|[-+*/^(),<>])|(?P<other>\S)"
)
_INDEXED = re.compile(rf"(?<![^\W\d])({NAME.pattern})\s*\[([^\[\]]*)\]")
_DASHES = str.maketrans(dict.fromkeys("−–—‐‑", "-"))
_HINTS = {
    "=": "To compare, write '=='.",
    "%": "For a remainder, write mod(a, b); for 5%, write 0.05.",
    "&": "Write 'and'.",
    "|": "Write 'or'; for an absolute value, abs(x).",
    "!": "Write 'not'.",
    **dict.fromkeys(_DOTS, "Between digits, write '.' for a decimal point or '*' to multiply."),
}


def normalise(text: str, arrays: Container[str] | None = None) -> str:
    """Replace the typographic signs of pasted equations by the ones they stand for.

    Square brackets become round, unless they follow one of `arrays`. Without `arrays` the text is a name,
    and keeps its subscripts.
    """
    if "[" not in text:
        return _plain_signs(text)
    text, pieces, done = unicodedata.normalize("NFC", text), [], 0
    for match in _INDEXED.finditer(text):
        name = _plain_signs(match[1])
        if match[0] == text.strip() if arrays is None else name in arrays:
            subscripts = ",".join(map(spell_label, match[2].split(",")))
            pieces += [_plain_signs(text[done : match.start()]), f"{name}[{subscripts}]"]
            done = match.end()
    spelt = "".join([*pieces, _plain_signs(text[done:])])
    return spelt.strip() if arrays is None else spelt


def spell_label(text: str) -> str:
    """Return a label of a dimension with plain dashes and single spaces."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_DASHES).split())


def _plain_signs(text: str) -> str:
    text = unicodedata.normalize("NFC", text).translate(_PASTED)
    text = re.sub(f"[{_RAISED}]+", lambda match: f"^({match[0].translate(_LOWERED)})", text)
    return _DOT.sub(lambda match: match["decimal"] or "*", text)


def parse(text: str, key: Key = (), arrays: Container[str] = ()) -> Expr:
    """Parse one expression. `key` is its place in the model file, for messages.

    The names in `arrays` take subscripts. With any of them, there may be sums over indices.
    """
    parser = _Parser(normalise(text, arrays), key, bool(arrays))
    tree = parser.expression(0, 0)
    parser.expect("")
    return tree


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def _token(match: re.Match[str]) -> _Token:
    kind = "sign" if match[0] in KEYWORDS else str(match.lastgroup)
    return _Token(kind, match[0].replace("**", "^"), match.start())


class _Parser:
    def __init__(self, text: str, key: Key, stratified: bool) -> None:
        self.text, self.key, self.at, self.stratified = text, key, 0, stratified
        self.tokens = [*map(_token, _TOKEN.finditer(text)), _Token("end", "", len(text))]

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def take(self) -> _Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def fail(self, problem: str) -> NoReturn:
        raise ModelError(f'Cannot read "{shorten(self.text.strip())}": {problem}', self.key)

    def expression(self, floor: int, depth: int) -> Expr:
        """Read operands joined by operators that bind more tightly than `floor`."""
        if depth > MAX_DEPTH:
            self.fail(f"it is nested more than {MAX_DEPTH} deep. Name its parts under [expressions].")
        left = self.operand(depth)
        while (op := self.operator()) and BINDING[op] > floor:
            binding, signs, operands = BINDING[op], [], [left]
            while BINDING.get(self.operator()) == binding:
                signs.append(self.take().text)
                # One less for a power makes it group to the right: 2^3^2 is 2^(3^2).
                operands.append(self.expression(binding - (op == "^"), depth + 1))
            left = _join(op, signs, operands)
        return left

    def operator(self) -> str:
        op = {"-": "+", "/": "*"}.get(self.next.text, self.next.text)
        return op if self.next.kind == "sign" and op in BINDING and op != "not" else ""

    def operand(self, depth: int) -> Expr:
        token = self.next
        if token.kind not in ("number", "name") and token.text not in ("(", "-", "+", "not"):
            self.unexpected("a number, a name or '('")
        self.take()
        if token.kind == "number":
            if math.isinf(float(token.text)):
                self.fail(f"{shorten(token.text, 30)} is too large a number.")
            return number(float(token.text))
        if token.kind == "name":
            return self.call(token.text, depth) if self.next.text == "(" else symbol(token.text)
        if token.text == "(":
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return inner
        op = "not" if token.text == "not" else "neg"
        inner = self.expression(BINDING[op], depth + 1)
        return inner if token.text == "+" else Expr(op, (inner,))

    def call(self, name: str, depth: int) -> Expr:
        if name == "sum" and self.stratified:
            return self.sum(depth)
        if name == "sum":
            self.fail("sum() adds the cells of an array, and this model has none. Write out the terms.")
        if name not in FUNCTIONS:
            if [token.text for token in self.tokens[self.at : self.at + 3]] == ["(", "t", ")"]:
                self.fail(f"write {name}, not {name}(t).")
            self.fail(
                f"'{shorten(name, 40)}' is not a function. To multiply, write {shorten(name, 40)} * (...). "
                + self.alternative(name)
            )
        args: list[Expr] = []
        split = False
        while not args or self.next.text == ",":
            before, comma = self.tokens[self.at - 1], self.take()
            touching = before.start + len(before.text) == comma.start == self.next.start - 1
            split |= touching and before.kind == self.next.kind == "number"
            args.append(self.expression(0, depth + 1))
        self.expect(")")
        wanted = FUNCTIONS[name]
        if split and wanted is None and len(args) > 2:
            self.fail(
                f"a comma between digits is ambiguous in {name}(). Write a number without one, as in 1000 "
                "or 0.5, and put a space after a comma that separates arguments."
            )
        if len(args) != wanted and (wanted is not None or len(args) < 2):
            self.fail(f"{name}() takes {wanted or '2 or more'} argument(s), not {len(args)}.")
        return Expr(name, tuple(args))

    def alternative(self, name: str) -> str:
        if self.stratified:
            return "Only a name that was declared with dimensions takes an index, in square brackets."
        return suggest("log" if name == "ln" else name, FUNCTIONS)

    def sum(self, depth: int) -> Expr:
        """Read the rest of ``sum(a in age, v in village, formula)``."""
        self.take()
        binders = []
        while [token.text for token in self.tokens[self.at + 1 : self.at + 4 : 2]] == ["in", ","]:
            index, _, dimension, _ = (self.take().text for _ in range(4))
            binders.append(f"{index} in {dimension}")
        if not binders:
            self.fail("a sum starts with its index, as in sum(b in age, I[b]).")
        body = self.expression(0, depth + 1)
        self.expect(")")
        return Expr("sum", (body,), name=", ".join(binders))

    def expect(self, text: str) -> None:
        if self.next.text == text:
            self.take()
            return
        if self.next.kind in ("name", "number") or self.next.text == "(":
            self.fail(f'an operator is missing. To multiply, write "{shorten(self.with_products())}".')
        if self.next.text == "," and re.match(r"\d,\d", self.text[self.next.start - 1 :]):
            fixed = re.sub(r"(?<=\d),(?=\d)", ".", self.text.strip())
            self.fail(f'a number takes a decimal point and no comma, as in "{shorten(fixed)}".')
        self.unexpected(f"'{text}'" if text else "the end")

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.next
        found = "the end" if token.kind == "end" else f"'{shorten(token.text)}' (character {token.start + 1})"
        self.fail(f"expected {wanted} but found {found}. {_HINTS.get(token.text, '')}".strip())

    def with_products(self) -> str:
        """Return the text with ``*`` put between every two operands that touch."""
        text = self.text
        for before, after in reversed(list(pairwise(self.tokens[:200]))):
            ends = before.kind in ("name", "number") or before.text == ")"
            opens = after.text == "(" and before.text not in FUNCTIONS
            if ends and (opens or after.kind in ("name", "number")):
                text = f"{text[: after.start].rstrip()} * {text[after.start :]}"
        return text.strip()


def _join(op: str, signs: list[str], operands: list[Expr]) -> Expr:
    if op in COMPARISONS:
        links = tuple(Expr(sign, pair) for sign, pair in zip(signs, pairwise(operands), strict=True))
        return links[0] if len(links) == 1 else Expr("and", links)
    wrappers = {"-": "neg", "/": "inv"}
    rest = [Expr(wrappers[s], (x,)) if s in wrappers else x for s, x in zip(signs, operands[1:], strict=True)]
    return Expr(op, (operands[0], *rest))
