"""The path of least action between two states, by the Ritz method.

A large population follows a path x(t) with probability about exp(-scale * S), where the action S is the
integral of the Lagrangian, max over p of p . dx/dt - H(x, p) (Freidlin and Wentzell). The Ritz method
minimises S within a family of paths that has finitely many coefficients.

Here the logarithm of each count is a cubic in time on each of a chain of pieces, so counts stay positive.
The duration of each piece is an unknown too. That adapts the mesh to the time scales, and it imposes H = 0,
which is the condition for S to be least over the durations. Every path in the family bounds the least action
from above, so a damped Newton method can start from a straight line and accept any step that lowers S.

Each piece has a local time from -1 to 1. Its cubic is given by its values at the *nodes*, of which the first
and last are shared with its neighbours. Integrals are sums over its Gauss-Legendre *points*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg, special

from .hamiltonian import Hamiltonian, solve

_DEGREE = 3
_NODES = -np.cos(np.linspace(0, np.pi, _DEGREE + 1))
_POINTS, _WEIGHTS = legendre.leggauss(2 * _DEGREE + 1)
_STEEPEST = 6
"""The largest slope of a logarithm in local time. Quadrature would miss the cost of a steeper drop."""
_GAP = 1e-9
"""A count that ends at 0 is followed down to this share of its first value."""


def _interpolation(at: np.ndarray, order: int = 0) -> np.ndarray:
    """Return the matrix from a piece's values at its nodes to its values, or a derivative, `at` points."""
    series = legendre.legder(np.linalg.inv(legendre.legvander(_NODES, _DEGREE)), order)
    return legendre.legval(at, series).T


_VALUE, _SLOPE = _interpolation(_POINTS), _interpolation(_POINTS, 1)


@dataclass(frozen=True)
class Path:
    """A candidate path. Unless a field says otherwise, it has a row for each quadrature point."""

    logs: np.ndarray
    """The logarithms of the counts, with a row for each node."""
    log_steps: np.ndarray
    """For each piece, the logarithm of half its duration: of the time per unit of local time."""
    counts: np.ndarray
    momenta: np.ndarray
    growth: np.ndarray
    """The slopes of the logarithms in local time."""
    tilted: np.ndarray
    """Each reaction's rate along the path: its usual rate times exp(p . v)."""
    energy: np.ndarray
    """H."""
    costs: np.ndarray
    """Each point's term in the quadrature of the action."""

    @property
    def action(self) -> float:
        """The integral of p . dx - H dt."""
        return float(self.costs.sum())

    @property
    def imbalance(self) -> float:
        """The integral of |H| dt, which is 0 on the true path."""
        return float(np.abs(self.energy) @ np.outer(np.exp(self.log_steps), _WEIGHTS).ravel())

    @property
    def so_far(self) -> np.ndarray:
        """The action up to each point."""
        costs = self.costs.reshape(-1, _POINTS.size)
        series = legendre.legint(np.linalg.inv(legendre.legvander(_POINTS, _POINTS.size - 1)), lbnd=-1)
        within, whole = (costs / _WEIGHTS) @ legendre.legval(_POINTS, series), costs.sum(axis=1)
        return ((whole.cumsum() - whole)[:, None] + within).ravel()


def _pieces(logs: np.ndarray) -> np.ndarray:
    """Regroup the rows of the nodes by piece, repeating those that two pieces share."""
    return logs[np.arange(0, len(logs) - 1, _DEGREE)[:, None] + np.arange(_DEGREE + 1)]


def _path_through(
    system: Hamiltonian, logs: np.ndarray, log_steps: np.ndarray, guess: np.ndarray | None
) -> Path | None:
    """Return the path through these nodes, unless the process cannot follow it."""
    pieces, size = _pieces(logs), logs.shape[1]
    y, growth = np.exp(_VALUE @ pieces).reshape(-1, size), (_SLOPE @ pieces).reshape(-1, size)
    half, x = np.exp(log_steps).repeat(_POINTS.size), system.states(y)
    rates = system.field.rates(x)
    if np.abs(growth).max() > _STEEPEST:
        return None
    if not (np.isfinite(rates).all() and (rates >= 0).all() and (x >= 0).all()):
        return None
    p = system.momenta(rates, y * growth / half[:, None], np.zeros_like(y) if guess is None else guess)
    if p is None:
        return None
    gain = np.expm1(p @ system.jumps.T)
    energy = (rates * gain).sum(axis=1)
    costs = ((p * y * growth).sum(axis=1) - half * energy) * np.tile(_WEIGHTS, log_steps.size)
    return Path(logs, log_steps, y, p, growth, rates * (1 + gain), energy, costs)


def straight(system: Hamiltonian, end: np.ndarray, rate: float) -> Path | None:
    """Return the straight line from the origin to `end`, travelled as a logistic curve with this `rate`."""
    first, last = system.origin[system.kept], end[system.kept]
    # The pieces' ends, in units of 1 / rate. They are closest where the curve moves fastest.
    edges = np.array([-7, -5, -3.5, *np.linspace(-2.5, 2.5, 9), 3.5, 5, 7])
    if (last == 0).any():
        edges = np.append(edges, [10, 14, 18, -np.log(_GAP)])
    half = np.diff(edges) / 2
    at = np.append((edges[:-1, None] + half[:, None] * (1 + _NODES[:-1])).ravel(), edges[-1])
    y = last + special.expit(-at)[:, None] * (first - last)
    y[0], y[-1] = first, np.where(last > 0, last, _GAP * first)
    with np.errstate(all="ignore"):
        return _path_through(system, np.log(y), np.log(half / rate), None)


