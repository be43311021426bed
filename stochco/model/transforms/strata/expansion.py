"""A model's short form, and the flat network that it stands for."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

from ....errors import Key, ModelError, choose
from ... import validate
from ...events import Event
from ...expressions.tree import Expr
from ...network import Dispersion, Network, Waiting
from ...reaction import Reaction
from ...strata import array_of, cell, parts_of
from .entries import Entries, check_count
from .events import assigned_cells, expand_event
from .formulas import ZERO, Formulas
from .indices import MAX_ENTRIES, Binding, Pattern, Position, Scope, Shapes
from .values import is_matrix, is_square

T = TypeVar("T")
Values = Mapping[str, Mapping[Position, float]]
"""By parameter, the cells that the network is to have. A plain parameter has one, at ``()``."""


@dataclass(frozen=True)
class ShortForm:
    """A stratified model as it was written, less the values of its parameters."""

    network: Network
    """Its names have indices, as ``infection[a in age]`` has, and its formulas have sums."""
    starts: Mapping[str, Expr]
    """The formula of each entry under ``[compartments]``."""
    signed: frozenset[str] = frozenset()
    """The square matrices that may have negative entries."""


def with_short_form(network: Network, short: ShortForm) -> Network:
    """Mark a new network as the expansion of `short`."""
    object.__setattr__(network, "short_form", short)
    return network


def check_size(shapes: Shapes, compartments: Iterable[str]) -> None:
    """Raise if these entries stand for too many compartments."""
    names = {array_of(name): "[" in name for name in compartments}
    count = sum(shapes.size(shapes.arrays[name]) if indexed else 1 for name, indexed in names.items())
    if count > validate.MAX_COMPARTMENTS:
        raise ModelError(
            f"This model would have {count:,} compartments, and a model may have "
            f"{validate.MAX_COMPARTMENTS:,}. Use fewer strata.",
            ("dimensions",),
        )


class Expansion:
    """The flat `network`, with its parameters' `values` and its `starts`."""

    def __init__(self, short: ShortForm, values: Values, origins: dict[Key, Key] | None = None) -> None:
        """`origins` receives the place in the file of each flat entry, even if the expansion then fails."""
        self.short, written = short, short.network
        self.origins = {} if origins is None else origins
        self.shapes = shapes = Shapes(written.dimensions, written.arrays)
        self.formulas = Formulas(shapes, written.names)
        self.entries = Entries(self.formulas, self.origins)
        self.values = self._parameters(values)
        expressions = self._expressions()
        self.starts = self.entries.table("compartments", short.starts)
        self._check_complete("compartments", short.starts, self.starts)
        reactions, pathogens = self._reactions(), self._pathogens()
        events: list[Event] = []
        for i, event in enumerate(written.events):
            for flat in expand_event(event, self.formulas, ("events", i)):
                self.origins["events", len(events)] = ("events", i)
                events.append(flat)
        if written.period:
            self.formulas.check(written.period, {}, ("model", "period"))
        network = Network(
            compartments=tuple(self.starts),
            parameters=tuple(self.values),
            expressions=expressions,
            reactions=tuple(reactions.values()),
            pathogens=pathogens,
            events=tuple(events),
            outputs=tuple(dict.fromkeys(self._listed(written.outputs, ("model", "outputs"), {}, {}))),
            waiting=self._waiting(reactions),
            dispersion=self._dispersion(pathogens),
            period=written.period and self.formulas.value(written.period, {}),
            dimensions=written.dimensions,
            arrays=written.arrays,
        )
        self.network = with_short_form(network, short)

    def _parameters(self, values: Values) -> dict[str, float]:
        """Name the cells. A zero stays if it is among the outputs, or if an event can change it."""
        shapes, written = self.shapes, self.short.network
        stored = {name: dict(cells) for name, cells in values.items()}
        indexed = {array_of(name): name for name in written.parameters if "[" in name}
        for text in written.outputs:
            if (array := array_of(text)) in indexed:
                pattern = shapes.pattern(text, ("model", "outputs"))
                for name in shapes.cells(pattern):
                    stored[array].setdefault(shapes.position(name), 0.0)
        growing = True
        while growing:
            for array in indexed:
                if is_matrix(shapes, array):
                    self.formulas.store(array, stored[array])
            fresh = list(assigned_cells(written.events, self.formulas))
            for name in fresh:
                stored[array_of(name)][shapes.position(name)] = 0.0
            growing = bool(fresh)
        flat = {}
        for array, cells in stored.items():
            for position in sorted(cells):
                name = shapes.name(array, position) if position else array
                flat[name] = cells[position]
                self.origins["parameters", name] = ("parameters", indexed.get(array, array))
        return flat

    def _check_complete(self, table: str, entries: Iterable[str], flat: Container[str]) -> None:
        for array, entry in {array_of(name): name for name in entries if "[" in name}.items():
            for position in self.shapes.positions(array):
                if (name := self.shapes.name(array, position)) not in flat:
                    raise ModelError(f"{name} is not defined. Give every cell of '{array}'.", (table, entry))

    def _expressions(self) -> dict[str, Expr]:
        """Write out the named expressions. A square matrix of them lacks its zeros."""
        written = self.short.network
        groups: dict[str, dict[str, Expr]] = {}
        for name, tree in written.expressions.items():
            groups.setdefault(array_of(name), {})[name] = tree
        reads = {
            array: groups.keys() & {array_of(name) for tree in entries.values() for name in tree.names()}
            for array, entries in groups.items()
        }
        whole = set(map(array_of, written.outputs))
        try:
            order = list(TopologicalSorter(reads).static_order())
        except CycleError:  # A cell may read another of its own array.
            order, whole = list(groups), set(groups)
        flat: dict[str, dict[str, Expr]] = {array: {} for array in groups}
        for array in order:
            (key, pattern, tree), *others = self.entries.patterns("expressions", groups[array])
            if others or array in whole or not pattern.indices or not is_square(self.shapes, array):
                flat[array] = self.entries.table("expressions", groups[array])
                self._check_complete("expressions", groups[array], flat[array])
                continue
            for name, binding in self.entries.cells(key, pattern, tree, sparse=True):
                if value := self.formulas.nonzero(tree, binding):
                    flat[array][name] = value
            self.formulas.store(array, set(map(self.shapes.position, flat[array])))
        return {name: tree for cells in flat.values() for name, tree in cells.items()}

    def _reactions(self) -> dict[str, Reaction]:
        """Write out the reactions, less those that have no rate, change nothing or reach past an end."""
        written, flat = self.short.network, dict[str, Reaction]()
        known = dict.fromkeys(map(array_of, written.compartments))
        for key, pattern, reaction in self.entries.patterns(
            "reactions", {r.name: r for r in written.reactions}
        ):
            for reference in (*reaction.reactants, *reaction.products):
                choose("compartment", array_of(reference), known, key)
                self.formulas.check(Expr("name", name=reference), pattern.indices, key)
            if len(pattern.indices) < len(parts_of(pattern.reference)[1]):
                for name in self.shapes.cells(pattern):
                    flat.pop(name, None)
            for name, binding in self.entries.cells(key, pattern, reaction.rate, sparse=True):
                left, right = (self._side(side, binding) for side in (reaction.reactants, reaction.products))
                if left is None or right is None or (left == right and reaction.change):
                    continue
                if rate := self.formulas.nonzero(reaction.rate, binding):
                    flat[name] = Reaction(name, left, right, rate)
            check_count(len(flat), validate.MAX_REACTIONS, "reactions", key)
        return flat

    def _side(self, side: Mapping[str, int], binding: Binding) -> dict[str, int] | None:
        counts: dict[str, int] = {}
        for reference, count in side.items():
            if not (name := self.shapes.resolve(reference, binding)):
                return None
            counts[name] = counts.get(name, 0) + count
        return counts

    def _listed(self, texts: Iterable[str], key: Key, scope: Scope, binding: Binding) -> tuple[str, ...]:
        """Return the cells of a list of names, in which an array stands for all of its own."""
        names = []
        for text in texts:
            plain = text in self.formulas.plain
            names += [text] if plain else self.shapes.cells(self.shapes.pattern(text, key, scope), binding)
        return tuple(names)

    def _pathogens(self) -> dict[str, tuple[str, ...]]:
        flat, listed = {}, 0
        for key, pattern, carriers in self.entries.patterns("pathogens", self.short.network.pathogens):
            for name, binding in self.entries.cells(key, pattern, ZERO, sparse=False):
                flat[name] = self._listed(carriers, key, pattern.indices, binding)
                listed += len(flat[name])
                check_count(listed, MAX_ENTRIES, "carriers of pathogens", key)
        return flat

    def _about(
        self, table: str, entries: Mapping[str, T], flat: Container[str]
    ) -> Iterator[tuple[str, Key, Scope, Binding, T]]:
        """Yield the entries that are about reactions or pathogens, once for each of those in `flat`."""
        keys = {text: (table, text) for text in entries}
        for text, key in keys.items():
            self._check_subject(text, key)
        patterns = {
            text: Pattern(text, {}) if "[" not in text and text in flat else self.shapes.pattern(text, key)
            for text, key in keys.items()
        }
        for text, pattern in sorted(patterns.items(), key=lambda item: -len(item[1].indices)):
            for name, binding in self.entries.cells(keys[text], pattern, ZERO, sparse=False):
                if name in flat or "[" not in name:
                    yield name, keys[text], pattern.indices, binding, entries[text]

    def _check_subject(self, text: str, key: Key) -> None:
        """Raise if an array that should be one of reactions, or of pathogens, is something else."""
        written = self.short.network
        if array_of(text) in self.shapes.arrays:
            if key[0] == "waiting":
                choose("reaction", array_of(text), self._reaction_arrays, key)
            else:
                choose("pathogen", array_of(text), dict.fromkeys(map(array_of, written.pathogens)), key)

    @cached_property
    def _reaction_arrays(self) -> dict[str, None]:
        return dict.fromkeys(array_of(reaction.name) for reaction in self.short.network.reactions)

    def _waiting(self, reactions: Container[str]) -> dict[str, Waiting]:
        flat = {}
        for name, key, scope, binding, wait in self._about("waiting", self.short.network.waiting, reactions):
            if wait.spread:
                self.formulas.check(wait.spread, scope, key)
            shared = []
            for text in wait.shared_with:
                self._check_subject(text, key)
                if "[" in name and self.shapes.arrays.get(text) == self.shapes.arrays[array_of(name)]:
                    text = cell(text, parts_of(name)[1])
                shared += [
                    x for x in self._listed([text], key, scope, binding) if x in reactions or "[" not in x
                ]
            spread = wait.spread and self.formulas.value(wait.spread, binding)
            flat[name] = replace(wait, spread=spread, shared_with=tuple(shared))
        return flat

    def _dispersion(self, pathogens: Container[str]) -> dict[str, Dispersion]:
        flat, entries = {}, self.short.network.dispersion
        for name, key, scope, binding, variation in self._about("dispersion", entries, pathogens):
            self.formulas.check(variation.k, scope, key)
            among = self._listed(variation.among, key, scope, binding)
            flat[name] = Dispersion(self.formulas.value(variation.k, binding), among)
        return flat
