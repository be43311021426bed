"""What the approximate methods share: their working space, and the leap itself."""

from __future__ import annotations

import math

import numpy as np

from ...model.counts import MAX_COUNT
from ..backend import tape
from ..backend.jit import inline, kernel
from ..backend.samplers import normal, poisson
from ..backend.streams import uniform
from ..backend.structs import Floats, Ints, Slots, Slots2, Struct, scratch
from ..exact import thinning
from ..exact.direct import jump, pick
from ..exact.thinning import Clock
from ..runtime.job import ABSORBED, HORIZON, RUNNING, TOO_LARGE, Job, Run
from ..runtime.lifecycle import claim, fail, finish, may_go_on, now, react, respond
from ..runtime.plan import Plan

WORTH_A_LEAP = 6.0
"""A leap costs about as much as this many exact steps."""
_BURST = 64


class Leaper(Struct):
    """One thread's working space. Arrays are by compartment or by reaction."""

    run: Run
    clock: Clock
    epsilon: float
    caution: float
    """A factor on the step, which is halved each time that a leap has to be taken back."""
    order: Floats
    slope_tape: Slots2
    slope_of: Slots
    slopes: Slots
    steep: int
    """How many of `slopes` belong to rates; the rest belong to comparisons and kinks."""
    abrupt: int
    room: Floats
    """The change in each count that would change some rate by as much as its own size."""
    allowed: Floats
    """How far a step may move each count."""
    surge: Floats
    """How much the flows through each count could change within a step."""
    drift: Floats
    spread: Floats
    gross: Floats
    saved: Floats
    critical: Ints
    """Which reactions fire exactly."""
    midway: Floats
    """The rates at the middle time of the step, with the counts held still."""
    means: Floats
    reference: Floats
    fired: Floats
    carry: Floats
    """Fractions of a firing that are owed to the next leap."""


def workspace(plan: Plan, job: Job) -> Leaper:
    """Return one thread's working space."""
    sense, clock = plan.sensitivity, thinning.workspace(plan, job)
    assert sense is not None
    slopes = [*sense.steep, *sense.edges]
    names = ("room", "allowed", "surge", "drift", "spread", "gross")
    by_count = {name: scratch(plan.system.size) for name in names}
    by_reaction = {
        name: scratch(len(plan.changes)) for name in ("midway", "means", "reference", "fired", "carry")
    }
    return Leaper(
        run=clock.run,
        clock=clock,
        epsilon=job.epsilon,
        order=sense.order,
        slope_tape=tape.moving(plan.graph, [node for _, node in slopes]),
        slope_of=[i for i, _ in slopes],
        slopes=[node for _, node in slopes],
        steep=len(sense.steep),
        abrupt=sense.abrupt,
        saved=scratch(len(plan.tracked) + 1),
        critical=scratch(len(plan.changes), np.int64),
        **by_count,
        **by_reaction,
    )


@kernel
def begin(leaper: Leaper) -> bool:
    """Start the job's next run, if there is one."""
    leaper.caution = leaper.clock.width = 1.0
    for r in range(leaper.carry.size):
        leaper.carry[r] = 0.0
    return claim(leaper.run)


@kernel
def critical_ceiling(leaper: Leaper) -> float:
    """Return a bound on the critical reactions' total rate while the large counts move through a step."""
    run, total = leaper.run, 0.0
    for r in range(run.rates.size):
        if leaper.critical[r]:
            total += leaper.clock.high[run.tables.rates[r]] if leaper.clock.timed_rates else run.rates[r]
    return total * (1.0 + 8.0 * leaper.epsilon)


@inline
def leaping_rate(leaper: Leaper) -> float:
    """Return the total rate of the reactions that are not critical."""
    total = 0.0
    for r in range(leaper.critical.size):
        total += 0.0 if leaper.critical[r] else leaper.run.rates[r]
    return total


