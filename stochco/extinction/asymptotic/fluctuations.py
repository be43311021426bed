"""The prefactor in the limit of a large population, from the Gaussian fluctuations about the path.

The quasi-stationary distribution near the path, and the chance of extinction from there, are each an
exponential times an amplitude. Their curvatures obey a matrix Riccati equation, the first forwards from the
endemic state and the second backwards from the path's end (Maier and Stein 1997; Bouchet and Reygner 2016).
The rate of extinction is the flux of their product through any surface across the path. That it is the same
for every surface is the check on the result.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...model.caching import cached
from ..action.routes import Route
from .extrapolation import Point
from .regularity import is_regular

_SURFACES = np.linspace(0.1, 0.9, 9)
"""Where the flux is taken, as shares of the action."""
_LAST_CLIMB = np.geomspace(3e-6, 3e-3, 8)
"""The shares of the action from which a saddle is taken to be quadratic. The path is rough closer to it."""
_WORST = 0.05
"""A larger error in the logarithm means that the path is too rough for its fluctuations."""


class _Stretch(NamedTuple):
    """Deviations dx, dp from a stretch of the path, in the form that stays bounded however stiff it is.

    dx(end) = flow dx(start) + spread dp(end), and dp(start) = flow' dp(end) - stiffness dx(start).
    The amplitude changes by exp(-loss / 2). Each field may be a stack.
    """

    flow: np.ndarray
    spread: np.ndarray
    stiffness: np.ndarray
    loss: np.ndarray

    def then(self, later: _Stretch) -> _Stretch:
        """Join two stretches, as in the doubling algorithm for Riccati equations (Anderson 1978)."""
        coupling = np.eye(self.flow.shape[-1]) + self.spread @ later.stiffness
        through, widened = (np.linalg.solve(coupling, part) for part in (self.flow, self.spread))
        return _Stretch(
            later.flow @ through,
            later.spread + later.flow @ widened @ _transposed(later.flow),
            self.stiffness + _transposed(self.flow) @ later.stiffness @ through,
            self.loss + later.loss + _log_determinant(coupling),
        )

    def at(self, point: int) -> _Stretch:
        """Return one of a stack."""
        return _Stretch(*(part[point] for part in self))


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return np.swapaxes(matrices, -1, -2)


def _log_determinant(matrices: np.ndarray) -> np.ndarray:
    """Leave out the sign. It changes where the spread passes through infinity, and cancels in the flux."""
    return np.linalg.slogdet(matrices)[1]


@cached
def limit(route: Route) -> Point | None:
    """Return the prefactor at an infinite height, unless it fails its check."""
    if not is_regular(route):
        return None
    try:
        with np.errstate(all="ignore"):
            values = _log_times(route)
    except np.linalg.LinAlgError:
        return None
    if not np.isfinite(values).all():
        return None
    by_end = np.median(values, axis=1)
    value, error = by_end[0], np.ptp(values[0]) / 2
    if route.downhill is not None:
        # The error is of the order of the distance from the saddle, so extrapolate to none.
        line, value = (np.polyfit(np.sqrt(_LAST_CLIMB), by_end, degree)[-1] for degree in (1, 2))
        error += abs(value - line) + abs(value - by_end[0])
    if error > _WORST:
        return None
    return Point(math.inf, float(value) - route.power * math.log(route.action), float(error))


def _log_times(route: Route) -> np.ndarray:
    """Return ln T less the action, with a row for each treatment of the end and a column for each surface."""
    system, path = route.system, route.path
    unit = np.sqrt(system.origin[system.kept])  # In this unit, all deviations are of a similar size.
    momenta, climbed = path.momenta * unit, path.so_far
    halves = _half_cells(route, unit)
    surfaces = [int(np.argmax(climbed >= share * route.action)) for share in _SURFACES]
    ascent = (path.momenta * (path.tilted @ system.jumps)).sum(axis=1)  # The action per unit of time.

    none = np.zeros((unit.size, unit.size))
    slopes = system.jacobian(system.origin) * unit / unit[:, None]
    covariance = linalg.solve_continuous_lyapunov(slopes, -system.noise() / np.outer(unit, unit))
    whole, behind = _Stretch(none, covariance, none, np.zeros(())), []
    for point in range(max(surfaces) + 1):
        behind.append(whole.then(halves.at(point)))
        whole = behind[-1].then(halves.at(point))

    rows = []
    for last, end in _ends(route, momenta):
        ahead = {}
        for point in range(last, min(surfaces) - 1, -1):
            ahead[point] = end if point == last else halves.at(point).then(halves.at(point + 1)).then(end)
            end = ahead[point]
        rows.append([-_log_flux(behind[i], ahead[i], momenta[i], ascent[i]) for i in surfaces])
    return np.array(rows)


def _half_cells(route: Route, unit: np.ndarray) -> _Stretch:
    """Return a stretch for each quadrature point, over half of its weight, with its coefficients frozen."""
    system, path, size = route.system, route.path, unit.size
    states = system.states(path.counts)
    slopes = system.slopes(states, path.momenta)[1] * unit / unit[:, None]
    noise = system.hessian(path.tilted) / np.outer(unit, unit)
    curvature = system.curvature(states, path.momenta) * np.outer(unit, unit)
    times = np.outer(np.exp(path.log_steps), path.element.weights).ravel() / 2
    motion = times[:, None, None] * np.block([[slopes, noise], [-curvature, -_transposed(slopes)]])
    doublings = math.ceil(math.log2(1 + np.abs(motion).sum(axis=2).max()))
    short = linalg.expm(motion / 2**doublings)
    back = np.linalg.inv(short[:, size:, size:])
    loss = times / 2**doublings * np.trace(slopes, axis1=1, axis2=2) - _log_determinant(back)
    cells = _Stretch(_transposed(back), short[:, :size, size:] @ back, back @ short[:, size:, :size], loss)
    for _ in range(doublings):
        cells = cells.then(cells)
    return cells


def _ends(route: Route, momenta: np.ndarray) -> list[tuple[int, _Stretch]]:
    """Return points near the end of the path, and the chance of extinction there as a last stretch."""
    none = np.zeros((momenta.shape[1],) * 2)
    if route.downhill is None:
        # The last few cases die out independently, so the logarithm of that chance is linear in them.
        return [(len(momenta) - 1, _Stretch(none, none, none, np.zeros(())))]
    # From z standard deviations short of a saddle, the chance is the normal tail exp(-z^2 / 2) / (z √(2 pi)).
    squares, ends = 2 * (route.action - route.path.so_far), []
    for share in _LAST_CLIMB:
        last = int(np.argmax(squares < 2 * share * route.action))
        stiffness = np.outer(momenta[last], momenta[last]) / squares[last]
        ends.append((last, _Stretch(none, none, stiffness, np.log(2 * np.pi * squares[last]))))
    return ends


def _log_flux(behind: _Stretch, ahead: _Stretch, momenta: np.ndarray, ascent: float) -> float:
    """Return the logarithm of the flux through the plane that is normal to the momenta."""
    coupling = np.eye(momenta.size) + behind.spread @ ahead.stiffness
    bordered = np.block([[coupling, (behind.spread @ momenta)[:, None]], [-momenta, 0]])
    losses = behind.loss + ahead.loss + _log_determinant(bordered)
    return float(np.log(ascent) - (losses + np.log(2 * np.pi)) / 2)
