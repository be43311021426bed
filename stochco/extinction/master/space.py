"""The reachable states within a box, as a Markov chain with ways out."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...deterministic.faces import closure
from ...deterministic.vector_field import VectorField
from ...engine.backend.tape import Function
from ...engine.runtime import failures
from ...errors import SimulationError
from ..question import Question
from . import kernels
from .box import Box
from .kernels import EXTINCT, LOST, SPARED
from .relevance import Subsystem

PER_STATE = 1500
"""The work of listing a state and ordering it for elimination."""
_LINGERING, _MOST_LINGERING = 2.5, 12.5
"""How much slower a coarse chain's last cases change, per unit of stride and at most.

Lingering near extinction, while susceptibles build up, is as likely at any scale. A coarse chain must make it
likelier, like every other rare event. The values were fitted on SIR and SIRS models, and bear only on speed.
"""


class TooLarge(Exception):
    """The work would pass the budget."""


@dataclass
class Budget:
    """What one question may use. A unit of work is about a nanosecond."""

    states: int
    work: float
    check: Callable[[], None] = lambda: None
    """Called between steps; it raises if the work must stop."""
    tolerance: float = 0.0
    """The share of an answer that truncation may leave in doubt, if that is more than usual."""

    def spend(self, work: float) -> None:
        """Take `work` before it is done, or raise `TooLarge`."""
        self.check()
        if work > self.work:
            raise TooLarge
        self.work -= work

    @property
    def room(self) -> int:
        """The most states that it can pay for listing."""
        return int(min(self.states, self.work / PER_STATE))

    @contextlib.contextmanager
    def part(self, work: float, states: int | None = None) -> Iterator[Budget]:
        """Yield a smaller budget, and afterwards take what was spent of it."""
        work = min(work, self.work)
        share = Budget(min(states or self.states, self.states), work, self.check, self.tolerance)
        try:
            yield share
        finally:
            self.work -= work - share.work


@dataclass(frozen=True)
class Chain:
    """The undecided states, of which the first is the start."""

    states: np.ndarray
    moves: sparse.csr_array
    """The rates between them."""
    exits: np.ndarray
    """The rates of each way out. `SPARED` is the rival condition, or a state that cannot die out."""
    steps: np.ndarray
    """What each reaction adds to the counts, in strides."""
    stride: int = 1
    """Above 1, this is a coarse likeness of the process: jumps are this many times as long, and as rare."""

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def truncated(self) -> bool:
        """Whether the process can leave the box."""
        return bool(self.exits[:, LOST:].any())

    @property
    def speeds(self) -> np.ndarray:
        """The total rate out of each state."""
        return self.moves.sum(axis=1) + self.exits.sum(axis=1)

    def nearest(self, state: np.ndarray) -> int:
        """Return the index of the state that is nearest to this one."""
        return int(np.square(self.states - state).sum(axis=1).argmin())


class Listing(NamedTuple):
    """Reachable states, decided ones too, as `kernels.explore` describes them."""

    states: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    ways: np.ndarray
    seeds: np.ndarray


class StateSpace:
    """Builds the chains of one question."""

    def __init__(self, question: Question, whole_state: bool = False, part: Subsystem | None = None) -> None:
        question.model.network.require_small("Method 'master'")
        part = self.part = part or Subsystem(question, "master", whole_state)
        model, system = question.model, part.system
        self.network, self.kept = model.network, np.array(part.kept, np.int64)
        self.start = np.array(list(model.initial.values()))
        self.steps = self.network.stoichiometry[np.ix_(part.kept, part.reactions)].T.astype(np.int64, "C")
        stops = [*part.stops, system.graph.zero][:2]
        self.function = Function(system.graph, [*stops, *(system.propensities[r] for r in part.reactions)])
        self.inputs = np.array(model.inputs(self.start), float)
        extinct, rival = self.function(self.inputs)[:2]
        self.decided = EXTINCT if extinct else None
        """The outcome, if the start decides it. The rival condition wins a tie."""
        if rival:
            self.decided = SPARED
        nearest = min(self.start[group].sum() for group in question.groups)
        carriers = np.isin(self.kept, np.concatenate(question.groups))
        self._changes_cases = np.count_nonzero(self.steps[:, carriers], axis=1) > 0
        self.box = Box.around(self.start[self.kept], max(8.0, nearest))
        """The first box to try: it reaches extinction."""

    @cached_property
    def dimensions(self) -> int:
        """The number of directions in which the state can move, by the reactions that can ever fire."""
        field = VectorField(self.part.question.model)
        filled = closure(field, np.flatnonzero(self.start))
        empty = ~np.isin(self.kept, list(filled))
        steps = self.steps[~self.steps[:, empty].any(axis=1)]
        return int(np.linalg.matrix_rank(steps.T @ steps))

    def whole(self, limit: int) -> Chain:
        """Return the chain of all the reachable states; `TooLarge` if there are over `limit`."""
        return self.chain(Box(np.empty((0, self.kept.size)), np.empty(0)), limit)

    def chain(self, box: Box, limit: int, stride: int = 1, lingering: bool = False) -> Chain:
        """Return the chain within the box; `TooLarge` if it has over `limit` states.

        With `lingering`, the last cases of a coarse chain change more slowly.
        """
        start = self.start[self.kept]
        seed = stride * np.maximum(np.round(start / stride), start > 0)
        states, targets, rates, *_ = self.explore(seed[None], box, limit, stride)
        source, reaction = np.nonzero(rates)
        target, rate = targets[source, reaction], rates[source, reaction] / stride
        if lingering:
            last = (targets == -1 - EXTINCT).any(axis=1)
            rate[last[source] & self._changes_cases[reaction]] /= min(_LINGERING * stride, _MOST_LINGERING)
        live = can_leave(len(states), source, target)
        live[0] = True
        moves, exits = among(live, source, target, rate, LOST + 1 + box.limits.size)
        return Chain(states[live], moves, exits, self.steps, stride)

    def explore(self, seeds: np.ndarray, box: Box, limit: int, stride: int = 1) -> Listing:
        """List what the reactions reach from the `seeds`; `TooLarge` if that is over `limit` states."""
        function, width = self.function, self.kept.size
        limit = min(limit, 20 * limit // (len(self.steps) + width), 400 * limit // (len(function.tape) + 1))
        states = np.empty((max(limit, 1), width), np.int64)
        registers = function.registers.copy()
        registers[: self.inputs.size] = self.inputs
        size, status, targets, rates, ways, rows = kernels.explore(
            function.tape,
            registers,
            function.roots,
            self.kept,
            stride * self.steps,
            box.normals,
            box.limits,
            stride > 1,
            np.ascontiguousarray(seeds, np.int64),
            states,
        )
        if status == kernels.FULL:
            raise TooLarge
        if status != kernels.DONE:
            r, rate = self.part.reactions[status], registers[function.roots[status + 2]]
            raise SimulationError(failures.bad_rate(self.network, r, rate, self.place(states[size])))
        return Listing(states[:size], targets[:size], rates[:size], ways[:size], rows)

    def place(self, state: np.ndarray) -> str:
        """Name a state, for an error."""
        names = self.network.compartments
        counts = ", ".join(f"{names[i]} = {x}" for i, x in zip(self.kept, state, strict=True))
        return f"at the reachable state {counts}"


def among(
    live: np.ndarray, source: np.ndarray, target: np.ndarray, rate: np.ndarray, ways: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the moves and exits of the `live` states. A jump to any other state is `SPARED`."""
    index, used = np.cumsum(live) - 1, live[source]
    source, target, rate = index[source[used]], target[used], rate[used]
    target[(target >= 0) & ~live[target.clip(0)]] = -1 - SPARED
    count, inner = int(live.sum()), target >= 0
    exits = np.bincount(source[~inner] * ways - 1 - target[~inner], rate[~inner], count * ways)
    moves = sparse.csr_array((rate[inner], (source[inner], index[target[inner]])), (count, count))
    return moves, exits.reshape(count, ways).astype(float, copy=False)


def can_leave(size: int, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return a mask of the states that lead to extinction or out of the box."""
    used = target != -1 - SPARED
    ends = np.where(target < 0, size, target)[used]
    back = sparse.csr_matrix((np.ones(ends.size), (ends, source[used])), (size + 1, size + 1))
    live = np.zeros(size + 1, bool)
    live[csgraph.breadth_first_order(back, size, return_predecessors=False)] = True
    return live[:size]
