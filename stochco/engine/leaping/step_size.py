"""Which reactions may leap, and how far."""

from __future__ import annotations

import math

import numpy as np

from ..backend import tape
from ..backend.intervals import after, enclose
from ..backend.jit import inline, kernel
from ..exact import thinning
from ..exact.thinning import NEGATIVE_WEIGHT
from ..runtime.lifecycle import copy, next_stop, now, record
from .leap import LeapWorkspace

FEWEST = 10.0
"""A count is small below this, or below 1 / epsilon if that is more."""
_MOST_HALVINGS = 40


@kernel
def longest_step(work: LeapWorkspace, whole: bool) -> float:
    """Mark the critical reactions, if counts are `whole`, and return the step that the others allow.

    A reaction is critical if it changes a small count that some rate reads. No count may drift or
    spread by more than epsilon of its scale, nor turn over by more than the root of epsilon.
    """
    run, epsilon = work.run, work.run.job.epsilon
    tables, registers, scale = run.tables, run.registers, work.scale
    drift, spread, gross = work.drift, work.spread, work.gross
    _measure_scales(work)
    small = max(FEWEST, 1.0 / epsilon)
    for i in range(tables.size):
        drift[i] = spread[i] = gross[i] = 0.0
    for r in range(run.rates.size):
        first, last, rate = tables.change_start[r], tables.change_start[r + 1], run.rates[r]
        critical = False
        for j in range(first, last if whole else first):
            i = tables.change_slot[j]
            critical |= i < tables.size and scale[i] < small * abs(tables.change_by[j])
        work.critical[r] = critical
        for j in range(first, first if critical else last):
            i, by = tables.change_slot[j], tables.change_by[j]
            if i < tables.size:
                drift[i] += by * rate
                spread[i] += by * by * rate
                gross[i] += abs(by) * rate
    step, turnover, allowed = math.inf, math.sqrt(epsilon), work.allowed
    for i in range(tables.size):
        allowed[i] = epsilon * max(scale[i], FEWEST)
        if gross[i] > 0.0 and scale[i] < math.inf:
            jump = spread[i] / gross[i]
            change = allowed[i] = epsilon * max(scale[i], FEWEST * jump)
            one_way = 0.5 * (gross[i] + abs(drift[i]))
            step = min(step, change / abs(drift[i]), change * change / spread[i])
            step = min(step, turnover * max(scale[i], jump) / one_way)
    for k in range(work.steep, work.slopes.size):
        # Close in on a threshold, until it would be overshot by no more than epsilon squared.
        i = work.slope_of[k]
        change = max(0.25 / registers[work.slopes[k]], epsilon * epsilon * registers[i], epsilon * FEWEST)
        if gross[i] > 0.0 and change < math.inf:
            step = min(step, change / abs(drift[i]), change * change / spread[i])
        if change < allowed[i]:
            allowed[i] = change
    if work.abrupt and step < math.inf:
        for _ in range(_MOST_HALVINGS):
            if not _rates_change_abruptly(work, step):
                break
            step *= 0.5
    return step * work.step_factor


@kernel
def _rates_change_abruptly(work: LeapWorkspace, step: float) -> bool:
    """Return whether the rates, anywhere that a step can reach, would make its correction too large,
    or a critical reaction outrun its ceiling.

    Slopes say nothing of a rate such as c max(0, X - K) while X is below K, so the rates are bounded over
    the drift and four standard deviations of each count.
    """
    run, low, high, flow_change = work.run, work.exact.low, work.exact.high, work.flow_change
    tables, registers = run.tables, run.registers
    copy(low, registers)
    copy(high, registers)
    for i in range(tables.size):
        move, noise = step * work.drift[i], 4.0 * math.sqrt(step * work.spread[i])
        low[i], high[i] = max(low[i] + min(move, 0.0) - noise, 0.0), high[i] + max(move, 0.0) + noise
        flow_change[i] = 0.0
    enclose(tables.rate_tape, low, high)
    abrupt = False
    for r in range(run.rates.size):
        change = max(high[tables.rates[r]] - run.rates[r], run.rates[r] - max(low[tables.rates[r]], 0.0))
        # An infinite bound is one that interval arithmetic could not find.
        if change < math.inf and work.critical[r]:
            abrupt |= step * (high[tables.rates[r]] - 2.0 * run.rates[r]) > work.run.job.epsilon
        elif change < math.inf:
            for j in range(tables.change_start[r], tables.change_start[r + 1]):
                if tables.change_slot[j] < tables.size:
                    flow_change[tables.change_slot[j]] += abs(tables.change_by[j]) * change
    for i in range(tables.size):
        abrupt |= 0.5 * step * flow_change[i] > work.allowed[i]
    return abrupt


@inline
def _measure_scales(work: LeapWorkspace) -> None:
    registers, scale = work.run.registers, work.scale
    for i in range(scale.size):
        scale[i] = registers[i] / work.order[i] if work.order[i] > 0.0 else math.inf
    tape.execute(work.slope_tape, registers)
    for k in range(work.steep):
        i, slope = work.slope_of[k], registers[work.slopes[k]]
        if slope * scale[i] > 1.0:
            scale[i] = 1.0 / slope


@kernel
def step_end(work: LeapWorkspace, step: float, whole: bool) -> float:
    """Return when a step ends: by the next output or event, and before time changes a rate much.

    If counts are `whole`, a rare reaction that does change much becomes critical instead.
    """
    run, exact = work.run, work.exact
    start, slots = now(run), run.tables.rates
    if min(next_stop(run), run.job.times[run.point]) == start:
        record(run, after(start))
    end = min(next_stop(run), run.job.times[run.point])
    if start + step < end:
        # Equal steps, so that none is a sliver.
        end = start + ((end - start) / np.ceil((end - start) / step) if end - start < 1e9 * step else step)
    end = min(end, thinning.next_change(exact, end))
    if exact.timed_rates:
        thinning.freeze_counts(exact)
        limit, end = end, min(end, max(start + exact.width, after(start)))
        if end < limit:
            exact.width *= 2.0
        allowed = 1.0 if whole else 1e-3 * run.job.epsilon
        while _too_uneven(work, start, end, allowed) and end > after(start):
            exact.width = 0.5 * min(end - start, 1e300)
            end = min(max(start + exact.width, after(start)), np.nextafter(end, 0.0))
        for r in range(slots.size if whole else 0):
            work.critical[r] |= _uneven(work, r)
    return end


@inline
def _uneven(work: LeapWorkspace, r: int) -> bool:
    """Return whether time changes a rate much within the step, or far from linearly, as a ripple does."""
    slot, epsilon = work.run.tables.rates[r], work.run.job.epsilon
    low, high = work.exact.low[slot], work.exact.high[slot]
    return not low >= (1.0 - epsilon) * high or abs(work.midway[r] - 0.5 * (low + high)) > epsilon**2 * high


@kernel
def _too_uneven(work: LeapWorkspace, start: float, end: float, allowed: float) -> bool:
    exact, slots = work.exact, work.run.tables.rates
    thinning.bound_rates(exact, 0.5 * (start + end), 0.5 * (start + end))
    for r in range(slots.size):
        work.midway[r] = exact.low[slots[r]]
    thinning.bound_rates(exact, start, end)
    for r in range(slots.size):
        size = max(exact.high[slots[r]], -NEGATIVE_WEIGHT * exact.low[slots[r]])
        if _uneven(work, r) and not size * (end - start) <= allowed:
            return True
    return False
