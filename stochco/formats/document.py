"""A TOML document that can quote its own lines in messages."""

from __future__ import annotations

import contextlib
import re
import tomllib
from collections.abc import Collection, Container, Iterator
from functools import cached_property
from typing import Any

from ..arguments import real
from ..errors import Key, ModelError, choose, shorten
from ..model.expressions.parser import normalise, parse
from ..model.expressions.tree import Expr, number
from .text import MAX_BYTES

MAX_NESTING = 20

_PIECE = re.compile(
    r'''(?P<keep>"""(?:\\.|[^\\])*?"""|\'\'\'.*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#[^\n]*'''
    r"|, [-+.,0-9e ]*,)"  # A series' long list of numbers is passed over in one step.
    r"|(?P<curly>[“”„][^“”\n]*[“”]|‘[^’\n]*’)|(?P<word>\w+)|(?P<sign>[^\x00-\x7f]|[\[\]{}])",
    re.DOTALL,
)
_PASTED = {"−": "-", "–": "-", "\u200b": "", "\ufeff": ""}
_HEADER = re.compile(r"\s*(\[\[?)([^\]=]+)\]")


class Document:
    """Parsed TOML, with the text it came from."""

    def __init__(self, text: str, origin: str) -> None:
        if len(text) > MAX_BYTES:
            raise ModelError(f"{origin} is larger than the limit of {MAX_BYTES // 1_000_000} MB.")
        text = text.removeprefix("\ufeff").rstrip("\x1a").replace("\r\n", "\n")
        self.origin, self.lines = origin, text.split("\n")
        try:
            self.data = tomllib.loads(self._tidy(text))
        except ValueError as error:
            raise self._explain(str(error)) from None

    @contextlib.contextmanager
    def quoting(self) -> Iterator[None]:
        """Add the offending line to any `ModelError` raised in the block."""
        try:
            yield
        except ModelError as error:
            raise ModelError(self.locate(str(error), error.key)) from None

    def locate(self, message: str, key: Key) -> str:
        """Return `message` followed by the line that `key` stands on."""
        entries, inside = self._first_rows
        prefixes = (entries.get(key[:depth]) for depth in range(len(key), 0, -1))
        found = inside.get(key, next((row for row in prefixes if row is not None), None))
        return f"{self.origin}: {message}" if found is None else self._quote(message, found)

    @cached_property
    def _first_rows(self) -> tuple[dict[Key, int], dict[Key, int]]:
        """The first line that has each key, and the first that has it or anything inside it."""
        place: list[str | int] = []
        arrays: dict[str, int] = {}
        entries: dict[Key, int] = {}
        inside: dict[Key, int] = {}
        for row, line in enumerate(self.lines):
            if header := _HEADER.match(line):
                place = [*_parts(header[2])]
                if header[1] == "[[":
                    arrays[header[2].strip()] = arrays.get(header[2].strip(), -1) + 1
                if place[0] in arrays:
                    place.insert(1, arrays[str(place[0])])
                here = place
            elif match := re.match(r"""\s*((?:"[^"]*"|'[^']*'|[^=#"'])+)=""", line):
                here = [*place, *_parts(match[1])]
            else:
                continue
            entries.setdefault(tuple(here), row)
            for depth in range(1, min(len(here), MAX_NESTING) + 1):
                inside.setdefault(tuple(here[:depth]), row)
        return entries, inside

    def _quote(self, message: str, number: int) -> str:
        return f"{message}\n  {self.origin}, line {number + 1}: {shorten(self.lines[number].strip(), 160)}"

    def _tidy(self, text: str) -> str:
        """Outside strings, accept what TOML forbids but people type: β as a key, pasted signs and quotes."""
        depth = 0

        def mend(match: re.Match[str]) -> str:
            nonlocal depth
            piece = match[0]
            if match["curly"]:
                return f'"{piece[1:-1]}"'
            if match["word"] and not piece.isascii():
                return f'"{piece}"'
            if not match["sign"]:
                return piece
            depth += (piece in "[{") - (piece in "]}")
            if depth > MAX_NESTING:
                raise ModelError(f"{self.origin} nests brackets more than {MAX_NESTING} deep.")
            return " " if piece.isspace() else _PASTED.get(piece, piece)

        tidied = _PIECE.sub(mend, text)
        if re.search(rf"(?m)^[ \t\[]*(?:[\w\"'-]+ ?\. ?){{{MAX_NESTING}}}", tidied):
            raise ModelError(f"{self.origin} nests tables more than {MAX_NESTING} deep.")
        return tidied

    def _explain(self, problem: str) -> ModelError:
        where = re.search(r"\(at line (\d+), column \d+\)", problem)
        number = min(int(where[1]), len(self.lines)) - 1 if where else len(self.lines) - 1
        name, equals, value = (part.strip() for part in self.lines[number].split("#")[0].partition("="))
        message = f"This is not valid TOML: {shorten(problem)}."
        if name.startswith(("```", "~~~")):
            message = "This line is a Markdown code fence. Remove it, and the one that matches it."
        elif re.fullmatch(r"\w+ ?\[.*\]", name):
            message = f'A name with an index needs quotes. Write "{shorten(name)}" = {shorten(value)}'
        elif "overwrite" in problem or "twice" in problem:
            message = f"{shorten(name)} is defined twice. Remove or rename one."
        elif re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", value):
            fixed = f"{name} = {value.replace(',', '')}"
            message = f"A number takes no comma. Write {fixed}, or use a point if the comma marks decimals."
        elif comma := re.search(r"=\s*-?\d+,\d[\deE+-]*", self.lines[number]):
            fixed = "with points" if value[0] == "{" else comma[0].replace(",", ".")
            message = f"A number takes a decimal point, not a comma. Write {shorten(name)} {fixed}"
        elif re.fullmatch(r"-?(\.\d+|\d+\.)([eE][+-]?\d+)?", value):
            message = f"A number needs a digit on each side of its point. Write {name} = {float(value)!r}"
        elif equals and value and value[0] not in "\"'[{":
            message = f'Text and formulas need quotes. Write {shorten(name)} = "{shorten(value)}"'
        return ModelError(self._quote(message, number))


