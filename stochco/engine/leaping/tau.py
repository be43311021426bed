"""Adaptive tau-leaping (Cao, Gillespie and Petzold 2006), with a second-order correction.

A leap ends at the first candidate jump of a critical reaction, which is kept or not by the rates
after the leap. So small counts change one at a time, at the right times.
"""

from __future__ import annotations

import math

from ..backend.jit import entry, inline
from ..backend.streams import exponential
from ..runtime.job import RUNNING
from ..runtime.lifecycle import may_go_on, now, update_rates
from . import leap, step_size
from .leap import Leaper


@entry
def simulate(leaper: Leaper) -> None:
    """Work through the job's runs."""
    while leap.begin(leaper):
        while may_go_on(leaper.run):
            update_rates(leaper.run)
            if leaper.run.status == RUNNING:
                _step(leaper)


@inline
def _step(leaper: Leaper) -> None:
    run, clock = leaper.run, leaper.run.tables.size
    start, end = now(run), step_size.step_end(leaper, step_size.longest_step(leaper, True), True)
    ceiling = leap.critical_ceiling(leaper)
    if not leap.WORTH_A_LEAP <= leap.leaping_rate(leaper) * min(end - start, 1.0 / ceiling) < math.inf:
        leap.exact_steps(leaper)
        return
    leap.save(leaper)
    candidate = start + exponential(run.stream) / ceiling if ceiling > 0.0 else math.inf
    span, sound = min(candidate, end) - start, True
    if leaper.clock.timed_rates:
        run.registers[clock] = start + 0.5 * span
        sound = leap.sound_rates(run)
    for r in range(run.rates.size):
        leaper.reference[r], leaper.means[r] = run.rates[r], run.rates[r] * span
    sound = sound and leap.leap(leaper, span, math.inf)
    run.registers[clock] = min(candidate, end)
    if sound and candidate > end:
        leap.arrive(leaper, -1)
    elif sound and leap.sound_rates(run):
        leap.arrive(leaper, leap.thin(leaper, ceiling))
    else:
        leap.take_back(leaper)
