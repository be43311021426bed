"""The ways in which a run can fail, and their messages."""

from __future__ import annotations

import bisect
from collections.abc import Sequence

import numpy as np

from ...errors import SimulationError, shorten
from ...model.network import Network
from .job import Run
from .plan import Plan
from .schedule import LONGEST

BAD_RATE, BAD_EVENT, BAD_MOVE, EVENT_LOOP, TOO_LONG, TOO_LARGE = range(-3, -9, -1)
POPULATION_FULL, UNSCHEDULED = -9, -10
"""After these two, the driver enlarges the population or lists more of the schedule, and tries again."""


class LimitError(SimulationError):
    """A run took too many events, or a count grew too large."""


def where(network: Network, time: float, state: Sequence[float] | np.ndarray) -> str:
    """Describe a time and a state."""
    counts = ", ".join(f"{name} = {x:.16g}" for name, x in zip(network.compartments, state, strict=False))
    return f"at t = {time:.10g}, with {shorten(counts, 400)}"


def bad_rate(network: Network, r: int, rate: float, place: str) -> str:
    """Describe a rate that is negative, infinite or NaN."""
    reaction = network.reactions[r]
    return (
        f"The rate of reaction '{reaction.name}' ({shorten(reaction)}) is {rate:g} {place}. "
        "A rate must be finite and not negative: check the parameters that it uses."
    )


def bad_event(event: int, name: str, value: float, place: str) -> str:
    """Describe an assignment that cannot be made."""
    return (
        f"Event {event + 1} would set '{name}' to {value:g} {place}. Values must be finite, and counts "
        "not negative; max(0, ...) keeps one so."
    )


def bad_move(network: Network, event: int, amount: float, place: str) -> str:
    """Describe a share or a count that cannot be moved."""
    move = network.events[event].move
    rule = "A share must be from 0 to 1." if move and move.by_share else "A count must be from 0 to 9e15."
    return f"Event {event + 1} cannot {shorten(move)}: that is {amount:g} {place}. {rule}"


def unscheduled(place: str) -> str:
    """Describe a schedule that is too long to follow."""
    return (
        f"The schedule of events cannot be followed further {place}: it has over {LONGEST:,} firings, or a "
        "condition on t is too hard to solve. Shorten the horizon, or write frequent events as a rate."
    )


def event_loop(event: int, place: str) -> str:
    """Describe events that never let time move on."""
    return f"Events keep triggering one another {place}; event {event + 1} is one of them."


def explain(plan: Plan, run: Run, seed: int | None = None) -> SimulationError:
    """Return the error that says why `run` failed."""
    network, tables = plan.network, plan.tables
    place = where(network, run.registers[tables.size], run.registers)
    if seed is not None:
        place += f" (run {run.job.first + run.index}, seed {seed})"
    if run.status == BAD_RATE:
        message = bad_rate(network, run.culprit, run.value, place)
        if not run.job.whole:
            message += " A diffusion can also overshoot a limit that whole counts keep to; use max(0, ...)."
        return SimulationError(message)
    if run.status == BAD_EVENT:
        event = bisect.bisect_right(tables.set_start.tolist(), run.culprit)
        name = next(n for n, slot in plan.system.inputs.items() if slot == tables.set_slot[run.culprit])
        return SimulationError(bad_event(event - 1, name, run.value, place))
    if run.status == BAD_MOVE:
        return SimulationError(bad_move(network, run.culprit, run.value, place))
    if run.status == UNSCHEDULED:
        return LimitError(unscheduled(place))
    if run.status == EVENT_LOOP:
        return SimulationError(event_loop(run.culprit, place))
    if run.status == TOO_LONG:
        return LimitError(
            f"A run passed the limit of {run.job.max_steps:,} events {place}. If the population grows "
            "without bound, shorten the horizon. Otherwise use method 'tau' for a large population, or "
            "raise max_events."
        )
    name = [*network.compartments, *plan.counted][run.culprit]
    return LimitError(
        f"'{name}' passed 9e15 (about 2^53), the limit of exact counting, {place}. Shorten the horizon, "
        "or give the model a limit to growth."
    )
