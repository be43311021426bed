"""A delayed SBML event as immediate ones, with its pending firings queued in parameters."""

from __future__ import annotations

from collections.abc import Mapping

from ...model.expressions.parser import parse
from ...model.expressions.tree import Expr, number, symbol, total
from ...model.network import Event
from .math_reader import NAN
from .symbols import Symbols

MAX_PENDING = 32
"""A noisy count crosses a threshold many times on its way past, and each crossing is a triggering."""
_TIME = symbol("t")


def where(condition: Expr, yes: Expr, no: Expr) -> Expr:
    """Return the tree that chooses between two values."""
    return Expr("where", (condition, yes, no))


def postpone(
    stem: str, event: Event, delay: Expr, persistent: bool, early_values: bool, symbols: Symbols
) -> tuple[list[Event], Event]:
    """Return the events that keep the queue, which must come before all others, and the one that fires.

    `event` has a `when`. The names of the queue's parameters start with `stem`.
    """
    trigger = event.when
    assert trigger is not None
    length = MAX_PENDING if persistent and not _turns_true_once(trigger, symbols) else 1
    kept = {name: x for name, x in event.changes.items() if early_values and not symbols.fixed(x)}
    queue = _Queue(stem, length, list(kept), symbols)
    push = queue.push({"t": total([_TIME, delay]), **kept})
    # An event that assigns NaN stops the run, with an error that gives the parameter's name.
    if length > 1:
        full = Expr(">=", (symbol(queue.size), number(length)))
        push[symbols.add_parameter(f"{stem}_has_over_{length}_firings_pending")] = where(full, NAN, number(0))
    if delay.op != "number":
        sound = Expr(">=", (delay, number(0)))
        push[symbols.add_parameter(f"{stem}_has_a_negative_delay")] = where(sound, number(0), NAN)
    keepers = [Event(push, when=trigger, at_start=event.at_start)]
    due = parse(f"{queue.size} > 0 and t >= {queue.columns['t'][0]}")
    changes = {**event.changes, **{name: symbol(queue.columns[name][0]) for name in kept}, **queue.pop()}
    if not persistent:
        keepers.append(Event({queue.size: number(0)}, when=Expr("not", (trigger,))))
        changes = {name: where(due, tree, symbol(name)) for name, tree in changes.items()}
    if length > 1:
        # The condition must turn false between two firings that are due at one instant.
        fired = symbols.add_parameter(f"{stem}_fired")
        changes[fired] = number(1)
        keepers.append(Event({fired: number(0)}, when=parse(f"{fired} > 0")))
        due = Expr("and", (*due.args, parse(f"{fired} < 1")))
    return keepers, Event(changes, when=due)


def _turns_true_once(trigger: Expr, symbols: Symbols) -> bool:
    """Whether a condition holds over a single stretch of time, as ``t > a and t < b`` does."""
    if trigger.op == "and":
        return all(_turns_true_once(part, symbols) for part in trigger.args)
    plain = all(side == _TIME or symbols.fixed(side) for side in trigger.args)
    return symbols.fixed(trigger) or (trigger.op in ("<", "<=", ">", ">=", "==") and plain)


class _Queue:
    """Pending firings, soonest first. Each has its time in the column ``t``, and a value in each other."""

    def __init__(self, stem: str, length: int, names: list[str], symbols: Symbols) -> None:
        self.size = symbols.add_parameter(f"{stem}_pending")
        self.columns = {
            name: [symbols.add_parameter(f"{stem}_{name}_{place + 1}") for place in range(length)]
            for name in ("t", *names)
        }

    def push(self, entry: Mapping[str, Expr]) -> dict[str, Expr]:
        """Return the assignments that insert a firing, behind those that are due no later."""
        stays = [
            Expr("and", (parse(f"{self.size} > {place}"), Expr("<=", (symbol(time), entry["t"]))))
            for place, time in enumerate(self.columns["t"])
        ]
        changes = {self.size: parse(f"{self.size} + 1")}
        for name, column in self.columns.items():
            for place, cell in enumerate(column):
                new = entry[name]
                if place:
                    new = where(stays[place - 1], new, symbol(column[place - 1]))
                changes[cell] = where(stays[place], symbol(cell), new)
        return changes

    def pop(self) -> dict[str, Expr]:
        """Return the assignments that remove the first firing."""
        changes = {self.size: parse(f"{self.size} - 1")}
        for column in self.columns.values():
            changes.update(zip(column, map(symbol, column[1:]), strict=False))
        return changes
