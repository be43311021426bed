"""All the cycles of one period that can be found, the unstable ones too."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...errors import Kind, SimulationError, warn
from ...model.core import Model
from ..equilibria.balance import interior_equilibria
from ..equilibria.relevance import HUGE
from ..equilibria.search import Equilibrium, faces_of, whole_space
from ..faces import probes
from .averaged import AveragedField
from .disease_free import settle
from .floquet import Cycle
from .period_map import Orbit, PeriodMap
from .seasonal import original_states, period_map_of
from .shooting import Shooting, newton, segments_for

_RUNS, _PERIODS = 4, 12
"""So many scattered states are followed for so many periods, and then serve as guesses."""
_SHARES = (0.5, 0.15, 0.02, 2.0)
"""Guesses lie at these shares of the way from a lesser cycle to a greater, since a saddle may part them."""
_SAME = 1e-5
"""Cycles whose logarithms differ by less are one."""
_RETURN = 1e-6
"""The share by which a cycle may fail to close."""


def endemic_cycles(model: Model) -> tuple[list[Cycle], list[Cycle]]:
    """Return the stable cycles that hold a pathogen, and the others; each from the least infected."""
    found = [cycle for cycle in all_cycles(period_map_of(model)) if cycle.pathogens]
    stable = [cycle for cycle in found if cycle.stability() == "stable"]
    return stable, [cycle for cycle in found if cycle not in stable]


def all_cycles(period_map: PeriodMap) -> list[Cycle]:
    """Return the cycles on every face, from the least infected on average to the most."""
    averaged, found = AveragedField(period_map), list[Cycle]()
    for face in faces_of(whole_space(averaged)):
        free, steady = tuple(face.free.tolist()), interior_equilibria(face, 24)
        shooting = Shooting(period_map, free, segments_for(averaged, free, steady))
        if shooting.neutral <= 0:
            found += _on_face(shooting, steady, [cycle for cycle in found if set(cycle.free) < set(free)])
        elif orbit := _settled(shooting):
            # Of a continuum, the cycle that the cured start settles on stands for the others.
            filled = Shooting(period_map, tuple(np.flatnonzero(orbit.mean).tolist()))
            found.append(Cycle(filled, filled.logs(orbit.states[:1])))
    return sorted(found, key=lambda cycle: (cycle.orbit.weights @ cycle.infected, cycle.orbit.mean.sum()))


def _settled(shooting: Shooting) -> Orbit | None:
    """Return the cycle that the start of a face settles on."""
    x = settle(shooting.period_map, shooting.start.clip(0), shooting.free)
    return None if x is None else shooting.period_map.orbit(x, shooting.free)


def _on_face(shooting: Shooting, steady: list[np.ndarray], lesser: list[Cycle]) -> list[Cycle]:
    """Return the cycles of one face, given its equilibria at the mean rates, and the cycles at its edge."""
    period_map, free, found = shooting.period_map, shooting.free, list[Cycle]()
    network = period_map.network

    def attempt(states: np.ndarray) -> None:
        logs = newton(shooting.linearised, shooting.logs(states))
        if logs is None or any(np.abs(logs - other.logs).max(initial=0) < _SAME for other in found):
            return
        if _is_sound(cycle := Cycle(shooting, logs)):
            found.append(cycle)

    if set(free).isdisjoint(network.carriers(*network.pathogens)) and (orbit := _settled(shooting)):
        attempt(shooting.sampled(orbit))
    for x in steady:
        attempt(np.tile(x, (shooting.segments, 1)))
    for states in _runs(shooting, steady):
        attempt(states)
    # The list grows as it is read, so each new cycle gives guesses too.
    for cycle in found:
        for other in [*lesser, *found[: found.index(cycle)]]:
            low, high = shooting.sampled(other.orbit), shooting.states(cycle.logs)
            for share in _SHARES:
                attempt(np.maximum(low + share * (high - low), 0.01 * np.minimum(low, high)))
    return found


def _runs(shooting: Shooting, steady: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield where the ODE has come to from several starts, so that its fast classes are in step."""
    period_map, free = shooting.period_map, shooting.free
    starts = [shooting.start.clip(0), *steady, *probes(period_map.field, np.array(free, int), _RUNS)]
    for x in starts:
        totals = np.abs(shooting.laws) @ x[list(free)]
        if shooting.laws.size and totals.all():
            x = x * np.min(np.abs(shooting.laws) @ shooting.start[list(free)] / totals)
        try:
            for _ in range(_PERIODS):
                x = period_map.advance(x, free)
                if x.max() > HUGE * max(period_map.field.start.max(), 1.0):
                    break
            else:
                yield shooting.sampled(period_map.orbit(x, free))
        except SimulationError:
            if period_map.has_jumps:
                warn(
                    "The ODE slides along the threshold of a rate that jumps. Cycles that do so cannot be "
                    "followed, and are left out. Make the rate continuous, as with min or max.",
                    Kind.LEFT_OUT,
                )
                return


def _is_sound(cycle: Cycle) -> bool:
    """Return whether a root closes in every class, and fills its face."""
    states, shooting = cycle.orbit.states[:, list(cycle.free)], cycle.shooting
    closes = np.abs(states[-1] - states[0]) <= _RETURN * states.max(axis=0)
    fills = states.max(axis=0) > shooting.least / _RETURN**2
    return bool(closes.all() and fills.all()) and shooting.keeps_totals(cycle.state)


def as_equilibria(model: Model, cycles: list[Cycle]) -> list[Equilibrium]:
    """Return all the cycles in the terms of the user's model, with any warnings."""
    _warn_of_gaps(cycles)
    return [_as_equilibrium(model, cycle) for cycle in cycles]


def _warn_of_gaps(cycles: list[Cycle]) -> None:
    """Warn if no cycle is stable, and say what the ODE does instead where that is known."""
    for cycle in cycles:
        name = f"The cycle with {' + '.join(cycle.pathogens) or 'no infection'}"
        if cycle.doubles:
            warn(
                f"{name} is unstable by period doubling: its multiplier is "
                f"{cycle.multipliers.real.min():.4g}. Longer cycles are not listed, but "
                'start_at("endemic") follows the ODE to where it settles.'
            )
        if cycle.pathogens and cycle.infected.min() < cycle.shooting.least:
            warn(f"{name} has a trough too deep to be resolved.", Kind.APPROXIMATION)
    # Where some direction is neutral, as in a closed SIR model, the ODE ends on one of a continuum.
    neutral = any(np.any(np.abs(cycle.exponents()) < cycle.period_map.slope_error) for cycle in cycles)
    if not neutral and not any(cycle.doubles or cycle.stability() == "stable" for cycle in cycles):
        warn(
            "No stable cycle of one period was found. The ODE may grow without bound, repeat only after "
            "several periods or never, or pass through troughs too deep to be followed."
        )


def _as_equilibrium(model: Model, cycle: Cycle) -> Equilibrium:
    period_map, orbit = cycle.period_map, cycle.orbit
    start, mean, *states = original_states(
        period_map, np.vstack([period_map.at_time_zero(cycle.state), orbit.mean, orbit.states]), orbit
    )
    state, mean, low, high = (
        dict(zip(model.compartments, x.tolist(), strict=True))
        for x in (start, mean, np.min(states, axis=0), np.max(states, axis=0))
    )
    exponents = tuple(
        complex(z.real / period_map.period, z.imag / period_map.period) for z in cycle.exponents()
    )
    multipliers = tuple(map(complex, cycle.multipliers))
    return Equilibrium(state, cycle.stability(), cycle.pathogens, exponents, multipliers, mean, low, high)
