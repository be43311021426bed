"""The chemical Langevin equation (Gillespie 2000), in Itô's sense, by the stochastic Heun method.

The boundary rule: if a step would take a count below zero, its reactions are applied one by one, those
that take nothing away first, each cut short where it would empty a compartment. Conservation laws hold,
and a count that reaches zero stays there until something refills it.
"""

from __future__ import annotations

import math

from ..backend.jit import entry, inline, kernel
from ..backend.samplers import normal
from ..exact import thinning
from ..runtime.job import RUNNING, Run
from ..runtime.lifecycle import copy, now, react, update_rates
from . import leap, step_size
from .leap import LeapWorkspace


@entry
def simulate(work: LeapWorkspace) -> None:
    """Work through the job's runs."""
    while leap.next_step(work):
        _step(work)


@inline
def _step(work: LeapWorkspace) -> None:
    run, amounts, total = work.run, work.fired, work.run.rates.sum()
    if total == 0.0 and not work.exact.timed_rates:
        thinning.reach(work.exact, math.inf)
        return
    start, end = now(run), step_size.step_end(work, step_size.longest_step(work, False), False)
    if end == math.inf:
        end = 2.0 * start + 1.0 / max(total, 1e-300)
    span = end - start
    run.registers[run.tables.size] = start + 0.5 * span
    if work.exact.timed_rates:
        update_rates(run)
    if run.status != RUNNING:
        return
    copy(work.saved, run.registers)
    for r in range(amounts.size):
        rate = work.reference[r] = run.rates[r]
        amounts[r] = rate * span + math.sqrt(rate * span) * normal(run.stream) if rate > 0.0 else 0.0
    _move(work)
    update_rates(run)
    if run.status != RUNNING:
        return
    for r in range(amounts.size):
        amounts[r] += 0.5 * span * (run.rates[r] - work.reference[r])
    _move(work)
    run.registers[run.tables.size] = end
    leap.accept_step(work, -1)


@kernel
def _move(work: LeapWorkspace) -> None:
    """Set the counts to the saved ones plus the amounts fired, under the boundary rule."""
    run, amounts = work.run, work.fired
    copy(run.registers, work.saved)
    for r in range(amounts.size):
        react(run, r, amounts[r])
    if leap.non_negative(run):
        return
    copy(run.registers, work.saved)
    for takes in range(2):
        for r in range(amounts.size):
            most = _available(run, r, amounts[r])
            if (most < math.inf) == takes:
                react(run, r, math.copysign(min(abs(amounts[r]), most), amounts[r]))
    for i in range(run.tables.size):
        run.registers[i] = max(run.registers[i], 0.0)


@inline
def _available(run: Run, reaction: int, direction: float) -> float:
    """Return how far a reaction can go, forwards or backwards, before it empties a compartment."""
    tables, most = run.tables, math.inf
    for j in range(tables.change_start[reaction], tables.change_start[reaction + 1]):
        if tables.change_slot[j] < tables.size and tables.change_by[j] * direction < 0.0:
            most = min(most, max(run.registers[tables.change_slot[j]], 0.0) / abs(tables.change_by[j]))
    return most
