"""The cycle that a seasonal model settles to without infection."""

from __future__ import annotations

import numpy as np

from ...errors import SimulationError
from ..equilibria.steady import require_pathogens, without_infection
from ..faces import closure
from .averaged import AveragedField
from .equations import Classes
from .period_map import RTOL, PeriodMap
from .totals import period_laws, reduced, split

_MOST_STEPS = 150
_GROWTH = 4.0
"""Each step covers this many times as many periods as the last."""
_CLOSE = 1e-6
"""After a step of Newton's method that is this short, the error is the map's own."""


def disease_free_cycle(period_map: PeriodMap, near: np.ndarray | None = None) -> np.ndarray | None:
    """Return the state at phase 0 of the cycle that the cured start settles to. `near` is a guess."""
    field, network = period_map.field, period_map.network
    require_pathogens(network)
    infected = network.carriers(*network.pathogens)
    start = without_infection(field, field.start, infected)
    reached = closure(AveragedField(period_map), np.flatnonzero(start))
    free = tuple(i for i in reached if i not in infected)
    found = None if near is None else settle(period_map, start, free, near)
    if found is not None and near is not None and np.array_equal(found > 0, near > 0):
        return found
    return settle(period_map, start, free)


def settle(
    period_map: PeriodMap, start: np.ndarray, free: Classes, near: np.ndarray | None = None
) -> np.ndarray | None:
    """Return the state that comes back after a period and that `start` is drawn to, if there is one.

    Waiting for it would take many lifetimes. So the slow drift from one period to the next is followed by
    implicit Euler steps that grow until they are Newton's: pseudo-transient continuation (Kelley and Keyes
    1998). From a guess `near` the cycle, they are Newton's at once.
    """
    at, laws = list(free), period_laws(period_map, free)
    kept, identity = split(laws)[0], np.eye(len(free))
    x, periods = (start.copy(), 1.0) if near is None else (near * np.isin(range(near.size), at), 1 / RTOL)
    peak = x[at]
    for count in range(_MOST_STEPS):
        try:
            end, slopes = period_map.linearised(x, free)
        except SimulationError:
            return None
        counts, multipliers = x[at], np.linalg.eigvals(reduced(slopes, laws))
        drift, peak = end[at] - counts, np.maximum(peak, np.maximum(counts, end[at]))
        if near is None and not count and not drift.any():
            return x
        # A step longer than the time in which a mode grows would go back to where it came from.
        growth = multipliers.real.max(initial=0) - 1
        periods = min(periods, 0.5 / growth) if growth > period_map.slope_error else periods
        if periods < 1 or (near is None and not count):
            x, periods = end, 1.0
            continue
        residual = np.append(drift[kept], laws @ (start[at] - counts))
        try:
            step, newton = (
                np.linalg.solve(np.vstack([(shift * identity - slopes)[kept], laws]), residual)
                for shift in (1 + 1 / periods, 1.0)
            )
        except np.linalg.LinAlgError:
            return None
        # A count that Newton's method all but cancels is on its way to exactly zero.
        fading = (np.abs(counts + newton) <= _CLOSE * counts + 1e-14 * peak) & (counts <= _CLOSE * peak)
        if np.all(fading | (np.abs(newton) <= _CLOSE * counts)):
            x[at] = np.where(fading, 0.0, counts + newton)
            return x if np.abs(multipliers).max(initial=0) < 1 + period_map.slope_error else None
        x[at] = np.where(counts + step < 0, counts / 100, counts + step)
        periods *= _GROWTH
    return None
