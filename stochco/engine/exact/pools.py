"""Sums that many rates read, or that many counts move, each kept within a range.

A jump changes a few terms, so each sum is updated by one column of its matrix. Rates are bounded over the
range, and are touched only when a sum leaves it. This is the rejection-based SSA (Thanh, Priami and Zunino
2014), with ranges on the sums in place of the counts.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...model.caching import cached
from ..backend import tape
from ..backend.jit import inline, kernel
from ..backend.structs import Floats, Slots, Slots2, Struct, scratch
from ..runtime.job import Run
from ..runtime.plan import Plan

U = np.uint64
_RANGE = 0.15
"""The share by which a sum may move. A wider range is left more seldom, but rejects more candidates."""
_FALLEN = 1e-3
"""A sum that has fallen to this share of its peak is added up afresh, which removes its rounding."""
_SHORTEST_ROW = 8
"""So many neighbouring entries are worth a loop that the compiler vectorises."""


class Pools(Struct):
    """A sparse matrix with a row for each sum, and a column for each node that it multiplies."""

    values: Floats
    lows: Floats
    highs: Floats
    """These three are parts of the run's registers."""
    peaks: Floats
    sources: Slots
    """By column, the register that it multiplies."""
    source_tape: Slots2
    counted: Floats
    """By column, the value that the sums now hold."""
    row_start: Slots
    row_column: Slots
    row_slot: Slots
    """By entry, row after row: its column, and its coefficient's register."""
    column_start: Slots
    column_row: Slots
    column_slot: Slots
    coefficients: Floats
    """The same, column after column, and the coefficients themselves."""
    unbroken: Slots
    """By column, whether its rows follow one another, and are many."""
    left: Slots
    """A stack of the sums that have left their ranges."""


def sources_of(plan: Plan) -> list[int]:
    """Return the node of each column."""
    return sorted({node for pool in (plan.envelope.pools if plan.envelope else ()) for _, node in pool})


def workspace(plan: Plan, run: Run) -> Pools:
    """Return the sums of one run."""
    assert plan.envelope is not None
    envelope, tables = plan.envelope, _tables(plan)
    count, first = len(envelope.pools), min(envelope.values, default=0)
    values, lows, highs = run.registers[first : first + 3 * count].reshape(3, count)
    return Pools(
        values=values,
        lows=lows,
        highs=highs,
        peaks=scratch(count),
        counted=scratch(len(tables["sources"])),
        coefficients=scratch(len(tables["column_row"])),
        left=scratch(2 * count + 1, np.uint32),
        **tables,
    )


@cached
def _tables(plan: Plan) -> dict[str, Any]:
    assert plan.envelope is not None
    pools, sources = plan.envelope.pools, sources_of(plan)
    entries = np.array([(row, *term) for row, pool in enumerate(pools) for term in pool], int).reshape(-1, 3)
    rows, slots, columns = entries[:, 0], entries[:, 1], np.searchsorted(sources, entries[:, 2])
    order = np.lexsort((rows, columns))
    return {
        "sources": sources,
        "source_tape": tape.moving(plan.graph, sources),
        "row_start": np.searchsorted(rows, np.arange(len(pools) + 1)),
        "row_column": columns,
        "row_slot": slots,
        "column_start": np.searchsorted(columns[order], np.arange(len(sources) + 1)),
        "column_row": rows[order],
        "column_slot": slots[order],
        "unbroken": [
            len(part) >= _SHORTEST_ROW and bool(np.all(np.diff(part) == 1))
            for part in np.split(rows[order], np.flatnonzero(np.diff(columns[order])) + 1)
        ],
    }


@kernel
def refresh(pools: Pools, registers: np.ndarray) -> None:
    """Compute everything from the counts and the parameters, and centre the ranges."""
    tape.execute(pools.source_tape, registers)
    for j in range(pools.sources.size):
        pools.counted[j] = registers[pools.sources[j]]
    for i in range(pools.coefficients.size):
        pools.coefficients[i] = registers[pools.column_slot[i]]
    for row in range(pools.values.size):
        _add_up(pools, registers, row)
        _centre(pools, row)


@inline
def _add_up(pools: Pools, registers: np.ndarray, row: int) -> None:
    total = 0.0
    for i in range(pools.row_start[row], pools.row_start[row + 1]):
        total += tape.times(registers[pools.row_slot[i]], pools.counted[pools.row_column[i]])
    pools.values[row], pools.peaks[row] = total, abs(total)


@inline
def _centre(pools: Pools, row: int) -> None:
    value = pools.values[row]
    pools.lows[row], pools.highs[row] = value - _RANGE * abs(value), value + _RANGE * abs(value)


@inline
def shift(pools: Pools, registers: np.ndarray, column: int, waiting: int) -> int:
    """Bring the sums up to date with one column. Add those that get a new range to the `waiting` ones.

    Return how many are then waiting. If that is the size of the stack, some may have been missed.
    """
    value = registers[pools.sources[column]]
    change, pools.counted[column] = value - pools.counted[column], value
    if change == 0.0:
        return waiting
    values, lows, highs, coefficients = pools.values, pools.lows, pools.highs, pools.coefficients
    first, end, within = U(pools.column_start[column]), U(pools.column_start[column + 1]), True
    if pools.unbroken[column]:
        top = U(pools.column_row[first])
        for k in range(end - first):
            moved = values[top + k] = values[top + k] + change * coefficients[first + k]
            within &= (lows[top + k] <= moved) & (moved <= highs[top + k])
    else:
        for i in range(first, end):
            row = pools.column_row[i]
            moved = values[row] = values[row] + change * coefficients[i]
            within &= (lows[row] <= moved) & (moved <= highs[row])
    return waiting if within else _new_ranges(pools, registers, column, waiting)


@kernel
def _new_ranges(pools: Pools, registers: np.ndarray, column: int, waiting: int) -> int:
    for i in range(pools.column_start[column], pools.column_start[column + 1]):
        row = pools.column_row[i]
        value = pools.values[row]
        if not pools.lows[row] <= value <= pools.highs[row] and waiting < pools.left.size:
            pools.peaks[row] = max(pools.peaks[row], abs(value))
            if not abs(value) > _FALLEN * pools.peaks[row]:
                _add_up(pools, registers, row)
            _centre(pools, row)
            pools.left[waiting], waiting = row, waiting + 1
    return waiting
