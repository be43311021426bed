"""What stands between square brackets: the indices that a name binds, and the cells that it means."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from ....errors import Key, ModelError, choose, shorten, suggest
from ...expressions.parser import NAME
from ...strata import cell, parts_of

MAX_ENTRIES = 300_000
"""Those of one array that are not zero. Written out, they fit in the 16 MB that a model file may have."""

Position = tuple[int, ...]
"""A cell's place along each dimension of its array, from 0."""
Scope = Mapping[str, str]
"""The dimension of each index."""
Binding = Mapping[str, int]
"""The place at which each index stands."""

_BINDER = re.compile(rf"({NAME.pattern})\s+in\s+({NAME.pattern})")
_SHIFTED = re.compile(rf"({NAME.pattern})\s*([+-])\s*([0-9]{{1,9}})")


class Subscript(NamedTuple):
    """The place `offset` after that of an index. With no index, it is a fixed place."""

    variable: str
    offset: int


class Pattern(NamedTuple):
    """Some cells of an array: `reference` at every place of the `indices`."""

    reference: str
    indices: Scope


class Shapes:
    """A model's dimensions, and the arrays over them."""

    def __init__(self, dimensions: Mapping[str, tuple[str, ...]], arrays: Mapping[str, tuple[str, ...]]):
        self.dimensions, self.arrays = dimensions, arrays
        self.places = {name: {x: i for i, x in enumerate(labels)} for name, labels in dimensions.items()}
        self._subscripts: dict[str, tuple[str, tuple[Subscript, ...]]] = {}

    def shape(self, array: str) -> tuple[int, ...]:
        """Return the length of each dimension of an array."""
        return tuple(len(self.dimensions[dimension]) for dimension in self.arrays[array])

    def size(self, dimensions: Iterable[str]) -> int:
        """Return the number of cells over these dimensions."""
        return math.prod(len(self.dimensions[dimension]) for dimension in dimensions)

    def positions(self, array: str) -> Iterator[Position]:
        """Yield every position, with the last dimension varying fastest."""
        return itertools.product(*map(range, self.shape(array)))

    def labels(self, array: str, position: Position) -> list[str]:
        """Return the labels of a position."""
        return [self.dimensions[name][i] for name, i in zip(self.arrays[array], position, strict=True)]

    def name(self, array: str, position: Position) -> str:
        """Return the name of a cell."""
        return cell(array, self.labels(array, position))

    def position(self, name: str) -> Position:
        """Undo `name`."""
        array, labels = parts_of(name)
        return tuple(self.places[d][label] for d, label in zip(self.arrays[array], labels, strict=True))

    def declaration(self, array: str) -> str:
        """Return an array's name with its dimensions, such as ``C[age,age]``."""
        return cell(array, self.arrays[array])

    def binders(self, text: str, outer: Scope, key: Key) -> dict[str, str]:
        """Read ``a in age, v in village``."""
        found: dict[str, str] = {}
        for item in text.split(","):
            if not (match := _BINDER.fullmatch(item.strip())):
                raise ModelError(f"Cannot read '{shorten(item)}'. Write an index as in 'a in age'.", key)
            if match[1] in found or match[1] in outer:
                raise ModelError(f"The index '{match[1]}' is already in use here. Choose another.", key)
            found[match[1]] = choose("dimension", match[2], self.dimensions, key)
        return found

    def pattern(self, text: str, key: Key = (), outer: Scope | None = None) -> Pattern:
        """Read a name that stands for cells: ``I``, ``I[age]``, ``I[a in age]`` or ``I[child]``."""
        array, items = parts_of(text)
        outer, whole, items = outer or {}, not items, items or self.arrays.get(array, ())
        if not items:
            return Pattern(text, {})
        self._check_rank(array, items, key)
        indices: dict[str, str] = {}
        subscripts = []
        for axis, item in enumerate(items):
            if item in self.dimensions and (whole or item not in outer):
                # A dimension's name serves as its index, unless it comes twice or is taken.
                subscripts.append(item if items.count(item) == 1 and item not in outer else f"#{axis}")
                indices[subscripts[-1]] = item
            elif _BINDER.fullmatch(item) and item not in self.places[self.arrays[array][axis]]:
                indices |= (bound := self.binders(item, {**outer, **indices}, key))
                subscripts += bound
            else:
                subscripts.append(item.rpartition("=")[2].strip())
        reference = cell(array, subscripts)
        self.check(reference, {**outer, **indices}, key)
        return Pattern(reference, indices)

    def check(self, reference: str, scope: Scope, key: Key) -> None:
        """Raise unless each subscript is a label of its dimension, or an index over it."""
        array, items = parts_of(reference)
        self._check_rank(array, items, key)
        subscripts = self.subscripts(reference)[1]
        for item, (index, _), dimension in zip(items, subscripts, self.arrays[array], strict=True):
            if not index and item in scope:
                raise ModelError(
                    f"'{item}' is both an index and a label of {dimension}. Rename the index.", key
                )
            if index and index not in scope:
                raise ModelError(
                    f"In {shorten(reference)}, '{shorten(item)}' is neither a label of {dimension} nor an "
                    f"index. {suggest(item, [*scope, *self.dimensions[dimension]])}",
                    key,
                )
            if index and scope[index] != dimension:
                raise ModelError(
                    f"In {shorten(reference)}, '{index}' runs over {scope[index]}, but that place of "
                    f"{self.declaration(array)} takes {dimension}.",
                    key,
                )

    def entry_name(self, name: str) -> str:
        """Return the name of an entry that gives one cell, and declares its array: ``I[age=child]``."""
        array, labels = parts_of(name)
        if not labels:
            return name
        return cell(array, (f"{d}={label}" for d, label in zip(self.arrays[array], labels, strict=True)))

    def _check_rank(self, array: str, items: tuple[str, ...], key: Key) -> None:
        if array not in self.arrays:
            raise ModelError(
                f"'{shorten(array)}' was not declared with dimensions, so it takes no index. Those that "
                f"were: {shorten(', '.join(self.arrays)) or 'none'}.",
                key,
            )
        if len(items) != len(self.arrays[array]):
            raise ModelError(
                f"{shorten(cell(array, items))} has {len(items)} subscript(s), but the array is "
                f"{self.declaration(array)}.",
                key,
            )

    def subscripts(self, reference: str) -> tuple[str, tuple[Subscript, ...]]:
        """Return the array and the subscripts of a reference such as ``S[a + 1,north]``."""
        if reference not in self._subscripts:
            array, items = parts_of(reference)
            axes = zip(items, self.arrays[array], strict=True)
            self._subscripts[reference] = array, tuple(self._subscript(*axis) for axis in axes)
        return self._subscripts[reference]

    def _subscript(self, item: str, dimension: str) -> Subscript:
        if item in self.places[dimension]:
            return Subscript("", self.places[dimension][item])
        if shifted := _SHIFTED.fullmatch(item):
            return Subscript(shifted[1], int(shifted[2] + shifted[3]))
        return Subscript(item or "?", 0)

    def locate(self, reference: str, binding: Binding) -> tuple[str, Position | None]:
        """Return a reference's array and position, which is None past the end of a dimension."""
        array, subscripts = self.subscripts(reference)
        position = tuple([binding[index] + offset if index else offset for index, offset in subscripts])
        for place, dimension in zip(position, self.arrays[array], strict=True):
            if not 0 <= place < len(self.dimensions[dimension]):
                return array, None
        return array, position

    def resolve(self, reference: str, binding: Binding) -> str | None:
        """Return the name of the cell that a reference means, if there is one. A plain name is its own."""
        if "[" not in reference:
            return reference
        array, position = self.locate(reference, binding)
        return None if position is None else self.name(array, position)

    def every(self, indices: Scope, outer: Binding | None = None) -> Iterator[Binding]:
        """Yield every binding of some indices."""
        for places in itertools.product(*(range(len(self.dimensions[d])) for d in indices.values())):
            yield {**(outer or {}), **dict(zip(indices, places, strict=True))}

    def cells(self, pattern: Pattern, outer: Binding | None = None) -> list[str]:
        """Return the names of a pattern's cells."""
        if (count := self.size(pattern.indices.values())) > MAX_ENTRIES:
            array = self.declaration(parts_of(pattern.reference)[0])
            raise ModelError(f"{array} is listed over {count:,} cells, and a list may have {MAX_ENTRIES:,}.")
        names = (self.resolve(pattern.reference, binding) for binding in self.every(pattern.indices, outer))
        return [name for name in names if name]


def declared_arrays(keys: Iterable[Key], dimensions: Mapping[str, object]) -> dict[str, tuple[str, ...]]:
    """Return the dimensions of each name that some entry gives them, as ``I[age]`` or ``I[age=child]`` do."""
    arrays: dict[str, tuple[str, ...]] = {}
    undeclared = []
    for key in keys:
        array, items = parts_of(str(key[1]))
        named = tuple(m[2] if (m := _BINDER.fullmatch(x)) else x.partition("=")[0].strip() for x in items)
        if unknown := [name for name in named if name not in dimensions]:
            undeclared.append((array, unknown[0], key))
        elif items and arrays.setdefault(array, named) != named:
            raise ModelError(
                f"'{array}' is declared both as {cell(array, arrays[array])} and as {cell(array, named)}. "
                "Give it one set of dimensions, or rename one.",
                key,
            )
    for array, name, key in undeclared:
        if array not in arrays:
            raise ModelError(
                f"'{shorten(name)}' is not under [dimensions]. {suggest(name, dimensions)} If it is a label, "
                f"declare the whole of '{shorten(array)}' too.",
                key,
            )
    return arrays
