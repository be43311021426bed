"""What users say of a stratified model once it is loaded: new values, formulas and lists of cells."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from ....arguments import real
from ....errors import ModelError, choose
from ... import validate
from ...caching import cached
from ...core import Model, read_number
from ...expressions.parser import parse
from ...expressions.tree import Expr, number
from ...network import Network
from ...strata import array_of
from .entries import Entries
from .expansion import Expansion, with_short_form
from .formulas import ZERO, Formulas
from .indices import Position, Shapes
from .values import check_sign, is_matrix, parameter_cells, read_cells


@cached
def shapes_of(network: Network) -> Shapes:
    """Return the network's dimensions and arrays."""
    return Shapes(network.dimensions, network.arrays)


@cached
def _names(network: Network) -> tuple[str, ...]:
    """Return the names that formulas can read, with those of matrices that have no cell."""
    written = network.short_form.network.names if network.short_form else ()
    return (*network.names, *written)


@cached
def _formulas(network: Network) -> Formulas:
    shapes = shapes_of(network)
    formulas = Formulas(shapes, _names(network))
    sparse: dict[str, set[Position]] = {x: set() for x in formulas.indexed if is_matrix(shapes, x)}
    for name in network.names:
        if name.endswith("]") and array_of(name) in sparse:
            sparse[array_of(name)].add(shapes.position(name))
    for array, positions in sparse.items():
        formulas.store(array, positions)
    return formulas


@cached
def written_starts(network: Network) -> dict[str, Expr]:
    """Return the initial counts that the formulas of the network's short form give."""
    assert network.short_form
    return Entries(copy.copy(_formulas(network)), {}).table("compartments", network.short_form.starts)


def flat_formula(network: Network, text: str) -> Expr:
    """Read a formula that may have cells and sums in it."""
    formulas, tree = copy.copy(_formulas(network)), parse(text, arrays=network.arrays)
    formulas.check(tree, {}, ())
    return formulas.value(tree, {})


def selected(network: Network, text: str, among: Collection[str]) -> list[str]:
    """Return those of `among` that ``I``, ``I[child]`` or ``I[child, village]`` means, or else the text."""
    if text in among or array_of(text) not in network.arrays:
        return [text]
    shapes = shapes_of(network)
    array, subscripts = shapes.subscripts(shapes.pattern(text).reference)
    fixed = {axis: place for axis, (index, place) in enumerate(subscripts) if not index}
    own = (name for name in among if name.endswith("]") and array_of(name) == array)
    return [x for x in own if all(shapes.position(x)[axis] == i for axis, i in fixed.items())] or [text]


def with_carriers(network: Network, pathogens: Mapping[str, tuple[str, ...]]) -> Network:
    """Return the network with these pathogens, whose lists may name whole arrays."""
    shapes = shapes_of(network)
    for name in pathogens:
        if "[" in name:
            shapes.check(name, {}, ())
    flat = {
        name: tuple(cell for text in texts for cell in selected(network, text, network.index))
        for name, texts in pathogens.items()
    }
    used = {array_of(name) for name in (*_names(network), *flat, *(r.name for r in network.reactions))}
    if short := network.short_form:
        used |= {array_of(reaction.name) for reaction in short.network.reactions}
    arrays = {name: dimensions for name, dimensions in network.arrays.items() if name in used}
    changed = replace(network, pathogens=flat, arrays=arrays)
    if not short:
        return changed
    entries = {shapes.entry_name(name): texts for name, texts in pathogens.items()}
    written = replace(short.network, pathogens=entries, arrays=arrays)
    return with_short_form(changed, replace(short, network=written))


def count_cells(network: Network, text: str, given: Any) -> dict[str, Expr]:
    """Return the formula of each compartment that ``text = given`` sets."""
    shapes, formulas = shapes_of(network), copy.copy(_formulas(network))
    if text in network.index:
        return {text: _count(network, text, given)}
    pattern = shapes.pattern(text)
    if isinstance(given, str):
        formulas.check(tree := parse(given, arrays=network.arrays), pattern.indices, ())
        return {
            shapes.resolve(pattern.reference, binding) or text: formulas.value(tree, binding)
            for binding in shapes.every(pattern.indices)
        }
    array = array_of(text)
    if len(pattern.indices) < len(shapes.arrays[array]):
        return dict.fromkeys(shapes.cells(pattern), number(real(text, given)))
    counts = dict.fromkeys(shapes.cells(pattern), ZERO)
    for position, item in read_cells(shapes, array, given).items():
        name = shapes.name(array, position)
        counts[name] = _count(network, name, item)
    return counts


def _count(network: Network, name: str, given: Any) -> Expr:
    return flat_formula(network, given) if isinstance(given, str) else number(real(name, given))


def assign(
    shapes: Shapes, cells: dict[Position, float], text: str, given: Any, defined: Collection[str]
) -> None:
    """Apply ``text = given`` to a parameter's cells. A cell that is named alone stays, even as a zero."""
    array, pattern = array_of(text), shapes.pattern(text)
    if len(pattern.indices) == len(shapes.arrays[array]):
        cells.clear()
        cells |= parameter_cells(shapes, array, given, (), defined)
        return
    value = read_number(text, given, defined=defined)
    for position in map(shapes.position, shapes.cells(pattern)):
        if value or not pattern.indices or not is_matrix(shapes, array):
            cells[position] = value
        else:
            cells.pop(position, None)


