"""Many periods at once, without cancellation, however little dies out in each.

Conditioned on survival, the distribution settles into a quasi-stationary cycle. From then on every period
takes the same share of what is left, and the rest is a geometric series. That share is a sum of flows out,
never 1 less an eigenvalue. If it does not settle, the matrix of one period is squared.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..elimination import NEGLIGIBLE
from ..kernels import EXTINCT, LOST, SPARED, TINY
from ..space import Budget, TooLarge

_SETTLED = 1e-9
"""The relative change over a period, in any probability given survival, that counts as none."""
_FORGOTTEN = 1e-6
"""A disturbance has died away when it is this small."""
_FADING = 1e-3
"""A state whose share falls by this much in a period is no part of the cycle."""
_SPENT = 1e-22
"""What is left no longer matters, at this share of what has died out."""
_FLOOR = 1e-150
"""Smaller entries of the matrix count as lost, so that no product underflows."""
_MOST_SQUARED = 2000

Period = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Takes rows of probabilities through one period. It also returns their gains: first by each way out."""


@dataclass
class Mixing:
    """What has been learnt about a chain, which holds for any length of step."""

    forgets: bool = False
    """Whether it forgets a disturbance, and so has only one long-lived state."""
    slow: bool = False
    """Whether squaring was needed."""


class Cycles:
    """Holds the probabilities `x` and the `gains` so far, at the same phase of successive periods."""

    def __init__(
        self, period: Period, x: np.ndarray, gains: np.ndarray, ways: int, mixing: Mixing, squaring: float
    ) -> None:
        """`squaring` is the cost of the matrix, in periods; infinity if that is too much."""
        self.x, self.gains, self._period, self._ways, self._mixing = x, gains, period, ways, mixing
        self.error = 0.0
        """The relative error from taking the cycle as settled."""
        self._patience = squaring if x.size <= _MOST_SQUARED else math.inf
        self._passes = 0
        self._last: np.ndarray | None = None
        self._steady: tuple[np.ndarray, float] | None = None
        """Once settled: a period's gains for each unit of mass, and the logarithm of what stays."""
        self._matrices: tuple[np.ndarray, np.ndarray] | None = None

    def advance(self, count: float, budget: Budget) -> None:
        """Go through so many periods, which may be infinitely many."""
        while count and self.x.any():
            if self._steady is not None:
                return self._leap(count, *self._steady)
            out_of_patience = self._mixing.slow or self._passes >= self._patience
            if self._matrices is not None or (out_of_patience and count > self._patience):
                return self._square(count, budget)
            self._step(count)
            count -= 1
        return None

    def _step(self, count: float) -> None:
        before, mass = self.x, self.x.sum()
        (self.x,), (gains,) = self._period(before[None])
        self.gains, self._passes = self.gains + gains, self._passes + 1
        last, self._last, left = self._last, gains / mass, self.x.sum()
        seen = self.x > NEGLIGIBLE
        ratios = self.x[seen] / np.maximum(before[seen], TINY)
        # If every probability falls, nothing lingers in a long-lived state (Collatz and Wielandt).
        if not seen.any() or (left <= _SPENT * self.gains[EXTINCT] and ratios.max() < 1 - _FADING):
            self.gains[LOST] += left
            self.x = np.zeros_like(self.x)
            return
        ratios /= left / mass
        lasting = ratios > 1 - _FADING
        if last is None or self.x[seen][~lasting].sum() > _SETTLED * left:
            return
        ends = [EXTINCT, SPARED]
        if np.ptp(ratios[lasting]) > _SETTLED or not np.allclose(
            last[ends], self._last[ends], 10 * _SETTLED, 0
        ):
            return
        if self._mixing.forgets or (count > self._passes and self._forgets(np.flatnonzero(seen)[lasting])):
            gains = self._last.copy()
            gains[LOST] += TINY
            loss = gains[: self._ways].sum()
            self._steady = gains, math.log1p(-loss) if loss < 0.5 else math.log(left / mass)

    def _forgets(self, lasting: np.ndarray) -> bool:
        """Return whether a disturbance dies away. Two long-lived states look settled with any shares."""
        other = (
            self.x * np.random.default_rng(0).uniform(0.5, 1.5, self.x.size) * np.linspace(1, 2, self.x.size)
        )
        for _ in range(20 + 3 * self._passes):
            (other,), _ = self._period(other[None] / other.sum())
            ratios = other[lasting] / self.x[lasting]
            if np.ptp(ratios) <= _FORGOTTEN * ratios.min():
                self._mixing.forgets = True
                return True
        if self._patience == math.inf:
            raise TooLarge
        self._mixing.slow = True
        return False

    def _leap(self, count: float, gains: np.ndarray, decay: float) -> None:
        periods = math.expm1(decay * count) / math.expm1(decay)
        self.gains, self.x = self.gains + self.x.sum() * periods * gains, self.x * math.exp(decay * count)
        self.error = _SETTLED * (10 + self._passes)

    def _square(self, count: float, budget: Budget) -> None:
        """Rescaling the rows to 1 stops errors from doubling."""
        self._mixing.slow, size = True, self.x.size
        if self._matrices is None:
            self._matrices = self._period(np.eye(size))
        power, gains = self._matrices
        while count and self.x.any():
            budget.spend(0.1 * size**3 + 10 * size**2 + 20_000)
            total = power.sum(axis=1, keepdims=True) + gains[:, : self._ways].sum(axis=1, keepdims=True)
            total[total == 0] = 1.0
            power, gains = np.where(power < _FLOOR, 0.0, power / total), gains / total
            gains[:, LOST] += size * _FLOOR
            if count == math.inf or count % 2:
                self.x, self.gains = self.x @ power, self.gains + self.x @ gains
            if count < math.inf:
                count //= 2
            power, gains = power @ power, gains + power @ gains
