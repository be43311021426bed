"""Which reactions may leap, and how far."""

from __future__ import annotations

import math

import numpy as np

from ..backend import tape
from ..backend.intervals import after, enclose
from ..backend.jit import inline, kernel
from ..exact import thinning
from ..exact.thinning import NEGATIVE_WEIGHT
from ..runtime.lifecycle import next_stop, now, record
from .leap import Leaper

FEWEST = 10.0
"""A count is small below this, or below 1 / epsilon if that is more."""
_MOST_HALVINGS = 40


@kernel
def longest_step(leaper: Leaper, whole: bool) -> float:
    """Mark the critical reactions, if counts are `whole`, and return the step that the others allow.

    A reaction is critical if it changes a small count that some rate reads. No count may drift or
    spread by more than epsilon of its room, nor turn over by more than the root of epsilon.
    """
    run, epsilon = leaper.run, leaper.epsilon
    tables, registers, room = run.tables, run.registers, leaper.room
    drift, spread, gross = leaper.drift, leaper.spread, leaper.gross
    _measure_room(leaper)
    small = max(FEWEST, 1.0 / epsilon)
    for i in range(tables.size):
        drift[i] = spread[i] = gross[i] = 0.0
    for r in range(run.rates.size):
        first, last, rate = tables.change_start[r], tables.change_start[r + 1], run.rates[r]
        critical = False
        for j in range(first, last if whole else first):
            i = tables.change_slot[j]
            critical |= i < tables.size and room[i] < small * abs(tables.change_by[j])
        leaper.critical[r] = critical
        for j in range(first, first if critical else last):
            i, by = tables.change_slot[j], tables.change_by[j]
            if i < tables.size:
                drift[i] += by * rate
                spread[i] += by * by * rate
                gross[i] += abs(by) * rate
    step, turnover, allowed = math.inf, math.sqrt(epsilon), leaper.allowed
    for i in range(tables.size):
        allowed[i] = epsilon * max(room[i], FEWEST)
        if gross[i] > 0.0 and room[i] < math.inf:
            jump = spread[i] / gross[i]
            change = allowed[i] = epsilon * max(room[i], FEWEST * jump)
            one_way = 0.5 * (gross[i] + abs(drift[i]))
            step = min(step, change / abs(drift[i]), change * change / spread[i])
            step = min(step, turnover * max(room[i], jump) / one_way)
    for k in range(leaper.steep, leaper.slopes.size):
        # Close in on a threshold, until it would be overshot by no more than epsilon squared.
        i = leaper.slope_of[k]
        change = max(0.25 / registers[leaper.slopes[k]], epsilon * epsilon * registers[i], epsilon * FEWEST)
        if gross[i] > 0.0 and change < math.inf:
            step = min(step, change / abs(drift[i]), change * change / spread[i])
        if change < allowed[i]:
            allowed[i] = change
    if leaper.abrupt and step < math.inf:
        for _ in range(_MOST_HALVINGS):
            if not _meets_a_cliff(leaper, step):
                break
            step *= 0.5
    return step * leaper.caution


@kernel
def _meets_a_cliff(leaper: Leaper, step: float) -> bool:
    """Return whether the rates, anywhere that a step can reach, would make its correction too large,
    or a critical reaction outrun its ceiling.

    Slopes say nothing of a rate such as c max(0, X - K) while X is below K, so the rates are bounded over
    the drift and four standard deviations of each count.
    """
    run, low, high, surge = leaper.run, leaper.clock.low, leaper.clock.high, leaper.surge
    tables, registers = run.tables, run.registers
    for i in range(registers.size):
        low[i] = high[i] = registers[i]
    for i in range(tables.size):
        move, noise = step * leaper.drift[i], 4.0 * math.sqrt(step * leaper.spread[i])
        low[i], high[i] = max(low[i] + min(move, 0.0) - noise, 0.0), high[i] + max(move, 0.0) + noise
        surge[i] = 0.0
    enclose(tables.rate_tape, low, high)
    cliff = False
    for r in range(run.rates.size):
        change = max(high[tables.rates[r]] - run.rates[r], run.rates[r] - max(low[tables.rates[r]], 0.0))
        # An infinite bound is one that interval arithmetic could not find.
        if change < math.inf and leaper.critical[r]:
            cliff |= step * (high[tables.rates[r]] - 2.0 * run.rates[r]) > leaper.epsilon
        elif change < math.inf:
            for j in range(tables.change_start[r], tables.change_start[r + 1]):
                if tables.change_slot[j] < tables.size:
                    surge[tables.change_slot[j]] += abs(tables.change_by[j]) * change
    for i in range(tables.size):
        cliff |= 0.5 * step * surge[i] > leaper.allowed[i]
    return cliff


@inline
def _measure_room(leaper: Leaper) -> None:
    registers, room = leaper.run.registers, leaper.room
    for i in range(room.size):
        room[i] = registers[i] / leaper.order[i] if leaper.order[i] > 0.0 else math.inf
    if leaper.slopes.size:
        tape.execute(leaper.slope_tape, registers)
    for k in range(leaper.steep):
        i, slope = leaper.slope_of[k], registers[leaper.slopes[k]]
        if slope * room[i] > 1.0:
            room[i] = 1.0 / slope


@kernel
def step_end(leaper: Leaper, step: float, whole: bool) -> float:
    """Return when a step ends: by the next output or event, and before time changes a rate much.

    If counts are `whole`, a rare reaction that does change much becomes critical instead.
    """
    run, clock = leaper.run, leaper.clock
    start, slots = now(run), run.tables.rates
    end = min(next_stop(run), run.job.times[run.point])
    if end == start:
        record(run, after(start))
        end = min(next_stop(run), run.job.times[run.point])
    if start + step < end:
        # Equal steps, so that none is a sliver.
        end = start + ((end - start) / np.ceil((end - start) / step) if end - start < 1e9 * step else step)
    end = min(end, thinning.next_change(clock, end))
    if clock.timed_rates:
        thinning.hold(clock)
        limit, end = end, min(end, max(start + clock.width, after(start)))
        if end < limit:
            clock.width *= 2.0
        while _too_uneven(leaper, start, end, 1.0 if whole else 1e-3 * leaper.epsilon) and end > after(start):
            clock.width = 0.5 * min(end - start, 1e300)
            end = min(max(start + clock.width, after(start)), np.nextafter(end, 0.0))
        for r in range(slots.size if whole else 0):
            leaper.critical[r] |= _uneven(leaper, r)
    return end


@inline
def _uneven(leaper: Leaper, r: int) -> bool:
    """Return whether time changes a rate much within the step, or far from linearly, as a ripple does."""
    slot, epsilon = leaper.run.tables.rates[r], leaper.epsilon
    low, high = leaper.clock.low[slot], leaper.clock.high[slot]
    return not low >= (1.0 - epsilon) * high or abs(leaper.midway[r] - 0.5 * (low + high)) > epsilon**2 * high


@kernel
def _too_uneven(leaper: Leaper, start: float, end: float, allowed: float) -> bool:
    clock, slots = leaper.clock, leaper.run.tables.rates
    thinning.look_ahead(clock, 0.5 * (start + end), 0.5 * (start + end))
    for r in range(slots.size):
        leaper.midway[r] = clock.low[slots[r]]
    thinning.look_ahead(clock, start, end)
    for r in range(slots.size):
        size = max(clock.high[slots[r]], -NEGATIVE_WEIGHT * clock.low[slots[r]])
        if _uneven(leaper, r) and not size * (end - start) <= allowed:
            return True
    return False
