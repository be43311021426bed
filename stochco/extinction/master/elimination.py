"""Mean occupation times and the slowest mode of a chain, with every entry accurate to its own size."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from . import kernels
from .kernels import TINY
from .space import Budget, Chain

_ENTRIES = 3e7
"""The largest band: 240 MB."""
NEGLIGIBLE = 1e-250


class Elimination:
    """Factors one communicating class at a time, each in reverse Cuthill-McKee order.

    Every state is also left at the rate `TINY`, which callers count as lost. That keeps times finite.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain, size = chain, chain.size
        moves = chain.moves.tocoo()
        labels = -csgraph.connected_components(sparse.csr_matrix(chain.moves), connection="strong")[1]
        if np.any(labels[moves.row] > labels[moves.col]):
            # SciPy numbers the classes against the flow, but does not promise to.
            labels[:] = 0
        self._inner = inner = labels[moves.row] == labels[moves.col]
        links = sparse.csr_matrix((np.ones(inner.sum()), (moves.row[inner], moves.col[inner])), (size, size))
        order = csgraph.reverse_cuthill_mckee(links + links.T, symmetric_mode=True)
        self._order = order[np.argsort(labels[order], kind="stable")]
        self._place = np.argsort(self._order)
        self._edges = np.concatenate([[0], np.flatnonzero(np.diff(labels[self._order])) + 1, [size]])
        self._moves = self._place[moves.row], self._place[moves.col], moves.data
        self._width = width = int(np.abs(self._moves[0] - self._moves[1])[inner].max(initial=0))
        fits = size * (2 * width + 1) <= _ENTRIES
        self.work = size * (0.3 * width**2 + 20 * width + 1000) if fits else np.inf
        """The cost of factoring."""

    @cached_property
    def _factors(self) -> tuple[np.ndarray, ...]:
        (source, target, rate), inner, size = self._moves, self._inner, self.chain.size
        band = np.zeros((size, 2 * self._width + 1))
        band[source[inner], self._width + (target - source)[inner]] = rate[inner]
        later = sparse.csr_array((rate[~inner], (source[~inner], target[~inner])), (size, size))
        pivots = kernels.eliminate(band, self.chain.exits.sum(axis=1)[self._order] + later.sum(axis=1) + TINY)
        return band, pivots, self._edges, later.indptr.astype(int), later.indices.astype(int), later.data

    def occupation(self, start: np.ndarray | None = None) -> np.ndarray:
        """Return the mean time spent in each state, from the distribution `start` or else the first state."""
        x = (self._order == 0).astype(float) if start is None else start[self._order]
        kernels.occupy(*self._factors, x)
        return x[self._place]

    def slowest(self, budget: Budget) -> tuple[np.ndarray, float, float]:
        """Return the quasi-stationary distribution, and bounds on its rate of decay (Collatz and Wielandt).

        Inverse iteration runs until the bounds meet, or half the budget is gone.
        """
        step = self.chain.size * (3 * self._width + 40) + 30_000
        budget.spend(self.work + step)
        shares = self.occupation()
        shares /= shares.sum()
        for _ in range(1 + int(min(20_000, budget.work / 2 / step))):
            budget.work -= step
            times = self.occupation(shares)
            after = times / times.sum()
            ratios = shares[after > NEGLIGIBLE] / times[after > NEGLIGIBLE]
            shares, low, high = after, float(ratios.min()), float(ratios.max())
            if high - low <= 1e-12 * low:
                break
        return shares, low, high
