"""Mean occupation times and the slowest mode of a chain, with every entry accurate to its own size."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from . import multifrontal
from .kernels import TINY
from .space import Budget, Chain

_ENTRIES = 1.5e8
"""The most numbers that the factors and their workspace may hold: 1.2 GB."""
_PER_PRODUCT, _PER_ENTRY, _PER_STATE = 0.3, 25.0, 300.0
"""The measured work of factoring."""
_BETWEEN_CHECKS = 3e8
NEGLIGIBLE = 1e-250


class Elimination:
    """Factors one communicating class at a time, each in the order of nested dissection.

    Every state is also left at the rate `discount`. Callers count the default as lost; it keeps times finite.
    """

    def __init__(self, chain: Chain, discount: float = TINY) -> None:
        self.chain, self.discount, size = chain, discount, chain.size
        moves = chain.moves.tocoo()
        labels = -csgraph.connected_components(sparse.csr_matrix(chain.moves), connection="strong")[1]
        if np.any(labels[moves.row] > labels[moves.col]):
            # SciPy numbers the classes against the flow, but does not promise to.
            labels[:] = 0
        inner = labels[moves.row] == labels[moves.col]
        self._order = np.argsort(labels, kind="stable")
        edges = np.concatenate([[0], np.flatnonzero(np.diff(labels[self._order])) + 1, [size]])
        directions = _directions(chain.states)
        levels = (chain.states - chain.states[0]) @ directions.T // chain.stride
        reach = np.abs(chain.steps @ directions.T).max(axis=0, initial=1)
        starts, children = multifrontal.dissect(levels, reach, edges, self._order)
        self._place = np.empty(size, np.int64)
        self._place[self._order] = np.arange(size)
        source, target = self._place[moves.row], self._place[moves.col]
        self._inner, self._later = (
            sparse.csr_array((moves.data[part], (source[part], target[part])), (size, size))
            for part in (inner, ~inner)
        )
        offsets, borders, self._places = multifrontal.find_borders(
            starts, children, *_rows(self._inner + self._inner.T)[:2]
        )
        self._fronts, self._classes = (starts, children, offsets, borders), np.searchsorted(starts, edges)
        own, width = np.diff(starts), np.diff(offsets)
        entries = own * (own - 1 + 2 * width)
        products = own * (own**2 / 3 + 1.0 * width * (own + width))
        self._where = np.append(0, np.cumsum(entries))
        self._room = int((own + width + 1).max()) ** 2, int((self._places + width**2).max())
        self._work = np.cumsum(_PER_PRODUCT * products + _PER_ENTRY * entries + _PER_STATE * own)
        self._products, self._entries = float(products.sum()), float(entries.sum())
        self.work, self.step = self.forecast(1, 1)
        """The cost of factoring, and of each `occupation` after that."""
        self._factors: tuple[np.ndarray, ...] = ()

    def forecast(self, growth: float, dimensions: int) -> tuple[float, float]:
        """Return `work` and `step` for a chain of the same shape with `growth` times the states."""
        size, side = growth * self.chain.size, growth ** (1 - 1 / dimensions)
        entries = self._entries * max(side**2, growth * np.log(size + 1) / np.log(self.chain.size + 1))
        products = self._products * max(side**3, growth)
        work = _PER_PRODUCT * products + _PER_ENTRY * entries + _PER_STATE * size
        fits = entries + side**2 * sum(self._room) <= _ENTRIES
        return float(work) if fits else np.inf, float(2 * entries + 80 * size + 30_000)

    def factor(self, budget: Budget) -> Elimination:
        """Eliminate every state, unless that has been done."""
        if self._factors:
            return self
        budget.spend(self.work)
        leaving = self.chain.exits.sum(axis=1)[self._order] + self._later.sum(axis=1) + self.discount
        rates = _rows(self._inner), _rows(self._inner.T.tocsr())
        scratch = np.empty(self._room[0]), np.empty(self._room[1]), np.empty(self._work.size, np.int64)
        factors = self._where, np.empty(self._where[-1]), np.empty(self.chain.size)
        pauses = np.flatnonzero(np.diff(self._work // _BETWEEN_CHECKS)) + 1
        waiting = 0
        for first, end in itertools.pairwise([0, *pauses.tolist(), self._work.size]):
            budget.check()
            waiting = multifrontal.eliminate(
                self._fronts, self._places, *rates, leaving, scratch, factors, (first, end, waiting)
            )
        self._factors = factors
        return self

    @cached_property
    def _onward(self) -> multifrontal.Rows:
        return _rows(self._later)

    def occupation(self, start: np.ndarray | int = 0) -> np.ndarray:
        """After `factor`, return the mean time spent in each state, from a distribution or from one state."""
        x = (self._order == start).astype(float) if isinstance(start, int) else start[self._order]
        multifrontal.occupy(self._fronts, self._factors, self._classes, self._onward, x)
        return x[self._place]

    def slowest(self, budget: Budget) -> tuple[np.ndarray, float, float]:
        """Return the quasi-stationary distribution, and bounds on its rate of decay (Collatz and Wielandt).

        Inverse iteration runs until the bounds meet, or half the budget is gone.
        """
        budget.spend(2 * self.step)
        shares = self.factor(budget).occupation()
        shares /= shares.sum()
        for _ in range(1 + int(min(20_000, budget.work / 2 / self.step))):
            budget.spend(min(self.step, budget.work))
            times = self.occupation(shares)
            after = times / times.sum()
            ratios = shares[after > NEGLIGIBLE] / times[after > NEGLIGIBLE]
            shares, low, high = after, float(ratios.min()), float(ratios.max())
            if high - low <= 1e-12 * low:
                break
        return shares, low, high


def _directions(states: np.ndarray) -> np.ndarray:
    """Return the directions across which to cut: each count, and the diagonals of the three widest."""
    axes = np.eye(states.shape[1], dtype=np.int64)
    widest = axes[np.argsort([-np.ptp(counts) for counts in states.T], kind="stable")[:3]]
    diagonals = [a + sign * b for a, b in itertools.combinations(widest, 2) for sign in (1, -1)]
    return np.array([*axes, *diagonals])


def _rows(matrix: sparse.csr_array) -> multifrontal.Rows:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
