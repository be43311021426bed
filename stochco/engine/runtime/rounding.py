"""Rounding the counts that an event sets: at random, without bias, and keeping the totals that it keeps.

This is the cube method of balanced sampling (Deville and Tillé 2004). The fractional parts take fair
random steps until each is 0 or 1. They step along directions that keep every total for as long as there
are any, and then give up the least important total.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import numpy as np

from ...model.caching import cached
from ...model.core import Model
from ...model.expressions.graph import Graph
from ...model.probe import Probe
from ...model.system import System, system_of
from ..backend.jit import kernel
from ..backend.streams import uniform
from .job import Rounding, Run

_MOST_SEARCHED = 16
"""In a group of up to this many counts, every subset is tried as a total."""
_MOST_SOLVED = 256
"""Solving for the totals of some counts takes the cube of their number, so more are split into blocks."""
_MOST_READERS = 64
"""A term that more assignments read, such as the whole population, does not put them in one block."""
_ZERO = 1e-11
_SETTLED = -1.0
_SUM_ONLY = np.zeros((0, 0))
"""The directions of a group that has no total to keep but its sum."""

Group = tuple[np.ndarray, np.ndarray]
"""Positions of assignments that are rounded together, and the directions in which they step."""


@dataclass(frozen=True)
class _Assignments:
    """The counts that an event sets. Models that agree in `values` keep the same totals."""

    slots: tuple[int, ...]
    nodes: tuple[int, ...]
    values: tuple[float | None, ...]
    model: Model = field(compare=False)


def rounding_of(model: Model) -> Rounding:
    """Group the assignments of each event. Which totals are kept can depend on the parameters' values."""
    system = system_of(model.network)
    group_counts, members, directions, first = [], [], [], 0
    for number, event in enumerate(system.network.events):
        groups = [] if event.move else _event_groups(system, model, number)
        members += [first + group for group, _ in groups]
        directions += [rows for _, rows in groups]
        group_counts.append(len(groups))
        first += len(event.assignments)
    return Rounding(
        group_start=list(accumulate(group_counts, initial=0)),
        member_start=list(accumulate(map(len, members), initial=0)),
        members=np.concatenate([[], *members]),
        direction_start=list(accumulate((rows.size for rows in directions), initial=0)),
        directions=np.concatenate([[], *(rows.ravel() for rows in directions)]),
        work_size=max((len(rows) + rows.size for rows in directions), default=0),
    )


def _event_groups(system: System, model: Model, event: int) -> list[Group]:
    """Return an event's groups, by position among its assignments."""
    slots = np.array([system.inputs[name] for name in system.network.events[event].changes], int)
    places = np.flatnonzero(slots < system.size)
    if places.size < 2:
        return [(places, _SUM_ONLY)]
    nodes = np.take(system.assignments(event), places).tolist()
    start = list(model.initial.values())
    inputs = model.inputs(start)
    read = [inputs[i] for i in system.graph.needed(nodes) if system.scale <= i < len(inputs)]
    assignments = _Assignments(
        tuple(slots[places].tolist()), tuple(nodes), (max(start), model.until, *read), model
    )
    return [(places[group], rows) for group, rows in _groups(system, assignments)]


def _changes(model: Model, slots: list[int], nodes: list[int]) -> np.ndarray:
    """Return the changes that some assignments make (columns) at scattered states (rows)."""
    points, largest = min(len(slots), _MOST_SOLVED) + 32, 10 * max(model.initial.values()) + 100
    probe = Probe(model, points, (1, largest), decades=0.5, free=model.network.assigned)
    after = probe.evaluate(nodes)
    finite = np.isfinite(after).all(axis=0)
    before, after = probe.states[slots][:, finite], after[:, finite]
    return ((after - before) / np.maximum(before, np.abs(after)).max(axis=0)).T


def _blocks(graph: Graph, slots: list[int], nodes: list[int]) -> list[np.ndarray]:
    """Split many assignments into blocks that are linked by the counts and parameters that they read."""
    if len(nodes) <= _MOST_SOLVED:
        return [np.arange(len(nodes))]
    from scipy.cluster.hierarchy import DisjointSet

    readers: dict[int, set[int]] = defaultdict(set)
    for k, (slot, node) in enumerate(zip(slots, nodes, strict=True)):
        readers[slot].add(k)
        readers[node].add(k)
    blocks = DisjointSet(range(len(nodes)))
    for i in reversed(graph.needed([*slots, *nodes])):
        if 0 < len(readers[i]) <= _MOST_READERS:
            for arg in graph.nodes[i].args:
                readers[arg] |= readers[i]
            if graph.nodes[i].op == "input":
                for pair in pairwise(readers[i]):
                    blocks.merge(*pair)
    return [np.array(sorted(block)) for block in blocks.subsets()]


