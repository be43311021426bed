"""The values of an array, from a number, lists, labelled tables, NumPy, SciPy, pandas or xarray."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ....errors import Key, ModelError, shorten, suggest
from ...core import read_number
from ...expressions.parser import spell_label
from .indices import MAX_ENTRIES, Position, Shapes

Cells = dict[Position, Any]
"""The entries of an array. One that is absent is zero."""


def is_matrix(shapes: Shapes, array: str) -> bool:
    """Whether a parameter's zeros are left out of the model. Those of a vector stay."""
    return len(shapes.arrays[array]) > 1


def is_square(shapes: Shapes, array: str) -> bool:
    """Whether an array runs twice over a dimension, as contacts and travel do."""
    return len(set(shapes.arrays[array])) < len(shapes.arrays[array])


def label_of(item: Any) -> str:
    """Return a label as text. A table may hold a whole number as 3.0."""
    if isinstance(item, float | np.floating) and float(item).is_integer():
        item = int(item)
    return spell_label(str(item))


def parameter_cells(shapes: Shapes, array: str, given: Any, key: Key, defined: Container[str]) -> Cells:
    """Return the numbers of a parameter: every cell of a vector, or those of a matrix that are not zero."""
    if np.isscalar(given):
        given = read_number(array, given, key, defined)
    cells = {}
    for position, item in read_cells(shapes, array, given, key).items():
        if value := read_number(shapes.name(array, position), item, key, defined):
            cells[position] = value
    return cells if is_matrix(shapes, array) else dict.fromkeys(shapes.positions(array), 0.0) | cells


def check_sign(shapes: Shapes, name: str, value: float, signed: Container[str], key: Key = ()) -> None:
    """Raise if a cell of a matrix of contacts or of travel is negative."""
    array = name.partition("[")[0]
    if value < 0 and array != name and is_square(shapes, array) and array not in signed:
        raise ModelError(
            f"{name} is {value:g}, but contacts and travel cannot be negative. If this matrix may be, "
            f'declare it as "{shapes.declaration(array)}" = {{ value = ..., signed = true }}.',
            key,
        )


def read_cells(shapes: Shapes, array: str, given: Any, key: Key = ()) -> Cells:
    """Return the entries of an array as they were given: numbers, or text that is still to be read."""
    try:
        return _Array(shapes, array).read(given)
    except ModelError as error:
        raise ModelError(str(error), key) from None


def plain_value(shapes: Shapes, array: str, cells: Cells) -> Any:
    """Return what a model file holds for these entries: one value, nested lists, or a row for each cell."""
    size, distinct = shapes.size(shapes.arrays[array]), set(cells.values())
    if not cells or (len(cells) == size and len(distinct) == 1):
        return next(iter(distinct), 0.0)
    # A row takes about as much room as ten zeros.
    if is_matrix(shapes, array) and 10 * len(cells) < size:
        return {"cells": [[*shapes.labels(array, position), cells[position]] for position in sorted(cells)]}
    grid = np.full(shapes.shape(array), 0.0, dtype=object)
    for position, value in cells.items():
        grid[position] = value
    return grid.tolist()


