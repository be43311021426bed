"""A cycle of a seasonal model, and its stability by Floquet's multipliers."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np

from ..equilibria.relevance import strong_groups
from ..equilibria.search import present
from .averaged import AveragedField
from .equations import Classes
from .period_map import Orbit, PeriodMap
from .shooting import Shooting
from .totals import reduced

_LARGEST = 700.0
"""The logarithm of a multiplier that is about to overflow."""


class Cycle:
    """A solution that repeats with the period, in the classes of ``period_map.field.model``.

    An exponent here is the logarithm of a multiplier. It is -inf where that is too small to be resolved.
    """

    def __init__(self, shooting: Shooting, logs: np.ndarray) -> None:
        self.shooting, self.logs = shooting, logs
        self.period_map, self.free = shooting.period_map, shooting.free
        self.state = shooting.states(logs)[0]
        """The counts at phase 0, before any event there."""

    @cached_property
    def orbit(self) -> Orbit:
        """The counts through one period."""
        return self.shooting.orbit(self.logs)

    @property
    def pathogens(self) -> tuple[str, ...]:
        """Those that are present."""
        return present(self.period_map.field.model, np.isin(range(self.state.size), self.free))

    @property
    def infected(self) -> np.ndarray:
        """The number who carry any pathogen, at each time of the `orbit`."""
        network = self.period_map.network
        return np.asarray(self.orbit.states[:, network.carriers(*network.pathogens)].sum(axis=1))

    @cached_property
    def own_exponents(self) -> np.ndarray:
        """Those within its face, largest real part first, without the zeros of conserved totals."""
        shooting = self.shooting
        monodromy, counts = shooting.linearised(self.logs)[2], self.state[list(self.free)] + shooting.least
        return _exponents(reduced(monodromy * counts[:, None] / counts, shooting.laws), 0.0, self.period_map)

    @cached_property
    def invaders(self) -> list[Classes]:
        """The empty classes, in groups whose members fill each other."""
        empty = np.array(self.shooting.empty, int)
        if not empty.size:
            return []
        links = AveragedField(self.period_map).jacobian(self.orbit.mean)[np.ix_(empty, empty)] != 0
        return [tuple(empty[members].tolist()) for members in strong_groups(links)]

    def invasion(self, group: Classes) -> tuple[np.ndarray, float]:
        """Return `PeriodMap.invasion` for some empty classes."""
        product, logarithm = np.eye(len(group)), 0.0
        for x, span in zip(self.shooting.states(self.logs), self.shooting.spans, strict=True):
            matrix, more = self.period_map.invasion(x, group, span=span)
            product, logarithm = matrix @ product, logarithm + more
        return product, logarithm

    def invading_exponents(self, group: Classes) -> np.ndarray:
        """Return those of some empty classes."""
        return _exponents(*self.invasion(group), self.period_map)

    def exponents(self, absent: Collection[int] = ()) -> np.ndarray:
        """Return all, largest real part first, but for those of classes that are to stay `absent`."""
        groups = [group for group in self.invaders if set(absent).isdisjoint(group)]
        neutral = np.zeros(max(self.shooting.neutral, 0))
        values = np.concatenate([self.own_exponents, neutral, *map(self.invading_exponents, groups)])
        return values[np.argsort(-values.real, kind="stable")]

    @property
    def multipliers(self) -> np.ndarray:
        """The factors by which small displacements grow in a period, the largest first."""
        exponents = self.exponents()
        turns = np.where(np.abs(exponents.imag) == math.pi, -1.0, np.exp(1j * exponents.imag))
        return np.asarray(np.exp(exponents.real.clip(max=_LARGEST)) * turns)

    def stability(self, absent: Collection[int] = (), margin: float = 1.0) -> str:
        """Return ``stable``, ``unstable``, or ``marginal`` within `margin` times the multipliers' error."""
        rates, error = self.exponents(absent).real, margin * self.period_map.slope_error
        if np.any(rates > error):
            return "unstable"
        return "stable" if rates.size and np.all(rates < -error) else "marginal"

    @property
    def doubles(self) -> bool:
        """Whether a multiplier is below -1, so that displacements grow and alternate."""
        exponents = self.own_exponents
        return bool(np.any((exponents.real > 0) & (np.abs(exponents.imag) == math.pi)))


def _exponents(matrix: np.ndarray, logarithm: float, period_map: PeriodMap) -> np.ndarray:
    """Return the logarithms of the eigenvalues of exp(`logarithm`) times a matrix."""
    values = np.linalg.eigvals(matrix).astype(complex)
    resolved = np.abs(values) > period_map.slope_error * np.abs(values).max(initial=1.0)
    exponents = np.full(values.size, -np.inf, complex)
    exponents[resolved] = np.log(values[resolved]) + logarithm
    return exponents[np.argsort(-exponents.real, kind="stable")]
