"""Exact simulation person by person.

A reaction without a waiting time fires as in Gillespie's method, and takes a member of its compartment at
random. One with a waiting time fires when some individual's clock runs out.
"""

from __future__ import annotations

import math

import numpy as np

from ... import memory
from ...errors import ModelError, SimulationError
from ...model.individuals import DISTRIBUTIONS
from ..backend import tape
from ..backend.intervals import after
from ..backend.jit import entry, inline, kernel
from ..backend.streams import seed_stream
from ..backend.structs import scratch, signed
from ..exact import thinning
from ..exact.direct import jump
from ..runtime import failures, schedule
from ..runtime.job import EVENT, RUNNING, START, Job
from ..runtime.lifecycle import claim, may_go_on, now, respond
from ..runtime.plan import offsets
from .event_queue import EventQueues
from .infectors import draw_infector
from .population import OUTSIDE, SHARED, Population, empty, next_due, random_member, reaction_due, transfer
from .transmission import AgentPlan


def workspace(plan: AgentPlan, job: Job, threads: int) -> Population:
    """Return one thread's working space, for `job.capacity` individuals. Only what is used takes memory."""
    network, capacity = plan.network, job.capacity
    size, varied, index = plan.system.size, len(plan.varied), network.index
    if capacity >= 2**32:
        raise ModelError(
            "'agents' cannot hold more than two billion individuals. Use a method that only counts."
        )
    memory.require(
        threads * capacity * (3 + varied + size / 16),
        f"Room for {capacity:,} individuals on each of {threads} thread(s)",
        "Use a smaller population, fewer threads, or a method that only counts.",
    )
    waits = _waits(plan, job)
    exits = np.reshape([row for group in waits for row in group], (-1, 4))
    attribution = [(i, node) for shares in plan.attribution for i, node in shares.items()]
    exact = thinning.workspace(plan, job)
    timed = [i for i, group in enumerate(waits) if group]
    moves = [
        (index.get(source or "", OUTSIDE), index.get(target or "", OUTSIDE), number, kind)
        for (source, target, number), kind in zip(plan.moves, plan.kind, strict=True)
    ]
    carries = [np.isin(range(size), network.carriers(name)) for name in plan.varied]
    return Population(
        run=exact.run,
        exact=exact,
        moves=np.reshape(moves, (-1, 4)),
        wait_start=offsets(waits),
        wait_reaction=exits[:, 0],
        wait_kind=exits[:, 1],
        wait_mean=exits[:, 2],
        wait_spread=exits[:, 3],
        attribution_start=offsets(plan.attribution),
        attribution_of=[i for i, _ in attribution],
        attribution_node=[node for _, node in attribution],
        attribution_tape=tape.moving(plan.graph, [node for _, node in attribution]),
        dispersion=[job.initial[plan.spreads[variation.k]] for variation in network.dispersion.values()],
        carries=np.reshape(carries, (-1, size)),
        totals=np.reshape([[totals.get(i, -1) for i in range(size)] for totals in plan.totals], (-1, size)),
        members=np.empty((size, capacity), np.uint32),
        sizes=scratch(size, np.int64),
        picks=scratch(size),
        timed=timed,
        queue_of=[timed.index(i) if group else -1 for i, group in enumerate(waits)],
        queues=EventQueues(
            times=np.empty((len(timed), capacity)),
            near=scratch(len(timed), np.int64),
            limit=scratch(len(timed)),
        ),
        names=np.empty(capacity, np.uint32),
        due=np.empty(capacity, np.uint32),
        infectiousness=np.empty((capacity, varied)),
        strongest=scratch(varied),
        spare=np.empty(capacity, np.uint32),
        tracing=scratch(4, np.uint64),
    )