class _Array:
    def __init__(self, shapes: Shapes, name: str) -> None:
        self.shapes, self.name, self.title = shapes, name, shapes.declaration(name)
        self.dimensions, self.shape = shapes.arrays[name], shapes.shape(name)

    def read(self, given: Any) -> Cells:
        if hasattr(given, "tocoo"):
            return self.sparse(given)
        if hasattr(given, "dims") and hasattr(given, "coords"):
            return self.xarray(given)
        if hasattr(given, "iloc"):
            return self.frame(given) if hasattr(given, "columns") else self.series(given)
        if isinstance(given, Mapping):
            return self.mapping(given)
        if isinstance(given, list | tuple | range) or np.ndim(given):
            return self.grid(given)
        if given == 0 and not isinstance(given, bool):
            return {}
        self.check_count(self.shapes.size(self.dimensions))
        return dict.fromkeys(self.shapes.positions(self.name), given)

    def check_count(self, count: int) -> None:
        if count > MAX_ENTRIES:
            raise ModelError(
                f"{self.title} has {count:,} entries that are not zero, and an array may have "
                f"{MAX_ENTRIES:,}. Set the smallest to 0, or use fewer strata."
            )

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self.shape:
            wanted, found = (" by ".join(map(str, lengths)) for lengths in (self.shape, shape))
            raise ModelError(f"{self.title} needs {wanted} values, but has {found}.")

    def grid(self, given: Any, order: Sequence[Sequence[int]] | None = None) -> Cells:
        """Read values that lie in a grid. `order` has the place of each row, each column and so on."""
        grid = np.asarray(given) if hasattr(given, "shape") else np.array(given, dtype=object)
        if grid.dtype == object and grid.ndim == 1 < len(self.shape):
            for label, row in zip(self.shapes.dimensions[self.dimensions[0]], grid, strict=False):
                if isinstance(row, list | tuple) and len(row) != self.shape[1]:
                    raise ModelError(
                        f"Each row of {self.title} needs {self.shape[1]} values; '{label}' has {len(row)}."
                    )
        self.check_shape(grid.shape)
        if grid.dtype == bool:
            grid = grid.astype(np.int8)
        found = np.nonzero(grid if grid.dtype.kind in "iuf" else grid.astype(object) != 0)
        self.check_count(len(found[0]))
        places = [np.asarray(axis)[i] for axis, i in zip(order, found, strict=True)] if order else found
        return dict(
            zip(zip(*(axis.tolist() for axis in places), strict=True), grid[found].tolist(), strict=True)
        )

    def sparse(self, given: Any) -> Cells:
        self.check_shape(given.shape)
        matrix = given.tocoo(copy=True).astype(float)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        self.check_count(matrix.nnz)
        positions = zip(*(axis.tolist() for axis in matrix.coords), strict=True)
        return dict(zip(positions, matrix.data.tolist(), strict=True))

    def place(self, axis: int, item: Any) -> int:
        dimension, label = self.dimensions[axis], label_of(item)
        if label not in (places := self.shapes.places[dimension]):
            raise ModelError(
                f"In {self.title}, '{shorten(label)}' is not a label of {dimension}. {suggest(label, places)}"
            )
        return places[label]

    def order(self, axis: int, labels: Iterable[Any]) -> list[int]:
        """Return the place of each label along an axis, which must have them all once."""
        places, known = [self.place(axis, x) for x in labels], self.shapes.dimensions[self.dimensions[axis]]
        for label, count in zip(known, np.bincount(np.array(places, int), minlength=len(known)), strict=True):
            if count != 1:
                fault = "comes twice" if count else "is missing"
                raise ModelError(f"In {self.title}, the label '{label}' of {self.dimensions[axis]} {fault}.")
        return places

    def pandas_order(self, axis: int, index: Any) -> Sequence[int]:
        """Return the same as `order`, but take pandas' default index, which is no labels, by position."""
        labels = self.shapes.places[self.dimensions[axis]]
        numbered = list(index) == list(range(len(index)))
        if numbered and not all(str(i) in labels for i in index):
            return range(len(index))
        return self.order(axis, index)

    def rows(self, rows: Any) -> Cells:
        """Read a row for each cell: its labels, then its value. A matrix may leave out its zeros."""
        cells: Cells = {}
        for row in rows if isinstance(rows, list | tuple) else [rows]:
            if not isinstance(row, list | tuple) or len(row) != len(self.shape) + 1:
                raise ModelError(
                    f"Each cell of {self.title} needs {len(self.shape)} label(s) and then a value, not "
                    f"{shorten(repr(row), 60)}."
                )
            position = tuple(self.place(axis, label) for axis, label in enumerate(row[:-1]))
            if position in cells:
                raise ModelError(f"{self.shapes.name(self.name, position)} is given twice. Keep one.")
            cells[position] = row[-1]
        if len(self.shape) == 1:
            self.order(0, [row[0] for row in rows])
        cells = {position: value for position, value in cells.items() if value != 0}
        self.check_count(len(cells))
        return cells

    def mapping(self, given: Mapping[Any, Any]) -> Cells:
        if set(given) == {"cells"} and "cells" not in self.shapes.places[self.dimensions[0]]:
            return self.rows(given["cells"])
        if set(given) == {"file"}:
            raise ModelError(f"Here {self.title} takes values, not a file. Read it with NumPy or pandas.")
        return self.rows(list(_flattened(given)))

    def series(self, given: Any) -> Cells:
        if given.index.nlevels > 1:
            if len(set(self.dimensions)) == len(self.shape) and set(given.index.names) == set(
                self.dimensions
            ):
                given = given.reorder_levels(list(self.dimensions))
            return self.rows([[*labels, value] for labels, value in given.items()])
        if len(self.shape) > 1:
            self.check_shape(given.shape)
        return self.grid(given.to_numpy(), [self.pandas_order(0, given.index)])

    def frame(self, given: Any) -> Cells:
        rank = len(self.shape)
        if given.shape[1] == 1 and given.shape != self.shape:
            return self.series(given.iloc[:, 0])
        if rank == 2 and (given.columns.name, given.index.name) == self.dimensions != self.dimensions[::-1]:
            given = given.T
        labelled = rank == 2 and any(label_of(x) in self.shapes.places[self.dimensions[1]] for x in given)
        named = all(isinstance(column, str) for column in given)
        if given.shape[1] == rank + 1 and named and not labelled:
            columns = [given.iloc[:, i].tolist() for i in column_order(list(given), self.dimensions)]
            return self.rows(list(zip(*columns, strict=True)))
        if rank != 2:
            self.check_shape(given.shape)
        order = [self.pandas_order(0, given.index), self.pandas_order(1, given.columns)]
        labelled_axes = [axis for axis in order if not isinstance(axis, range)]
        if len(labelled_axes) == 1 and self.dimensions[0] == self.dimensions[1]:
            order = 2 * labelled_axes  # The axis without labels follows the other.
        return self.grid(given.to_numpy(), order)

    def xarray(self, given: Any) -> Cells:
        if len(set(self.dimensions)) == given.ndim and set(given.dims) == set(self.dimensions):
            given = given.transpose(*self.dimensions)
        elif given.ndim == 2 and given.dims[0] == f"{given.dims[1]}_2":  # Results name a second axis so.
            given = given.T
        if given.ndim != len(self.shape):
            self.check_shape(given.shape)
        order = [
            self.order(axis, given[name].values.tolist()) if name in given.coords else range(length)
            for axis, (name, length) in enumerate(zip(given.dims, given.shape, strict=True))
        ]
        return self.grid(given.values, order)


def column_order(header: Sequence[str], dimensions: Sequence[str]) -> list[int]:
    """Return the columns of the labels, then that of the value. The header may name another order."""
    names = [name.casefold() for name in header]
    if len(set(dimensions)) < len(dimensions) or any(d.casefold() not in names for d in dimensions):
        return list(range(len(header)))
    labels = [names.index(dimension.casefold()) for dimension in dimensions]
    return [*labels, *(i for i in range(len(header)) if i not in labels)]


def _flattened(table: Mapping[Any, Any]) -> Iterable[list[Any]]:
    for label, value in table.items():
        labels = label if isinstance(label, tuple) else (label,)
        for rest in _flattened(value) if isinstance(value, Mapping) else [[value]]:
            yield [*labels, *rest]
