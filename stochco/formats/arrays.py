"""Vectors and matrices from CSV files: bare numbers, labelled rows and columns, or a row for each cell."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import ModelError, shorten, suggest, warn
from ..model.transforms.strata.indices import Position, Shapes
from ..model.transforms.strata.values import column_order, label_of
from .columns import read_columns, without_footer
from .sheet import HEAD, Cell, Row, Sheet, folded, is_number, read_sheet


def read_labels(path: Path, column: str) -> list[str]:
    """Return the distinct labels in a column, in the order in which they first come."""
    table = read_columns(path, {column})
    for cell in table.named(column):
        if not cell.text:
            raise table.sheet.fault(cell.line, f"{cell.label} is empty. Fill it in, or remove the row.")
    return list(dict.fromkeys(cell.text for cell in table.named(column)))


def read_array(path: Path, shapes: Shapes, array: str, column: str | None = None) -> dict[str, Any]:
    """Return an array's values as ``{"cells": rows}``. `column` names the values, among several columns."""
    reader = _Reader(shapes, array)
    cells = reader.from_column(path, column) if column else reader.from_sheet(path)
    return {"cells": [[*shapes.labels(array, position), value] for position, value in cells.items()]}


class _Reader:
    sheet: Sheet

    def __init__(self, shapes: Shapes, array: str) -> None:
        self.shapes, self.array, self.title = shapes, array, shapes.declaration(array)
        self.dimensions, self.shape = shapes.arrays[array], shapes.shape(array)
        self.rank = len(self.shape)
        self.places = [self._spellings(dimension) for dimension in self.dimensions]

    def _spellings(self, dimension: str) -> dict[str, int]:
        """Return each label's place. Another letter case matches, unless two labels differ only in that."""
        exact = self.shapes.places[dimension]
        loose = {folded(label): place for label, place in exact.items()}
        return {**loose, **exact} if len(loose) == len(exact) else exact

    def find(self, axis: int, text: str) -> int | None:
        places = self.places[axis]
        return places[text] if text in places else places.get(folded(label_of(text)))

    def place(self, axis: int, text: str, line: int) -> int:
        if (place := self.find(axis, text)) is None:
            dimension = self.dimensions[axis]
            hint = suggest(text, self.shapes.dimensions[dimension])
            raise self.sheet.fault(line, f"'{shorten(text)}' is not a label of {dimension}. {hint}")
        return place

    def from_column(self, path: Path, column: str) -> dict[Position, float]:
        table = read_columns(path, {column, *self.dimensions})
        self.sheet, values = table.sheet, table.named(column)
        labels = [table.places[name] for name in dict.fromkeys(self.dimensions) if name in table.places]
        if len(labels) < self.rank:
            labels = [i for i in range(len(table.header.cells)) if i != table.places[column]][: self.rank]
        if not labels:
            return self.bare([Row(cell.line, [cell.text]) for cell in values])
        return self.long(table.body, [*labels, table.places[column]])

    def from_sheet(self, path: Path) -> dict[Position, float]:
        self.sheet = read_sheet(path, self._merit)
        rows = [Row(line, _without_trailing_blanks(cells)) for line, cells in self.sheet.rows]
        width = max(len(row.cells) for row in rows[:HEAD])
        while width > 1 and len(rows[0].cells) == 1 and not is_number(rows[0].cells[0]):
            rows.pop(0)  # a title
        rows = without_footer(self.sheet, rows, range(width))
        if not rows:
            raise ModelError(f"{self.sheet.name} has no numbers for {self.title}.")
        if self.rank == 2:
            rows = self._with_labels_first(rows)
        first, width = rows[0].cells, len(rows[-1].cells)
        # An empty cell is the corner of a header if labels follow it, and otherwise a missing value.
        numeric = all(is_number(text) for text in first if text or self._has_label(first))
        if numeric and self._fits(len(rows), width):
            if self.shape == (3, 3) and self._could_be_cells(rows):
                warn(
                    f"{self.sheet.name} is read as a 3 by 3 matrix. If each row is two labels and a value, "
                    "add a header, such as from,to,value."
                )
            return self.bare(rows)
        if self.rank == 1 and len(rows) == 2 and self._lists_labels(0, first):
            return self.long(
                [Row(rows[1].line, list(pair)) for pair in zip(first, rows[1].cells, strict=False)]
            )
        if self.rank == 2:
            for across in (1, 0):
                if self._lists_labels(across, first[-self.shape[across] :]) and self._is_grid(rows, across):
                    return self.labelled(rows, across)
        headed = not is_number(first[-1])
        if numeric and not any(map(is_number, self.places[0])):
            return self.bare(rows)
        above_columns = self.rank == 2 and (not first[0] or (headed and self.find(1, first[-1]) is not None))
        if width == self.rank + 1 and not above_columns:
            order = column_order(first, self.dimensions) if headed and len(first) == width else None
            return self.long(rows[headed:], order)
        if self.rank == 2 and not numeric:
            if headed or not first[0]:
                return self.labelled(rows, 1)
            # Columns without labels follow the rows, if they are over the same dimension.
            header = list(self.shapes.dimensions[self.dimensions[1]])
            if self.dimensions[0] == self.dimensions[1]:
                header = [row.cells[0] for row in rows]
            return self.labelled([Row(rows[0].line, header), *rows], 1)
        if self.rank == 1 and headed and width > 2 and len(rows) > 2:
            raise ModelError(
                f"{self.sheet.name} has several columns. Say which holds {self.title}, as in "
                f'column = "{shorten(first[-1])}".'
            )
        return self.bare(rows[headed:] if width == 1 else rows)

    def _merit(self, rows: list[Row]) -> int:
        """Prefer the separator that leaves numbers and labels whole, as where commas mark decimals."""
        split = [row.cells[-2:] for row in rows if len(row.cells) > 1]
        whole = [all(is_number(x) or not x or self._has_label([x]) for x in cells) for cells in split]
        return HEAD * sum(whole) + len(split)

    def _fits(self, height: int, width: int) -> bool:
        return (height, width) == self.shape or (
            self.rank == 1 and sorted([height, width]) == [1, *self.shape]
        )

    def _has_label(self, texts: Sequence[str]) -> bool:
        return any(self.find(axis, text) is not None for axis in range(self.rank) for text in texts)

    def _with_labels_first(self, rows: list[Row]) -> list[Row]:
        """Move the rows' labels to the front, if they stand in the last column under a header."""
        if not is_number(rows[-1].cells[-1]) and self._lists_labels(0, [row.cells[-1] for row in rows[1:]]):
            width = len(rows[-1].cells)
            return [Row(line, [*(cells[width - 1 :] or [""]), *cells[: width - 1]]) for line, cells in rows]
        return rows

    def _could_be_cells(self, rows: list[Row]) -> bool:
        pairs = {tuple(map(self.find, (0, 1), row.cells)) for row in rows}
        return len(pairs) == len(rows) and not any(None in pair for pair in pairs)

    def _lists_labels(self, axis: int, texts: Sequence[str]) -> bool:
        return {self.find(axis, text) for text in texts} == set(range(self.shape[axis]))

    def _is_grid(self, rows: list[Row], across: int) -> bool:
        """Whether a first row that ends in all the labels is a header, and not one cell's row."""
        corner = rows[0].cells[: -self.shape[across]]
        return len(corner) < 2 and (len(rows) == self.shape[1 - across] + 1 or len(rows[0].cells) != 3)

    def bare(self, rows: list[Row]) -> dict[Position, float]:
        width = len(rows[0].cells) if rows else 0
        for line, cells in rows:
            if len(cells) != width:
                raise self.sheet.fault(line, f"there are {len(cells)} values, but the first row has {width}.")
        if not self._fits(len(rows), width):
            raise ModelError(
                f"{self.title} needs {' by '.join(map(str, self.shape))} values, but {self.sheet.name} has "
                f"{len(rows)} by {width}."
            )
        return self._numbers(
            {
                (i, j) if self.rank == 2 else (i + j,): (line, text)
                for i, (line, cells) in enumerate(rows)
                for j, text in enumerate(cells)
                if not _is_zero(text) or self.rank == 1
            }
        )

    def labelled(self, rows: list[Row], across: int) -> dict[Position, float]:
        """Read a grid under a header of the labels of axis `across`. Its rows may start with theirs."""
        header, *body = rows
        down, width = 1 - across, max((len(row.cells) for row in body), default=0)
        named = any(not is_number(row.cells[0]) for row in body) or width > self.shape[across]
        names = header.cells[1:] if named and len(header.cells) >= width else header.cells
        columns = self._complete(across, [(header.line, text) for text in names])
        if named:
            places = self._complete(down, [(line, cells[0]) for line, cells in body])
        elif len(body) != self.shape[down]:
            raise ModelError(
                f"{self.title} needs {self.shape[down]} rows, but {self.sheet.name} has {len(body)}."
            )
        else:
            places = columns if self.dimensions[0] == self.dimensions[1] else list(range(len(body)))
        texts: dict[Position, tuple[int, str]] = {}
        for i, (line, cells) in zip(places, body, strict=True):
            if len(cells) - named != len(columns):
                raise self.sheet.fault(line, f"there are {len(cells) - named} values, not {len(columns)}.")
            for j, text in zip(columns, cells[named:], strict=True):
                if not _is_zero(text):
                    texts[(i, j) if across else (j, i)] = line, text
        return self._numbers(texts)

    def _complete(self, axis: int, labels: list[tuple[int, str]]) -> list[int]:
        """Return the places of labels that must be all those of a dimension, each once."""
        places: dict[int, None] = {}
        for line, text in labels:
            if (place := self.place(axis, text, line)) in places:
                raise self.sheet.fault(line, f"'{shorten(text)}' comes twice. Keep one.")
            places[place] = None
        for place, label in enumerate(self.shapes.dimensions[self.dimensions[axis]]):
            if place not in places:
                raise ModelError(f"{self.sheet.name} lacks '{label}', which {self.title} needs.")
        return list(places)

    def long(self, rows: list[Row], order: list[int] | None = None) -> dict[Position, float]:
        """Read a row for each cell. `order` has the columns of its labels, and then that of its value."""
        texts: dict[Position, tuple[int, str]] = {}
        columns = order or range(self.rank + 1)
        for line, cells in rows:
            if not order and len(cells) > self.rank + 1:
                raise self.sheet.fault(line, f"a row needs {self.rank} label(s) and a value, and no more.")
            *labels, text = (cells[i] if i < len(cells) else "" for i in columns)
            position = tuple(self.place(axis, label, line) for axis, label in enumerate(labels))
            if position in texts:
                raise self.sheet.fault(
                    line, f"{self.shapes.name(self.array, position)} comes twice. Keep one."
                )
            texts[position] = line, text
        return self._numbers(texts)

    def _numbers(self, texts: dict[Position, tuple[int, str]]) -> dict[Position, float]:
        cells = [Cell(line, self.shapes.name(self.array, at), text) for at, (line, text) in texts.items()]
        return dict(zip(texts, self.sheet.numbers(cells), strict=True))


@functools.lru_cache(maxsize=16)
def _is_zero(text: str) -> bool:
    """Whether a cell can be passed over unread, as nearly all those of a large matrix can."""
    return bool(re.fullmatch(r"0(?:[.,]0+)?(?:[eE][+-]?0+)?", text))


def _without_trailing_blanks(cells: list[str]) -> list[str]:
    while not cells[-1]:
        cells.pop()
    return cells
