"""Exact simulation person by person.

A reaction without a waiting time fires as in Gillespie's method, and takes a member of its compartment at
random. One with a waiting time fires when some individual's clock runs out.
"""

from __future__ import annotations

import math

import numpy as np

from .. import memory
from ..errors import SimulationError
from ..model.individuals import DISTRIBUTIONS
from . import failures, tape, thinning
from .agenda import Agendas
from .crowd import OUTSIDE, Crowd, anyone, empty, next_due, reaction_due, transfer
from .direct import jump
from .jit import entry, inline, kernel
from .job import EVENT, RUNNING, START, Job
from .lifecycle import claim, may_go_on, now
from .plan import Plan, offsets
from .streams import seed_stream, uniform
from .structs import scratch, signed


def hire(plan: Plan, job: Job, threads: int) -> Crowd:
    """Return one thread's working space, for `job.room` individuals. Only what is used takes memory."""
    network, contagion, room = plan.network, plan.contagion, job.room
    assert contagion is not None
    size, varied, index = plan.system.size, len(contagion.varied), network.index
    memory.require(
        threads * room * (3 + varied + size / 16) if room < 2**32 else math.inf,
        f"Room for {room:,} individuals on each of {threads} thread(s)",
        "Use a smaller population, fewer threads, or a method that only counts.",
    )
    waits = [
        [r for r in contagion.per_head if contagion.moves[r].source == name] for name in network.compartments
    ]
    timed = [r for group in waits for r in group]
    rates = job.initial[[contagion.per_head[r] for r in timed]]
    for r, rate in zip(timed, rates, strict=True):
        if not 0 <= rate < math.inf:
            raise SimulationError(failures.bad_rate(network, r, rate, "per head"))
    entries = [network.waiting[network.reactions[r].name] for r in timed]
    blame = [(i, node) for shares in contagion.blame for i, node in shares.items()]
    clock, clocked = thinning.hire(plan, job), [i for i, group in enumerate(waits) if group]
    return Crowd(
        run=clock.run,
        clock=clock,
        moves=np.reshape(
            [
                (
                    index.get(str(source), OUTSIDE) if source else OUTSIDE,
                    index[target] if target else OUTSIDE,
                    number,
                    kind,
                )
                for (source, target, number), kind in zip(contagion.moves, contagion.kind, strict=True)
            ],
            (-1, 4),
        ),
        wait_start=offsets(waits),
        wait_reaction=timed,
        wait_kind=[list(DISTRIBUTIONS).index(entry.distribution) for entry in entries],
        wait_mean=[1 / rate if rate else math.inf for rate in rates],
        wait_spread=[job.initial[plan.spreads[e.spread]] if e.spread else 0.0 for e in entries],
        blame_start=offsets(contagion.blame),
        blame_of=[i for i, _ in blame],
        blame_node=[node for _, node in blame],
        blame_tape=tape.moving(plan.graph, [node for _, node in blame]),
        dispersion=[job.initial[plan.spreads[variation.k]] for variation in network.dispersion.values()],
        carries=np.reshape(
            [np.isin(range(size), network.carriers(name)) for name in contagion.varied], (-1, size)
        ),
        totals=np.reshape(
            [[totals.get(i, -1) for i in range(size)] for totals in contagion.totals], (-1, size)
        ),
        members=np.empty((size, room), np.uint32),
        sizes=scratch(size, np.int64),
        picks=scratch(size),
        timed=clocked,
        agenda_of=[clocked.index(i) if group else -1 for i, group in enumerate(waits)],
        agendas=Agendas(
            times=np.empty((len(clocked), room)),
            near=scratch(len(clocked), np.int64),
            limit=scratch(len(clocked)),
        ),
        names=np.empty(room, np.uint32),
        due=np.empty(room, np.uint32),
        infectiousness=np.empty((room, varied)),
        strongest=scratch(varied),
        spare=np.empty(room, np.uint32),
        tracing=scratch(4, np.uint64),
        lines=job.lines if job.tracing else np.empty((0, 6)),
    )


