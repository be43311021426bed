"""From a user's model to the period map that is analysed, and from its states back to the user's counts."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from ...engine.runtime import failures
from ...errors import ModelError, SimulationError
from ...model.core import Model
from ...model.events import Event
from ...model.network import Network
from ...model.seasons import is_timed
from ..equilibria.relevance import restricted, untallied, widened
from ..equilibria.steady import lowered_for
from ..equilibria.totals import tally_counts
from ..faces import probes
from ..vector_field import VectorField, all_rates
from .averaged import AveragedField
from .calendar import timing_parameters
from .period_map import Orbit, PeriodMap

MAX_PERIODIC = 200
"""The most compartments. The slopes of the map are an ODE with the square of this many variables."""
_NUDGE = 1e-3
_ROUNDING = 1e-12
"""The share of its peak by which a rate that falls to 0 may go below it."""


def is_seasonal(model: Model, moving: str | None = None) -> bool:
    """Return whether the model states a period, and time matters in it or will once `moving` leaves 0."""
    return model.period is not None and is_timed(lowered_for(model, moving).flat)


def period_map_of(model: Model, moving: str | None = None) -> PeriodMap:
    """Return the map of a seasonal model, with stages and no tallies. Its field carries the `Lowered`."""
    lowered = lowered_for(model, moving).warned()
    lowered.flat.network.require_small("The analysis of a model with a period", MAX_PERIODIC)
    whole = PeriodMap(VectorField(lowered.flat, lowered))
    if moving in timing_parameters(whole.network):
        _refuse_frequency(whole, str(moving))
    averaged = AveragedField(whole)
    check_rates(averaged)
    kept = untallied(averaged.model, averaged)
    if len(kept) == averaged.size:
        return whole
    part = restricted(lowered.flat, kept)
    return PeriodMap(VectorField(replace(part, network=_with_events(part.network, whole.network)), lowered))


def _refuse_frequency(period_map: PeriodMap, parameter: str) -> None:
    """Raise if the period fails as soon as a parameter moves, whichever way."""
    value = period_map.field.model.parameters[parameter]
    for step in (_NUDGE, -_NUDGE):
        with contextlib.suppress(ModelError):
            period_map.moved({parameter: value + step * (value or 1.0)})
            return
    raise ModelError(
        f"'{parameter}' cannot move, since the model then no longer repeats with its period. Write the "
        "period as a formula in it."
    )


def check_seasons(model: Model) -> None:
    """Raise if the period does not hold, an event moves a share above 1, or a rate turns negative."""
    period_map = PeriodMap(VectorField.of_ode(model))
    check_rates(AveragedField(period_map))
    period_map.advance(period_map.field.start, tuple(range(period_map.field.size)))


def check_rates(averaged: AveragedField) -> None:
    """Raise if a rate is negative at some phase whatever the counts, as with an amplitude above 1."""
    scattered = probes(averaged, np.arange(averaged.size), 4)
    states = np.vstack([averaged.start, scattered, 1e-6 * scattered])
    rates = averaged.by_phase(all_rates, states)[..., : averaged.reactions]
    bad = ~(rates >= -_ROUNDING * np.abs(rates).max(axis=0))
    for phase, k, r in np.argwhere(bad & ~(rates > 0).any(axis=1, keepdims=True)).tolist():
        place = failures.where(averaged.network, averaged.phases[phase, averaged.size], states[k])
        raise SimulationError(failures.bad_rate(averaged.network, r, rates[phase, k, r], place))


def original_states(period_map: PeriodMap, states: np.ndarray, cycle: Orbit | None) -> np.ndarray:
    """Return the user's counts at some states of a cycle. Tallies are as in `totals.original_counts`.

    Without a cycle, they have their initial counts.
    """
    part, lowered = period_map.field.model, period_map.field.lowered
    flat = replace(lowered.flat, values=part.values)
    start = np.array(list(flat.initial.values()))
    wide, tallies = widened(states, part, flat, start), ~np.isin(flat.compartments, part.compartments)
    if cycle and tallies.any():
        averaged = AveragedField(PeriodMap(VectorField(flat), period_map))
        mean = widened(cycle.mean, part, flat, start)
        counts = tally_counts(averaged, mean, tallies)
        # One that has an exit, and keeps up with its inflow, moves with the seasons.
        fed = averaged.changes[tallies].clip(0) @ averaged.rates(mean) > 0
        wide[..., tallies] = np.where(fed & np.isfinite(counts), np.nan, counts)
    return lowered.counts(wide)


def _with_events(part: Network, whole: Network) -> Network:
    """Return a part of a network with the events of the whole, less what they do to other classes."""
    gone = whole.index.keys() - part.index.keys()

    def trimmed(event: Event) -> Event:
        move = event.move
        if move:
            target = None if move.target in gone else move.target
            move = replace(move, sources=tuple(x for x in move.sources if x not in gone), target=target)
        changes = {name: tree for name, tree in event.changes.items() if name not in gone}
        return replace(event, changes=changes, move=move if move and move.means else None)

    return replace(part, events=tuple(map(trimmed, whole.events))) if whole.events else part
