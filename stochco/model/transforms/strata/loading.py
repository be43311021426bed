"""From the short form that a file gives to a valid flat model, with faults traced to the user's lines."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ....errors import Key, ModelError, Note
from ... import validate
from ...core import Model, Scenario
from ...expressions.tree import Expr, symbol
from ...strata import array_of
from ..conversion import TOTALS, Cautions, as_reactions
from ..sizes import Sizes
from .changes import count_cells, shapes_of, widest_first
from .entries import Entries
from .expansion import Expansion, ShortForm, Values
from .indices import MAX_ENTRIES
from .rewriting import rewritten
from .values import is_matrix


@dataclass(frozen=True)
class Draft:
    """What a file gives, with its indices."""

    model: Model
    """It has the settings and the scenarios, and the short form's network."""
    short: ShortForm
    values: Values
    counts: Mapping[str, Mapping[str, Expr]]
    """By entry under ``[compartments]``, the cells that it gives as data."""
    equations: Mapping[str, Expr] | None
    sizes: Mapping[str, Expr]
    totals: Sequence[Expr]


def flat_model(draft: Draft) -> tuple[Model, Cautions]:
    """Return the valid model, as reactions between counts, and the cautions about it."""
    origins: dict[Key, Key] = {}
    try:
        model, cautions = _converted(draft, origins)
        validate.check_scenarios(model)
    except ModelError as error:
        raise ModelError(*_traced(str(error), error.key, origins)) from None
    return model, _condensed(cautions, origins)


def _converted(draft: Draft, origins: dict[Key, Key]) -> tuple[Model, Cautions]:
    """Expand, and then convert any ODEs, sizes and constant totals.

    What those rewrite is kept cell by cell in the short form. The matrices in it are converted with their
    zeros, which are left out afterwards, so that `set` can bring any of them back.
    """
    whole = _arrays_read((draft.equations or {}).values())
    if draft.sizes:
        whole |= set(draft.values)
    if draft.totals:
        open_ended = [r for r in draft.short.network.reactions if not (r.reactants and r.products)]
        whole |= _arrays_read(reaction.rate for reaction in open_ended)
    while True:
        expansion = Expansion(draft.short, _with_zeros(draft, whole), origins)
        flat = _model(draft, expansion)
        entries = expansion.entries
        equations = None if draft.equations is None else entries.table("odes", draft.equations)
        sizes = _sizes(draft, expansion)
        totals = [_totals(tree, expansion) for tree in draft.totals]
        model, cautions = as_reactions(flat, equations, sizes, totals)
        if model.network is flat.network:
            return replace(model, scenarios=draft.model.scenarios), cautions
        short, replaced = rewritten(draft.short, flat, model)
        if _arrays_read(replaced) & draft.values.keys() <= whole:
            break
        whole |= _arrays_read(replaced)
    final = Expansion(short, draft.values)
    kept = {("reactions", array_of(reaction.name)) for reaction in short.network.reactions}
    notes = {key: text for key, text in draft.model.notes.items() if key in kept} | dict(model.notes)
    if short.network.events != draft.short.network.events:
        notes = {key: text for key, text in notes.items() if key[0] != "events"}
    # Leaving out a matrix's zeros changes a formula that reads them.
    written = final.entries.table("compartments", _by_cell(model)) if whole else _by_cell(model)
    model = replace(
        model,
        network=final.network,
        values=tuple(final.values.values()),
        starts=tuple(written.values()),
        notes=notes,
        scenarios={name: _in_counts(x, flat, sizes) for name, x in draft.model.scenarios.items()},
    )
    validate.check(replace(model, scenarios={}))
    return model, cautions


def _by_cell(model: Model) -> dict[str, Expr]:
    return dict(zip(model.compartments, model.starts, strict=True))


def _arrays_read(trees: Iterable[Expr]) -> set[str]:
    return {array_of(name) for tree in trees for name in tree.names() if "[" in name}


def _with_zeros(draft: Draft, arrays: set[str]) -> Values:
    shapes, values = shapes_of(draft.short.network), dict(draft.values)
    for array in arrays & values.keys():
        if () not in values[array] and is_matrix(shapes, array):
            if shapes.size(shapes.arrays[array]) > MAX_ENTRIES:
                raise ModelError(
                    f"{shapes.declaration(array)} has over {MAX_ENTRIES:,} cells, which is too many for "
                    "[odes], sizes or the births and deaths of a constant total. Write reactions in counts."
                )
            values[array] = dict.fromkeys(shapes.positions(array), 0.0) | dict(values[array])
    return values


def _model(draft: Draft, expansion: Expansion) -> Model:
    starts = dict(expansion.starts)
    for entry, counts in draft.counts.items():
        key = ("compartments", entry)
        for name, tree in counts.items():
            if expansion.origins["compartments", name] == key:
                expansion.formulas.check(tree, {}, key)
                starts[name] = expansion.formulas.value(tree, {})
    values = tuple(expansion.values.values())
    return replace(
        draft.model, network=expansion.network, values=values, starts=tuple(starts.values()), scenarios={}
    )


def _sizes(draft: Draft, expansion: Expansion) -> dict[str, Expr]:
    return Entries(expansion.formulas, {}).table("compartments", draft.sizes)


def _totals(tree: Expr, expansion: Expansion) -> list[Expr]:
    """Return the totals of one entry of ``constant``. An array stands for each of its cells."""
    formulas = expansion.formulas
    if tree.op == "name" and array_of(tree.name) in formulas.indexed:
        return list(map(symbol, formulas.shapes.cells(formulas.shapes.pattern(tree.name, TOTALS))))
    formulas.check(tree, {}, TOTALS)
    return [formulas.value(tree, {})]


def _in_counts(scenario: Scenario, model: Model, declared: Mapping[str, Expr]) -> Scenario:
    if not declared:
        return scenario
    sizes, compartments = Sizes(model, declared), set(map(array_of, model.compartments))
    changes: dict[str, Any] = {}
    for text, given in widest_first(model.network, scenario.changes).items():
        if array_of(text) in compartments:
            counts = count_cells(model.network, text, given)
            changes |= {name: str(sizes.giving(name, tree)) for name, tree in counts.items()}
        else:
            changes[text] = given
    return replace(scenario, changes=changes)


def _traced(message: str, key: Key, origins: Mapping[Key, Key]) -> tuple[str, Key]:
    """Return a message that names its cell, and the place of the entry that gave the cell."""
    if key[:2] not in origins:
        return message, key
    name = str(key[1])
    if "[" in name and name not in message and origins[key[:2]] != key[:2]:
        message = f"In {name}: {message}"
    return message, (*origins[key[:2]], *key[2:])


def _condensed(cautions: Cautions, origins: Mapping[Key, Key]) -> Cautions:
    """Give a caution that differs only in its cells once."""
    first: dict[tuple[str, Key], tuple[str, Key]] = {}
    counts: Counter[tuple[str, Key]] = Counter()
    for message, key in cautions:
        place = (*origins.get(key[:2], key[:2]), *key[2:])
        kind = re.sub(r"\[[^\]]*\]|[0-9]+", "", message), place
        first.setdefault(kind, (message, place))
        counts[kind] += 1
    condensed = []
    for kind, (message, place) in first.items():
        if others := counts[kind] - 1:
            message = Note(f"{message} The same holds for {others:,} more cell(s).", Note(message).kind)
        condensed.append((message, place))
    return condensed
