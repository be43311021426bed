"""The steps that every algorithm takes a run through: start, record, react, respond to events, end."""

from __future__ import annotations

import math

import numpy as np

from ...model.counts import MAX_COUNT
from ..backend.jit import inline, kernel
from ..backend.streams import seed_stream
from ..backend.structs import call_at, fetch_add, peek
from ..backend.tape import execute
from .failures import BAD_RATE, EVENT_LOOP, TOO_LARGE, TOO_LONG, UNSCHEDULED
from .job import ABSORBED, CANCEL, CANCELLED, CLAIMED, DONE, END, EVENT, HORIZON, RUNNING, START, STOPPED, Run

MAX_CASCADE = 10_000
"""How many events may fire at one instant."""


@inline
def now(run: Run) -> float:
    """Return the run's time."""
    return run.registers[run.tables.size]


@inline
def copy(target: np.ndarray, source: np.ndarray) -> None:
    """Copy as many entries as both arrays have. A slice assignment could allocate, which kernels cannot."""
    for i in range(min(target.size, source.size)):
        target[i] = source[i]


@kernel
def claim(run: Run) -> bool:
    """Start the next run of the job that has any simulating to do. Return whether there was one."""
    job, tables = run.job, run.tables
    while peek(job.control, CANCEL) == 0:
        index = fetch_add(job.control, CLAIMED, 1)
        if index >= job.runs:
            break
        run.index, run.status = index, RUNNING
        run.steps = run.point = run.logged = run.fired = run.pausing = 0
        run.scheduled, run.window_end = job.first_scheduled, -math.inf
        seed_stream(run.stream, job.key, job.first + index)
        seed_stream(run.event_stream, run.stream, 1)
        copy(run.state, job.initial)
        run.registers[tables.size] = job.start
        if job.starts.size:
            for i in range(tables.carried.size):
                run.state[tables.carried[i]] = job.starts[index, i]
            if run.pending.size:  # Events may have set parameters, on which constants depend.
                execute(tables.fixed_tape, run.registers)
        for i in range(tables.pathogens):
            job.extinct_at[index, i] = math.inf
        log(run, START)
        respond(run)
        if run.status == RUNNING:
            return True
    return False


@kernel
def fail(run: Run, status: int, culprit: int, value: float) -> None:
    """End the run, and the job, with an error."""
    run.status, run.culprit, run.value = status, culprit, value
    fetch_add(run.job.control, CANCEL, 1)


@inline
def may_go_on(run: Run) -> bool:
    """Return whether the run is still going, is within its limit of steps and is still wanted."""
    if run.status == RUNNING:
        if run.steps > run.job.max_steps:
            fail(run, TOO_LONG, run.steps, 0.0)
        elif peek(run.job.control, CANCEL) != 0:
            run.status = CANCELLED
    return run.status == RUNNING


@inline
def countable(run: Run) -> bool:
    """Return whether every count is small enough for a float to hold exactly. If not, fail the run."""
    for i in range(run.tables.tracked):
        if run.registers[run.tables.recorded[i]] >= MAX_COUNT:
            fail(run, TOO_LARGE, i, run.registers[run.tables.recorded[i]])
            return False
    return True


@kernel
def finish(run: Run, status: int) -> None:
    """Store how the run ended, and hold its state over any output times left."""
    job, tables, registers = run.job, run.tables, run.registers
    if not (may_go_on(run) and countable(run)):
        return
    job.ended[run.index], job.status[run.index], job.steps[run.index] = now(run), status, run.steps
    execute(tables.output_tape, registers)
    for i in range(tables.recorded.size):
        job.final[run.index, i] = registers[tables.recorded[i]]
    for i in range(job.ends.shape[1]):
        job.ends[run.index, i] = run.state[tables.carried[i]]
    record(run, math.inf)
    if status != STOPPED and job.until < math.inf:
        registers[tables.size] = job.until
        log(run, END)
    run.status = status
    fetch_add(job.control, DONE, 1)


