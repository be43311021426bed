"""Large counts move continuously while small ones jump exactly.

Through one step the large counts follow their drift, and the critical reactions jump against
that moving background, as often as they like. Then the other reactions get their noise: normal if
they are fast, Poisson if not. The split is made afresh at each step. Fractions of a firing are carried
over, so counts stay whole and conservation laws hold exactly.
"""

from __future__ import annotations

import math

from ..backend.jit import entry, inline, kernel
from ..backend.streams import exponential
from ..backend.tape import execute
from ..exact import thinning
from ..runtime.job import RUNNING, Run
from ..runtime.lifecycle import copy, now, react, update_rates
from . import leap, step_size
from .leap import LeapWorkspace

_CONTINUOUS = 50.0
"""A reaction is fast if it fires this often in a step."""
_MOST_JUMPS = 200
_RATE_FACTOR = 1.25
"""A step ends early once jumps have changed the rate of a leaping reaction by this factor."""


@entry
def simulate(work: LeapWorkspace) -> None:
    """Work through the job's runs."""
    while leap.next_step(work):
        _step(work)


@inline
def _step(work: LeapWorkspace) -> None:
    run = work.run
    start, end = now(run), step_size.step_end(work, step_size.longest_step(work, True), True)
    # A jump costs two exact steps here.
    saving = leap.leaping_rate(work) - leap.critical_ceiling(work)
    if not leap.LEAP_COST <= saving * (end - start) < math.inf:
        leap.exact_steps(work)
        return
    copy(work.saved, run.registers)
    copy(work.base, run.registers)
    copy(work.reference, run.rates)
    work.means[:] = 0.0
    valid = _jumps(work, start, end)
    copy(run.registers, work.base)
    copy(work.reference, run.rates)
    if valid and leap.leap(work, now(run) - start, _CONTINUOUS):
        leap.accept_step(work, -1)
    elif run.status == RUNNING:
        leap.reject_step(work)


@kernel
def _jumps(work: LeapWorkspace, start: float, end: float) -> bool:
    """Jump until `end`, or until a rate or condition changes, adding up the other reactions' mean firings."""
    run = work.run
    rates, registers = run.rates, run.registers
    for _ in range(_MOST_JUMPS):
        ceiling, last = leap.critical_ceiling(work), now(run)
        candidate = last + exponential(run.stream) / ceiling if ceiling > 0.0 else math.inf
        time = registers[run.tables.size] = min(candidate, end)
        for r in range(rates.size):
            work.means[r] += 0.5 * (time - last) * rates[r]
        _apply_drift(work, time - start)
        if not leap.valid_rates(run):
            return False
        for r in range(rates.size):
            work.means[r] += 0.5 * (time - last) * rates[r]
        if candidate > end:
            break
        reaction = leap.thin(work, ceiling)
        if reaction < 0:
            continue
        copy(registers, work.base)
        react(run, reaction, 1.0)
        copy(work.base, registers)
        _apply_drift(work, time - start)
        run.steps += 1
        if not leap.valid_rates(run):
            # A rate that is invalid even without the drift is an error in the model, not a step to reject.
            _apply_drift(work, 0.0)
            update_rates(run)
            return False
        if _rates_changed(work) or _condition_changed(run):
            break
        if work.exact.timed_rates:
            thinning.freeze_counts(work.exact)
            thinning.bound_rates(work.exact, time, end)
    return True


@inline
def _apply_drift(work: LeapWorkspace, elapsed: float) -> None:
    for i in range(work.base.size):
        work.run.registers[i] = work.base[i] + elapsed * work.drift[i]


@inline
def _rates_changed(work: LeapWorkspace) -> bool:
    """Return whether jumps have changed the rates so much that the step must end."""
    rates = work.run.rates
    # A jump can also bring a timed condition, or a timed rate that was zero, within this step.
    changed = work.exact.timed_conditions != 0
    for r in range(rates.size):
        moved = (rates[r] > _RATE_FACTOR * work.reference[r]) | (_RATE_FACTOR * rates[r] < work.reference[r])
        changed |= (moved | (work.exact.timed_rates != 0 and rates[r] == 0.0)) & (work.critical[r] == 0)
    return changed


@inline
def _condition_changed(run: Run) -> bool:
    """Return whether a pathogen has gone or a condition has changed."""
    execute(run.tables.watch_tape, run.registers)
    changed = False
    for i in range(run.seen.size):
        changed |= run.registers[run.tables.watched[i]] != run.seen[i]
    return changed
