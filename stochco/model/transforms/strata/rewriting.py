"""From a flat model back to a short form: with its present values, or with some entries cell by cell."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from ...core import Model
from ...expressions.tree import Expr
from ...network import Network
from ...strata import array_of
from .changes import shapes_of, values_of, written_starts
from .expansion import ShortForm
from .formulas import ZERO
from .values import is_matrix, plain_value

T = TypeVar("T")


def short_form(network: Network) -> ShortForm:
    """Return the form that a network was expanded from, or else one with an entry for each cell."""
    if network.short_form:
        return network.short_form
    shapes = shapes_of(network)

    def declared(names: Iterable[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(shapes.declaration(array_of(x)) if "[" in x else x for x in names))

    written = replace(
        network,
        compartments=declared(network.compartments),
        parameters=declared(network.parameters),
        expressions={shapes.entry_name(name): tree for name, tree in network.expressions.items()},
        reactions=tuple(replace(r, name=shapes.entry_name(r.name)) for r in network.reactions),
        pathogens={shapes.entry_name(name): carriers for name, carriers in network.pathogens.items()},
    )
    return ShortForm(written, dict.fromkeys(written.compartments, ZERO))


def rewritten(short: ShortForm, before: Model, after: Model) -> tuple[ShortForm, list[Expr]]:
    """Return the short form of `after`, given that of `before`, and the formulas that are no longer in it."""
    written, old, new = short.network, before.network, after.network
    stale = _changed_arrays(old.expressions, new.expressions)
    expressions = {name: tree for name, tree in written.expressions.items() if array_of(name) not in stale}
    expressions |= {
        shapes_of(new).entry_name(x): tree for x, tree in new.expressions.items() if array_of(x) in stale
    }
    replaced = [tree for name, tree in written.expressions.items() if array_of(name) in stale]
    stale = _changed_arrays({r.name: r for r in old.reactions}, {r.name: r for r in new.reactions})
    reactions = [r for r in written.reactions if array_of(r.name) not in stale]
    reactions += [
        replace(r, name=shapes_of(new).entry_name(r.name)) for r in new.reactions if array_of(r.name) in stale
    ]
    replaced += [r.rate for r in written.reactions if array_of(r.name) in stale]
    used = set(map(array_of, (*written.names, *written.pathogens, *(r.name for r in reactions))))
    network = replace(
        written,
        expressions=expressions,
        reactions=tuple(reactions),
        events=written.events if old.events == new.events else new.events,
        arrays={name: dimensions for name, dimensions in written.arrays.items() if name in used},
    )
    return replace(short, network=network), replaced


def _changed_arrays(old: Mapping[str, T], new: Mapping[str, T]) -> set[str]:
    return {array_of(name) for name in (*old, *new) if old.get(name) != new.get(name)}


def parameter_entries(model: Model) -> dict[str, Any]:
    """Return the entries of ``[parameters]``. A zero that the model keeps in a matrix has one of its own."""
    shapes, entries = shapes_of(model.network), dict[str, Any]()
    for array, cells in values_of(model).items():
        if () in cells:
            entries[array] = cells[()]
            continue
        nonzero = {position: value for position, value in cells.items() if value}
        entries[shapes.declaration(array)] = plain_value(shapes, array, nonzero)
        if is_matrix(shapes, array):
            entries |= {shapes.name(array, position): 0.0 for position in cells if position not in nonzero}
    return entries


def start_entries(model: Model) -> dict[str, Any]:
    """Return the entries of ``[compartments]``: those written and their exceptions, or else lists."""
    network, shapes = model.network, shapes_of(model.network)
    formulas = short_form(network).starts
    arrays: dict[str, dict[str, Expr]] = {}
    for name, start in zip(model.compartments, model.starts, strict=True):
        arrays.setdefault(array_of(name), {})[name] = start
    entries: dict[str, Any] = {}
    for array, starts in arrays.items():
        if array in starts:
            entries[array] = starts[array]
            continue
        expected = written_starts(network) if network.short_form else {}
        exceptions = {name: start for name, start in starts.items() if start != expected.get(name)}
        if 2 * len(exceptions) < len(starts):
            own = {name: tree for name, tree in formulas.items() if array_of(name) == array}
            entries |= {x: tree for x, tree in own.items() if shapes.pattern(x).reference not in exceptions}
            entries |= exceptions
        else:
            cells = {shapes.position(name): start for name, start in starts.items() if start != ZERO}
            entries[shapes.declaration(array)] = plain_value(shapes, array, cells)
    return entries