def _parts(dotted: str) -> list[str]:
    pieces = re.findall(r""""[^"]*"|'[^']*'|[^.\s"']+""", dotted)
    bare = [piece.strip("\"'") for piece in pieces]
    return [normalise(piece) if "[" in piece else piece for piece in bare] or [""]


def table(value: Any, key: Key, allowed: Collection[str] | None = None) -> dict[str, Any]:
    """Return `value` as a table, refusing any key that is not `allowed`."""
    if not isinstance(value, dict):
        raise ModelError(f"'{key[-1]}' must be a table of name = value entries.", key)
    if allowed is not None:
        for name in value:
            choose("key" if key else "table", name, allowed, (*key, name))
    return value


def string(value: Any, key: Key) -> str:
    """Return `value` as text."""
    if not isinstance(value, str):
        raise ModelError(f"'{key[-1]}' must be text in quotes, not {shorten(repr(value), 60)}.", key)
    return value


def strings(value: Any, key: Key) -> tuple[str, ...]:
    """Return `value`, a list of names or a single one, as a tuple."""
    return tuple(string(item, key) for item in (value if isinstance(value, list) else [value]))


def names(value: Any, key: Key) -> tuple[str, ...]:
    """Return `value`, a list of a model's names or a single one, as formulas spell them."""
    return tuple(normalise(name).strip() for name in strings(value, key))


def formula(value: Any, key: Key, arrays: Container[str] = ()) -> Expr:
    """Return `value`, a number or the text of an expression, as a tree."""
    return parse(value, key, arrays) if isinstance(value, str) else number(real(f"'{key[-1]}'", value, key))