@kernel
def thin(leaper: Leaper, ceiling: float) -> int:
    """Return the critical reaction that a candidate jump turns out to be, or -1 for none."""
    run, weights, total = leaper.run, leaper.fired, 0.0
    for r in range(weights.size):
        weights[r] = run.rates[r] if leaper.critical[r] else 0.0
        total += weights[r]
    target = uniform(run.stream) * max(ceiling, total)
    return pick(weights, target) if target < total else -1


@kernel
def exact_steps(leaper: Leaper) -> None:
    """Take some exact steps, where leaping would gain nothing."""
    leaper.caution = 1.0
    for _ in range(_BURST):
        if may_go_on(leaper.run):
            thinning.step(leaper.clock)


@kernel
def sound_rates(run: Run) -> bool:
    """Compute `run.rates` at a trial state. Return whether it and they are finite and not negative."""
    registers, slots, sound = run.registers, run.tables.rates, inside(run)
    tape.execute(run.tables.rate_tape, registers)
    for r in range(slots.size):
        rate = run.rates[r] = registers[slots[r]]
        sound &= (rate >= 0.0) & (rate < math.inf)
    return sound


@kernel
def leap(leaper: Leaper, span: float, continuous: float) -> bool:
    """Fire the other reactions `means` times on average. Return whether the result is a sound state.

    A mean from `continuous` up gets a normal number, and a smaller one a Poisson number. The firings
    are then corrected for the change in the rates from `reference`, as in Heun's method. That makes the
    leap of second order, and keeps the variance of a fast compartment at its equilibrium.
    """
    run, fired, carry = leaper.run, leaper.fired, leaper.carry
    for r in range(fired.size):
        mean = leaper.means[r] + carry[r]
        fired[r] = carry[r] = 0.0
        if leaper.critical[r] or leaper.means[r] <= 0.0:
            continue
        if mean >= continuous:
            amount = max(mean + math.sqrt(mean) * normal(run.stream), 0.0)
            fired[r] = np.rint(amount)
            carry[r] = amount - fired[r]
        elif mean > 0.0:
            fired[r] = poisson(run.stream, mean)
        else:
            carry[r] = mean
        react(run, r, fired[r])
    if not sound_rates(run):
        return False
    for r in range(fired.size):
        if not leaper.critical[r]:
            owed = carry[r] + 0.5 * span * (run.rates[r] - leaper.reference[r])
            paid = max(np.trunc(owed), -fired[r])
            carry[r] = owed - paid
            react(run, r, paid)
    return inside(run)


@inline
def inside(run: Run) -> bool:
    """Return whether no count is negative."""
    result = True
    for i in range(run.tables.size):
        result &= run.registers[i] >= 0.0
    return result


@inline
def save(leaper: Leaper) -> None:
    """Remember the counts and the time."""
    run = leaper.run
    for i in range(run.tables.tracked):
        leaper.saved[i] = run.registers[run.tables.recorded[i]]
    leaper.saved[run.tables.tracked] = now(run)


@kernel
def take_back(leaper: Leaper) -> None:
    """Return to the saved state, and make the next step shorter."""
    run = leaper.run
    for i in range(run.tables.tracked):
        run.registers[run.tables.recorded[i]] = leaper.saved[i]
    run.registers[run.tables.size] = leaper.saved[run.tables.tracked]
    for r in range(leaper.carry.size):
        leaper.carry[r] = 0.0
    leaper.caution *= 0.5
    run.steps += 1


@kernel
def arrive(leaper: Leaper, reaction: int) -> None:
    """Close a step, with one firing of a critical `reaction` unless that is -1."""
    run = leaper.run
    leaper.caution = min(1.0, 2.0 * leaper.caution)
    for i in range(run.tables.tracked):
        if run.registers[run.tables.recorded[i]] >= MAX_COUNT:
            fail(run, TOO_LARGE, i, run.registers[run.tables.recorded[i]])
            return
    if reaction >= 0:
        jump(run, reaction)
    else:
        run.steps += 1
        respond(run)
    if run.status == RUNNING and now(run) >= run.job.until:
        finish(run, HORIZON if now(run) < math.inf else ABSORBED)
