"""Extrapolating the logarithm of the prefactor, with the error of leaving out terms.

In the height h (the action times the scale) it is c + sum_k b_k (k - 1)! (R / h)^k. Each b_k is standard
normal, and the height R at which the series breaks down is unknown too (Furnstahl, Klco, Phillips and
Wesolowski 2015). So a curve that is still bending gets a wide interval, and a settled one a narrow interval.
The theory behind the series can fail unseen, as when a second path matters. So there is a small chance
beforehand that the limit and the power of h are both off, and points that contradict them prevail.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from ...ensemble.intervals import TAIL

_BREAKDOWNS = np.geomspace(1, 100, 15)
"""The values of R, equally likely beforehand. Below 1, a few points in line would inspire too much trust."""
_ORDERS = np.arange(1, 5)
_MISFIT, _LEAST_MISFIT = 0.15, 0.005
"""A standard error for the curve having another form, as a share of the extrapolated change, and at least."""
_FAILURE = 0.01
"""The chance beforehand that the theory fails."""
_LIMIT_DOUBT, POWER_DOUBT = 3.0, 0.3
"""The standard errors of the limit and of the power of the height, if it does."""


class Point(NamedTuple):
    """The logarithm of the prefactor at one height, and its standard error."""

    height: float
    value: float
    error: float


class Shape(NamedTuple):
    """One possibility for what the logarithm holds besides the series, with a row for each height."""

    known: np.ndarray
    unknown: np.ndarray
    """A column for each term that has a standard normal coefficient."""


def extrapolate(
    points: Sequence[Point], limit: Point | None, height: float, error: float, shapes: Sequence[Shape]
) -> tuple[float, ...]:
    """Return the median and the 95% limits at `height`, from two points or more, or from the `limit` too.

    `error` is a further standard error there. The `shapes` are equally likely beforehand. They have a row for
    each point and then for `height`, and vanish in the limit.
    """
    measured = [point.height for point in points]
    failure = POWER_DOUBT * np.log(np.array([*measured, height]) / max(measured, default=height))[:, None]
    if limit:
        failure = linalg.block_diag(_LIMIT_DOUBT, failure)
        points = [limit, *points]
        shapes = [Shape(*(np.insert(rows, 0, 0, axis=0) for rows in shape)) for shape in shapes]
    heights, values, errors = np.transpose([*points, Point(height, 0.0, error)])
    # Differences from the nearest point are free of c. The last difference is the one wanted.
    nearest, identity = np.abs(1 / heights[:-1] - 1 / height).argmin(), np.eye(heights.size)
    contrasts = np.delete(identity - identity[nearest], nearest, axis=0)
    fits = []
    theories = [(1 - _FAILURE, failure[:, :0]), (_FAILURE, failure)]
    for breakdown, (known, unknown), (prior, faults) in itertools.product(_BREAKDOWNS, shapes, theories):
        series = special.gamma(_ORDERS) * (breakdown / heights[:, None]) ** _ORDERS
        causes = contrasts @ np.column_stack([series, unknown, faults, np.diag(errors)])
        # This is the covariance's Cholesky factor, found without squaring terms of very different sizes.
        factor = np.linalg.qr(causes.T).R.T
        scores = np.linalg.solve(factor[:-1, :-1], contrasts[:-1] @ (values - known))
        change = contrasts[-1] @ known + factor[-1, :-1] @ scores
        spreads = np.abs(np.diag(factor))
        deviation = math.hypot(spreads[-1], _MISFIT * change, _LEAST_MISFIT)
        support = math.log(prior) - scores @ scores / 2 - np.log(spreads[:-1]).sum()
        fits.append((values[nearest] + change, deviation, support))
    means, deviations, evidence = np.transpose(fits)
    weights = special.softmax(evidence)

    def excess(value: float, share: float) -> float:
        return weights @ special.ndtr((value - means) / deviations) - share

    span = (means - 3 * deviations).min(), (means + 3 * deviations).max()
    return tuple(optimize.brentq(excess, *span, args=(share,)) for share in (0.5, TAIL, 1 - TAIL))
