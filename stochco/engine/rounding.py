"""Rounding the counts that an event sets: at random, without bias, and keeping the totals that it keeps.

This is the cube method of balanced sampling (Deville and Tillé 2004). The fractional parts take fair
random steps until each is 0 or 1. They step along directions that keep every total for as long as there
are any, and then give up the least important total.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from ..model.core import Model
from ..model.graph import EVENTS
from ..model.system import System, system_of
from .jit import kernel
from .job import Rounding, Run
from .streams import uniform

_MOST_SEARCHED = 16
"""In a group of up to this many counts, every subset is tried as a total."""
_ZERO = 1e-11
_SETTLED = -1.0


def rounding_of(model: Model) -> Rounding:
    """Group the assignments of each event. Which totals are kept can depend on the parameters' values."""
    system = system_of(model.network)
    group_counts, members, directions, first = [], [], [], 0
    for number, event in enumerate(system.network.events):
        names = [] if event.move else list(event.changes)
        places = np.flatnonzero([name in system.network.index for name in names])
        groups = list(_groups(_changes(system, model, number, places)))
        members += [first + places[group] for group, _ in groups]
        directions += [rows.ravel() for _, rows in groups]
        group_counts.append(len(groups))
        first += len(event.assignments)
    return Rounding(
        group_start=list(accumulate(group_counts, initial=0)),
        member_start=list(accumulate(map(len, members), initial=0)),
        members=np.concatenate([[], *members]),
        direction_start=list(accumulate(map(len, directions), initial=0)),
        directions=np.concatenate([[], *directions]),
        room=max((len(group) * (len(group) + 1) for group in members), default=0),
    )


def _changes(system: System, model: Model, event: int, places: np.ndarray) -> np.ndarray:
    """Return the changes that some of an event's assignments make (columns) at scattered states (rows)."""
    if places.size < 2:
        return np.ones((1, places.size))
    random, count = np.random.default_rng(0), places.size + 32
    start = np.array(list(model.initial.values()))
    sizes = (10 * start.max() + 100) ** random.uniform(0, 1, count)
    states = random.uniform(0.05, 1, (start.size, count)) * sizes
    inputs = model.inputs(states, random.uniform(0, model.until or 100, count))
    for i, bits in enumerate(system.graph.varies[: len(inputs)]):
        if bits == EVENTS:
            inputs[i] = (inputs[i] or 1.0) * random.uniform(0.5, 1, count)
    nodes, names = system.assignments(event), list(system.network.events[event].changes)
    before = states[[system.inputs[names[place]] for place in places]]
    values = system.graph.evaluate([nodes[place] for place in places], inputs)
    after = np.array([np.broadcast_to(value, count) for value in values])
    finite = np.isfinite(after).all(axis=0)
    before, after = before[:, finite], after[:, finite]
    return ((after - before) / np.maximum(before, np.abs(after)).max(axis=0)).T


def _groups(changes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the assignments that must be rounded together, and the directions in which they step."""
    size = changes.shape[1]
    if size < 2 or not changes.size:
        yield from ((np.array([i]), np.ones(1)) for i in range(size))
        return
    from scipy import linalg, sparse

    triangle, order = linalg.qr(changes, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(triangle)) > _ZERO))
    # Each row has weights under which the changes add up to 0.
    laws = np.eye(size)[order[rank:]]
    laws[:, order[:rank]] = -np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:]).T
    laws = np.where(np.abs(laws - np.rint(laws)) < 1e-7, np.rint(laws), laws)
    linked = sparse.csr_array(laws != 0, dtype=float)
    labels = sparse.csgraph.connected_components(linked.T @ linked, directed=False)[1]
    # Counts in no total are rounded together too, in case their sum happens to be whole.
    labels[np.bincount(labels)[labels] == 1] = -1
    for label in np.unique(labels):
        group = np.flatnonzero(labels == label)
        yield group, _directions(_totals(changes[:, group], laws[:, group]))


def _totals(changes: np.ndarray, laws: np.ndarray) -> list[np.ndarray]:
    """Return the weights of independent totals to keep, the most important first."""
    size = changes.shape[1]
    everything = np.ones((1, size))
    subsets = everything
    if size <= _MOST_SEARCHED:
        subsets = (np.arange(1, 2**size)[:, None] >> np.arange(size) & 1).astype(float)
        subsets = subsets[np.argsort(subsets.sum(axis=1), kind="stable")]
    sums = subsets[np.abs(subsets @ changes.T).max(axis=1) < _ZERO]
    differences = laws[np.isin(laws, (-1, 0, 1)).all(axis=1)]
    kept, unspanned = [], np.eye(size)
    for weights in (*sums, *differences, *everything):
        if (length := np.linalg.norm(new := unspanned @ weights)) > 1e-7:
            kept.append(weights)
            unspanned -= np.outer(new, new) / length**2
    return kept


def _directions(totals: list[np.ndarray]) -> np.ndarray:
    """Return rows that change no total, then rows that each change one, the least important first."""
    from scipy import linalg

    free = np.sort(linalg.qr(np.array(totals), mode="r", pivoting=True)[1][len(totals) :])
    rows = np.linalg.inv(np.vstack([np.eye(totals[0].size)[free], *reversed(totals)])).T
    return np.where(np.abs(rows) < 1e-9, 0.0, rows)


@kernel
def round_group(run: Run, group: int) -> None:
    """Make whole a group of the values in `run.assigned`."""
    rounding, values = run.job.rounding, run.assigned
    first = rounding.member_start[group]
    size = rounding.member_start[group + 1] - first
    # The working space holds the fractional parts, then a row for each direction.
    work, largest = run.rounding_space, 0.0
    for i in range(size):
        member = rounding.members[first + i]
        largest = max(largest, values[member], run.registers[run.tables.set_slot[member]])
        work[i] = values[member] - np.floor(values[member])
        values[member] -= work[i]
    for i in range(size * size):
        work[size + i] = rounding.directions[rounding.direction_start[group] + i]
    slack = min(1e-15 * largest + 1e-12, 0.25)
    for row in range(size + 1):
        for i in range(size):
            if work[i] != _SETTLED and not slack < work[i] < 1.0 - slack:
                values[rounding.members[first + i]] += np.rint(work[i])
                work[i] = _SETTLED
                _hold(work, size, i)
        if row < size:
            _step(work, size, size * (row + 1), run.event_stream)


@kernel
def _step(work: np.ndarray, size: int, row: int, stream: np.ndarray) -> None:
    """Move along a direction, one way or the other with a mean of 0, until a fraction reaches 0 or 1."""
    ahead = behind = math.inf
    for i in range(size):
        slope = work[row + i]
        if slope != 0.0:
            to_one, to_zero = (1.0 - work[i]) / slope, -work[i] / slope
            ahead, behind = min(ahead, max(to_one, to_zero)), min(behind, -min(to_one, to_zero))
    if ahead < math.inf:
        length = ahead if uniform(stream) * (ahead + behind) < behind else -behind
        for i in range(size):
            work[i] += length * work[row + i]


@kernel
def _hold(work: np.ndarray, size: int, held: int) -> None:
    """Use up the first direction that moves a settled fraction, so that no later one moves it."""
    pivot = 0
    for row in range(size, size * (size + 1), size):
        if work[row + held] != 0.0:
            if not pivot:
                pivot = row
                continue
            ratio = work[row + held] / work[pivot + held]
            for i in range(size):
                slope = work[row + i] - ratio * work[pivot + i]
                work[row + i] = slope if abs(slope) > 1e-9 else 0.0
    for i in range(size if pivot else 0):
        work[pivot + i] = 0.0
