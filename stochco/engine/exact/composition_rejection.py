"""The composition-rejection method, SSA-CR (Slepoy, Thompson and Plimpton 2008), for large networks.

It is exact, and its cost per event does not grow with the network. A dependency graph says which rates a jump
changes. Reactions are grouped by the power of two just above their rate, their ceiling. Candidates
arrive at the sum of the ceilings, which is free of rounding drift, and at least half of them are kept.
With rates in t or `pools`, it runs on their upper bounds, and thins as `extrande` does.
"""

from __future__ import annotations

import math

import numpy as np

from ..backend import tape
from ..backend.jit import entry, inline, kernel
from ..backend.simd import as_bits, as_float
from ..backend.streams import minus_log, next_uniform
from ..backend.structs import Floats, Slots, Slots2, Struct, scratch, signed
from ..backend.tape import MUL, operate, times
from ..runtime.job import CHECK_INTERVAL, RUNNING, Job, Run
from ..runtime.lifecycle import claim, log, may_go_on, next_stop, now, reach, respond, update_rates
from ..runtime.plan import Plan
from . import extrande, pools, thinning
from .dependencies import ASSUMED, CHANGES, COLUMNS, RATES, TAPE, WATCHED, dependencies
from .extrande import Windows
from .pools import Pools

U = np.uint64
_EXPONENTS = 2048
_REACTIONS_IN_EFFORT, _POOLED_IN_EFFORT = 0.1, 20
"""For each so many reactions or pooled nodes, a window lasts as long again as in a small network."""


class Groups(Struct):
    """One thread's working space. Group 0 holds the reactions of rate zero."""

    run: Run
    windows: Windows
    pools: Pools
    """These two only if the plan has an envelope."""
    slots: Slots
    """The registers of the rates at which candidates arrive."""
    lists: Slots2
    """By reaction, then by pool: its part of each of the following, as `dependencies` lays them out."""
    change_slot: Slots
    change_by: Floats
    tape: Slots2
    affected: Slots
    watched: Slots
    assumed: Slots
    columns: Slots
    exponent: Slots
    """Of each reaction's rate, as a float stores it."""
    position: Slots
    group_of: Slots
    """By exponent."""
    members: Slots2
    sizes: Slots
    ceilings: Floats
    inverses: Floats
    edges: Floats
    """The sum of the ceilings of all the reactions in earlier groups."""
    count: int


def suits(plan: Plan) -> bool:
    """Return whether the network is large. Only the reactions decide."""
    return plan.large


def workspace(plan: Plan, job: Job) -> Groups:
    """Return one thread's working space."""
    count = len(plan.changes)
    if plan.envelope:
        effort = max(count / _REACTIONS_IN_EFFORT, len(plan.envelope.pooled) / _POOLED_IN_EFFORT)
        windows = extrande.workspace(plan, job, True, effort)
        parts = {"run": windows.run, "windows": windows, "pools": pools.workspace(plan, windows.run)}
    else:
        parts = {"run": plan.run(job)}
    return Groups(
        **parts,
        members=np.empty((_EXPONENTS, count), np.uint32),
        **{name: scratch(count, np.uint32) for name in ("exponent", "position")},
        **{name: scratch(_EXPONENTS, np.uint32) for name in ("group_of", "sizes")},
        **{name: scratch(_EXPONENTS + 1) for name in ("ceilings", "inverses", "edges")},
        **dependencies(plan),
    )


@entry
def simulate(groups: Groups) -> None:
    """Work through the job's runs."""
    run = groups.run
    while claim(run):
        stale = True
        while may_go_on(run):
            if stale:
                update_rates(run)
                _regroup(groups)
            stale = run.status != RUNNING or _jumps(groups, None)


@entry
def simulate_bounded(groups: Groups) -> None:
    """The same, on the bounds of an envelope."""
    run, windows = groups.run, groups.windows
    while claim(run):
        stale = True
        while may_go_on(run):
            if stale or now(run) > run.window_end:
                pools.refresh(groups.pools, run.registers)
                extrande.open_window(windows)
                tape.execute(run.tables.watch_tape, run.registers)
                if not extrande.update_bounds(windows) > 0.0:
                    thinning.step(windows.general)
                    stale = True
                    continue
                _regroup(groups)
            stale = _jumps(groups, windows)


@kernel
def _regroup(groups: Groups) -> None:
    run = groups.run
    for g in range(1, groups.count):
        groups.group_of[as_bits(0.5 * groups.ceilings[g]) >> U(52)] = 0
    groups.count = 1
    for r in range(run.rates.size if run.status == RUNNING else 0):
        groups.exponent[r] = 0
        _move(groups, r, as_bits(abs(run.rates[r])) >> U(52))
    _add_up(groups)


@kernel
def _move(groups: Groups, r: int, exponent: int) -> None:
    """Put a reaction in the group of its new exponent. A rate under 1e-308 counts as zero."""
    members, sizes, position = groups.members, groups.sizes, groups.position
    old = groups.group_of[groups.exponent[r]]
    if old:
        sizes[old] -= 1
        last = members[old, sizes[old]]
        members[old, position[r]], position[last] = last, position[r]
    groups.exponent[r] = exponent
    if exponent and not groups.group_of[exponent]:
        new = groups.count
        groups.group_of[exponent], sizes[new] = new, 0
        groups.count += 1
        groups.ceilings[new] = 2.0 * as_float(U(exponent) << U(52))
        groups.inverses[new] = 1.0 / groups.ceilings[new]
    g = groups.group_of[exponent]
    if g:
        members[g, sizes[g]], position[r] = r, sizes[g]
        sizes[g] += 1


