"""A stratified model for people to read: one equation for each array, and its values in a line."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

from ....errors import shorten
from ...expressions.tree import Expr, product, symbol
from ...network import Network
from ...reaction import Reaction
from ...strata import array_of, cell, parts_of
from .changes import shapes_of
from .expansion import Values
from .indices import Position, Scope, Shapes
from .values import plain_value

_LISTED = 8
"""More labels or values than this are summarised."""

Renaming = Mapping[str, tuple[str, int]]
"""What each index becomes: another, plus an offset."""


def readable(network: Network) -> Network:
    """Return the short form's network, with a compartment for each array; or the network, if it has none."""
    if not network.short_form:
        return network
    written, shapes = network.short_form.network, shapes_of(network)
    names = {array_of(x): shapes.declaration(array_of(x)) if "[" in x else x for x in written.compartments}
    expressions = {}
    for name, tree in written.expressions.items():
        fixed = "[" in name and not (pattern := shapes.pattern(name)).indices
        expressions[pattern.reference if fixed else name] = tree
    return replace(written, compartments=tuple(names.values()), expressions=expressions)


def labels_text(labels: tuple[str, ...]) -> str:
    """List a dimension's labels, or the first and last of many."""
    if len(labels) <= _LISTED:
        return ", ".join(labels)
    return f"{labels[0]}, {labels[1]}, ..., {labels[-1]} ({len(labels):,} labels)"


def value_rows(network: Network, values: Values) -> dict[str, float | str]:
    """Return the value of each plain name, and a line about each array."""
    shapes, rows = shapes_of(network), dict[str, float | str]()
    for name, cells in values.items():
        if () in cells:
            rows[name] = cells[()]
        else:
            rows[shapes.declaration(name)] = _values_text(shapes, name, cells)
    return rows


def _values_text(shapes: Shapes, array: str, cells: Mapping[Position, float]) -> str:
    """List an array's values, or say how many are not zero and what they span."""
    size = shapes.size(shapes.arrays[array])
    nonzero = {position: float(f"{value:.10g}") for position, value in cells.items() if value}
    values = set(nonzero.values())
    if not nonzero or (len(nonzero) == size and len(values) == 1):
        return f"{max(values, default=0):.10g} in every cell"
    if size <= _LISTED + 1:
        return shorten(str(plain_value(shapes, array, nonzero)).replace(".0,", ",").replace(".0]", "]"))
    span = f"from {min(values):.8g} to {max(values):.8g}" if len(values) > 1 else f"{min(values):.10g}"
    return (
        span if len(nonzero) == size else f"{span} in {len(nonzero):,} of {size:,} cells, and 0 in the rest"
    )


def indexed_flows(network: Network) -> dict[str, list[tuple[int, Expr]]] | None:
    """Return the step and the rate of each flow of each array, at one cell such as ``S[a]``.

    It is None if the reactions are written cell by cell, as converted ODEs are.
    """
    written, shapes = readable(network), shapes_of(network)
    scopes = {r.name: shapes.pattern(r.name).indices if "[" in r.name else {} for r in written.reactions}
    if not any(scopes.values()) or any(len(parts_of(x)[1]) > len(scope) for x, scope in scopes.items()):
        return None
    flows = {}
    for array in map(array_of, written.compartments):
        touching = [(r, x, n) for r in written.reactions for x, n in r.change.items() if array_of(x) == array]
        indices = _indices(shapes, array, [reference for _, reference, _ in touching], written)
        flows[cell(array, indices) if indices else array] = [
            (step, _flow(written, reaction, scopes[reaction.name], reference, indices))
            for reaction, reference, step in touching
        ]
    return flows


def _indices(shapes: Shapes, array: str, references: list[str], written: Network) -> list[str]:
    """Return the indices of an array's equation: those that a reaction uses, or else new ones."""
    if array in written.compartments:
        return []
    for reference in references:
        indices = [index for index, _ in shapes.subscripts(reference)[1]]
        if all(indices) and len(set(indices)) == len(indices):
            return indices
    return [f"i{axis + 1}" for axis in range(len(shapes.arrays[array]))]


def _flow(written: Network, reaction: Reaction, scope: Scope, reference: str, indices: list[str]) -> Expr:
    """Return the total rate at which a reaction changes the cell `indices` through one of its references."""
    shapes = shapes_of(written)
    renaming: dict[str, tuple[str, int]] = {}
    conditions = []
    subscripts = shapes.subscripts(reference)[1] if indices else ()
    for own, item, (index, offset) in zip(indices, parts_of(reference)[1], subscripts, strict=True):
        if index and index not in renaming:
            renaming[index] = own, -offset
        else:
            other = _shifted(renaming[index], offset) if index else item
            conditions.append(Expr("==", (symbol(own), symbol(other))))
    summed = [index for index in scope if index not in renaming]
    for index in summed:
        renaming[index] = _unused(index, [*indices, *(name for name, _ in renaming.values())], scope), 0
    # There is no reaction where a compartment would lie past the end of a dimension.
    for side in (x for x in (*reaction.reactants, *reaction.products) if "[" in x):
        for index, offset in shapes.subscripts(side)[1]:
            if index and (shift := renaming[index][1] + offset):
                labels = shapes.dimensions[scope[index]]
                edge = (
                    labels[max(-shift, -len(labels))] if shift > 0 else labels[min(-shift, len(labels)) - 1]
                )
                conditions.append(Expr("<" if shift > 0 else ">", (symbol(renaming[index][0]), symbol(edge))))
    rate = product(
        [*dict.fromkeys(conditions), *_renamed(shapes, reaction.rate, renaming, written.names).factors]
    )
    binders = ", ".join(f"{renaming[index][0]} in {scope[index]}" for index in summed)
    return Expr("sum", (rate,), name=binders) if summed else rate


def _unused(wanted: str, taken: Collection[str], others: Collection[str] = ()) -> str:
    name = next((x for x in (wanted, *others) if x not in taken), wanted)
    while name in taken:
        name += "'"
    return name


def _shifted(target: tuple[str, int], offset: int) -> str:
    name, shift = target[0], target[1] + offset
    return f"{name} {'+' if shift > 0 else '-'} {abs(shift)}" if shift else name


def _renamed(shapes: Shapes, tree: Expr, renaming: Renaming, plain: Collection[str]) -> Expr:
    if tree.op == "name" and "[" in tree.name:
        array, subscripts = shapes.subscripts(tree.name)
        items = zip(parts_of(tree.name)[1], subscripts, strict=True)
        return symbol(cell(array, (_shifted(renaming[i], k) if i else item for item, (i, k) in items)))
    if tree.op == "name" and tree.name in renaming and tree.name not in plain:
        text = _shifted(renaming[tree.name], 0)
        return symbol(f"({text})" if " " in text else text)
    if tree.op == "sum":
        inner, renaming = shapes.binders(tree.name, {}, ()), dict(renaming)
        for index in inner:
            renaming[index] = _unused(index, [name for name, _ in renaming.values()]), 0
        tree = replace(tree, name=", ".join(f"{renaming[x][0]} in {d}" for x, d in inner.items()))
    return replace(tree, args=tuple(_renamed(shapes, arg, renaming, plain) for arg in tree.args))
