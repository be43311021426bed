"""The individuals of one run: a list for each compartment.

The list of a compartment with waiting times is also the queue of its clocks. So nobody's place is ever
looked up, and an event touches little memory beyond the processor's caches.
"""

from __future__ import annotations

import math

from ..backend.jit import inline, kernel
from ..backend.samplers import gamma, normal
from ..backend.streams import exponential, uniform
from ..backend.structs import Bits, Floats, Floats2, Ints, Ints2, Slots, Slots2, Struct, prefetch, signed
from ..exact.thinning import Clock
from ..runtime.job import CROWDED, Run
from ..runtime.lifecycle import fail, now
from . import event_queue
from .event_queue import Agendas

GAMMA, LOGNORMAL, WEIBULL, FIXED, SHARED = range(5)
"""Kinds of clock. A shared one takes over the exit of the one before it, with its spread as the chance."""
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
    """By compartment and place, a row of `names`, `due` and `infectiousness`."""
    sizes: Ints
    picks: Floats
    """By compartment, the uniform number that will choose its next member. Drawn early, to prefetch it."""
    timed: Ints
    """The compartments with waiting times."""
    agenda_of: Ints
    """By compartment, its position in `timed`, or -1."""
    agendas: Agendas
    names: Slots
    """Each individual's number in the line list."""
    due: Slots
    """Which waiting time is the shortest, in a compartment that has several."""
    infectiousness: Floats2
    strongest: Floats
    spare: Slots
    spares: int
    rows: int
    named: int
    tracing: Bits
    """A stream for choosing infectors, so that tracing a run does not change it."""
    lines: Floats2
    """Rows of time, cause, person, source, target and infector, for as many as fit."""
    written: int


@kernel
def empty(crowd: Crowd) -> None:
    """Forget the last run's individuals."""
    crowd.spares = crowd.rows = crowd.named = crowd.written = 0
    for i in range(crowd.sizes.size):
        crowd.sizes[i], crowd.picks[i] = 0, uniform(crowd.run.stream)
    for i in range(crowd.timed.size):
        crowd.agendas.near[i] = 0
    for p in range(crowd.strongest.size):
        crowd.strongest[p] = 0.0


@inline
def anyone(crowd: Crowd, compartment: int) -> int:
    """Return the place of a member drawn at random."""
    size, picks = crowd.sizes[compartment], crowd.picks
    place, picks[compartment] = int(picks[compartment] * size), uniform(crowd.run.stream)
    ahead = int(picks[compartment] * size)
    prefetch(crowd.members[compartment], ahead)
    if crowd.agenda_of[compartment] >= 0:
        prefetch(crowd.agendas.times[crowd.agenda_of[compartment]], ahead)
    return place


@inline
def next_due(crowd: Crowd) -> tuple[float, int]:
    """Return when the next clock runs out, and in which compartment. Its owner is at place 0."""
    time, compartment = math.inf, OUTSIDE
    for which in range(crowd.timed.size):
        i = crowd.timed[which]
        first = event_queue.first(crowd.agendas, which, crowd.members[i], crowd.sizes[i], crowd.run.stream)
        if first < time:
            time, compartment = first, i
    return time, compartment


@inline
def reaction_due(crowd: Crowd, compartment: int) -> int:
    """Return the reaction that the compartment's first clock fires."""
    wait = crowd.wait_start[compartment]
    if crowd.wait_start[compartment + 1] > wait + 1:
        wait = signed(crowd.due[crowd.members[compartment, 0]])
    return crowd.wait_reaction[wait]


@kernel
def transfer(crowd: Crowd, place: int, source: int, target: int) -> int:
    """Move the individual at a place of one list to another; from `OUTSIDE` it is born.

    Return its row, or -1 if there is no room.
    """
    row = _bear(crowd) if source == OUTSIDE else _leave(crowd, source, place)
    if row < 0:
        return row
    for p in range(crowd.dispersion.size):
        _carry(crowd, p, row, source, target)
    if target == OUTSIDE:
        crowd.spare[crowd.spares], crowd.spares = row, crowd.spares + 1
        return row
    size, which = crowd.sizes[target], crowd.agenda_of[target]
    crowd.sizes[target] = size + 1
    if which < 0:
        crowd.members[target, size] = row
    else:
        time = now(crowd.run) + _wait(crowd, row, target)
        event_queue.add(crowd.agendas, which, crowd.members[target], size, time, row)
    return row


@inline
def _bear(crowd: Crowd) -> int:
    if crowd.spares:
        crowd.spares -= 1
        row = signed(crowd.spare[crowd.spares])
    elif crowd.rows < crowd.names.size:
        row, crowd.rows = crowd.rows, crowd.rows + 1
    else:
        fail(crowd.run, CROWDED, 0, 0.0)
        return -1
    if crowd.run.job.tracing:
        crowd.names[row], crowd.named = crowd.named, crowd.named + 1
    return row


@inline
def _leave(crowd: Crowd, compartment: int, place: int) -> int:
    """Take a member off its list, and return its row."""
    members, size = crowd.members[compartment], crowd.sizes[compartment]
    row, crowd.sizes[compartment] = signed(members[place]), size - 1
    if crowd.agenda_of[compartment] < 0:
        members[place] = members[size - 1]
    else:
        event_queue.remove(crowd.agendas, crowd.agenda_of[compartment], members, size, place)
        if crowd.dispersion.size:
            prefetch(crowd.infectiousness, members[0] * crowd.dispersion.size)
        if crowd.wait_start[compartment + 1] > crowd.wait_start[compartment] + 1:
            prefetch(crowd.due, signed(members[0]))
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
def _wait(crowd: Crowd, row: int, compartment: int) -> float:
    """Draw each of the compartment's waiting times, and return the shortest. No other can matter."""
    stream, least, due, leading = crowd.run.stream, math.inf, 0, False
    first, last = crowd.wait_start[compartment], crowd.wait_start[compartment + 1]
    for i in range(first, last):
        kind, spread, wait = crowd.wait_kind[i], crowd.wait_spread[i], crowd.wait_mean[i]
        if kind == SHARED:
            due = i if leading and uniform(stream) < spread else due
            continue
        if kind == GAMMA:
            wait *= gamma(stream, spread)
        elif kind == LOGNORMAL:
            wait *= math.exp(spread * (normal(stream) - 0.5 * spread))
        elif kind == WEIBULL:
            wait *= math.exp(math.log(exponential(stream)) / spread - math.lgamma(1.0 + 1.0 / spread))
        leading = wait < least
        if leading:
            least, due = wait, i
    if last > first + 1:
        crowd.due[row] = due
    return least
