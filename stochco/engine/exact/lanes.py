"""Exact simulation on a generated kernel: keeps its lanes filled, and attends to those that ask."""

from __future__ import annotations

import functools
import math
import threading
from typing import Any

import numpy as np
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros

from ..backend import simd, streams
from ..backend.jit import compile_source, entry, inline, kernel
from ..backend.simd import as_bits, as_float, call_kernel
from ..backend.structs import Floats, Floats2, Ints, Slots, Struct, scratch, struct_at
from ..runtime.job import RUNNING, Job, Run
from ..runtime.lifecycle import claim, may_go_on, next_stop, now, reach, react, record
from ..runtime.plan import Plan
from . import codegen, direct
from .codegen import (
    BARRIER,
    BEFORE,
    CHOICE,
    INDEX_BITS,
    MASK_BITS,
    MIRROR,
    SHARE,
    STREAM,
    TIME,
    UNSOUND,
    VERDICT,
    WAIT,
)

WIDTH = 8
_PATROL = 1 << 16
"""Steps between checks for cancellation and for runs over their limit."""
_LATEST = 1e308
_COMPILING = threading.Lock()


class LaneGroup(Struct):
    """One thread's lanes."""

    advance: int
    block: Floats2
    constants: Floats
    mirror: Slots
    leader: Run
    members: Ints
    """The address of each lane's `Run`."""
    synced: Ints
    """The value of `clock` when each lane's count of steps was last brought up to date."""
    clock: int


def source_of(plan: Plan, registers: np.ndarray) -> codegen.Source:
    """Return the kernel's source. It changes with the values only when a constant turns negative."""
    key = (codegen.Source, np.signbit(registers).tobytes())
    if key not in plan.memo:
        plan.memo[key] = codegen.Source(plan, codegen.suspects(plan, registers))
    return plan.memo[key]


@functools.cache
def _compiled(text: str, width: int) -> Any:
    namespace = {
        **simd.FUNCTIONS,
        **{
            name: getattr(simd, name) for name in ("as_bits", "as_float", "bitmask", "load", "store", "where")
        },
        "power": simd.power,
        "next_uniform": streams.next_uniform,
        "minus_log": streams.minus_log,
        "SIGN_AND_TWO": np.uint64(3 << 62),
    }
    signature = types.int64(simd.Block(width), types.CPointer(types.float64), types.int64, types.int64)
    return compile_source(text, "advance", signature, namespace)


def workspace(plan: Plan, job: Job, width: int) -> tuple[LaneGroup, list[Run]]:
    """Return one thread's lanes and their runs, compiling the kernel if need be."""
    source = source_of(plan, job.initial)
    runs = [plan.run(job) for _ in range(width)]
    rows = MIRROR + len(source.mirror) + len(plan.watched)
    with _COMPILING:
        advance = _compiled(source.text, width).address
    lane_group = LaneGroup(
        advance=advance,
        block=scratch(rows * width).reshape(rows, width),
        constants=job.initial[source.constants],
        mirror=source.mirror,
        leader=runs[0],
        members=[run.address for run in runs],
        synced=scratch(width, np.int64),
    )
    return lane_group, runs


@entry
def simulate(lane_group: LaneGroup) -> None:
    """Work through the job's runs."""
    width, live, patrol = lane_group.members.size, 0, lane_group.clock + _PATROL
    for lane in range(width):
        if _refill(lane_group, lane):
            live |= 1 << lane
    while live:
        outcome = call_kernel(
            lane_group.advance, lane_group.block, lane_group.constants, live, patrol - lane_group.clock
        )
        lane_group.clock += outcome >> MASK_BITS
        due = outcome & live
        if lane_group.clock == patrol:
            patrol, due = patrol + _PATROL, live
        while due:
            lane = trailing_zeros(due)
            due &= due - 1
            if not _attend(lane_group, lane) and not _refill(lane_group, lane):
                live ^= 1 << lane


@inline
def _attend(lane_group: LaneGroup, lane: int) -> bool:
    """Take back the lane's last jump, and make it again with every check. Return whether the run goes on."""
    run, block = struct_at(lane_group.leader, lane_group.members[lane]), lane_group.block
    tables, registers = run.tables, run.registers
    run.steps += lane_group.clock - lane_group.synced[lane] - 1
    for i in range(tables.tracked):
        registers[lane_group.mirror[i]] = block[MIRROR + i, lane]
    reaction: Any = np.int64(as_bits(block[CHOICE, lane])) & ((1 << INDEX_BITS) - 1)
    react(run, reaction, -1.0)
    registers[tables.size] = block[BEFORE, lane]
    time, verdict = block[TIME, lane], block[VERDICT, lane]
    if verdict == 0.0 and time <= next_stop(run) and time < math.inf:
        # The usual case, an output time: the lane's own state stands.
        record(run, time)
        run.steps += 1
        registers[tables.size] = time
        _set_barrier(lane_group, lane, run)
        return may_go_on(run)
    if verdict == UNSOUND:
        direct.step(run, block[WAIT, lane], block[SHARE, lane])
    elif reach(run, time):
        direct.jump(run, reaction)
    if run.status == RUNNING:
        _load(lane_group, lane, run)
    return may_go_on(run)


@kernel
def _refill(lane_group: LaneGroup, lane: int) -> bool:
    run = struct_at(lane_group.leader, lane_group.members[lane])
    if run.status < RUNNING or not claim(run):
        return False
    for i in range(4):
        lane_group.block[STREAM + i, lane] = as_float(run.stream[i])
    _load(lane_group, lane, run)
    return True


@kernel
def _load(lane_group: LaneGroup, lane: int, run: Run) -> None:
    block, mirror = lane_group.block, lane_group.mirror
    block[TIME, lane] = now(run)
    for i in range(mirror.size):
        block[MIRROR + i, lane] = run.registers[mirror[i]]
    for i in range(run.seen.size):
        block[MIRROR + mirror.size + i, lane] = run.seen[i]
    _set_barrier(lane_group, lane, run)


@inline
def _set_barrier(lane_group: LaneGroup, lane: int, run: Run) -> None:
    lane_group.block[BARRIER, lane] = min(run.job.times[run.point], next_stop(run), _LATEST)
    lane_group.synced[lane] = lane_group.clock