def _waits(plan: AgentPlan, job: Job) -> list[list[tuple[int, int, float, float]]]:
    """Return each compartment's timed exits: the reaction, the kind of clock, its mean and its spread."""
    network = plan.network
    numbers = {reaction.name: r for r, reaction in enumerate(network.reactions)}
    waits: list[list[tuple[int, int, float, float]]] = [[] for _ in network.compartments]
    for name, wait in network.waiting.items():
        exits = [numbers[other] for other in network.clocks[name]]
        rates = [float(job.initial[plan.per_head[r]]) for r in exits]
        for r, rate in zip(exits, rates, strict=True):
            if not 0 <= rate < math.inf:
                raise SimulationError(failures.bad_rate(network, r, rate, "per head"))
        # 1 / (1 / 49) is just over 49, and a fixed wait of that length would miss day 49.
        mean = schedule.shortened(1 / sum(rates), 1e-15) if any(rates) else math.inf
        spread = job.initial[plan.spreads[wait.spread]] if wait.spread else 0.0
        group = waits[network.index[str(plan.moves[exits[0]].source)]]
        group.append((exits[0], list(DISTRIBUTIONS).index(wait.distribution), mean, spread))
        group += [
            (exits[i], SHARED, 0.0, rates[i] / (sum(rates[: i + 1]) or 1.0)) for i in range(1, len(exits))
        ]
    return waits


@entry
def simulate(population: Population) -> None:
    """Work through the job's runs."""
    run = population.run
    while claim(run):
        empty(population)
        population.exact.width = 1.0
        seed_stream(population.tracing, run.stream, 0)
        _populate(population)
        run.pausing = 1
        while may_go_on(run):
            if run.fired:
                _follow_event(population, run.event)
                if run.status == RUNNING:
                    respond(run)
            else:
                _step(population)


@inline
def _step(population: Population) -> None:
    run, place = population.run, -1
    deadline, compartment = next_due(population)
    if deadline < math.inf and deadline == run.job.event_times[run.scheduled]:
        deadline = after(deadline)  # The event goes first, not between two clocks that run out together.
    reaction = thinning.next_jump(population.exact, deadline)
    if reaction == thinning.DEADLINE:
        place, reaction = 0, reaction_due(population, compartment)
    if reaction < 0:
        return
    infector = draw_infector(population, reaction) if run.job.tracing else -1
    source, target = population.moves[reaction, 0], population.moves[reaction, 1]
    for _ in range(population.moves[reaction, 2]):
        _move(population, place, source, target, reaction, infector)
    if run.status == RUNNING:
        jump(run, reaction)


@kernel
def _move(population: Population, place: int, source: int, target: int, cause: int, infector: int) -> None:
    """Move the individual at `place`, or if that is -1 any member of `source`."""
    if place < 0 and source != OUTSIDE:
        place = random_member(population, source)
    row = transfer(population, place, source, target)
    if row >= 0 and population.run.job.tracing:
        if population.written < population.run.job.lines.shape[0]:
            lines, i = population.run.job.lines, population.written
            lines[i, 0], lines[i, 1], lines[i, 2] = now(population.run), cause, population.names[row]
            lines[i, 3], lines[i, 4], lines[i, 5] = source, target, infector
        population.written += 1


@kernel
def _populate(population: Population) -> None:
    for i in range(population.sizes.size):
        while population.sizes[i] < population.run.registers[i] and population.run.status == RUNNING:
            _move(population, -1, OUTSIDE, i, START, -1)


@kernel
def _follow_event(population: Population, event: int) -> None:
    """Bring the lists in line with the counts that an event has set.

    Random members of the compartments that shrank fill those that grew, each in the order of the event's
    assignments. The rest die or are born.
    """
    while population.run.status == RUNNING:
        source, target = _first_mismatch(population, event, -1.0), _first_mismatch(population, event, 1.0)
        if source == OUTSIDE and target == OUTSIDE:
            return
        _move(population, -1, source, target, EVENT, -1)


@inline
def _first_mismatch(population: Population, event: int, sign: float) -> int:
    """Return the first of an event's compartments whose count exceeds its list in the direction of `sign`."""
    tables = population.run.tables
    for i in range(tables.set_start[event], tables.set_start[event + 1]):
        slot = signed(tables.set_slot[i])
        if slot < tables.size and sign * (population.run.registers[slot] - population.sizes[slot]) > 0.0:
            return slot
    return OUTSIDE