@inline
def _add_up(groups: Groups) -> float:
    total, edges, sizes, ceilings = 0.0, groups.edges, groups.sizes, groups.ceilings
    for g in range(U(1), U(groups.count)):
        edges[g] = total
        total += sizes[g] * ceilings[g]
    return total


@kernel
def _jumps(groups: Groups, windows: Windows | None) -> bool:
    """Jump until something else needs doing. Return whether the groups must then be made afresh.

    It is compiled once with `windows` and once without.
    """
    run, tables = groups.run, groups.run.tables
    registers, rates, slots, seen, watched = run.registers, run.rates, groups.slots, run.seen, tables.watched
    edges, inverses, sizes, members = groups.edges, groups.inverses, groups.sizes, groups.members
    lists, rows, affected, exponents = groups.lists, groups.tape, groups.affected, groups.exponent
    change_slot, change_by, logging = groups.change_slot, groups.change_by, run.job.logging
    s0, s1, s2, s3 = run.stream[0], run.stream[1], run.stream[2], run.stream[3]
    time, total, barrier, stale = now(run), _add_up(groups), -1.0, False
    if total == 0.0:
        if windows is None:
            reach(run, math.inf)
        else:
            thinning.step(windows.general)
        return True
    for _ in range(CHECK_INTERVAL):
        # One uniform number picks the group, the member, and whether to keep it. The waits for all the
        # candidates need only one logarithm.
        product, r, wait, height = 1.0, U(0), 0.0, 0.0
        while True:
            u, s0, s1, s2, s3 = next_uniform(s0, s1, s2, s3)
            v, s0, s1, s2, s3 = next_uniform(s0, s1, s2, s3)
            product, target, g = product * u, v * total, U(0)
            for k in range(U(1), U(groups.count)):
                g += U(edges[k] <= target)
            place = (target - edges[g]) * inverses[g]
            member = np.uint32(place)
            if member < sizes[g]:
                r = U(members[g, member])
                if place - member < rates[r] * inverses[g]:
                    height = (place - member) * groups.ceilings[g]
                    break
            if product < 1e-200:
                wait, product = wait + minus_log(product), 1.0
        earlier, time = time, time + (wait + minus_log(product)) / total
        if time > barrier:
            registers[tables.size] = earlier
            if not (reach(run, time) if windows is None else extrande.reach_within(windows, time)):
                stale = True
                break
            barrier = min(run.job.times[run.point], next_stop(run))
            if windows is not None:
                barrier = min(barrier, run.window_end)
        if windows is not None:  # noqa: SIM102 (Numba drops only a plain test for None)
            if height >= registers[windows.lower[r]]:
                registers[tables.size] = time
                kept = extrande.under_true_rate(windows, signed(r), height)
                barrier = min(barrier, run.window_end)
                if not kept:
                    if run.status != RUNNING or time > run.window_end:
                        break
                    continue
        for i in range(lists[r, CHANGES], lists[r, CHANGES + 1]):
            registers[change_slot[i]] += change_by[i]
        cause, waiting, moved = r, 0, False
        while True:
            for i in range(lists[cause, TAPE], lists[cause, TAPE + 1]):
                a, b = registers[rows[i, 2]], registers[rows[i, 3]]
                registers[rows[i, 1]] = (
                    times(a, b) if rows[i, 0] == MUL else operate(rows[i, 0], a, b, registers[rows[i, 4]])
                )
            for i in range(lists[cause, RATES], lists[cause, RATES + 1]):
                other = affected[i]
                rate = rates[other] = registers[slots[other]] + 0.0
                exponent = as_bits(rate) >> U(52)
                if exponent != exponents[other]:
                    # Negative, infinite and NaN rates have the highest bit patterns.
                    stale |= exponent >= U(_EXPONENTS - 1)
                    if not stale:
                        _move(groups, other, exponent)
                        moved = True
            for i in range(lists[cause, WATCHED], lists[cause, WATCHED + 1]):
                stale |= registers[watched[groups.watched[i]]] != seen[groups.watched[i]]
            if windows is not None:
                for i in range(lists[cause, ASSUMED], lists[cause, ASSUMED + 1]):
                    stale |= not registers[groups.assumed[i]] >= 0.0
                for i in range(lists[cause, COLUMNS], lists[cause, COLUMNS + 1]):
                    waiting = pools.shift(groups.pools, registers, groups.columns[i], waiting)
                stale |= waiting == groups.pools.left.size
                if waiting and not stale:
                    waiting -= 1
                    cause = U(rates.size) + U(groups.pools.left[waiting])
                    continue
            break
        if moved:
            total = _add_up(groups)
        run.steps += 1
        if stale or logging or total == 0.0:
            registers[tables.size] = time
            log(run, signed(r))
            respond(run)
            break
    else:
        registers[tables.size] = time
    run.stream[0], run.stream[1], run.stream[2], run.stream[3] = s0, s1, s2, s3
    return stale
