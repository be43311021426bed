"""The cells of a table as a spreadsheet saved it, and the numbers in them. All tables are read here."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..errors import ModelError, collecting, shorten, suggest
from .text import read_text

MAX_BYTES = 200_000_000
HEAD = 100
"""The rows that are searched for the separator and the header."""

_SEPARATORS = ";\t,|"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
"""How .xlsx and .ods files start, and .xls files."""
_BLANKS = " \t\n\u00a0\u202f\u200b\ufeff\x1a"
_PLAIN = re.compile(r"[+-]?(?:[0-9]+(?:([.,])[0-9]*)?|([.,])[0-9]+)(?:[eE][+-]?[0-9]+)?")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
"""Such as 1,500, whose mark could stand before decimals or between thousands."""
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '’])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")
_OTHER_MARK = {".": ",", ",": "."}


class Row(NamedTuple):
    """A row that is not blank, with the line of the file on which it ends."""

    line: int
    cells: list[str]


class Cell(NamedTuple):
    """A cell's text, with its line and the name that messages give it."""

    line: int
    label: str
    text: str


@dataclass(frozen=True)
class Sheet:
    """A file's rows, with their cells trimmed."""

    name: str
    separator: str
    rows: list[Row]

    def fault(self, line: int, message: str) -> ModelError:
        """Return an error that names the file and the line."""
        return ModelError(f"{self.name}, line {line}: {message}")

    def numbers(self, cells: Sequence[Cell]) -> list[float]:
        """Read cells as finite numbers, all with one decimal mark, which they must prove where it matters."""
        decimal, thousands = _proven_marks([cell.text for cell in cells])
        # A spreadsheet that separates by semicolons usually has a decimal comma.
        semicolons = self.separator == ";" and any(len(row.cells) > 1 for row in self.rows[-HEAD:])
        if not (decimal or semicolons or any("," in cell.text for cell in cells)):
            decimal = "."
        return [self._number(cell, decimal, thousands) for cell in cells]

    def _number(self, cell: Cell, decimal: str, thousands: set[str]) -> float:
        text = cell.text
        if thousands and (grouped := _GROUPED.fullmatch(text)) and grouped[1] in thousands - {decimal}:
            text = text.replace(grouped[1], "")
        plain = _PLAIN.fullmatch(text)
        if plain and (plain[1] or plain[2]) in (None, decimal):
            value = float(text.replace(",", "."))
            if math.isfinite(value):
                return value
        raise self.fault(cell.line, f"{cell.label} {_problem(cell.text, decimal)}")


def read_sheet(path: Path, merit: Callable[[list[Row]], int] | None = None, most: int | None = None) -> Sheet:
    """Read a file of at most `most` rows, in any encoding and with any usual separator.

    Unless a ``sep=`` line states it, the separator is the one under which the first rows have the greatest
    `merit`. By default that is the one that splits most of them.
    """
    path = find_file(path)
    _refuse_workbook(path)
    # A wrong guess at a code page can spoil only text, which then matches no name and is no number.
    with collecting():
        text = read_text(path, MAX_BYTES)
    if stated := re.match(r'"?sep=([^\w"\n])"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        separator, text = stated[1], text[stated.end() :]
    else:
        separator = max(_SEPARATORS, key=lambda mark: (merit or _split_rows)(_head(text, mark)))
    rows: list[Row] = []
    try:
        rows.extend(itertools.islice(_rows(text, separator), None if most is None else most + 1))
    except csv.Error as error:
        line = rows[-1].line + 1 if rows else 1
        raise ModelError(f"{path.name}, line {line}: {error}. Look there for an unmatched quote.") from None
    if not rows:
        raise ModelError(f"{path.name} is empty.")
    if most is not None and len(rows) > most:
        raise ModelError(f"{path.name} has over {most:,} rows. Thin it out, or keep only what is needed.")
    return Sheet(path.name, separator, rows)


def find_file(path: Path) -> Path:
    """Return the path, or else the only file there whose name differs just in case, as on Windows."""
    if os.path.exists(path):
        return path
    try:
        names = sorted(os.listdir(path.parent))
    except (OSError, ValueError):
        raise ModelError(
            f"There is no folder {shorten(path.parent, 300)}, for {shorten(path.name)}."
        ) from None
    alike = [name for name in names if folded(name) == folded(path.name)]
    if len(alike) == 1:
        return path.with_name(alike[0])
    tables = [name for name in names if name.lower().endswith((".csv", ".tsv", ".txt"))]
    hint = suggest(path.name, tables) if tables else ""
    raise ModelError(f"There is no file {shorten(path.absolute(), 300)}. {hint}".strip())


def folded(name: str) -> str:
    """Return a name without the differences that people do not mean: case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_number(text: str) -> bool:
    """Return whether a cell is a number, under some decimal mark."""
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def _refuse_workbook(path: Path) -> None:
    # A pipe can be read only once, and `read_text` explains a file that cannot be read.
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                if file.read(4) in _WORKBOOKS:
                    raise ModelError(f"{path.name} is a workbook or an archive. Save its sheet as CSV.")


def _rows(text: str, separator: str) -> Iterator[Row]:
    """Yield the rows. A quote that is never closed is an error, since it would swallow those below it."""
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        yield from io.StringIO(text)
        ended = True

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    for row in reader:
        if ended:
            raise csv.Error("a quoted cell never ends")
        cells = [_trimmed(cell) for cell in row]
        if any(cells):
            yield Row(reader.line_num, cells)


def _trimmed(cell: str) -> str:
    if not cell.isascii():
        # Other forms are left alone, since NFKC would turn 10² into 102.
        cell = re.sub(
            r"[\uff01-\uff5e\u00a0\u2009\u202f]", lambda c: unicodedata.normalize("NFKC", c[0]), cell
        )
        cell = cell.replace("−", "-")
    return cell.strip(_BLANKS)


def _head(text: str, separator: str) -> list[Row]:
    rows: list[Row] = []
    with contextlib.suppress(csv.Error):
        rows.extend(itertools.islice(_rows(text[:1_000_000], separator), HEAD))
    return rows


def _split_rows(rows: list[Row]) -> int:
    return sum(len(row.cells) > 1 for row in rows)


def _proven_marks(texts: list[str]) -> tuple[str, set[str]]:
    """Return the decimal mark that the cells prove, if any, and the marks that they prove group thousands."""
    decimals, thousands = set(), set()
    for text in texts:
        if text.isdigit() or _EITHER.fullmatch(text):
            continue
        if plain := _PLAIN.fullmatch(text):
            decimals.add(plain[1] or plain[2])
        elif grouped := _GROUPED.fullmatch(text):
            thousands.add(grouped[1])
            decimals.add(grouped[2] or _OTHER_MARK.get(grouped[1]))
    return max(filter(None, decimals), default=""), thousands  # The point sorts after the comma.


def _problem(text: str, decimal: str) -> str:
    """Say why a cell is not a number, and how to mend it."""
    if not text:
        return "is empty. Fill it in, or remove the row."
    said = f"is '{shorten(text)}'"
    if either := _EITHER.fullmatch(text):
        whole, part = text.replace(either[1], ""), text.replace(either[1], decimal or either[1])
        return f"{said}, whose mark could be for thousands or decimals. Write {whole} or {part}0."
    if is_number(text) and decimal and _OTHER_MARK[decimal] in text:
        return f"{said}, but other numbers have '{decimal}' as their decimal mark. Use one mark throughout."
    return f"{said}, not a plain number. Write it as 1234{decimal or '.'}5 is written, or remove the row."
