"""A multitype branching process in continuous time, and its generating-function equations."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import integrate, linalg, sparse

from ...deterministic.equilibria.relevance import strong_groups
from ...deterministic.reproduction.next_generation import reachability
from ...deterministic.stability import growth_rates
from ...errors import SimulationError

_MOST_DENSE = 10_000
"""A matrix with no more entries multiplies faster if it is dense."""


class BranchingProcess:
    """In channel c, at `rates[c]`, one individual of type `parents[c]` is replaced by `children[c]`.

    A state `y` holds each type's probability q that its line is extinct, and then 1 - q. Both are
    carried so that whichever is small keeps its digits.
    """

    def __init__(
        self,
        parents: np.ndarray,
        rates: np.ndarray,
        children: np.ndarray | sparse.csr_array,
        start: np.ndarray,
    ) -> None:
        self.parents, self.start, self.size = parents, start, start.size
        channels, shape = np.arange(parents.size), (parents.size, self.size)
        children = sparse.csr_array(children)
        parent = sparse.csr_array((np.ones(parents.size), (channels, parents)), shape)
        by_type = sparse.csr_array((rates, (parents, channels)), shape[::-1])
        added = children - parent
        self._lives = (added < 0).sum(axis=1) == 0
        self.children, self.rates, self._added = map(_fastest, (children, by_type, added[self._lives]))
        # Each channel's parent and children, as one list of entries.
        self._channel, self._type = channel, kind = (abs(children) + parent).nonzero()
        self._count = children[channel, kind] if channel.size else np.zeros(0)
        self._speed, self.fastest_rate = rates[channel], rates.max(initial=0)
        self.origin = np.repeat([0.0, 1.0], self.size)
        """The state at time 0."""
        means = (by_type @ added).toarray()
        self._reach = reachability(means != 0)
        gross, own = (by_type @ abs(added)).diagonal(), np.empty(self.size)
        for group in strong_groups(means != 0):
            own[group] = growth_rates(
                np.linalg.eigvals(means[np.ix_(group, group)]), gross[group].max()
            ).max()
        self._growth = np.where(self._reach, own, -np.inf).max(axis=1)
        self.growth = float(self._growth[start > 0].max(initial=-np.inf))
        """The exponential rate at which the mean number of the start's descendants grows."""

    def _logs(self, y: np.ndarray) -> np.ndarray:
        q, u = y[: self.size], y[self.size :]
        return np.where(q < 0.5, np.log(np.maximum(q, 1e-320)), np.log1p(-np.minimum(u, 0.75)))

    def drift(self, y: np.ndarray) -> np.ndarray:
        """Return dy/dt, by the backward equation."""
        q, u, logs = y[self.parents], y[self.size + self.parents], self.children @ self._logs(y)
        gains = np.where(q < 0.5, np.exp(logs) - q, u + np.expm1(logs))
        # A parent that lives on is factored out, or a case that sheds 1e9 units a day would lose 9 digits.
        gains[self._lives] = q[self._lives] * np.expm1(self._added @ self._logs(y))
        change = self.rates @ gains
        return np.append(change, -change)

    def slope(self, y: np.ndarray) -> np.ndarray:
        """Return the Jacobian of dq/dt by q."""
        logs = self._logs(y)
        others = np.exp(np.minimum((self.children @ logs)[self._channel] - logs[self._type], 1.0))
        parents = self.parents[self._channel]
        terms = self._speed * (self._count * others - (self._type == parents))
        sums = np.bincount(parents * self.size + self._type, terms, self.size**2)
        return 1.0 * sums.reshape(self.size, self.size)

    def outcome(self, y: np.ndarray) -> np.ndarray:
        """Return the probabilities that all the lines of the start are extinct, and that some is not."""
        log = min(0.0, self.start @ self._logs(y))
        return np.array([np.exp(log) if log > -700 else 0.0, abs(np.expm1(log))])

    @cached_property
    def limit(self) -> np.ndarray:
        """The state after infinite time. Newton's method rises to it from q = 0 without overshooting."""
        can_die = np.zeros(self.size, bool)
        for _ in range(self.size):
            ending = self.parents[abs(self.children) @ ~can_die == 0]
            if can_die[ending].all():
                break
            can_die[ending] = True
        dies_out = (self._growth <= 0) & ~self._reach[:, ~can_die].any(axis=1)
        free, y = np.flatnonzero(can_die & ~dies_out), np.append(dies_out, ~dies_out).astype(float)
        for _ in range(200):
            step = np.linalg.solve(-self.slope(y)[np.ix_(free, free)], self.drift(y)[free])
            y[free] += step
            y[self.size + free] -= step
            q, u = y[free], y[self.size + free]
            if np.all(np.abs(step) <= 1e-12 * np.minimum(q, u) + 1e-14 * q):
                return y
        raise SimulationError("The branching process's extinction probability did not converge.")


def _fastest(matrix: sparse.csr_array) -> np.ndarray | sparse.csr_array:
    return matrix.toarray() if math.prod(matrix.shape) <= _MOST_DENSE else matrix


def evolve(
    processes: list[BranchingProcess],
    times: np.ndarray,
    integrand: Callable[[list[np.ndarray]], float] | None = None,
) -> list[tuple[list[np.ndarray], float]]:
    """Return, at each of the ascending `times`, every process's outcome and the integral of `integrand`."""
    cuts = np.cumsum([2 * p.size for p in processes])

    def parts(y: np.ndarray) -> list[tuple[BranchingProcess, np.ndarray]]:
        return list(zip(processes, np.split(y, cuts), strict=False))

    def drift(_: float, y: np.ndarray) -> np.ndarray:
        extra = integrand([p.outcome(x) for p, x in parts(y)]) if integrand else 0.0
        return np.concatenate([*(p.drift(x) for p, x in parts(y)), [extra]])

    def slope(_: float, y: np.ndarray) -> np.ndarray:
        return linalg.block_diag(*(block for p, x in parts(y) for block in [p.slope(x)] * 2), 0.0)

    start = np.concatenate([*(p.origin for p in processes), [0.0]])
    path = np.tile(start, (times.size, 1))
    if times[-1] > 0:
        first = 1e-30 * min(times[-1], 1 / max(1e-300, *(p.fastest_rate for p in processes)))
        found = integrate.solve_ivp(
            drift, (0, times[-1]), start, "LSODA", times, jac=slope, rtol=1e-12, atol=1e-60, first_step=first
        )
        if not found.success or not np.isfinite(found.y).all():
            raise SimulationError(f"The branching process's backward equation failed: {found.message}")
        path = found.y.T
    return [([p.outcome(x) for p, x in parts(y)], float(y[-1])) for y in path]