def halved(system: Hamiltonian, path: Path) -> Path | None:
    """Return the same path in twice as many pieces."""
    at = np.append(_NODES[:-1] - 1, _NODES[:-1] + 1) / 2
    logs = np.vstack([*(_interpolation(at) @ _pieces(path.logs)), path.logs[-1]])
    with np.errstate(all="ignore"):
        return _path_through(
            system, logs, path.log_steps.repeat(2) - np.log(2), path.momenta.repeat(2, axis=0)
        )


def _derivatives(system: Hamiltonian, path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the action's gradient, Hessian and the Hessian's Gauss-Newton part, the last two as bands.

    The unknowns are ordered piece by piece: its first node, its log step, then its inner nodes. Only
    neighbouring pieces share any, so the matrices are banded, in the lower form of `solveh_banded`. The very
    first node is fixed, and left out.
    """
    y, p, n, count = path.counts, path.momenta, path.counts.shape[1], path.log_steps.size
    half = np.exp(path.log_steps).repeat(_POINTS.size)[:, None]
    h_y, h_py, h_yy = system.slopes(system.states(y), p)
    # First, derivatives at each point by its 2n + 1 local variables: log y, `growth` and the log step.
    # The cost is a maximum over p, so its gradient is that at fixed p. Its Hessian is that at fixed p
    # (`direct`), plus a positive semidefinite term for the response of p (`gauss`).
    i, push, moved = np.arange(n), -half * y * h_y, y * path.growth
    slope = np.hstack([p * moved + push, p * y, -half * path.energy[:, None]])
    mixed = np.zeros((len(y), n, 2 * n + 1))
    mixed[:, :, :n] = -half[..., None] * h_py * y[:, None, :]
    mixed[:, i, i] += moved
    mixed[:, i, n + i], mixed[:, :, -1] = y, -moved
    gauss = mixed.transpose(0, 2, 1) @ solve(half[..., None] * system.hessian(path.tilted), mixed)
    direct = np.zeros_like(gauss)
    direct[:, :n, :n] = -half[..., None] * h_yy * y[:, :, None] * y[:, None, :]
    direct[:, i, i] += slope[:, :n]
    direct[:, i, n + i] = direct[:, n + i, i] = p * y
    direct[:, -1, :n] = direct[:, :n, -1] = push
    direct[:, -1, -1] = slope[:, -1]

    # Then the chain rule. At each point, `chain` maps a piece's unknowns to the local variables. Its
    # transpose, with the quadrature weights, sums over the points. `place` numbers each piece's unknowns.
    chain = np.stack([np.kron(np.stack(rows), np.eye(n)) for rows in zip(_VALUE, _SLOPE, strict=True)])
    chain = np.insert(np.pad(chain, ((0, 0), (0, 1), (0, 0))), n, 0, axis=2)
    chain[:, -1, n] = 1
    width = chain.shape[2]
    gather = (chain * _WEIGHTS[:, None, None]).reshape(-1, width).T
    place = np.arange(count)[:, None] * (width - n) + np.arange(width)
    total, (row, column) = place[-1, -1] + 1, np.tril_indices(width)

    def band(blocks: np.ndarray) -> np.ndarray:
        local = gather @ (blocks.reshape(count, -1, *blocks.shape[1:]) @ chain).reshape(count, -1, width)
        cells = ((row - column) * total + place[:, column]).ravel()
        return np.bincount(cells, local[:, row, column].ravel(), width * total).reshape(width, -1)[:, n:]

    gradient = np.bincount(place.ravel(), (slope.reshape(count, -1) @ gather.T).ravel())[n:]
    return gradient, band(gauss + direct), band(gauss)


def _stepped(system: Hamiltonian, path: Path, step: np.ndarray) -> Path | None:
    """Return the path after a change in the unknowns, which are ordered as in `_derivatives`."""
    n = path.logs.shape[1]
    rows = np.append(np.zeros(n), step[:-n]).reshape(path.log_steps.size, -1)
    logs = path.logs + np.append(np.delete(rows, n, axis=1), step[-n:]).reshape(-1, n)
    return _path_through(system, logs, path.log_steps + rows[:, n], path.momenta)


def relax(
    system: Hamiltonian, path: Path, pinned: np.ndarray, steps: int, tolerance: float
) -> tuple[Path, float]:
    """Lower the action by Levenberg-Marquardt steps. The first state and the last's `pinned` counts stay.

    Stop after so many `steps`, or once ten of them gain less than the share `tolerance` of the action.
    Return the path, and an estimate of how much further its action could fall, which is infinite on failure.
    """
    damping, history = 1e-2, [path.action]
    with np.errstate(all="ignore"):
        for _ in range(steps):
            gradient, hessian, gauss = _derivatives(system, path)
            if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
                return path, np.inf
            # Row 0 of a band is the diagonal. This term damps unknowns that barely affect the action, such
            # as the time spent near an equilibrium, which would otherwise take huge steps.
            gauss[0] += path.action / path.log_steps.size
            # A huge curvature fixes the pinned counts, and keeps the band's shape.
            hessian[0, -pinned.size :][pinned] = 1e30 * path.action
            while damping < 1e8:
                step = _newton(hessian + damping * gauss, gradient)
                if step is not None and np.abs(step).max() < 1:
                    if (left := -gradient @ step * (1 + damping)) < 1e-3 * tolerance * path.action:
                        return path, float(left)
                    better = _stepped(system, path, step)
                    if better is not None and better.action < path.action:
                        path, damping = better, max(damping / 4, 1e-8)
                        break
                damping *= 3
            else:
                return path, np.inf
            history.append(path.action)
            if len(history) > 10 and history[-11] - history[-1] < tolerance * path.action:
                break
    return path, history[-11:][0] - history[-1]


def _newton(band: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
    try:
        return -linalg.solveh_banded(band, gradient, lower=True, check_finite=False)
    except linalg.LinAlgError:
        return None