@entry
def simulate(crowd: Crowd) -> None:
    """Work through the job's runs."""
    run = crowd.run
    while claim(run):
        empty(crowd)
        crowd.clock.width = 1.0
        seed_stream(crowd.tracing, run.stream, 0)
        _follow_counts(crowd, START)
        while may_go_on(run):
            _step(crowd)
            if run.pending.size and run.status == RUNNING:
                _follow_counts(crowd, EVENT)


@inline
def _step(crowd: Crowd) -> None:
    run, place = crowd.run, -1
    deadline, compartment = next_due(crowd)
    reaction = thinning.next_jump(crowd.clock, deadline)
    if reaction == thinning.DEADLINE:
        place, reaction = 0, reaction_due(crowd, compartment)
    if reaction < 0:
        return
    infector = _infector(crowd, reaction) if run.job.tracing else -1
    source, target = crowd.moves[reaction, 0], crowd.moves[reaction, 1]
    for _ in range(crowd.moves[reaction, 2]):
        _move(crowd, place, source, target, reaction, infector)
    if run.status == RUNNING:
        jump(run, reaction)


@kernel
def _move(crowd: Crowd, place: int, source: int, target: int, cause: int, infector: int) -> None:
    """Move the individual at `place`, or if that is -1 any member of `source`."""
    if place < 0 and source != OUTSIDE:
        place = anyone(crowd, source)
    row = transfer(crowd, place, source, target)
    if row >= 0 and crowd.run.job.tracing:
        if crowd.written < crowd.lines.shape[0]:
            lines, i = crowd.lines, crowd.written
            lines[i, 0], lines[i, 1], lines[i, 2] = now(crowd.run), cause, crowd.names[row]
            lines[i, 3], lines[i, 4], lines[i, 5] = source, target, infector
        crowd.written += 1


@kernel
def _follow_counts(crowd: Crowd, cause: int) -> None:
    """Bring the lists in line with counts that the start or an event has set.

    Random members of the compartments that shrank fill those that grew. The rest die or are born.
    """
    counts, sizes, source, target = crowd.run.registers, crowd.sizes, 0, 0
    while crowd.run.status == RUNNING:
        while source < sizes.size and sizes[source] <= counts[source]:
            source += 1
        while target < sizes.size and sizes[target] >= counts[target]:
            target += 1
        if source == sizes.size and target == sizes.size:
            return
        _move(
            crowd,
            -1,
            source if source < sizes.size else OUTSIDE,
            target if target < sizes.size else OUTSIDE,
            cause,
            -1,
        )


@kernel
def _infector(crowd: Crowd, reaction: int) -> int:
    """Draw an individual by its share of the reaction's rate. Return its number, or -1 for an import."""
    run, first, last = crowd.run, crowd.blame_start[reaction], crowd.blame_start[reaction + 1]
    if first == last:
        return -1
    tape.execute(crowd.blame_tape, run.registers)
    target = uniform(crowd.tracing) * run.rates[reaction]
    for i in range(first, last):
        target -= run.registers[crowd.blame_node[i]]
        if target < 0.0 and crowd.sizes[crowd.blame_of[i]]:
            return signed(crowd.names[_by_weight(crowd, crowd.blame_of[i], crowd.moves[reaction, 3])])
    return -1


@inline
def _by_weight(crowd: Crowd, compartment: int, p: int) -> int:
    """Draw a member's row by its infectiousness: by rejection, or if that drags on, by a walk through all."""
    members, size, stream = crowd.members, crowd.sizes[compartment], crowd.tracing
    for _ in range(size):
        row = signed(members[compartment, int(uniform(stream) * size)])
        if (
            p < 0
            or crowd.totals[p, compartment] < 0
            or uniform(stream) * crowd.strongest[p] < crowd.infectiousness[row, p]
        ):
            return row
    so_far = 0.0
    for i in range(size):
        weight = crowd.infectiousness[members[compartment, i], p]
        so_far += weight
        if uniform(stream) * so_far <= weight:
            row = signed(members[compartment, i])
    return row
