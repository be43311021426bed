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
from ..exact.thinning import ThinningWorkspace
from ..runtime.failures import POPULATION_FULL
from ..runtime.job import Run
from ..runtime.lifecycle import fail, now
from . import event_queue
from .event_queue import EventQueues

GAMMA, LOGNORMAL, WEIBULL, FIXED, SHARED = range(5)
"""Kinds of clock. A shared one takes over the exit of the one before it, with its spread as the chance."""
OUTSIDE = -1


class Population(Struct):
    """One thread's individuals. A dead one's row is used again, but never its number."""

    run: Run
    exact: ThinningWorkspace
    moves: Ints2
    """By reaction: source, target, number of individuals, and which infectiousness it transmits."""
    wait_start: Ints
    wait_reaction: Ints
    wait_kind: Ints
    wait_mean: Floats
    wait_spread: Floats
    """The waiting times of compartment i are those from ``wait_start[i]`` on."""
    attribution_start: Ints
    attribution_of: Ints
    attribution_node: Slots
    attribution_tape: Slots2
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
    queue_of: Ints
    """By compartment, its position in `timed`, or -1."""
    queues: EventQueues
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
    written: int
    """How many rows the line list has, whether or not they fit in `Job.lines`."""


@kernel
def empty(population: Population) -> None:
    """Forget the last run's individuals."""
    population.spares = population.rows = population.named = population.written = 0
    for i in range(population.sizes.size):
        population.sizes[i], population.picks[i] = 0, uniform(population.run.stream)
    population.queues.near[:] = 0
    population.strongest[:] = 0.0


@inline
def random_member(population: Population, compartment: int) -> int:
    """Return the place of a member drawn at random."""
    size, picks = population.sizes[compartment], population.picks
    place, picks[compartment] = int(picks[compartment] * size), uniform(population.run.stream)
    ahead = int(picks[compartment] * size)
    prefetch(population.members[compartment], ahead)
    if population.queue_of[compartment] >= 0:
        prefetch(population.queues.times[population.queue_of[compartment]], ahead)
    return place


@inline
def next_due(population: Population) -> tuple[float, int]:
    """Return when the next clock runs out, and in which compartment. Its owner is at place 0."""
    time, compartment = math.inf, OUTSIDE
    for which in range(population.timed.size):
        i = population.timed[which]
        first = event_queue.first(
            population.queues, which, population.members[i], population.sizes[i], population.run.stream
        )
        if first < time:
            time, compartment = first, i
    return time, compartment


@inline
def reaction_due(population: Population, compartment: int) -> int:
    """Return the reaction that the compartment's first clock fires."""
    wait = population.wait_start[compartment]
    if population.wait_start[compartment + 1] > wait + 1:
        wait = signed(population.due[population.members[compartment, 0]])
    return population.wait_reaction[wait]


@kernel
def transfer(population: Population, place: int, source: int, target: int) -> int:
    """Move the individual at a place of one list to another; from `OUTSIDE` it is born.

    Return its row, or -1 if the population is full.
    """
    row = _new_row(population) if source == OUTSIDE else _leave(population, source, place)
    if row < 0:
        return row
    for p in range(population.dispersion.size):
        _update_infectiousness(population, p, row, source, target)
    if target == OUTSIDE:
        population.spare[population.spares], population.spares = row, population.spares + 1
        return row
    size, which = population.sizes[target], population.queue_of[target]
    population.sizes[target] = size + 1
    if which < 0:
        population.members[target, size] = row
    else:
        time = now(population.run) + _wait(population, row, target)
        event_queue.add(population.queues, which, population.members[target], size, time, row)
    return row


@inline
def _new_row(population: Population) -> int:
    if population.spares:
        population.spares -= 1
        row = signed(population.spare[population.spares])
    elif population.rows < population.names.size:
        row, population.rows = population.rows, population.rows + 1
    else:
        fail(population.run, POPULATION_FULL, 0, 0.0)
        return -1
    if population.run.job.tracing:
        population.names[row], population.named = population.named, population.named + 1
    return row


@inline
def _leave(population: Population, compartment: int, place: int) -> int:
    """Take a member off its list, and return its row."""
    members, size = population.members[compartment], population.sizes[compartment]
    row, population.sizes[compartment] = signed(members[place]), size - 1
    if population.queue_of[compartment] < 0:
        members[place] = members[size - 1]
    else:
        event_queue.remove(population.queues, population.queue_of[compartment], members, size, place)
        if population.dispersion.size:
            prefetch(population.infectiousness, members[0] * population.dispersion.size)
        if population.wait_start[compartment + 1] > population.wait_start[compartment] + 1:
            prefetch(population.due, signed(members[0]))
    return row


@inline
def _update_infectiousness(population: Population, p: int, row: int, source: int, target: int) -> None:
    """Draw an infectiousness for a new case, and keep each compartment's sum of them."""
    registers, had = population.run.registers, source != OUTSIDE and population.carries[p, source] != 0
    if had and population.totals[p, source] >= 0:
        left = registers[population.totals[p, source]] - population.infectiousness[row, p]
        registers[population.totals[p, source]] = max(left, 0.0) if population.sizes[source] else 0.0
    if target != OUTSIDE and population.carries[p, target]:
        if not had:
            population.infectiousness[row, p] = gamma(population.run.stream, population.dispersion[p])
            population.strongest[p] = max(population.strongest[p], population.infectiousness[row, p])
        if population.totals[p, target] >= 0:
            registers[population.totals[p, target]] += population.infectiousness[row, p]


@kernel
def _wait(population: Population, row: int, compartment: int) -> float:
    """Draw each of the compartment's waiting times, and return the shortest. No other can matter."""
    stream, least, due, leading = population.run.stream, math.inf, 0, False
    first, last = population.wait_start[compartment], population.wait_start[compartment + 1]
    for i in range(first, last):
        kind, spread, wait = population.wait_kind[i], population.wait_spread[i], population.wait_mean[i]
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
        population.due[row] = due
    return least
