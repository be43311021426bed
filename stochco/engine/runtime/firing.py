"""What an event does to a run: the values that it sets, and the individuals that it moves."""

from __future__ import annotations

import math

import numpy as np
from numba import types

from ...model.counts import MAX_COUNT
from ..backend.jit import callback, kernel
from ..backend.samplers import binomial, hypergeometric
from ..backend.streams import uniform
from ..backend.tape import execute
from .failures import BAD_EVENT, BAD_MOVE
from .job import BY_SHARE, NO_MOVE, RUNNING, Run
from .rounding import round_group


def assign_address() -> int:
    """Return the address of `_assign`. Kernels call it by that, so only a model with events compiles it."""
    return callback(_assign, (Run._numba_type_, types.int64), f"{__name__}.assign").address


def _assign(run: Run, event: int) -> int:
    """Make an event's assignments, all computed from the state before it.

    Return `RUNNING`, or else a failure, with its cause in `run.culprit` and `run.value`.
    """
    tables, registers = run.tables, run.registers
    execute(tables.event_tape, registers)
    kind, amount = tables.move_kind[event], registers[tables.move_amount[event]]
    if not 0.0 <= amount <= (1.0 if kind == BY_SHARE else MAX_COUNT):
        run.culprit, run.value = event, amount
        return BAD_MOVE
    first, last = tables.set_start[event], tables.set_start[event + 1]
    for i in range(first, last):
        slot, value = tables.set_slot[i], registers[tables.set_value[i]]
        if slot < tables.size and -1e-9 * max(registers[slot], 1.0) <= value <= 0.0:
            value = 0.0
        if not (0.0 <= value < MAX_COUNT if slot < tables.size else math.isfinite(value)):
            run.culprit, run.value = i, value
            return BAD_EVENT
        run.assigned[i] = value
    if kind != NO_MOVE:
        _move(run, event, amount)
    elif run.job.whole:
        for group in range(run.job.rounding.group_start[event], run.job.rounding.group_start[event + 1]):
            round_group(run, group)
    for i in range(first, last):
        registers[tables.set_slot[i]] = run.assigned[i]
    execute(tables.fixed_tape, registers)
    return RUNNING


@kernel
def _move(run: Run, event: int, amount: float) -> None:
    """Replace a move's means in `run.assigned` by a draw.

    Under a diffusion, the whole part of each count is drawn, and the fractions move in proportion.
    """
    tables, registers, stream = run.tables, run.registers, run.event_stream
    first = tables.set_start[event]
    end = first + tables.move_sources[event]
    people = fractions = moved = 0.0
    for i in range(first, end):
        count = registers[tables.set_slot[i]]
        people, fractions = people + np.floor(count), fractions + (count - np.floor(count))
    by_share, wanted = tables.move_kind[event] == BY_SHARE, np.floor(amount)
    if not by_share and uniform(stream) < amount - wanted:
        wanted += 1.0
    share = amount if by_share else min(max(wanted - people, 0.0) / max(fractions, 1e-300), 1.0)
    for i in range(first, end):
        count = registers[tables.set_slot[i]]
        whole = np.floor(count)
        people -= whole
        if by_share:
            taken = binomial(stream, whole, share)
        else:
            taken = hypergeometric(stream, whole, people, min(wanted, whole + people))
            wanted -= taken
        taken += share * (count - whole)
        run.assigned[i], moved = count - taken, moved + taken
    if end < tables.set_start[event + 1] and tables.set_slot[end] < tables.size:
        run.assigned[end] = registers[tables.set_slot[end]] + (moved if end > first else wanted)
