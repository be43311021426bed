"""What happens when in one period: the events, the parameters that they set, and the solver's stops."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ...engine.runtime import schedule
from ...errors import ModelError
from ...model.caching import cached
from ...model.expressions.graph import STATE, TIME
from ...model.network import Network
from ...model.system import System, system_of
from ..ode.breakpoints import Breakpoints
from ..vector_field import VectorField

_ROUNDING = 1e-9
"""An event within this share of a period of its end belongs to the start of the next."""
_SETTLING = 8
"""The periods that are allowed for the parameters that events set to begin to repeat."""
_MOST_FIRINGS = 2000
"""In one period. Each restarts the solver, which an analysis runs thousands of times."""
_ARITHMETIC = ("input", "add", "sub", "neg", "mul")


class Piece(NamedTuple):
    """The time from one event to the next. It is of no length if the next fires at once."""

    event: int | None
    """The event that it begins with. The first piece of a period has none."""
    stops: np.ndarray
    """Its start, each jump and kink of a rate in time, and its end."""
    inputs: np.ndarray
    """The system's inputs, of which the parameters are those that hold after the event."""


def pieces_of(field: VectorField, period: float, like: Iterable[Piece] = ()) -> list[Piece]:
    """Return the pieces of any period but the first. Those `like` them have the same events and stops."""
    pieces = list(like)
    if not pieces:
        _refuse_feedback(field.network)
        later = [(max(time - period, 0.0), event) for time, event in firings(field, period, 1)]
        starts = [(0.0, None), *later]
        ends = [*(time for time, _ in later), period]
        pieces = [
            Piece(event, np.array([start, end]), field.inputs)
            for (start, event), end in zip(starts, ends, strict=True)
        ]
    rows = _repeating_inputs(field, period, pieces)
    pieces = [piece._replace(inputs=row) for piece, row in zip(pieces, rows, strict=True)]
    if like:
        return pieces
    scratch = VectorField(field.model)
    breakpoints = Breakpoints(scratch, period)
    for k, piece in enumerate(pieces):
        scratch.inputs = piece.inputs
        pieces[k] = piece._replace(stops=breakpoints.all(*piece.stops))
    return pieces


def firings(field: VectorField, period: float, number: int) -> list[schedule.Firing]:
    """Return the firings of one period. The first has the `number` 0."""
    start, end = (period * (k - _ROUNDING) for k in (number, number + 1))
    listed = schedule.firings(field.network, field.inputs, (number + 1) * _MOST_FIRINGS, end)
    found = [firing for firing in takewhile(lambda firing: firing.time < end, listed) if firing.time >= start]
    if any(firing.event == schedule.UNKNOWN for firing in found):
        raise ModelError(
            f"The events of one period cannot be listed, or fire more than {_MOST_FIRINGS} times in it. "
            "Write so frequent an event as a reaction."
        )
    return found


@cached
def timing_parameters(network: Network) -> frozenset[str]:
    """Return the parameters that can move an event, a stop or the period."""
    system = system_of(network)
    graph = system.graph
    shapes = [
        i
        for i in graph.needed(system.rates)
        if graph.varies[i] & (STATE | TIME) == TIME and graph.nodes[i].op not in _ARITHMETIC
    ]
    read = set(graph.needed(shapes))
    names = {name for name, slot in system.inputs.items() if slot in read}
    trees = [network.period]
    for event in network.events:
        trees += [event.when, *(tree for _, tree in event.timing())]
        trees += [tree for name, tree in event.changes.items() if name in names]
    return frozenset(names.union(*(network.uses(tree) for tree in trees if tree)))


def _refuse_feedback(network: Network) -> None:
    """Raise if the counts decide when an event fires, or which value it gives a parameter."""
    system = system_of(network)
    for number, (event, trigger) in enumerate(zip(network.events, system.triggers(), strict=True)):
        assigned = dict(zip(event.assignments, system.assignments(number), strict=True))
        read = [
            x for x, node in assigned.items() if x not in network.index and system.graph.varies[node] & STATE
        ]
        if trigger != system.graph.zero:
            cause = f"fires when {event.when}, which is not a matter of time alone"
        elif read:
            cause = f"sets the parameter '{read[0]}' from the counts"
        else:
            continue
        raise ModelError(
            f"Event {number + 1} {cause}, and the analyses of a model with a period cannot follow that. "
            "Write its effect into the rates, or remove the event, or simulate the model."
        )


def _repeating_inputs(field: VectorField, period: float, pieces: list[Piece]) -> list[np.ndarray]:
    """Return the inputs in each piece, once the parameters that events set have begun to repeat."""
    network, scratch = field.network, VectorField(field.model)
    if network.assigned.isdisjoint(network.parameters):
        return [scratch.inputs] * len(pieces)

    def fire(time: float, event: int | None) -> np.ndarray:
        if event is not None:
            values = scratch.compute(System.assignments, field.start, time, event)
            scratch.inputs[[field.system.inputs[x] for x in network.events[event].assignments]] = values
            scratch.inputs[: field.size] = field.start
        return scratch.inputs.copy()

    for firing in firings(field, period, 0):
        fire(*firing)
    for _ in range(_SETTLING):
        rows = [fire(piece.stops[0], piece.event) for piece in pieces]
        moved = [
            name
            for name in network.parameters
            if not math.isclose(*(rows[k][field.system.inputs[name]] for k in (0, -1)), rel_tol=1e-12)
        ]
        if not moved:
            return rows
    raise ModelError(
        f"Events give '{moved[0]}' other values in each period, so the model does not repeat. "
        "Set it to fixed values, or remove the period."
    )
