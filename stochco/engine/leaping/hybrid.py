"""Large counts move continuously while small ones jump exactly.

Through one step the large counts glide along their drift, and the critical reactions jump against
that moving background, as often as they like. Then the other reactions get their noise: normal if
they are fast, Poisson if not. The split is made afresh at each step. Fractions of a firing are carried
over, so counts stay whole and conservation laws hold exactly.
"""

from __future__ import annotations

import math

from ..backend.jit import entry, inline, kernel
from ..backend.streams import exponential
from ..backend.structs import Floats, Struct
from ..backend.tape import execute
from ..exact import thinning
from ..runtime.job import RUNNING, Run
from ..runtime.lifecycle import may_go_on, now, react, update_rates
from . import leap, step_size
from .leap import Leaper

_CONTINUOUS = 50.0
"""A reaction is fast if it fires this often in a step."""
_MOST_JUMPS = 200
_UPSET = 1.25
"""A step ends early once jumps have changed the rate of a leaping reaction by this factor."""


class Hybrid(Struct):
    leaper: Leaper
    base: Floats
    """The counts without their glide."""
    opening: Floats
    """The rates at the start of the step."""


@entry
def simulate(hybrid: Hybrid) -> None:
    """Work through the job's runs."""
    leaper = hybrid.leaper
    while leap.begin(leaper):
        while may_go_on(leaper.run):
            update_rates(leaper.run)
            if leaper.run.status == RUNNING:
                _step(hybrid)


@inline
def _step(hybrid: Hybrid) -> None:
    leaper, run = hybrid.leaper, hybrid.leaper.run
    start, end = now(run), step_size.step_end(leaper, step_size.longest_step(leaper, True), True)
    # A jump costs two exact steps here.
    saving = leap.leaping_rate(leaper) - leap.critical_ceiling(leaper)
    if not leap.WORTH_A_LEAP <= saving * (end - start) < math.inf:
        leap.exact_steps(leaper)
        return
    leap.save(leaper)
    for i in range(hybrid.base.size):
        hybrid.base[i] = run.registers[i]
    for r in range(run.rates.size):
        hybrid.opening[r], leaper.means[r] = run.rates[r], 0.0
    sound = _jumps(hybrid, start, end)
    for i in range(hybrid.base.size):
        run.registers[i] = hybrid.base[i]
    for r in range(run.rates.size):
        leaper.reference[r] = run.rates[r]
    if sound and leap.leap(leaper, now(run) - start, _CONTINUOUS):
        leap.arrive(leaper, -1)
    elif run.status == RUNNING:
        leap.take_back(leaper)


@kernel
def _jumps(hybrid: Hybrid, start: float, end: float) -> bool:
    """Jump until `end`, or until the step's premises fail, adding up the other reactions' mean firings."""
    leaper, run = hybrid.leaper, hybrid.leaper.run
    rates, registers = run.rates, run.registers
    for _ in range(_MOST_JUMPS):
        ceiling, last = leap.critical_ceiling(leaper), now(run)
        candidate = last + exponential(run.stream) / ceiling if ceiling > 0.0 else math.inf
        time = registers[run.tables.size] = min(candidate, end)
        for r in range(rates.size):
            leaper.means[r] += 0.5 * (time - last) * rates[r]
        _glide(hybrid, time - start)
        if not leap.sound_rates(run):
            return False
        for r in range(rates.size):
            leaper.means[r] += 0.5 * (time - last) * rates[r]
        if candidate > end:
            break
        reaction = leap.thin(leaper, ceiling)
        if reaction < 0:
            continue
        for i in range(hybrid.base.size):
            registers[i] = hybrid.base[i]
        react(run, reaction, 1.0)
        for i in range(hybrid.base.size):
            hybrid.base[i] = registers[i]
        _glide(hybrid, time - start)
        run.steps += 1
        if not leap.sound_rates(run):
            # Unless the glide is to blame, this is the model's fault, and must not be taken back.
            _glide(hybrid, 0.0)
            update_rates(run)
            return False
        if _upset(hybrid) or _noticed(run):
            break
        if leaper.clock.timed_rates:
            thinning.hold(leaper.clock)
            thinning.look_ahead(leaper.clock, time, end)
    return True


@inline
def _glide(hybrid: Hybrid, elapsed: float) -> None:
    for i in range(hybrid.base.size):
        hybrid.leaper.run.registers[i] = hybrid.base[i] + elapsed * hybrid.leaper.drift[i]


@inline
def _upset(hybrid: Hybrid) -> bool:
    leaper, rates = hybrid.leaper, hybrid.leaper.run.rates
    # A jump can also bring a timed condition, or a timed rate that was zero, within this step.
    upset = leaper.clock.timed_conditions != 0
    for r in range(rates.size):
        moved = (rates[r] > _UPSET * hybrid.opening[r]) | (_UPSET * rates[r] < hybrid.opening[r])
        upset |= (moved | (leaper.clock.timed_rates != 0 and rates[r] == 0.0)) & (leaper.critical[r] == 0)
    return upset


@inline
def _noticed(run: Run) -> bool:
    """Return whether a pathogen has gone or a condition has changed."""
    execute(run.tables.watch_tape, run.registers)
    changed = False
    for i in range(run.seen.size):
        changed |= run.registers[run.tables.watched[i]] != run.seen[i]
    return changed
