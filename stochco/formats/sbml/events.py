"""SBML events to ours, which fire in list order, are never cancelled, and compute values as they fire."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from ...errors import ModelError
from ...model.expression import Expr, number, symbol
from ...model.network import Event, Network
from .document import unsupported
from .symbols import Symbols

MAX_EVENTS = 5_000


@dataclass(frozen=True)
class Draft:
    """An SBML event with its formulas translated."""

    label: str
    trigger: Expr
    changes: dict[str, Expr]
    """By SBML id."""
    priority: Expr | None
    at_start: bool
    persistent: bool
    early_values: bool


def drafts(source: Any, symbols: Symbols) -> list[Draft]:
    """Translate the events that can do anything."""
    if source.getNumEvents() > MAX_EVENTS:
        raise ModelError(f"A model may have {MAX_EVENTS:,} events.")
    found = []
    for i, event in enumerate(source.getListOfEvents(), 1):
        label = f"event '{event.getId()}'" if event.isSetId() else f"event {i}"
        delay, trigger, priority = (
            part.getMath() if part is not None else None
            for part in (event.getDelay(), event.getTrigger(), event.getPriority())
        )
        if delay is not None and not (delay.isNumber() and delay.getValue() == 0):
            raise unsupported(f"the delay of {label}")
        changes: dict[str, Expr] = {}
        for item in event.getListOfEventAssignments():
            if (name := item.getVariable()) in changes:
                raise ModelError(f"'{name}' is assigned twice by {label}.")
            if item.isSetMath():
                changes[name] = symbols.formula(item.getMath(), label, name)
        for name in changes:
            if (volume := symbols.volume(name)) and (volume in symbols.assigned or volume in symbols.rules):
                raise unsupported(f"assigning a concentration in a compartment of varying size ({label})")
        if trigger is not None and changes:
            flags = event.getTrigger()
            found.append(
                Draft(
                    label,
                    symbols.formula(trigger, f"the trigger of {label}"),
                    changes,
                    None if priority is None else symbols.formula(priority, f"the priority of {label}"),
                    at_start=flags.isSetInitialValue() and not flags.getInitialValue(),
                    persistent=flags.getPersistent(),
                    early_values=event.getUseValuesFromTriggerTime(),
                )
            )
    return found


def arrange(found: list[Draft], symbols: Symbols, network: Network) -> tuple[Event, ...]:
    """Return events that behave as SBML says, also when several fall on one instant."""
    ranked = sorted(((_rank(draft, symbols), draft) for draft in found), key=lambda pair: -pair[0])
    captures: list[Event] = []
    events: list[Event] = []
    earlier: list[tuple[float, str, float | None, set[str], set[str]]] = []
    for rank, draft in ranked:
        event = _timed(draft, symbols)
        changes = dict(event.changes)
        watched, read = network.uses(draft.trigger), set().union(*map(network.uses, changes.values()))
        time = event.at.value if event.at and event.at.op == "number" else None
        touched = read | watched | set(changes)
        overwritten: set[str] = set()
        for other_rank, other, other_time, writes, touches in earlier:
            if time is None or other_time is None or time == other_time:
                overwritten |= writes
                if rank == other_rank > -math.inf and (writes & touched or touches & set(changes)):
                    raise unsupported(
                        f"the equal priorities of {other} and {draft.label}, which ask for a random order",
                        "Give them different priorities.",
                    )
        earlier.append((rank, draft.label, time, set(changes), touched))
        if draft.early_values and read & overwritten:
            # An event ahead of all the others, with the same trigger, keeps the values.
            kept = {name: symbols.names.fresh(f"{name}_pending") for name in changes}
            symbols.parameters.update(dict.fromkeys(kept.values(), 0.0))
            captures.append(replace(event, changes={kept[name]: tree for name, tree in changes.items()}))
            changes = {name: symbol(kept[name]) for name in changes}
        if not draft.persistent and watched & overwritten:
            changes = {name: Expr("where", (draft.trigger, x, symbol(name))) for name, x in changes.items()}
        events.append(replace(event, changes=changes))
    return (*captures, *events)


def _rank(draft: Draft, symbols: Symbols) -> float:
    if draft.priority is None:
        return -math.inf
    if not symbols.fixed(draft.priority):
        raise unsupported(f"the varying priority of {draft.label}")
    return symbols.at_start(draft.priority)


def _timed(draft: Draft, symbols: Symbols) -> Event:
    """Schedule an event whose trigger is ``time >= c`` or ``time == c``; watch for any other."""
    changes, trigger = {symbols.slots[name]: tree for name, tree in draft.changes.items()}, draft.trigger
    for signs, side in (((">=", "=="), 0), (("<=", "=="), 1)):
        if trigger.op in signs and trigger.args[side] == symbol("t"):
            time = trigger.args[1 - side]
            if symbols.fixed(time) and (symbols.at_start(time) > 0 or (time == number(0) and draft.at_start)):
                return Event(changes, at=time)
    return Event(changes, when=trigger, at_start=draft.at_start)
