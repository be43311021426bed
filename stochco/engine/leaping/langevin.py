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
from ..runtime.lifecycle import may_go_on, now, react, update_rates
from . import leap, step_size
from .leap import Leaper


@entry
def simulate(leaper: Leaper) -> None:
    """Work through the job's runs."""
    while leap.begin(leaper):
        while may_go_on(leaper.run):
            total = update_rates(leaper.run)
            if leaper.run.status == RUNNING:
                _step(leaper, total)


@inline
def _step(leaper: Leaper, total: float) -> None:
    run, amounts = leaper.run, leaper.fired
    if total == 0.0 and not leaper.clock.timed_rates:
        thinning.reach(leaper.clock, math.inf)
        return
    start, end = now(run), step_size.step_end(leaper, step_size.longest_step(leaper, False), False)
    if end == math.inf:
        end = 2.0 * start + 1.0 / max(total, 1e-300)
    span = end - start
    run.registers[run.tables.size] = start + 0.5 * span
    if leaper.clock.timed_rates:
        update_rates(run)
    if run.status != RUNNING:
        return
    leap.save(leaper)
    for r in range(amounts.size):
        rate = leaper.reference[r] = run.rates[r]
        amounts[r] = rate * span + math.sqrt(rate * span) * normal(run.stream) if rate > 0.0 else 0.0
    _move(leaper)
    update_rates(run)
    if run.status != RUNNING:
        return
    for r in range(amounts.size):
        amounts[r] += 0.5 * span * (run.rates[r] - leaper.reference[r])
    _move(leaper)
    run.registers[run.tables.size] = end
    leap.arrive(leaper, -1)


@kernel
def _move(leaper: Leaper) -> None:
    """Set the counts to the saved ones plus the amounts fired, under the boundary rule."""
    run, amounts = leaper.run, leaper.fired
    _restore(leaper)
    for r in range(amounts.size):
        react(run, r, amounts[r])
    if leap.inside(run):
        return
    _restore(leaper)
    for takes in range(2):
        for r in range(amounts.size):
            most = _available(run, r, amounts[r])
            if (most < math.inf) == takes:
                react(run, r, math.copysign(min(abs(amounts[r]), most), amounts[r]))
    for i in range(run.tables.size):
        run.registers[i] = max(run.registers[i], 0.0)


@inline
def _restore(leaper: Leaper) -> None:
    for i in range(leaper.run.tables.tracked):
        leaper.run.registers[leaper.run.tables.recorded[i]] = leaper.saved[i]


@inline
def _available(run: Run, reaction: int, direction: float) -> float:
    """Return how far a reaction can go, forwards or backwards, before it empties a compartment."""
    tables, most = run.tables, math.inf
    for j in range(tables.change_start[reaction], tables.change_start[reaction + 1]):
        if tables.change_slot[j] < tables.size and tables.change_by[j] * direction < 0.0:
            most = min(most, max(run.registers[tables.change_slot[j]], 0.0) / abs(tables.change_by[j]))
    return most
