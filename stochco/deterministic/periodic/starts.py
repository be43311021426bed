"""The state at t = 0 of a seasonal model's endemic or disease-free cycle."""

from __future__ import annotations

import numpy as np

from ...errors import ModelError, warn
from ...model.core import Model
from ..equilibria.search import sought_pathogens
from ..equilibria.steady import solve_scaled
from .averaged import AveragedField
from .cycles import all_cycles
from .floquet import Cycle
from .seasonal import original_states, period_map_of
from .threshold import PeriodicR0Function
from .totals import split

_LONGEST = 16
"""The most periods after which an attractor is seen to repeat."""
_MOST_PERIODS = 1000
_REPEATS = 1e-6
"""A state has come back if no count differs by more than this share."""
_NUDGE = 1.01
_NEWTON_STEPS = 3


def cycle_start(model: Model, endemic: bool) -> np.ndarray:
    """Return the model's own counts, not rounded."""
    if not endemic:
        return PeriodicR0Function(model).original_counts()
    period_map = period_map_of(model)
    wanted, absent = sought_pathogens(AveragedField(period_map))
    found = [cycle for cycle in all_cycles(period_map) if cycle.pathogens and {*cycle.pathogens} <= {*wanted}]
    if not found:
        raise ModelError(
            f"No cycle with {' or '.join(wanted)} was found, so there is no endemic state to start at. "
            "See stochco.equilibria(model), or give the counts."
        )
    stable = [cycle for cycle in found if cycle.stability(absent) == "stable"]
    *others, taken = stable or found
    if stable and others:
        warn(
            f"There are {len(stable)} stable endemic cycles. The model starts on the one that has "
            f"{_describe(taken)}, and not {' or '.join(map(_describe, others))}."
        )
    x = taken.state if stable else _beyond(model, taken)
    return original_states(period_map, period_map.at_time_zero(x), taken.orbit)


def _attractor(cycle: Cycle) -> tuple[np.ndarray, bool]:
    """Follow the ODE away from an unstable cycle. Return its last states at phase 0, and if they repeat."""
    period_map, at = cycle.period_map, list(cycle.free)
    kept = cycle.state[at] * (_NUDGE - 1) * np.cos(np.arange(len(at)))
    laws, x = cycle.shooting.laws * cycle.state[at], cycle.state.copy()
    # The nudge leaves conserved totals as they are.
    x[at] += kept - cycle.state[at] * (np.linalg.pinv(laws) @ cycle.shooting.laws @ kept)
    states = [x]
    for _ in range(_MOST_PERIODS):
        x = period_map.advance(x, cycle.free)
        for length in range(1, min(len(states), _LONGEST) + 1):
            if np.allclose(x, states[-length], rtol=_REPEATS, atol=0):
                # Alternating approaches seem to repeat after twice their length before they do after it.
                near = (k for k in range(1, length + 1) if np.allclose(x, states[-k], rtol=1e-3, atol=0))
                return _polished(cycle, x, next(near)), True
        states.append(x)
    return np.array(states[-_LONGEST:]), False


def _polished(cycle: Cycle, x: np.ndarray, length: int) -> np.ndarray:
    """Return the states of a cycle of `length` periods near `x`. Newton's method ends any slow drift."""
    at, laws = list(cycle.free), cycle.shooting.laws
    kept, identity = split(laws)[0], np.eye(len(at))
    for _ in range(_NEWTON_STEPS):
        states, monodromy = [x.copy()], identity
        for _ in range(length):
            end, slopes = cycle.period_map.linearised(states[-1], cycle.free)
            states.append(end)
            monodromy = slopes @ monodromy
        rows, gaps = np.vstack([(identity - monodromy)[kept], laws]), (states[-1] - x)[at][kept]
        x[at] += solve_scaled(rows, np.append(gaps, np.zeros(len(laws))), x[at])
    return np.array(states[:-1])


def _beyond(model: Model, cycle: Cycle) -> np.ndarray:
    """Return the most infected state at phase 0 of what the ODE settles on instead of an unstable cycle."""
    states, repeats = _attractor(cycle)
    infected = states[:, cycle.period_map.network.carriers(*cycle.pathogens)].sum(axis=1)
    cause = f"No endemic cycle of one period is stable in {model.name}"
    if cycle.doubles:
        cause += ", since the period has doubled"
    if infected.max() < _REPEATS * cycle.infected.min() or (repeats and len(states) == 1):
        warn(f"{cause}. It starts on the one that has {_describe(cycle)}.")
        return cycle.state
    if repeats:
        warn(
            f"{cause}. It starts on the cycle of {len(states)} periods that the ODE settles on, in the "
            "period that begins with the most infected."
        )
    else:
        warn(
            f"{cause}, and after {_MOST_PERIODS:,} periods the ODE does not repeat within {_LONGEST}: it may "
            "be chaotic, quasi-periodic or slow to settle. It starts where the ODE has come to by then."
        )
    return np.asarray(states[infected.argmax()])


def _describe(cycle: Cycle) -> str:
    return (
        f"{cycle.orbit.weights @ cycle.infected:.6g} infected with {' + '.join(cycle.pathogens)} on average"
    )
