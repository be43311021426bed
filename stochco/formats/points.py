"""A table of points, as spreadsheets save it."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Collection
from itertools import zip_longest
from pathlib import Path

import pandas as pd

from ..errors import ModelError, shorten, suggest
from .text import read_text

_MAX_BYTES = 200_000_000
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_BLANKS = " \t\u00a0\u202f\u200b\ufeff\x1a"


def read_points(path: Path, known: Collection[str]) -> pd.DataFrame:
    """Read columns of numbers. The header is the first row that holds one of the `known` names."""
    text = read_text(path, _MAX_BYTES)
    options = [(*_header(rows := _rows(text, mark, path), known), mark, rows) for mark in ";\t,|"]
    _, start, mark, rows = max(options, key=lambda option: option[0])
    if start is None:
        first = next((cell for _, row in options[2][3] for cell in row if cell), "")
        raise ModelError(
            f"{path.name} has no header row of parameter or compartment names. It starts with "
            f"'{shorten(first)}'. {suggest(first, known)}"
        )
    (line, names), body = rows[start], rows[start + 1 :]
    for name in filter(None, names):
        column = f"{path.name}, line {line}: column '{shorten(name)}'"
        if name not in known:
            raise ModelError(f"{column} cannot vary; rename or remove it. {suggest(name, known)}")
        if names.count(name) > 1:
            raise ModelError(f"{column} appears twice.")
    cells = []
    for line, row in body:
        named = list(zip_longest(names, row, fillvalue=""))
        if any(cell and not name for name, cell in named):
            hint = " A decimal comma needs semicolons between the columns." if mark == "," else ""
            raise ModelError(f"{path.name}, line {line} has a value under no column name.{hint}")
        cells += [(line, name, x.replace("−", "-")) for name, x in named if name]
    if not cells:
        raise ModelError(f"{path.name} has no rows under its header.")
    decimal = _decimal_mark([cell for _, _, cell in cells], mark == ";" and sum(map(bool, names)) > 1)
    values = []
    for line, name, cell in cells:
        if not _NUMBER.fullmatch(cell) or any(sign in cell and sign != decimal for sign in ".,"):
            problem = f"is '{shorten(cell)}', not a plain number" if cell else "is empty"
            raise ModelError(
                f"{path.name}, line {line}: {name} {problem}. Write numbers as 1234{decimal or '.'}5, "
                "with no thousands separator."
            )
        values.append(float(cell.replace(",", ".")))
    columns = [name for name in names if name]
    return pd.DataFrame({name: values[i :: len(columns)] for i, name in enumerate(columns)})


def _rows(text: str, mark: str, path: Path) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip(_BLANKS) for cell in row]) for row in reader]
    except csv.Error as error:
        raise ModelError(f"{path.name} is not a CSV table: {error}.") from None
    return [(line, row) for line, row in rows if any(row)]


def _header(rows: list[tuple[int, list[str]]], known: Collection[str]) -> tuple[int, int | None]:
    """Return how many known names the header has, and its position."""
    scores = [sum(cell in known for cell in row) for _, row in rows[:50]]
    return (max(scores), scores.index(max(scores))) if any(scores) else (0, None)


def _decimal_mark(cells: list[str], semicolons: bool) -> str:
    """Return the mark that the cells prove, since 1,500 alone could be either; nothing if they prove none."""
    proven = {sign for cell in cells for sign in ".," if sign in cell and not _GROUPED.fullmatch(cell)}
    if len(proven) == 1:
        return proven.pop()
    return "." if proven or not (semicolons or any("," in cell for cell in cells)) else ""
