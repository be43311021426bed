"""Adaptive tau-leaping (Cao, Gillespie and Petzold 2006), with a second-order correction.

A leap ends at the first candidate jump of a critical reaction, which is kept or not by the rates
after the leap. So small counts change one at a time, at the right times.
"""

from __future__ import annotations

import math

from ..backend.jit import entry, inline
from ..backend.streams import exponential
from ..runtime.lifecycle import copy, now
from . import leap, step_size
from .leap import LeapWorkspace


@entry
def simulate(work: LeapWorkspace) -> None:
    """Work through the job's runs."""
    while leap.next_step(work):
        _step(work)


@inline
def _step(work: LeapWorkspace) -> None:
    run = work.run
    start, end = now(run), step_size.step_end(work, step_size.longest_step(work, True), True)
    ceiling = leap.critical_ceiling(work)
    if not leap.LEAP_COST <= leap.leaping_rate(work) * min(end - start, 1.0 / ceiling) < math.inf:
        leap.exact_steps(work)
        return
    copy(work.saved, run.registers)
    candidate = start + exponential(run.stream) / ceiling if ceiling > 0.0 else math.inf
    span, valid = min(candidate, end) - start, True
    if work.exact.timed_rates:
        run.registers[run.tables.size] = start + 0.5 * span
        valid = leap.valid_rates(run)
    for r in range(run.rates.size):
        work.reference[r], work.means[r] = run.rates[r], run.rates[r] * span
    valid = valid and leap.leap(work, span, math.inf)
    run.registers[run.tables.size] = min(candidate, end)
    if valid and candidate > end:
        leap.accept_step(work, -1)
    elif valid and leap.valid_rates(run):
        leap.accept_step(work, leap.thin(work, ceiling))
    else:
        leap.reject_step(work)
