"""Adaptive tau-leaping (Cao, Gillespie and Petzold 2006), with a second-order correction.

A leap ends at the first candidate jump of a critical reaction, which is kept or not by the rates
after the leap. So small counts change one at a time, at the right times.
"""

from __future__ import annotations

import math

from . import leaping, stride
from .jit import entry, inline
from .job import RUNNING
from .leaping import Leaper
from .lifecycle import may_go_on, now, update_rates
from .streams import exponential


@entry
def simulate(leaper: Leaper) -> None:
    """Work through the job's runs."""
    while leaping.begin(leaper):
        while may_go_on(leaper.run):
            update_rates(leaper.run)
            if leaper.run.status == RUNNING:
                _step(leaper)


@inline
def _step(leaper: Leaper) -> None:
    run, clock = leaper.run, leaper.run.tables.size
    start, end = now(run), stride.step_end(leaper, stride.longest_step(leaper, True), True)
    ceiling = leaping.critical_ceiling(leaper)
    if not leaping.WORTH_A_LEAP <= leaping.leaping_rate(leaper) * min(end - start, 1.0 / ceiling) < math.inf:
        leaping.exact_steps(leaper)
        return
    leaping.save(leaper)
    candidate = start + exponential(run.stream) / ceiling if ceiling > 0.0 else math.inf
    span, sound = min(candidate, end) - start, True
    if leaper.clock.timed_rates:
        run.registers[clock] = start + 0.5 * span
        sound = leaping.sound_rates(run)
    for r in range(run.rates.size):
        leaper.reference[r], leaper.means[r] = run.rates[r], run.rates[r] * span
    sound = sound and leaping.leap(leaper, span, math.inf)
    run.registers[clock] = min(candidate, end)
    if sound and candidate > end:
        leaping.arrive(leaper, -1)
    elif sound and leaping.sound_rates(run):
        leaping.arrive(leaper, leaping.thin(leaper, ceiling))
    else:
        leaping.take_back(leaper)
