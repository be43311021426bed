"""SBML events to ours, which fire in list order, are never cancelled, and compute values as they fire."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from ...errors import ModelError
from ...model.expressions.tree import Expr, number, symbol, total
from ...model.network import Event, Network
from .delays import postpone
from .document import unsupported
from .symbols import Symbols

MAX_EVENTS = 5_000


@dataclass(frozen=True)
class Draft:
    """An SBML event with its formulas translated."""

    label: str
    stem: str
    """The start of the names of the parameters that it needs."""
    trigger: Expr
    changes: dict[str, Expr]
    """By SBML id."""
    priority: Expr | None
    delay: Expr | None
    at_start: bool
    persistent: bool
    early_values: bool


def drafts(source: Any, symbols: Symbols) -> Iterator[Draft]:
    """Translate the events that can do anything."""
    if source.getNumEvents() > MAX_EVENTS:
        raise ModelError(f"A model may have {MAX_EVENTS:,} events.")
    for i, event in enumerate(source.getListOfEvents(), 1):
        label = f"event '{event.getId()}'" if event.isSetId() else f"event {i}"
        delay, trigger, priority = (
            part.getMath() if part is not None else None
            for part in (event.getDelay(), event.getTrigger(), event.getPriority())
        )
        if delay is not None and delay.isNumber() and delay.getValue() == 0:
            delay = None
        changes: dict[str, Expr] = {}
        for item in event.getListOfEventAssignments():
            if (name := item.getVariable()) in changes:
                raise ModelError(f"'{name}' is assigned twice by {label}.")
            if item.isSetMath():
                changes[name] = symbols.formula(item.getMath(), label, name)
        for name in changes:
            volume = symbols.volume(name)
            drifts = delay is not None and volume in symbols.rate_rules
            if volume in symbols.assigned or volume in symbols.rules or drifts:
                raise unsupported(f"assigning a concentration in a compartment of varying size ({label})")
        if trigger is not None and changes:
            flags = event.getTrigger()
            yield Draft(
                label,
                event.getId() or f"event{i}",
                symbols.formula(trigger, f"the trigger of {label}"),
                changes,
                None if priority is None else symbols.formula(priority, f"the priority of {label}"),
                None if delay is None else symbols.formula(delay, f"the delay of {label}"),
                at_start=flags.isSetInitialValue() and not flags.getInitialValue(),
                persistent=flags.getPersistent(),
                early_values=event.getUseValuesFromTriggerTime(),
            )


def arrange(found: list[Draft], symbols: Symbols, network: Network) -> tuple[Event, ...]:
    """Return events that behave as SBML says, also when several fall on one instant."""
    ranked = sorted(((_rank(draft, symbols), draft) for draft in found), key=lambda pair: -pair[0])
    captures: list[Event] = []
    events: list[Event] = []
    earlier: list[tuple[float, str, float | None, set[str], set[str]]] = []
    for rank, draft in ranked:
        event = _timed(draft, symbols)
        if draft.delay is not None:
            keepers, event = _delayed(draft, draft.delay, event, symbols)
            captures += keepers
        changes = dict(event.changes)
        watched, read = network.uses(event.when or number(0)), network.uses(total(changes.values()))
        time = symbols.at_start(event.at[0]) if event.at and not event.at[0].names() else None
        touched = read | watched | set(changes)
        overwritten: set[str] = set()
        for other_rank, other, other_time, writes, touches in earlier:
            if time is None or other_time is None or math.isclose(time, other_time):
                overwritten |= writes
                if rank == other_rank > -math.inf and (writes & touched or touches & set(changes)):
                    raise unsupported(
                        f"the equal priorities of {other} and {draft.label}, which ask for a random order",
                        "Give them different priorities.",
                    )
        earlier.append((rank, draft.label, time, set(changes), touched))
        if draft.delay is None and draft.early_values and read & overwritten:
            # An event ahead of all the others, with the same trigger, keeps the values.
            capture, changes = _captured(event, symbols)
            captures.append(capture)
        if draft.delay is None and not draft.persistent and watched & overwritten:
            changes = {name: Expr("where", (draft.trigger, x, symbol(name))) for name, x in changes.items()}
        events.append(replace(event, changes=changes))
    return (*captures, *events)


def _captured(event: Event, symbols: Symbols) -> tuple[Event, dict[str, Expr]]:
    """Return an event that only computes the values, and the assignments that use them later."""
    kept = {name: symbols.add_parameter(f"{name}_pending") for name in event.changes}
    capture = replace(event, changes={kept[name]: tree for name, tree in event.changes.items()})
    return capture, {name: symbol(kept[name]) for name in kept}


def _delayed(draft: Draft, delay: Expr, event: Event, symbols: Symbols) -> tuple[list[Event], Event]:
    """Return the events that note a triggering, and the one that fires later."""
    if symbols.fixed(delay) and not 0 <= symbols.at_start(delay) < math.inf:
        raise ModelError(f"The delay of {draft.label} is {symbols.at_start(delay):g}; it must be 0 or more.")
    after = _threshold(draft.trigger, ">", "<", symbols)
    if symbols.fixed(delay) and event.at and (draft.persistent or draft.trigger.op != "=="):
        later = replace(event, at=(total([event.at[0], delay]),))
    elif symbols.fixed(delay) and after and symbols.at_start(after) >= 0:
        later = replace(event, when=Expr(">", (symbol("t"), total([after, delay]))))
    else:
        watching = Event(event.changes, when=draft.trigger, at_start=draft.at_start)
        return postpone(draft.stem, watching, delay, draft.persistent, draft.early_values, symbols)
    if not draft.early_values or symbols.fixed(total(event.changes.values())):
        return [], later
    capture, changes = _captured(event, symbols)
    return [capture], replace(later, changes=changes)


def _rank(draft: Draft, symbols: Symbols) -> float:
    if draft.priority is None:
        return -math.inf
    if not symbols.fixed(draft.priority):
        raise unsupported(f"the varying priority of {draft.label}")
    return symbols.at_start(draft.priority)


def _timed(draft: Draft, symbols: Symbols) -> Event:
    """Schedule an event whose trigger is ``time >= c`` or ``time == c``; watch for any other."""
    changes, trigger = {symbols.slots[name]: tree for name, tree in draft.changes.items()}, draft.trigger
    time = _threshold(trigger, ">=", "<=", symbols) or _threshold(trigger, "==", "==", symbols)
    if time and (0 < symbols.at_start(time) < math.inf or (time == number(0) and draft.at_start)):
        return Event(changes, at=(time,))
    return Event(changes, when=trigger, at_start=draft.at_start)


def _threshold(trigger: Expr, sign: str, mirrored: str, symbols: Symbols) -> Expr | None:
    """Return the fixed c of a trigger ``time SIGN c`` or ``c MIRRORED time``."""
    for op, side in ((sign, 0), (mirrored, 1)):
        if trigger.op == op and trigger.args[side] == symbol("t") and symbols.fixed(trigger.args[1 - side]):
            return trigger.args[1 - side]
    return None
