"""What the approximate methods share: their working space, and the leap itself."""

from __future__ import annotations

import math

import numpy as np

from ..backend import tape
from ..backend.jit import inline, kernel
from ..backend.samplers import normal, poisson
from ..backend.streams import uniform
from ..backend.structs import Floats, Ints, Slots, Slots2, Struct, scratch
from ..exact import thinning
from ..exact.direct import jump, pick
from ..exact.thinning import ThinningWorkspace
from ..runtime.job import ABSORBED, HORIZON, RUNNING, Job, Run
from ..runtime.lifecycle import claim, copy, countable, finish, may_go_on, now, react, respond, update_rates
from .sensitivity import LeapingPlan

LEAP_COST = 6.0
"""A leap costs about as much as this many exact steps."""
_BURST = 64


class LeapWorkspace(Struct):
    """One thread's working space. Arrays are by compartment or by reaction."""

    run: Run
    exact: ThinningWorkspace
    """For exact steps, and for bounds on the rates."""
    step_factor: float
    """A factor on the step, which is halved each time that a leap is rejected."""
    order: Floats
    slope_tape: Slots2
    slope_of: Slots
    slopes: Slots
    steep: int
    """How many of `slopes` belong to rates; the rest belong to comparisons and kinks."""
    abrupt: int
    scale: Floats
    """The change in each count that would change some rate by as much as its own size."""
    allowed: Floats
    """How far a step may move each count."""
    flow_change: Floats
    """How much the flows through each count could change within a step."""
    drift: Floats
    spread: Floats
    gross: Floats
    """The mean, the variance and the turnover of each count, per unit of time, from the leaping reactions."""
    saved: Floats
    """The registers at the start of the step, as far as the time, or the tallies if there are any."""
    critical: Ints
    """Which reactions fire exactly."""
    midway: Floats
    """The rates at the middle time of the step, with the counts held still."""
    means: Floats
    reference: Floats
    """The rates from which the change over a step is measured."""
    fired: Floats
    base: Floats
    """For `hybrid`: the counts without their drift through the step."""


def workspace(plan: LeapingPlan, job: Job) -> LeapWorkspace:
    """Return one thread's working space."""
    exact, slopes = thinning.workspace(plan, job), [*plan.steep, *plan.edges]
    by_count = ("scale", "allowed", "flow_change", "drift", "spread", "gross", "base")
    return LeapWorkspace(
        run=exact.run,
        exact=exact,
        order=plan.order,
        slope_tape=tape.moving(plan.graph, [node for _, node in slopes]),
        slope_of=[i for i, _ in slopes],
        slopes=[node for _, node in slopes],
        steep=len(plan.steep),
        abrupt=plan.abrupt,
        saved=scratch(plan.register_count if plan.counted else plan.system.size + 1),
        critical=scratch(len(plan.changes), np.int64),
        **{name: scratch(plan.system.size) for name in by_count},
        **{name: scratch(len(plan.changes)) for name in ("midway", "means", "reference", "fired")},
    )


@kernel
def next_step(work: LeapWorkspace) -> bool:
    """Update the rates for a step, starting the next run if need be. Return False if no run is left."""
    run = work.run
    while True:
        if not may_go_on(run):
            work.step_factor = work.exact.width = 1.0
            if not claim(run):
                return False
        update_rates(run)
        if run.status == RUNNING:
            return True


@kernel
def critical_ceiling(work: LeapWorkspace) -> float:
    """Return a bound on the critical reactions' total rate while the large counts move through a step."""
    run, total = work.run, 0.0
    for r in range(run.rates.size):
        if work.critical[r]:
            total += work.exact.high[run.tables.rates[r]] if work.exact.timed_rates else run.rates[r]
    return total * (1.0 + 8.0 * run.job.epsilon)


@inline
def leaping_rate(work: LeapWorkspace) -> float:
    """Return the total rate of the reactions that are not critical."""
    total = 0.0
    for r in range(work.critical.size):
        total += 0.0 if work.critical[r] else work.run.rates[r]
    return total


@kernel
def thin(work: LeapWorkspace, ceiling: float) -> int:
    """Return the critical reaction that a candidate jump turns out to be, or -1 for none."""
    run, weights, total = work.run, work.fired, 0.0
    for r in range(weights.size):
        weights[r] = run.rates[r] if work.critical[r] else 0.0
        total += weights[r]
    target = uniform(run.stream) * max(ceiling, total)
    return pick(weights, target) if target < total else -1


@kernel
def exact_steps(work: LeapWorkspace) -> None:
    """Take some exact steps, where leaping would gain nothing."""
    work.step_factor = 1.0
    for _ in range(_BURST):
        if may_go_on(work.run):
            thinning.step(work.exact)


@kernel
def valid_rates(run: Run) -> bool:
    """Compute `run.rates` at a trial state. Return whether it and they are finite and not negative."""
    registers, slots, valid = run.registers, run.tables.rates, non_negative(run)
    tape.execute(run.tables.rate_tape, registers)
    for r in range(slots.size):
        rate = run.rates[r] = registers[slots[r]]
        valid &= (rate >= 0.0) & (rate < math.inf)
    return valid


@kernel
def leap(work: LeapWorkspace, span: float, continuous: float) -> bool:
    """Fire the other reactions `means` times on average. Return whether the result is a valid state.

    A mean from `continuous` up gets a normal number, and a smaller one a Poisson number. The firings
    are then corrected for the change in the rates from `reference`, as in Heun's method. That makes the
    leap of second order, and keeps the variance of a fast compartment at its equilibrium.
    """
    run, fired, carry = work.run, work.fired, work.run.carry
    for r in range(fired.size):
        mean = work.means[r] + carry[r]
        fired[r] = carry[r] = 0.0
        if work.critical[r] or work.means[r] <= 0.0:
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
    if not valid_rates(run):
        return False
    for r in range(fired.size):
        if not work.critical[r]:
            owed = carry[r] + 0.5 * span * (run.rates[r] - work.reference[r])
            paid = max(np.trunc(owed), -fired[r])
            carry[r] = owed - paid
            react(run, r, paid)
    return non_negative(run)


@inline
def non_negative(run: Run) -> bool:
    """Return whether no count is negative."""
    result = True
    for i in range(run.tables.size):
        result &= run.registers[i] >= 0.0
    return result


@kernel
def reject_step(work: LeapWorkspace) -> None:
    """Return to the saved counts and time, and make the next step shorter."""
    run = work.run
    copy(run.registers, work.saved)
    run.carry[:] = 0.0
    work.step_factor *= 0.5
    run.steps += 1


@kernel
def accept_step(work: LeapWorkspace, reaction: int) -> None:
    """Close a step, with one firing of a critical `reaction` unless that is -1."""
    run = work.run
    work.step_factor = min(1.0, 2.0 * work.step_factor)
    if not countable(run):
        return
    if reaction >= 0:
        jump(run, reaction)
    else:
        run.steps += 1
        respond(run)
    if run.status == RUNNING and now(run) >= run.job.until:
        finish(run, HORIZON if now(run) < math.inf else ABSORBED)
