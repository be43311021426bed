"""The reachable states within a box, as a Markov chain with ways out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...engine.backend.tape import Function
from ...engine.runtime import failures
from ...errors import SimulationError
from ..question import Question
from . import kernels
from .kernels import EXTINCT, LOST, SPARED
from .relevance import Subsystem


class TooLarge(Exception):
    """The work would pass the budget."""


@dataclass
class Budget:
    """What one question may use. A unit of work is about a nanosecond."""

    states: int
    work: float

    def spend(self, work: float) -> None:
        """Take `work` before it is done, or raise `TooLarge`."""
        if work > self.work:
            raise TooLarge
        self.work -= work


@dataclass(frozen=True)
class Chain:
    """The undecided states, of which the first is the start."""

    states: np.ndarray
    moves: sparse.csr_array
    """The rates between them."""
    exits: np.ndarray
    """The rates of each way out. `SPARED` is the rival condition, or a state that cannot die out."""

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def truncated(self) -> bool:
        """Whether the process can leave the box."""
        return bool(self.exits[:, LOST:].any())

    def starting_near(self, state: np.ndarray) -> Chain:
        """Return the same chain, with the nearest of its states as the start."""
        order = np.arange(self.size)
        first = np.square(self.states - state).sum(axis=1).argmin()
        order[[0, first]] = first, 0
        return Chain(self.states[order], self.moves[order][:, order], self.exits[order])


class StateSpace:
    """Builds the chains of one question."""

    def __init__(self, question: Question, whole_state: bool = False) -> None:
        part = self.part = Subsystem(question, "master", whole_state)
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
        self.radii = np.full(self.kept.size, max(8.0, nearest))
        """The first box to try: it reaches extinction."""

    def chain(self, radii: np.ndarray, limit: int) -> Chain:
        """Return the chain within `radii` of the start; `TooLarge` if it has over `limit` states."""
        function, width = self.function, self.kept.size
        limit = min(limit, 20 * limit // (len(self.steps) + width), 400 * limit // (len(function.tape) + 1))
        states = np.empty((max(limit, 1), width), np.int64)
        states[0] = self.start[self.kept]
        registers = function.registers.copy()
        registers[: self.inputs.size] = self.inputs
        size, status, targets, rates = kernels.explore(
            function.tape, registers, function.roots, self.kept, self.steps, radii, states
        )
        if status == kernels.FULL:
            raise TooLarge
        if status != kernels.DONE:
            names = self.network.compartments
            counts = ", ".join(f"{names[i]} = {x}" for i, x in zip(self.kept, states[size], strict=True))
            r, rate = self.part.reactions[status], registers[function.roots[status + 2]]
            raise SimulationError(
                failures.bad_rate(self.network, r, rate, f"at the reachable state {counts}")
            )
        source, reaction = np.nonzero(rates[:size])
        target, rate = targets[source, reaction], rates[source, reaction]
        live = _can_leave(size, source, target)
        live[0] = True
        index, used = np.cumsum(live) - 1, live[source]
        source, target, rate = index[source[used]], target[used], rate[used]
        target[(target >= 0) & ~live[target.clip(0)]] = -1 - SPARED
        count, ways, inner = int(live.sum()), LOST + 1 + width, target >= 0
        exits = np.bincount(source[~inner] * ways - 1 - target[~inner], rate[~inner], count * ways)
        moves = sparse.csr_array((rate[inner], (source[inner], index[target[inner]])), (count, count))
        return Chain(states[:size][live], moves, exits.reshape(count, ways).astype(float))


def _can_leave(size: int, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return a mask of the states that lead to extinction or out of the box."""
    used = target != -1 - SPARED
    ends = np.where(target < 0, size, target)[used]
    back = sparse.csr_matrix((np.ones(ends.size), (ends, source[used])), (size + 1, size + 1))
    live = np.zeros(size + 1, bool)
    live[csgraph.breadth_first_order(back, size, return_predecessors=False)] = True
    return live[:size]
