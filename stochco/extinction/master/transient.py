"""Where the probability is at given times, by sums of terms that are not negative."""

from __future__ import annotations

import contextlib
import math

import numpy as np
from scipy import sparse

from . import kernels
from .elimination import NEGLIGIBLE, Elimination
from .kernels import EXTINCT, LOST
from .space import Budget, Chain, TooLarge

_JUMPS = 4000
"""The mean number of jumps between two looks at whether the rest can be had in closed form."""
_FLOOR = 1e-150
"""Smaller entries of a dense matrix count as lost, so that no product underflows."""
_TERMS = 64
_LONG, _REHEARSAL = 5e9, 3e8
"""Above the first work, a forecast spends the second on finding how soon the start is forgotten."""


class Transient:
    """Gives, for each time, a lower bound on the mass gone by each way out, and on that left (last)."""

    def __init__(self, chain: Chain, times: np.ndarray, start: np.ndarray | None = None) -> None:
        """`times` are finite and ascending. `start` is the mass in each state, by default in the first."""
        self._initial = np.ones(1) if start is None else start
        self.chain, self.times, size = chain, times, chain.size
        out = chain.speeds
        self.speed = 1.02 * float(out.max()) or 1.0
        rates = sparse.hstack([chain.moves + sparse.diags(self.speed - out), sparse.csr_array(chain.exits)])
        ends = sparse.eye(chain.exits.shape[1], rates.shape[1], k=size)
        self.jump = sparse.csc_array(sparse.vstack([rates / self.speed, ends]))
        """One step of the uniformised chain, with the ways out as its last states."""
        jumps = self.speed * float(times[-1])
        if not jumps < 1e300:
            raise TooLarge
        self.rounding = 0.0
        """The number of roundings that may add up."""
        self._stepped = 0.0
        """The time up to which it had to take steps."""
        self._step = 1.3 * self.jump.nnz + 3 * size
        self._stepping = self._step * (1.3 * jumps + 15 * math.sqrt(jumps * len(times)) + 150 * len(times))
        levels = math.log2(16 * jumps + 2)
        dense = levels * (0.06 * size**3 + (10 + 0.1 * len(times)) * size**2) + 2 * _TERMS * size * self._step
        self._dense = dense + len(times) * (_TERMS * self._step + 50_000) if size <= 3000 else math.inf
        self.work = min(self._stepping, self._dense)

    def solve(self, budget: Budget) -> np.ndarray:
        """Return a row for each time. Whatever was cut off on the way is under `LOST`."""
        if self._dense < min(self._stepping, budget.work):
            budget.spend(self._dense)
            if self._dense > 2e8:
                with contextlib.suppress(TooLarge), budget.part(self._dense / 3) as share:
                    return self._by_stepping(share)
            return self._by_squaring(budget)
        # Stepping may end early, but only if the start is forgotten in a fair number of jumps.
        if min(self._stepping, 5 * _JUMPS * self._step) > budget.work:
            raise TooLarge
        return self._by_stepping(budget)

    def forecast(self, growth: float, budget: Budget) -> float:
        """Return the work on the true chain, which has `growth` times the states of this coarse one."""
        until = float(self.times[-1])
        per_time = growth * self._step * self.speed * self.chain.stride
        if per_time * until > _LONG:
            with contextlib.suppress(TooLarge), budget.part(_REHEARSAL) as share:
                self._by_stepping(share)
                until = self._stepped
        return per_time * until + 150 * len(self.times) * growth * self._step

    def _start(self) -> np.ndarray:
        return np.pad(self._initial, (0, self.jump.shape[0] - self._initial.size))

    def _summary(self, x: np.ndarray) -> np.ndarray:
        return np.append(x[self.chain.size :], x[: self.chain.size].sum())

    def _advance(self, x: np.ndarray, span: float, tolerance: float) -> np.ndarray:
        weights, tail = _poisson(self.speed * span, tolerance)
        size, jump = self.chain.size, self.jump
        starts, sources = jump.indptr.astype(np.uint32), jump.indices.astype(np.uint32)
        after = kernels.mix(starts, sources, jump.data, weights, x)
        after[size + LOST] += tail * x[:size].sum()
        return after

    def _by_stepping(self, budget: Budget) -> np.ndarray:
        """Solve by uniformisation, until the rest decays as the slowest mode."""
        # Between two checks of the deadline there is at most about a second of work.
        stretch = min(_JUMPS / self.chain.stride, max(1e9 / self._step, 500))
        size, x, now, rows = self.chain.size, self._start(), 0.0, []
        mode = None
        if self._stepping > 10 * stretch * self._step:
            solver = Elimination(self.chain)
            if solver.work < self._stepping / 4:
                allowed = min(budget.work, self._stepping) / 3
                with contextlib.suppress(TooLarge), budget.part(allowed) as share:
                    mode = solver.slowest(share)
        for time in self.times:
            row = None
            while now < time and (row := self._leap(x, time - now, mode)) is None:
                end = min(time, now + stretch / self.speed)
                jumps = self.speed * (end - now)
                budget.spend(self._step * (jumps + 15 * math.sqrt(jumps) + 50))
                x = self._advance(x, end - now, max(1e-40 * x[size + EXTINCT], NEGLIGIBLE))
                now, self.rounding = end, self.rounding + jumps + 50
            rows.append(self._summary(x) if row is None else row)
        self._stepped = now
        return np.array(rows)

    def _leap(
        self, x: np.ndarray, span: float, mode: tuple[np.ndarray, float, float] | None
    ) -> np.ndarray | None:
        """Return the summary after `span`, if next to nothing is left or it decays as the slowest mode."""
        row, left = self._summary(x), x[: self.chain.size]
        if row[-1] <= 1e-40 * row[EXTINCT] + NEGLIGIBLE:
            row[LOST], row[-1] = row[LOST] + row[-1], 0.0
            return row
        if mode is None:
            return None
        shares, slow, fast = mode
        seen = shares > NEGLIGIBLE
        ratios = left[seen] / shares[seen]
        least = float(ratios.min())
        if ratios.max() > least * (1 + 1e-10) or fast > slow * (1 + 1e-10) or left[~seen].sum() > 1e-200:
            return None
        row[:-1] += least * (shares @ self.chain.exits) * (-math.expm1(-fast * span) / fast)
        row[-1] = least * math.exp(-fast * span)
        # The spread of the ratios and of the rate are relative errors, like those of rounding.
        spread = ratios.max() / least - 1 + (fast / slow - 1) * (1 + min(fast * span, 700))
        self.rounding = max(self.rounding, spread / np.finfo(float).eps)
        return row

    def _by_squaring(self, budget: Budget) -> np.ndarray:
        """Square the matrix of one short step. Rescaling its rows to 1 stops errors from doubling."""
        size, step = self.chain.size, 2.0 ** math.floor(math.log2(1 / 16 / self.speed))
        self.rounding = 0.0
        counts, rests = np.divmod(self.times, step)
        x = np.array([self._advance(self._start(), rest, _FLOOR) for rest in rests])
        jump, identity = sparse.csr_array(self.jump * (self.speed * step)), np.eye(self.jump.shape[0])
        power = identity
        for k in range(_TERMS, 0, -1):
            power = identity + jump @ power / k
        while counts.any():
            budget.check()
            power /= power.sum(axis=1, keepdims=True)
            power[power < _FLOOR] = 0.0
            power[:size, size + LOST] += (size + 1) * _FLOOR
            counts, odd = np.divmod(counts, 2)
            x[odd > 0] = x[odd > 0] @ power
            if counts.any():
                power = power @ power
            self.rounding += size
        return np.array([self._summary(row) for row in x])


def _poisson(mean: float, tolerance: float) -> tuple[np.ndarray, float]:
    """Return the Poisson probabilities from 0 until at most `tolerance` is left, and what is left."""
    mode = int(mean)
    above = np.cumprod(mean / np.arange(mode + 1, mode + 200 + int(45 * math.sqrt(mean))))
    weights = np.concatenate([np.cumprod(np.arange(mode, 0, -1) / (mean or 1))[::-1], [1.0], above])
    weights /= weights.sum()
    tails = np.append(np.cumsum(weights[::-1])[::-1], 0.0)
    count = int(np.argmax(tails <= tolerance))
    weights[weights < 1e-300] = 0.0
    return weights[:count], float(tails[count])
