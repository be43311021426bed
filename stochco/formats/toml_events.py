"""The ``[[events]]`` of a model file, in and out."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

from ..errors import Key, ModelError
from ..model.events import Event, Transfer
from ..model.expressions.parser import normalise, parse
from .document import formula, names, string, table

_KEYS = ("for", "at", "every", "until", "when", "at_start", "set", "move", "doc")
_MOVE = 'move = { from = "S", to = "V", share = 0.6 }'


def read_event(body: Any, key: Key, arrays: Container[str] = ()) -> Event:
    """Read one event's table."""
    table(body, key, _KEYS)
    if "for" in body and not arrays:
        raise ModelError("'for' repeats an event over a dimension, and this model has none.", (*key, "for"))
    if "every" in body and "at" not in body:
        raise ModelError(
            "'every' repeats the time in 'at'. Give the first time, as in at = 0.", (*key, "every")
        )
    if "until" in body and "every" not in body:
        raise ModelError("'until' ends an event that has 'every'. Add that, or remove it.", (*key, "until"))
    if ("at" in body) == ("when" in body) or not (body.get("set") or body.get("move")):
        raise ModelError(
            f"An event needs either 'at' or 'when', and set = {{ name = value }} or {_MOVE}.", key
        )
    if not isinstance(body.get("at_start", True), bool):
        raise ModelError("'at_start' must be true or false.", (*key, "at_start"))
    if "at" in body and not body.get("at_start", True):
        raise ModelError("'at_start' applies only to an event with 'when'. Remove it.", (*key, "at_start"))
    times = body.get("at", [])
    if "at" in body and times == []:
        raise ModelError("'at' lists no times.", (*key, "at"))
    changes = table(body.get("set", {}), (*key, "set"))
    return Event(
        {normalise(name): formula(value, (*key, "set", name), arrays) for name, value in changes.items()},
        at=tuple(
            formula(time, (*key, "at"), arrays) for time in (times if isinstance(times, list) else [times])
        ),
        when=parse(string(body["when"], (*key, "when")), (*key, "when"), arrays) if "when" in body else None,
        at_start=body.get("at_start", True),
        every=formula(body["every"], (*key, "every"), arrays) if "every" in body else None,
        until=formula(body["until"], (*key, "until"), arrays) if "until" in body else None,
        move=_transfer(body["move"], (*key, "move"), arrays) if "move" in body else None,
        each=string(body.get("for", ""), (*key, "for")),
    )


def _transfer(body: Any, key: Key, arrays: Container[str]) -> Transfer:
    table(body, key, ("from", "to", "share", "count"))
    if ("share" in body) == ("count" in body):
        raise ModelError(f"A move needs either 'share' or 'count', as in {_MOVE}.", key)
    sources, targets = (names(body.get(end, []), (*key, end)) for end in ("from", "to"))
    if len(targets) > 1:
        raise ModelError("A move goes to one compartment. Write an event for each.", key)
    if not sources and ("share" in body or not targets):
        raise ModelError(f"Say where the individuals come from, as in {_MOVE}.", key)
    if len({*sources, *targets}) < len(sources) + len(targets):
        raise ModelError("A move may name each compartment once, in 'from' or in 'to'.", key)
    kind = "share" if "share" in body else "count"
    return Transfer(
        sources, next(iter(targets), None), formula(body[kind], (*key, kind), arrays), kind == "share"
    )


def event_table(event: Event) -> dict[str, Any]:
    """Return the entries that `read_event` reads back. Those that are None are to be left out."""
    return {
        "for": event.each or None,
        "at": event.at[0] if len(event.at) == 1 else event.at or None,
        "every": event.every,
        "until": event.until,
        "when": str(event.when) if event.when else None,
        "at_start": None if event.at_start else False,
        "move": event.move and _move_table(event.move),
        "set": event.changes or None,
    }


def _move_table(move: Transfer) -> dict[str, Any]:
    amount = "share" if move.by_share else "count"
    return {"from": move.sources or None, "to": move.target, amount: move.amount}
