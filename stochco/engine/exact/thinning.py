"""Exact simulation when rates or conditions depend on the time (Lewis and Shedler 1979).

Candidate jumps arrive at a rate that bounds the true one over a window, and each is kept with the
ratio of the two. The windows adapt to the rates alone, never to the output times or the horizon.
"""

from __future__ import annotations

import math

import numpy as np

from ...model.expressions.graph import TIME
from ..backend import tape
from ..backend.intervals import after, enclose, first_change
from ..backend.jit import entry, inline, kernel
from ..backend.streams import exponential, uniform
from ..backend.structs import Floats, Slots, Slots2, Struct, scratch
from ..runtime import lifecycle
from ..runtime.job import RUNNING, Job, Run
from ..runtime.lifecycle import claim, may_go_on, next_stop, now, record, respond, update_rates
from ..runtime.plan import Plan
from . import direct

NOTHING, DEADLINE = -1, -2
NEGATIVE_WEIGHT = 1000.0
"""Windows are narrowed where a rate might be negative, so that a stretch worth 1/1000 of an event is seen."""


class Clock(Struct):
    """A run, with what it takes to look ahead in time."""

    run: Run
    rate_tape: Slots2
    watch_tape: Slots2
    sources: Slots
    """The registers that those tapes read, and that hold still between jumps."""
    low: Floats
    high: Floats
    width: float
    """The length of the next window to try."""
    timed_rates: int
    timed_conditions: int


def workspace(plan: Plan, job: Job) -> Clock:
    """Return one thread's working space."""
    graph, rates = plan.graph, plan.system.propensities
    if Clock not in plan.memo:
        tapes = [tape.moving(graph, roots, TIME) for roots in (rates, plan.watched)]
        read = {*rates, *plan.watched, *np.vstack(tapes)[:, 2:].ravel().tolist()}
        plan.memo[Clock] = {
            "rate_tape": tapes[0],
            "watch_tape": tapes[1],
            "sources": sorted(i for i in read if not graph.varies[i] & TIME),
            "timed_rates": any(graph.varies[i] & TIME for i in rates),
            "timed_conditions": any(graph.varies[i] & TIME for i in plan.watched),
        }
    size = plan.blank.size
    return Clock(run=plan.run(job), low=scratch(size), high=scratch(size), **plan.memo[Clock])


@entry
def simulate(clock: Clock) -> None:
    """Work through the job's runs."""
    while claim(clock.run):
        clock.width = 1.0
        while may_go_on(clock.run):
            step(clock)


@inline
def step(clock: Clock) -> None:
    """Move on to the next candidate jump, event or end of a window, whichever is first."""
    reaction = next_jump(clock, math.inf)
    if reaction >= 0:
        direct.jump(clock.run, reaction)


@kernel
def next_jump(clock: Clock, deadline: float) -> int:
    """Move time on, to `deadline` at most.

    Return the reaction that is to fire now, `DEADLINE` or `NOTHING`.
    """
    run = clock.run
    ceiling, start, end = update_rates(run), now(run), math.inf
    if run.status != RUNNING:
        return NOTHING
    if clock.timed_rates:
        ceiling, end = _window(clock, start)
    candidate = start + exponential(run.stream) / ceiling if ceiling > 0.0 else math.inf
    if not reach(clock, min(candidate, end, deadline)):
        return NOTHING
    if deadline <= min(candidate, end):
        return DEADLINE
    if candidate > end:
        clock.width = 2.0 * (end - start)
        run.steps += 1
        return NOTHING
    target = uniform(run.stream) * ceiling
    if target < (update_rates(run) if clock.timed_rates else ceiling) and run.status == RUNNING:
        return direct.pick(run.rates, target)
    return NOTHING


@kernel
def _window(clock: Clock, start: float) -> tuple[float, float]:
    """Return a bound on the total rate, and the time up to which it holds."""
    slots = clock.run.tables.rates
    hold(clock)
    while True:
        end = max(start + clock.width, after(start))
        look_ahead(clock, start, end)
        ceiling = floor = doubt = 0.0
        for r in range(slots.size):
            ceiling += max(clock.high[slots[r]], 0.0)
            floor += max(clock.low[slots[r]], 0.0)
            doubt += max(-clock.low[slots[r]], 0.0)
        if ceiling + doubt == 0.0:
            look_ahead(clock, start, math.inf)
            quiet = True
            for r in range(slots.size):
                quiet = quiet and clock.low[slots[r]] == 0.0 and clock.high[slots[r]] == 0.0
            return 0.0, math.inf if quiet else end
        if ceiling < math.inf and (ceiling - 1.5 * floor) * (end - start) <= 1.0:  # noqa: SIM102
            if NEGATIVE_WEIGHT * doubt * (end - start) <= 1.0:
                return ceiling, end
        if end <= after(start):
            return ceiling if ceiling < math.inf else 0.0, end
        clock.width = 0.5 * min(clock.width, 1e300)


@kernel
def hold(clock: Clock) -> None:
    """Take the values that do not move with time from the run, whose rates must be up to date."""
    registers, sources = clock.run.registers, clock.sources
    for i in range(sources.size):
        clock.low[sources[i]] = clock.high[sources[i]] = registers[sources[i]]


@inline
def look_ahead(clock: Clock, start: float, end: float) -> None:
    """Bound the rates from `start` to `end`, with the counts as they were at `hold`."""
    clock.low[clock.run.tables.size], clock.high[clock.run.tables.size] = start, end
    enclose(clock.rate_tape, clock.low, clock.high)


@kernel
def next_change(clock: Clock, end: float) -> float:
    """Return when time alone next changes a condition, if it does by `end`; otherwise infinity."""
    if not clock.timed_conditions:
        return math.inf
    run = clock.run
    tape.execute(run.tables.watch_tape, run.registers)
    hold(clock)
    return first_change(
        clock.watch_tape, clock.low, clock.high, run.tables.size, run.tables.watched, now(run), end
    )


@kernel
def reach(clock: Clock, time: float) -> bool:
    """Like `lifecycle.reach`, but also stop short for a condition that changes on the way."""
    run = clock.run
    change = next_change(clock, min(time, next_stop(run)))
    if change == math.inf:
        return lifecycle.reach(run, time)
    record(run, change)
    run.registers[run.tables.size] = change
    run.steps += 1
    respond(run)
    return False
