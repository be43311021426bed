"""Carrying probability through a timeline's epochs, in steps that can be halved."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....engine.backend import tape
from ....engine.runtime import failures
from ....errors import SimulationError
from ....model.expressions.graph import STATE
from ...timeline import GAUSS, Epoch, Firing
from ..kernels import DONE, SPARED
from ..space import Budget, TooLarge, can_leave
from . import kernels
from .space import TimedChain, TimedSpace

_LONGEST = 256
"""The most jumps in a step while rates change. Longer steps would cost as much, and be rougher."""
_BETWEEN_CHECKS = 3e8
_PER_OPERATION, _PER_JUMP, _PER_PLACE, _PER_CALL = 3.0, 0.9, 2.0, 60_000
"""The measured work of an instruction, of a term's jumps and places, and of calling the kernel."""


class Passage(NamedTuple):
    """What became of each row of probabilities (the second axis) between each two marks (the first)."""

    gains: np.ndarray
    """What took each way out, and last the time spent in the states."""
    at_marks: np.ndarray
    """The part of `gains` that events made at the very end."""
    left: np.ndarray
    """The mass still in the states."""
    x: np.ndarray
    """The probabilities at the last mark."""


class Stepper:
    """Steps one chain through some epochs."""

    def __init__(self, space: TimedSpace, chain: TimedChain, epochs: list[Epoch], budget: Budget) -> None:
        self.space, self.chain, self.epochs = space, chain, epochs
        self.ways = chain.exits.shape[1]
        graph, rates = space.part.system.graph, space.rates.tolist()
        self._shared = tape.assemble(graph, [i for i in graph.needed(rates) if not graph.varies[i] & STATE])
        self._own, self._literals = tape.moving(graph, rates, STATE), tape.literals(graph)
        source, reaction = np.nonzero(chain.targets != np.arange(chain.size)[:, None])
        target = chain.targets[source, reaction]
        order = np.argsort(target, kind="stable")
        starts = np.searchsorted(target[order], np.arange(chain.size + self.ways + 1))
        self._edges = tuple(x.astype(np.uint32) for x in (starts, source[order], reaction[order]))
        self._evaluation = chain.size * _PER_OPERATION * (len(self._own) + 2 * len(rates)) + 200
        self._term = _PER_JUMP * source.size + _PER_PLACE * (chain.size + self.ways) + 20
        self.peaks = np.zeros(chain.targets.shape)
        """The largest rate of each reaction at each state."""
        pieces = sum(epoch.flat.size for epoch in epochs)
        if pieces * float(self._work(np.zeros(1), 1)[0]) > budget.work:
            raise TooLarge
        budget.spend(pieces * self._evaluation + len(epochs) * _PER_CALL)
        self._speeds = [
            kernels.outline(self._model(e.inputs), (e.edges[:-1] + e.edges[1:]) / 2, self.peaks)
            for e in epochs
        ]

    def rates(self, inputs: np.ndarray) -> np.ndarray:
        """Return each reaction's rate at each state."""
        rates = np.empty(self.chain.targets.shape)
        kernels.evaluate(self._model(inputs), inputs[self.space.part.system.time], rates)
        return rates

    def jumps(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the source, the target (``-1 - way`` for a way out) and the rate of each jump."""
        source, reaction = np.nonzero(rates)
        return source, self._signed(self.chain.targets[source, reaction]), rates[source, reaction]

    def stuck(self) -> np.ndarray:
        """Return a mask of the states from which these epochs never lead to extinction or out of the box."""
        pairs = [self.jumps(self.peaks)[:2]]
        for key in {self.space.key(firing) for epoch in self.epochs for firing in epoch.firings}:
            if key is not None:
                target, source = self.chain.firings[key].nonzero()
                pairs.append((source, self._signed(target)))
        source, target = map(np.concatenate, zip(*pairs, strict=True))
        return ~can_leave(self.chain.size, source, target)

    def work(self, level: int, rows: int = 1) -> float:
        """Return the work of a passage through all the epochs."""
        total = len(self.epochs) * _PER_CALL
        for k, epoch in enumerate(self.epochs):
            counts = self._counts(k, level)
            total += counts @ self._work(self._speeds[k] * np.diff(epoch.edges) / counts, rows)
        return float(total)

    def carry(self, x: np.ndarray, marks: np.ndarray, level: int, budget: Budget) -> Passage:
        """Carry the rows of `x` to the last of the ascending `marks`, with steps halved `level` times."""
        size, mark = self.chain.size, 0
        gains, at_marks = np.zeros((2, marks.size, len(x), self.ways + 1))
        left, x = np.zeros((marks.size, len(x))), np.hstack([x, gains[0]])
        for k, epoch in enumerate(self.epochs):
            edges, speeds = self._steps(k, level)
            model, now, end = self._model(epoch.inputs), edges[0], edges[-1]
            while mark < marks.size and (now < end or marks[mark] <= end):
                stop = min(marks[mark], end)
                if now < stop:
                    first, last = np.searchsorted(edges, now, "right"), np.searchsorted(edges, stop)
                    cuts = np.concatenate([[now], edges[first:last], [stop]])
                    self._march(model, cuts, speeds[first - 1 : last], x, epoch, budget)
                    gains[mark] += x[:, size:]
                    x[:, size:] = 0.0
                    for firing in epoch.firings if stop == end else ():
                        self._fire(firing, x, budget)
                    gains[mark] += x[:, size:]
                    at_marks[mark], x[:, size:], now = x[:, size:] * (stop == marks[mark]), 0.0, stop
                if marks[mark] <= now:
                    left[mark], mark = x[:, :size].sum(axis=1), mark + 1
        return Passage(gains, at_marks, left, x[:, :size])

    def spare(self, stuck: np.ndarray, x: np.ndarray, gains: np.ndarray) -> None:
        """Move to `SPARED` what each row holds in the `stuck` states."""
        gains[..., SPARED] += x[..., stuck].sum(axis=-1)
        x[..., stuck] = 0.0

    def bad_rate(self, state: int, reaction: int, inputs: np.ndarray) -> SimulationError:
        """Return the error for a rate that is negative or not finite."""
        space = self.space
        place = f"{space.place(self.chain.states[state])}, at t = {inputs[space.part.system.time]:g}"
        rate = self.rates(inputs)[state, reaction]
        return SimulationError(failures.bad_rate(space.network, space.part.reactions[reaction], rate, place))

    def _signed(self, places: np.ndarray) -> np.ndarray:
        return np.where(places < self.chain.size, places, self.chain.size - 1 - places)

    def _model(self, inputs: np.ndarray) -> kernels.Rates:
        registers, space = self._literals.copy(), self.space
        registers[: inputs.size] = inputs
        return (
            self._shared,
            self._own,
            registers,
            space.rates,
            space.kept,
            self.chain.states,
            space.part.system.time,
        )

    def _work(self, jumps: np.ndarray, rows: int) -> np.ndarray:
        """Return the work of steps with these mean numbers of jumps."""
        series = 2 * np.ceil(jumps / 2 / kernels.MOST_JUMPS).clip(1)
        terms = jumps + 7.5 * np.sqrt(jumps * series) + 8 * series
        return 2 * self._evaluation + self._term * (rows * terms + 4)

    def _counts(self, k: int, level: int) -> np.ndarray:
        """Return the number of steps on each piece of an epoch. A flat one is cut only to check the time."""
        jumps = self._speeds[k] * np.diff(self.epochs[k].edges)
        longest = max(_BETWEEN_CHECKS / self._term, _LONGEST)
        counts = np.where(self.epochs[k].flat, np.ceil(jumps / longest), np.ceil(jumps / _LONGEST))
        return counts.clip(1) * np.where(self.epochs[k].flat, 1, 2**level)

    def _steps(self, k: int, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges of an epoch's steps, and the largest total rate in each."""
        edges, counts = self.epochs[k].edges, self._counts(k, level).astype(int)
        ends = np.append(0, np.cumsum(counts))
        return np.interp(np.arange(ends[-1] + 1), ends, edges), np.repeat(self._speeds[k], counts)

    def _march(
        self,
        model: kernels.Rates,
        cuts: np.ndarray,
        speeds: np.ndarray,
        x: np.ndarray,
        epoch: Epoch,
        budget: Budget,
    ) -> None:
        widths = np.diff(cuts)
        nodes = np.minimum(cuts[:-1, None] + widths[:, None] * GAUSS, np.nextafter(cuts[1:, None], 0))
        work = self._work(speeds * widths, len(x))
        for batch in np.array_split(np.flatnonzero(widths), math.ceil(work.sum() / _BETWEEN_CHECKS)):
            budget.spend(work[batch].sum() + _PER_CALL)
            fault, time = kernels.march(model, self._edges, nodes[batch], widths[batch], x)
            if fault != DONE:
                inputs = epoch.inputs.copy()
                inputs[self.space.part.system.time] = time
                state, reaction = divmod(fault, self.space.rates.size)
                raise self.bad_rate(state, reaction, inputs)

    def _fire(self, firing: Firing, x: np.ndarray, budget: Budget) -> None:
        if (key := self.space.key(firing)) is None:
            return
        size, matrix = self.chain.size, self.chain.firings[key]
        for state, fault in self.chain.faults[key].items():
            if x[0, state] > 0:
                raise SimulationError(fault.replace("{place}", self.space.place(self.chain.states[state])))
        budget.spend(2 * matrix.nnz * len(x) + _PER_CALL)
        after = (matrix @ x[:, :size].T).T
        x[:, :size] = 0.0
        x[:, :-1] += after