@kernel
def record(run: Run, before: float) -> None:
    """Write the present state at each output time earlier than `before`."""
    job, tables, registers = run.job, run.tables, run.registers
    counts, reals, recorded = job.counts, job.reals, tables.recorded
    index, point, time = run.index, run.point, now(run)
    while job.times[point] < before:
        if tables.output_tape.size:
            registers[tables.size] = job.times[point]
            execute(tables.output_tape, registers)
            registers[tables.size] = time
        for i in range(counts.shape[0]):
            counts[i, index, point] = registers[recorded[i]]
        for i in range(reals.shape[0]):
            reals[i, index, point] = registers[recorded[counts.shape[0] + i]]
        point += 1
    run.point = point


@kernel
def log(run: Run, cause: int) -> None:
    """Add the present state to the job's log of every change, if it keeps one."""
    job, tables, row = run.job, run.tables, run.logged
    if job.logging:
        if row < job.log.shape[0]:
            execute(tables.output_tape, run.registers)
            job.log[row, 0], job.log[row, 1] = now(run), cause
            for i in range(tables.recorded.size):
                job.log[row, 2 + i] = run.registers[tables.recorded[i]]
        run.logged = row + 1


@kernel
def update_rates(run: Run) -> float:
    """Compute `run.rates` and return their sum. A negative, infinite or NaN rate fails the run."""
    slots, registers, rates = run.tables.rates, run.registers, run.rates
    execute(run.tables.rate_tape, registers)
    total = 0.0
    for r in range(slots.size):
        rate = rates[r] = registers[slots[r]]
        total += rate
        if not (rate >= 0.0 and total < math.inf):
            fail(run, BAD_RATE, r, rate)
            break
    return total


@inline
def react(run: Run, reaction: int, firings: float) -> None:
    """Change the counts by some firings of a reaction."""
    tables, registers = run.tables, run.registers
    for i in range(tables.change_start[reaction], tables.change_start[reaction + 1]):
        registers[tables.change_slot[i]] += firings * tables.change_by[i]


@inline
def next_stop(run: Run) -> float:
    """Return the time of the next scheduled event, or the horizon if that is earlier."""
    return min(run.job.event_times[run.scheduled], run.job.until)


@kernel
def reach(run: Run, time: float) -> bool:
    """Hold the state until `time` and return True, unless a scheduled event or the horizon comes first.

    Then deal with that and return False. An infinite `time` means that no reaction can fire.
    """
    stop, time_slot = next_stop(run), run.tables.size
    if time <= stop and time < math.inf:
        record(run, time)
        run.registers[time_slot] = time
        return True
    scheduled = stop == run.job.event_times[run.scheduled] and stop < math.inf
    if scheduled or time < math.inf:
        record(run, stop)
        run.registers[time_slot] = stop
    if scheduled:
        respond(run)
    else:
        finish(run, HORIZON if time < math.inf else ABSORBED)
    return False


@kernel
def respond(run: Run) -> None:
    """After a change of state or time: note extinctions, fire due events in file order, stop if asked to."""
    job, tables, registers, pending = run.job, run.tables, run.registers, run.pending
    time, pathogens = now(run), tables.pathogens
    while job.event_times[run.scheduled] <= time:
        if job.event_order[run.scheduled] < 0:
            fail(run, UNSCHEDULED, run.scheduled, 0.0)
            return
        pending[job.event_order[run.scheduled]] = 1
        run.scheduled += 1
    earlier, run.fired, event = run.fired, 0, run.event
    for fired in range(earlier, MAX_CASCADE + pending.size):
        execute(tables.watch_tape, registers)
        for i in range(run.seen.size):
            holds = registers[tables.watched[i]]
            if i > pathogens and holds > run.seen[i]:
                pending[i - pathogens - 1] = 1
            run.seen[i] = holds
        event = 0
        while event < pending.size and not pending[event]:
            event += 1
        # Events at the start come first: a pathogen that they bring in has not died out.
        if time > job.start or event == pending.size:
            for i in range(pathogens):
                if run.seen[i] and job.extinct_at[run.index, i] == math.inf:
                    job.extinct_at[run.index, i] = time
            if run.seen[pathogens]:
                pending[:] = 0
                finish(run, STOPPED)
                return
        if event == pending.size:
            return
        pending[event] = 0
        status = call_at(job.assign, (run, event))
        if status != RUNNING:
            fail(run, status, run.culprit, run.value)
            return
        run.steps, run.window_end = run.steps + 1, -math.inf
        log(run, EVENT)
        if run.pausing:
            run.fired, run.event = fired + 1, event
            return
    fail(run, EVENT_LOOP, event, 0.0)
