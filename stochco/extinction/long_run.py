"""A model as it is after its events, when it may keep an infection that it could not keep at the start."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from operator import itemgetter

import numpy as np

from ..deterministic.ode.integrate import integrate
from ..deterministic.ode.system import OdeSystem
from ..deterministic.vector_field import VectorField
from ..engine.runtime import schedule
from ..errors import StochcoError, collecting
from ..model.core import Model
from ..model.events import Event
from ..model.expressions.tree import Expr, number, symbol, total

_REPEATS = 100
"""How often an event that repeats for ever is followed, so that small changes can add up."""
_STEPS = 20_000
"""The most work for the ODE, which should take less time than the ensemble that it checks."""


def long_run_model(model: Model, delay: float) -> Model | None:
    """Return the model from a time after its last event, and after `delay`, with the cases of its start.

    Events that repeat for ever go on. There is no such model without events or rates in t.
    """
    network = model.network
    if not network.events and not VectorField(model).system.timed:
        return None
    timeline = sorted(((_last_time(model, event), event) for event in network.events), key=itemgetter(0))
    delay = max([delay, *(time for time, _ in timeline if time < math.inf)])
    # Without infection a condition on the counts may never hold, so its parameters are set as if it had.
    assumed = [e for time, e in timeline if time == math.inf and e.changes.keys() & model.parameters.keys()]
    followed = tuple(event for event in network.events if event not in assumed)
    if not followed or not (final := _without_infection(model, followed, delay)):
        final, assumed = model, [event for _, event in timeline]
    for event in assumed:
        changes = {name: _value(final, tree, delay) for name, tree in event.changes.items()}
        values = {name: x for name, x in changes.items() if name in model.parameters and math.isfinite(x)}
        with contextlib.suppress(StochcoError):
            final = final.set({**values, **final.initial})
    later = {"t": total([symbol("t"), number(delay)])}
    network = replace(
        network,
        events=tuple(_resumed(model, e, delay, later) for e in network.events if _endless(model, e)),
        expressions={name: tree.substitute(later) for name, tree in network.expressions.items()},
        reactions=tuple(replace(r, rate=r.rate.substitute(later)) for r in network.reactions),
    )
    return replace(final, network=network)


def _value(model: Model, tree: Expr, time: float = 0.0) -> float:
    field = VectorField(model)
    inputs = model.inputs(field.start, time)
    return float(field.system.graph.evaluate([field.system.scaled.value(tree, 0)], inputs)[0])


def _endless(model: Model, event: Event) -> bool:
    return bool(event.every) and (event.until is None or _value(model, event.until) == math.inf)


def _last_time(model: Model, event: Event) -> float:
    """Return the time up to which an event is followed. It is infinite if no time is known."""
    if not event.at:
        alone = replace(model.network, events=(event,))
        firings = schedule.firings(alone, VectorField(model).inputs, schedule.FIRST_LENGTH)
        return max((time for time, which in firings if which != schedule.UNKNOWN), default=math.inf)
    last = max(_value(model, time) for time in event.at)
    if event.every and _endless(model, event):
        return last + _REPEATS * _value(model, event.every)
    return _value(model, event.until) if event.until else last


def _without_infection(model: Model, events: tuple[Event, ...], time: float) -> Model | None:
    """Return the model with the parameters and counts that `events` give its ODE, if that can be solved."""
    with collecting(), contextlib.suppress(StochcoError):
        field = VectorField.of_ode(replace(model, network=replace(model.network, events=events)))
        flow = OdeSystem(field)
        carriers = field.network.carriers(*model.pathogens)
        flow.start[carriers] = 0.0
        (state,), (inputs,) = integrate(flow, np.array([time]), 1e-6, _STEPS)
        state[carriers] = np.maximum(state, field.start)[carriers]
        counts = field.lowered.counts(np.rint(state).clip(0)).tolist()
        values = {name: float(inputs[field.system.inputs[name]]) for name in model.parameters}
        return model.set({**values, **dict(zip(model.compartments, counts, strict=True))})
    return None


def _resumed(model: Model, event: Event, delay: float, later: Mapping[str, Expr]) -> Event:
    """Return a repeating event on a clock that starts at `delay`. `later` rewrites t for that clock."""
    assert event.every
    period = _value(model, event.every)
    return replace(
        event,
        at=tuple(number(period - (delay - _value(model, time)) % period) for time in event.at),
        every=number(period),
        changes={name: tree.substitute(later) for name, tree in event.changes.items()},
        move=event.move and replace(event.move, amount=event.move.amount.substitute(later)),
    )
