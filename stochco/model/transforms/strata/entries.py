"""The cells that the entries of a table stand for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TypeVar

from ....errors import Key, ModelError
from ... import validate
from ...expressions.tree import Expr
from ...strata import array_of
from .formulas import Formulas, check_terms
from .indices import MAX_ENTRIES, Binding, Pattern

T = TypeVar("T")


def check_count(count: float, most: int, what: str, key: Key) -> None:
    """Raise if an entry would give too many cells."""
    if count > most:
        raise ModelError(
            f"With '{key[-1]}' there would be about {count:,.0f} {what}, and there may be {most:,}. Use "
            "fewer strata, or multiply by a matrix that is mostly zeros.",
            key,
        )


class Entries:
    """Lists cells, refusing too many before it starts, and notes in `origins` the entry that gave each."""

    def __init__(self, formulas: Formulas, origins: dict[Key, Key]) -> None:
        self.formulas, self.shapes, self.origins = formulas, formulas.shapes, origins
        self._forecast = 0.0

    def patterns(self, table: str, entries: Mapping[str, T]) -> list[tuple[Key, Pattern, T]]:
        """Return each array's entries together, with those that give fewer cells last, so that they win."""
        ranks: dict[str, tuple[int, bool]] = {}
        found = []
        for name, entry in entries.items():
            key = (table, name)
            rank, indexed = ranks.setdefault(array_of(name), (len(ranks), "[" in name))
            if indexed != ("[" in name):
                raise ModelError(f"'{array_of(name)}' is defined both with and without dimensions.", key)
            pattern = self.shapes.pattern(name, key) if indexed else Pattern(name, {})
            found.append((rank, key, pattern, entry))
        found.sort(key=lambda item: (item[0], -len(item[2].indices)))
        seen: dict[tuple[str, tuple[int | None, ...]], Key] = {}
        for _, key, pattern, _ in found:
            if "[" in pattern.reference:
                array, subscripts = self.shapes.subscripts(pattern.reference)
                fixed = tuple(None if index else place for index, place in subscripts)
                if (first := seen.setdefault((array, fixed), key)) != key:
                    raise ModelError(f"'{key[1]}' and '{first[1]}' define the same cells. Rename one.", key)
        return [item[1:] for item in found]

    def cells(self, key: Key, pattern: Pattern, tree: Expr, sparse: bool) -> Iterator[tuple[str, Binding]]:
        """Yield an entry's cells, after making sure that they and their sums are not too many."""
        self.formulas.check(tree, pattern.indices, key)
        share = self.formulas.density(tree, pattern.indices) if sparse else 1
        limit = (validate.MAX_REACTIONS, "reactions") if key[0] == "reactions" else (MAX_ENTRIES, "cells")
        count = self.shapes.size(pattern.indices.values()) * share
        check_count(count, *limit, key)
        self._forecast += count * self.formulas.expected_terms(tree, pattern.indices)
        check_terms(self._forecast, key)
        indices = pattern.indices
        for binding in self.formulas.bindings(indices, tree, {}) if sparse else self.shapes.every(indices):
            if name := self.shapes.resolve(pattern.reference, binding):
                self.origins[key[0], name] = key
                yield name, binding

    def table(self, table: str, entries: Mapping[str, Expr]) -> dict[str, Expr]:
        """Return a formula for each cell of some entries."""
        return {
            name: self.formulas.value(tree, binding)
            for key, pattern, tree in self.patterns(table, entries)
            for name, binding in self.cells(key, pattern, tree, sparse=False)
        }