def by_array(network: Network, flat: Mapping[str, float]) -> dict[str, dict[Position, float]]:
    """Group values by their arrays. That of a plain name is at ``()``."""
    shapes, values = shapes_of(network), dict[str, dict[Position, float]]()
    for name, value in flat.items():
        values.setdefault(array_of(name), {})[shapes.position(name) if "[" in name else ()] = value
    return values


def values_of(model: Model) -> dict[str, dict[Position, float]]:
    """Return the parameters by array, with those matrices that have no cell."""
    short = model.network.short_form
    declared = short.network.parameters if short else ()
    return {array_of(name): {} for name in declared} | by_array(model.network, model.parameters)


def widest_first(network: Network, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Put the changes with fewer indices last, so that they win, as a file's exceptions do."""

    def indices(text: str) -> int:
        if text in network.index or array_of(text) not in _formulas(network).indexed:
            return 0
        return len(shapes_of(network).pattern(text).indices)

    return {text: changes[text] for text in sorted(changes, key=indices, reverse=True)}


def with_changes(model: Model, changes: Mapping[str, Any]) -> tuple[Model, dict[str, Expr]]:
    """Return the model with the changes to its parameters, and the formulas of the counts that change."""
    network, shapes = model.network, shapes_of(model.network)
    tables = _tables(network)
    counts, numbers = {}, {}
    for text, given in widest_first(network, changes).items():
        if text not in network.index and text not in model.parameters:
            array = choose("parameter or compartment", array_of(text), tables)
            if tables[array] == "expressions":
                raise ModelError(f"'{text}' is an expression. Set the parameters or counts that it uses.")
            if "[" in text and array not in _formulas(network).indexed:
                raise ModelError(f"'{array}' has no dimensions, so it takes no index.")
        if text in network.index or tables[array_of(text)] == "compartments":
            counts[text] = given
        else:
            numbers[text] = given
    defined = tables.keys()
    if all(text in model.parameters for text in numbers):
        flat = {text: read_number(text, given, defined=defined) for text, given in numbers.items()}
        model = replace(model, values=tuple({**model.parameters, **flat}.values()))
    else:
        values = values_of(model)
        for text, given in numbers.items():
            if array_of(text) in _formulas(network).indexed:
                assign(shapes, values[array_of(text)], text, given, defined)
            else:
                values[text] = {(): read_number(text, given, defined=defined)}
        model = _with_values(model, values)
    if numbers and network.short_form:
        for name, value in model.parameters.items():
            if value < 0:
                check_sign(shapes, name, value, network.short_form.signed)
    starts: dict[str, Expr] = {}
    for text, given in counts.items():
        starts |= count_cells(model.network, text, given)
    return model, starts


@cached
def _tables(network: Network) -> dict[str, str]:
    """Return the table in which each plain name and each array is defined."""
    forms = [network.short_form.network, network] if network.short_form else [network]
    tables = ("expressions", "parameters", "compartments")
    return {array_of(name): table for table in tables for form in forms for name in getattr(form, table)}


def _with_values(model: Model, values: Mapping[str, Mapping[Position, float]]) -> Model:
    """Return the model with these parameters. It is expanded again if other cells are now zero."""
    network, shapes, short = model.network, shapes_of(model.network), model.network.short_form
    flat = {
        shapes.name(array, position) if position else array: value
        for array, cells in values.items()
        for position, value in cells.items()
    }
    fresh = [name for name, value in flat.items() if value and name not in model.parameters]
    if flat.keys() == model.parameters.keys() or not (short or fresh):
        return replace(model, values=tuple(flat.get(name, 0.0) for name in network.parameters))
    lost = _unread(short.network, fresh, shapes) if short else fresh
    if lost or not short:
        raise ModelError(
            f"No formula reads {lost[0]}, since this model is written out cell by cell, without its zeros. "
            "Set it in the model's short form."
        )
    after = Expansion(short, values)
    starts = model.starts
    if any(tree.names() for tree in short.starts.values()):
        before = written_starts(network)
        starts = tuple(
            after.starts[x] if old == before[x] else old for x, old in zip(before, starts, strict=True)
        )
    same = after.network == network  # The old one has its compiled code.
    model = replace(
        model, network=network if same else after.network, values=tuple(after.values.values()), starts=starts
    )
    validate.check(replace(model, scenarios={}, starts=(ZERO,) * len(starts)))
    return model


def _unread(written: Network, fresh: Iterable[str], shapes: Shapes) -> list[str]:
    """Return the cells that are in no formula, of matrices that formulas read only cell by cell."""
    trees = (*written.expressions.values(), *(reaction.rate for reaction in written.reactions))
    read = {name for tree in trees for name in tree.names() if name.endswith("]")}
    looped = {array_of(x) for x in read if any(index for index, _ in shapes.subscripts(x)[1])}
    by_cell = set(map(array_of, read)) - looped
    return [name for name in fresh if array_of(name) in by_cell and name not in read]
