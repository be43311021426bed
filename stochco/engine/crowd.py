"""The individuals of one run: a list for each compartment, and a heap of their clocks."""

from __future__ import annotations

import math

from .jit import inline, kernel
from .job import CROWDED, Run
from .lifecycle import fail, now
from .samplers import gamma, normal
from .streams import exponential
from .structs import Bits, Floats, Floats2, Ints, Ints2, Slots, Slots2, Struct, signed
from .thinning import Clock

POSITION, IN_HEAP, DUE, NAME = range(4)
"""Columns of `Crowd.people`: the place in its list, 1 + the place in the heap, the reaction due, its
number.
"""
GAMMA, LOGNORMAL, WEIBULL, FIXED = range(4)
OUTSIDE = -1


class Crowd(Struct):
    """One thread's individuals. A dead one's row is used again, but never its number."""

    run: Run
    clock: Clock
    moves: Ints2
    """By reaction: source, target, number of individuals, and which infectiousness it transmits."""
    wait_start: Ints
    wait_reaction: Ints
    wait_kind: Ints
    wait_mean: Floats
    wait_spread: Floats
    """The waiting times of compartment i are those from ``wait_start[i]`` on."""
    blame_start: Ints
    blame_of: Ints
    blame_node: Slots
    blame_tape: Slots2
    dispersion: Floats
    carries: Ints2
    totals: Ints2
    """By varying pathogen and compartment: whether it is carried, and the register of its sum or -1."""
    members: Slots2
    sizes: Ints
    people: Slots2
    infectiousness: Floats2
    strongest: Floats
    spare: Slots
    spares: int
    rows: int
    named: int
    heap_time: Floats
    heap_row: Slots
    waiting: int
    tracing: Bits
    """A stream for choosing infectors, so that tracing a run does not change it."""
    lines: Floats2
    """Rows of time, cause, person, source, target and infector, for as many as fit."""
    written: int


@kernel
def transfer(crowd: Crowd, row: int, source: int, target: int) -> int:
    """Move an individual between lists; from `OUTSIDE` it is born.

    Return its row, or -1 if there is no room.
    """
    people, members, sizes = crowd.people, crowd.members, crowd.sizes
    if source != OUTSIDE:
        sizes[source] -= 1
        last = members[source, people[row, POSITION]] = members[source, sizes[source]]
        people[last, POSITION] = people[row, POSITION]
        if people[row, IN_HEAP]:
            crowd.waiting -= 1
            _settle(
                crowd, people[row, IN_HEAP] - 1, crowd.heap_time[crowd.waiting], crowd.heap_row[crowd.waiting]
            )
    elif crowd.spares or crowd.rows < people.shape[0]:
        if crowd.spares:
            crowd.spares -= 1
            row = signed(crowd.spare[crowd.spares])
        else:
            row, crowd.rows = crowd.rows, crowd.rows + 1
        people[row, NAME], crowd.named = crowd.named, crowd.named + 1
    else:
        fail(crowd.run, CROWDED, 0, 0.0)
        return -1
    people[row, IN_HEAP] = 0
    for p in range(crowd.dispersion.size):
        _carry(crowd, p, row, source, target)
    if target == OUTSIDE:
        crowd.spare[crowd.spares], crowd.spares = row, crowd.spares + 1
        return row
    members[target, sizes[target]], people[row, POSITION] = row, sizes[target]
    sizes[target] += 1
    if crowd.wait_start[target] < crowd.wait_start[target + 1]:
        _start_clocks(crowd, row, target)
    return row


@inline
def _carry(crowd: Crowd, p: int, row: int, source: int, target: int) -> None:
    """Draw an infectiousness for a new case, and keep each compartment's sum of them."""
    registers, had = crowd.run.registers, source != OUTSIDE and crowd.carries[p, source] != 0
    if had and crowd.totals[p, source] >= 0:
        left = registers[crowd.totals[p, source]] - crowd.infectiousness[row, p]
        registers[crowd.totals[p, source]] = max(left, 0.0) if crowd.sizes[source] else 0.0
    if target != OUTSIDE and crowd.carries[p, target]:
        if not had:
            crowd.infectiousness[row, p] = gamma(crowd.run.stream, crowd.dispersion[p])
            crowd.strongest[p] = max(crowd.strongest[p], crowd.infectiousness[row, p])
        if crowd.totals[p, target] >= 0:
            registers[crowd.totals[p, target]] += crowd.infectiousness[row, p]


@kernel
def _start_clocks(crowd: Crowd, row: int, compartment: int) -> None:
    """Draw each of the compartment's waiting times. Only the shortest can matter."""
    stream, least = crowd.run.stream, math.inf
    for i in range(crowd.wait_start[compartment], crowd.wait_start[compartment + 1]):
        kind, spread, wait = crowd.wait_kind[i], crowd.wait_spread[i], crowd.wait_mean[i]
        if kind == GAMMA:
            wait *= gamma(stream, spread)
        elif kind == LOGNORMAL:
            wait *= math.exp(spread * (normal(stream) - 0.5 * spread))
        elif kind == WEIBULL:
            wait *= math.exp(math.log(exponential(stream)) / spread - math.lgamma(1.0 + 1.0 / spread))
        if wait < least:
            least, crowd.people[row, DUE] = wait, crowd.wait_reaction[i]
    if least < math.inf:
        crowd.waiting += 1
        _settle(crowd, crowd.waiting - 1, now(crowd.run) + least, row)


@kernel
def _settle(crowd: Crowd, hole: int, time: float, row: int) -> None:
    """Put a clock in the heap, starting from a hole.

    Each node has four children, which share a cache line.
    """
    times, rows, people, size = crowd.heap_time, crowd.heap_row, crowd.people, crowd.waiting
    if hole >= size:
        return
    while True:
        other = (hole - 1) >> 2
        if hole == 0 or times[other] <= time:
            other = first = 4 * hole + 1
            for child in range(first + 1, min(first + 4, size)):
                other = child if times[child] < times[other] else other
            if first >= size or times[other] >= time:
                break
        times[hole], rows[hole] = times[other], rows[other]
        people[rows[hole], IN_HEAP], hole = hole + 1, other
    times[hole], rows[hole], people[row, IN_HEAP] = time, row, hole + 1