@cached
def _groups(system: System, assignments: _Assignments) -> list[Group]:
    """Return the assignments that must be rounded together."""
    slots, nodes = list(assignments.slots), list(assignments.nodes)
    changes, blocks = _changes(assignments.model, slots, nodes), _blocks(system.graph, slots, nodes)
    groups = []
    for block in blocks:
        if block.size <= _MOST_SOLVED:
            groups += [(block[group], rows) for group, rows in _solved(changes[:, block])]
        elif _keeps_sum(changes[:, block]):
            groups.append((block, _SUM_ONLY))
    if len(blocks) > 1 and _keeps_sum(changes):
        # A group that trades with another block joins the rest, so that the sum of all is kept.
        groups = [(group, rows) for group, rows in groups if _keeps_sum(changes[:, group])]
    # Counts in no total are rounded together too, in case their sum happens to be whole.
    rest = np.setdiff1d(np.arange(changes.shape[1]), [i for group, _ in groups for i in group])
    return [*groups, (rest, _SUM_ONLY)]


def _keeps_sum(changes: np.ndarray) -> bool:
    return bool(np.all(np.abs(changes.sum(axis=1)) < _ZERO))


def _solved(changes: np.ndarray) -> Iterator[Group]:
    """Yield each group of assignments that the totals which they keep tie together."""
    size = changes.shape[1]
    if size < 2 or not changes.size:
        return
    from scipy import linalg, sparse

    triangle, order = linalg.qr(changes, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(triangle)) > _ZERO))
    # Each row has weights under which the changes add up to 0.
    laws = np.eye(size)[order[rank:]]
    laws[:, order[:rank]] = -np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:]).T
    laws = np.where(np.abs(laws - np.rint(laws)) < 1e-7, np.rint(laws), laws)
    labels = sparse.csgraph.connected_components(np.abs(laws.T) @ np.abs(laws) > 0, directed=False)[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        group = np.flatnonzero(labels == label)
        own = laws[laws[:, group].any(axis=1)]
        yield group, _directions(_totals(changes[:, group], own[:, group]))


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
    if len(totals) == 1:
        return _SUM_ONLY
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
    if rounding.direction_start[group] == rounding.direction_start[group + 1]:
        _round_in_turn(run, first, size)
        return
    # The working space holds the fractional parts, then a row for each direction.
    work, largest = run.rounding_space, 0.0
    for i in range(size):
        member = rounding.members[first + i]
        largest = max(largest, values[member], run.registers[run.tables.set_slot[member]])
        work[i] = values[member] - np.floor(values[member])
        values[member] -= work[i]
    for i in range(size * size):
        work[size + i] = rounding.directions[rounding.direction_start[group] + i]
    slack = _slack(largest)
    for row in range(size + 1):
        for i in range(size):
            if work[i] != _SETTLED and not slack < work[i] < 1.0 - slack:
                values[rounding.members[first + i]] += np.rint(work[i])
                work[i] = _SETTLED
                _hold(work, size, i)
        if row < size:
            _step(work, size, size * (row + 1), run.event_stream)


@kernel
def _round_in_turn(run: Run, first: int, size: int) -> None:
    """Keep a group's sum alone, by the pivotal method (Deville and Tillé 1998).

    One member holds the fraction that is left over so far. It trades with the next until one is whole.
    """
    values, holder, held, total = run.assigned, 0, 0.0, 0.0
    for i in range(first, first + size):
        member = run.job.rounding.members[i]
        largest = max(values[member], run.registers[run.tables.set_slot[member]])
        part = values[member] - np.floor(values[member])
        values[member] -= part
        both, draw, total = held + part, uniform(run.event_stream), total + largest
        if both < 1.0:
            if draw * both < part:
                holder = member
        elif draw * (2.0 - both) < 1.0 - part:
            values[holder] += 1.0
            holder = member
        else:
            values[member] += 1.0
        held = both - np.floor(both)
    if held > _slack(total) and (held >= 1.0 - _slack(total) or uniform(run.event_stream) < held):
        values[holder] += 1.0


@kernel
def _slack(count: float) -> float:
    """Return how far arithmetic on a count of this size can leave it from the whole number that is meant."""
    return min(1e-15 * count + 1e-12, 0.25)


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
