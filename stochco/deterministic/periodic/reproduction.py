"""The reproduction number in a periodic environment (Bacaër and Guernaoui 2006; Wang and Zhao 2008).

It is the number by which all new infections must be divided for a few cases to neither grow nor decline from
one period to the next.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import optimize

from ..reproduction.next_generation import next_generation, relevant
from .averaged import AveragedField
from .period_map import INVASION_RTOL, PeriodMap

_FIRST_STEP, _WIDEST = 0.05, 20.0
"""In logarithms: the first step away from the number that the mean rates give, and the farthest."""
_EXTINCT = -1e4
"""Stands for the logarithm of 0, when an event removes every case."""


def periodic_number(period_map: PeriodMap, x: np.ndarray, pathogen: str, held: bool = False) -> float:
    """Return the number of a pathogen that is absent from the cycle through `x`.

    If `held`, the counts stay at `x`, and only the rates follow the seasons.
    """
    mean = x if held else period_map.orbit(x, period_map.filled(x)).mean
    new, moves = next_generation(AveragedField(period_map), mean, pathogen)
    if not (matters := relevant(new, moves)).any():
        return 0.0
    invaders = tuple(np.compress(matters, period_map.network.carriers(pathogen)).tolist())

    @cache
    def growth(log_number: float) -> float:
        matrix, logarithm = period_map.invasion(x, invaders, pathogen, math.exp(-log_number), held)
        radius = np.abs(np.linalg.eigvals(matrix)).max()
        return math.log(radius) + logarithm if radius else _EXTINCT

    among = np.ix_(matters, matters)
    guess = np.abs(np.linalg.eigvals(np.linalg.pinv(moves[among]) @ new[among])).max()
    near = math.log(guess) if guess else 0.0
    step = math.copysign(_FIRST_STEP, growth(near))
    while growth(near) * growth(near + step) > 0:
        # Unless cases die away in the absence of new ones, some are infectious for ever.
        if step > 1 and growth(math.inf) > -INVASION_RTOL:
            return math.inf
        if abs(step) > _WIDEST / 2:
            return math.inf if step > 0 else 0.0
        near, step = near + step, 3 * step
    return math.exp(optimize.brentq(growth, near, near + step, xtol=INVASION_RTOL / 10))
