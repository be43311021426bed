"""The named columns of a sheet: finding its header under any titles, and its last row above any footer."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ..errors import ModelError, shorten, suggest, warn
from .sheet import HEAD, Cell, Row, Sheet, folded, is_number, read_sheet

_REMARK = re.compile(r"```|~~~|#\s|[^\W\d][^\d:]*:(\s|$)")
"""What plainly starts a footer: a code fence, a comment, or a label such as ``Source:``."""
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
_MISSPELT = 0.75
"""The likeness from which a column's name is a slip: btea is so like beta, but id is not so like I."""


@dataclass(frozen=True)
class Columns:
    """A sheet's header and the rows of data under it."""

    sheet: Sheet
    header: Row
    body: list[Row]
    places: dict[str, int]
    """The position of each known name that the header has."""

    def cells(self, place: int) -> list[Cell]:
        """Return a column, in which a row that stops short has an empty cell."""
        label = shorten(self.header.cells[place])
        return [Cell(line, label, row[place] if place < len(row) else "") for line, row in self.body]

    def named(self, name: str) -> list[Cell]:
        """Return the column that has this name."""
        if name not in self.places:
            hint = suggest(name, [shorten(cell) for cell in self.header.cells if cell])
            raise self.sheet.fault(self.header.line, f"there is no column '{shorten(name)}'. {hint}")
        return self.cells(self.places[name])


def read_columns(path: Path, known: Collection[str], most: int | None = None) -> Columns:
    """Read a table whose header is the first of the rows that hold most of the `known` names, in any case."""
    spellings: dict[str, list[str]] = {}
    for name in known:
        spellings.setdefault(folded(name), []).append(name)

    def score(row: Row) -> int:
        return len(spellings.keys() & map(folded, row.cells))

    def merit(rows: list[Row]) -> int:
        return max(map(score, rows), default=0)

    sheet = read_sheet(path, merit, most)
    # A title may be just the name of a column. The header is then the row that is followed by data.
    best, head = merit(sheet.rows[:HEAD]), sheet.rows[:HEAD]
    if not best:
        raise _no_header(sheet, known)
    candidates = [i for i, row in enumerate(head) if score(row) == best]
    start = next((i for i in candidates if _precedes_data(sheet, i)), candidates[0])
    header = sheet.rows[start]
    if skipped := next(filter(_looks_like_data, sheet.rows[:start]), None):
        warn(
            f"{sheet.name}, line {skipped.line} looks like data, but is left out, since the header is on "
            f"line {header.line}. Keep one table in the file."
        )
    places = _places(sheet, header, spellings)
    body = without_footer(sheet, sheet.rows[start + 1 :], places.values())
    if not body:
        raise ModelError(f"{sheet.name} has no rows under its header.")
    width = max(i for i, cell in enumerate(header.cells) if cell) + 1
    for line, row in body:
        if stray := next(filter(None, row[width:]), ""):
            hint = ""
            if sheet.separator == ",":
                hint = " A decimal comma needs semicolons between the columns, and other commas need quotes."
            raise sheet.fault(line, f"'{shorten(stray)}' is under no column name. Name its column.{hint}")
    return Columns(sheet, header, body, places)


def read_points(path: Path, known: Collection[str]) -> pd.DataFrame:
    """Read the columns that have `known` names as numbers. Only columns of text are left out silently."""
    table = read_columns(path, known)
    sheet, unused = table.sheet, [name for name in known if name not in table.places]
    for place, name in enumerate(table.header.cells):
        texts = [cell.text for cell in table.cells(place)]
        if place in table.places.values() or not any(re.search(r"\d", text) for text in texts):
            continue
        column = f"column '{shorten(name)}'" if name else f"column {place + 1}, which has no name,"
        if difflib.get_close_matches(folded(shorten(name)), map(folded, unused), 1, _MISSPELT):
            message = f"{column} cannot vary; rename or remove it. {suggest(name, unused)}"
            raise sheet.fault(table.header.line, message)
        if any(is_number(text.rstrip("% ").replace("/", "")) for text in texts):
            warn(
                f"{sheet.name}, line {table.header.line}: {column} holds numbers, but is no parameter or "
                f"compartment, so it is left out. If it should vary, rename it. {suggest(name, unused)}"
            )
    values = sheet.numbers([cell for name in table.places for cell in table.named(name)])
    count = len(table.body)
    return pd.DataFrame({name: values[i * count : (i + 1) * count] for i, name in enumerate(table.places)})


def _looks_like_data(row: Row) -> bool:
    return sum(bool(re.match(r"[-+.]?\d", cell)) for cell in row.cells) > 1


def _precedes_data(sheet: Sheet, position: int) -> bool:
    return any(is_number(cell) for row in sheet.rows[position + 1 : position + 2] for cell in row.cells)


def _no_header(sheet: Sheet, known: Collection[str]) -> ModelError:
    above = [
        row for i, row in enumerate(sheet.rows[:HEAD]) if i == 0 or not re.search(r"\d", "".join(row.cells))
    ]
    line, cells = max(above, key=lambda row: len(re.findall(r"[,;\t|]", sheet.separator.join(row.cells))))
    text = sheet.separator.join(cells)
    first = next(filter(None, re.split(r"[,;\t|]", text)), "")
    return ModelError(
        f"{sheet.name} has no header row with the names that are needed, between commas, semicolons or tabs. "
        f"Line {line} is '{shorten(text)}'. {suggest(first, known)}"
    )


def _places(sheet: Sheet, header: Row, spellings: dict[str, list[str]]) -> dict[str, int]:
    """Match the header to the known names. An exact spelling wins over one in another case."""
    places: dict[str, int] = {}
    for place, cell in enumerate(header.cells):
        names = spellings.get(folded(cell), [])
        if cell in names:
            names = [cell]
        if len(names) > 1:
            options = " or ".join(f"'{name}'" for name in names)
            raise sheet.fault(header.line, f"column '{cell}' could be {options}. Spell it as one of them.")
        for name in names:
            if name in places:
                raise sheet.fault(header.line, f"column '{name}' appears twice. Rename or remove one.")
            places[name] = place
    return places


def without_footer(sheet: Sheet, rows: list[Row], places: Collection[int]) -> list[Row]:
    """Drop the last rows that are totals or prose, with a warning for any that might have been data."""
    while rows:
        line, cells = rows[-1]
        filled = [cell for cell in cells if cell]
        numeric = any(is_number(cells[place]) for place in places if place < len(cells))
        if numeric or not _REMARK.match(filled[0]):
            prose = len(filled) == 1 and not numeric and re.search(r"[^\W\d]{3}", filled[0])
            # A label that the first row has too is a stratum, as in a column of ages that says "Total".
            labels = set(enumerate(cells)) - set(enumerate(rows[0].cells))
            if not (prose or any(_TOTAL.fullmatch(cell) for _, cell in labels)):
                break
            text = shorten(sheet.separator.join(filled), 60)
            warn(
                f"{sheet.name}, line {line}: '{text}' is taken as a footer, and left out. Remove it if it is."
            )
        rows.pop()
    return rows
