"""Events that have indices: one for each cell that ``for`` lists, and assignments to many cells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from ....errors import Key, ModelError
from ...events import Event, Transfer
from ...expressions.tree import Expr, symbol, total
from .formulas import ZERO, Formulas
from .indices import MAX_ENTRIES, Binding, Pattern, Scope


def expand_event(event: Event, formulas: Formulas, key: Key) -> list[Event]:
    """Return the flat events, in the order in which they fire. One that would do nothing is left out."""
    events = _far_end_first(list(_copies(event, formulas, key)))
    written: dict[tuple, set[str]] = {}
    for copy in events:
        earlier = written.setdefault((copy.at, copy.when), set())
        for name, tree in copy.changes.items():
            for used in sorted(earlier.intersection(tree.names()) - {name}):
                raise ModelError(
                    f"The repeats of an event fire one by one, so '{name}' would read '{used}' after it has "
                    'been set. To set all at once, leave out for, and write set = { "S[a in age]" = ... }.',
                    (*key, "set"),
                )
        earlier.update(copy.changes)
    return events


def _far_end_first(events: list[Event]) -> list[Event]:
    """Order a chain of moves, such as ageing, so that nobody moves twice. A circle has no such order."""
    targets: dict[str, set[str]] = {}
    for move in (event.move for event in events):
        if move and move.target:
            for source in move.sources:
                targets.setdefault(source, set()).add(move.target)
    steps_to_end: dict[str, int] = {}
    try:
        for name in TopologicalSorter(targets).static_order():
            steps_to_end[name] = max((steps_to_end[x] + 1 for x in targets.get(name, ())), default=0)
    except CycleError:
        return events

    def turn(event: Event) -> int:
        sources = event.move.sources if event.move else ()
        return min((steps_to_end.get(name, 1) for name in sources), default=1)

    return sorted(events, key=turn)


def _copies(event: Event, formulas: Formulas, key: Key) -> Iterator[Event]:
    shapes = formulas.shapes
    scope = shapes.binders(event.each, {}, (*key, "for")) if event.each else {}
    _check_count(shapes.size(scope.values()), (*key, "for"))
    for place, tree in (*event.timing(), ("when", event.when), ("move", event.move and event.move.amount)):
        if tree:
            formulas.check(tree, scope, (*key, place))
    targets = _targets(event, formulas, scope, (*key, "set"))
    for text in event.move.sources if event.move else ():
        if text not in formulas.plain:
            listed = shapes.pattern(text, (*key, "move"), scope).indices
            _check_count(shapes.size([*scope.values(), *listed.values()]), (*key, "move"))
    for binding in shapes.every(scope):
        changes: dict[str, Expr] = {}
        for pattern, tree in targets:
            changes |= _assignments(pattern, tree, formulas, binding)
        move = event.move and _move(event.move, formulas, scope, binding, (*key, "move"))
        if changes or move:
            yield replace(
                event,
                each="",
                changes=changes,
                move=move,
                at=tuple(formulas.value(time, binding) for time in event.at),
                when=event.when and formulas.value(event.when, binding),
                every=event.every and formulas.value(event.every, binding),
                until=event.until and formulas.value(event.until, binding),
            )


def assigned_cells(events: Sequence[Event], formulas: Formulas) -> Iterator[str]:
    """Yield the cells that are left out of their matrices as zeros, but to which an event gives a value."""
    for i, event in enumerate(events):
        if not any(text.partition("[")[0] in formulas.stored for text in event.changes):
            continue
        for flat in expand_event(replace(event, move=None), formulas, ("events", i)):
            for name in flat.changes:
                stored = formulas.stored.get(name.partition("[")[0])
                if stored is not None and formulas.shapes.position(name) not in stored:
                    yield name


def _check_count(count: float, key: Key) -> None:
    if count > MAX_ENTRIES:
        raise ModelError(f"An event may concern {MAX_ENTRIES:,} cells, not {count:,.0f}.", key)


def _targets(event: Event, formulas: Formulas, scope: Scope, key: Key) -> list[tuple[Pattern, Expr]]:
    """Return the assignments, with those to fewer cells last, so that they win."""
    targets = []
    for text, tree in event.changes.items():
        pattern = Pattern(text, {}) if text in formulas.plain else formulas.shapes.pattern(text, key, scope)
        inner = {**scope, **pattern.indices}
        formulas.check(tree, inner, key)
        formulas.check(symbol(pattern.reference), inner, key)
        share = formulas.density(_either(pattern, tree), inner)
        _check_count(share * formulas.shapes.size(inner.values()), key)
        targets.append((pattern, tree))
    return sorted(targets, key=lambda target: -len(target[0].indices))


def _either(pattern: Pattern, tree: Expr) -> Expr:
    """Return a formula that is zero only where an assignment would put zero in place of zero."""
    target = symbol(pattern.reference)
    return target if tree == ZERO else total([target, tree])


def _assignments(pattern: Pattern, tree: Expr, formulas: Formulas, outer: Binding) -> dict[str, Expr]:
    changes, either = {}, _either(pattern, tree)
    for binding in formulas.bindings(pattern.indices, either, outer):
        if (name := formulas.shapes.resolve(pattern.reference, binding)) and formulas.nonzero(
            either, binding
        ):
            changes[name] = formulas.value(tree, binding)
    return changes


def _move(move: Transfer, formulas: Formulas, scope: Scope, binding: Binding, key: Key) -> Transfer | None:
    def cells(text: str) -> list[str]:
        shapes = formulas.shapes
        return [text] if text in formulas.plain else shapes.cells(shapes.pattern(text, key, scope), binding)

    sources = [name for text in move.sources for name in cells(text)]
    targets = cells(move.target) if move.target else []
    if len(targets) > 1:
        array = targets[0].partition("[")[0]
        raise ModelError(
            f"A move goes to one compartment, but '{move.target}' has {len(targets):,}. For a move in each, "
            f'give the event for = "a in {formulas.shapes.arrays[array][0]}", and write {array}[a].',
            key,
        )
    sources = [name for name in dict.fromkeys(sources) if name not in targets]
    amount = formulas.nonzero(move.amount, binding)
    if not amount or (move.target and not targets) or (move.sources and not sources):
        return None
    return Transfer(tuple(sources), next(iter(targets), None), amount, move.by_share)
