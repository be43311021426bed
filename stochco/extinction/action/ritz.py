"""The path of least action between two states, by the Ritz method.

The logarithms of the counts are piecewise polynomials in time, and each piece's duration is an unknown
too. So counts stay positive, the mesh follows the time scales, and the path finds H = 0 unprompted.
Every trial path bounds the action from above, which lets a damped Newton method start from a straight line.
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
"""The most that a logarithm may move in half a piece, or a jump could hide between the points."""
_GAP = 1e-9
"""A count that ends at 0 is followed down to this share of its first value."""


def _shapes(at: np.ndarray, order: int = 0) -> np.ndarray:
    """Return the matrix from a piece's values at its nodes to its values, or a derivative, `at` points."""
    series = legendre.legder(np.linalg.inv(legendre.legvander(_NODES, _DEGREE)), order)
    return legendre.legval(at, series).T


_VALUE, _SLOPE = _shapes(_POINTS), _shapes(_POINTS, 1)


@dataclass(frozen=True)
class Path:
    """A trial path. `logs` is at the nodes, `paces` by piece, and the rest at the quadrature points."""

    logs: np.ndarray
    paces: np.ndarray
    """The logarithm of half of each piece's duration."""
    counts: np.ndarray
    momenta: np.ndarray
    growth: np.ndarray
    tilted: np.ndarray
    energy: np.ndarray
    costs: np.ndarray

    @property
    def action(self) -> float:
        """The integral of p . dx - H dt."""
        return float(self.costs.sum())

    @property
    def imbalance(self) -> float:
        """The integral of |H| dt, which is 0 on the true path."""
        return float(np.abs(self.energy) @ np.outer(np.exp(self.paces), _WEIGHTS).ravel())

    @property
    def so_far(self) -> np.ndarray:
        """The action up to each point."""
        costs = self.costs.reshape(-1, _POINTS.size)
        series = legendre.legint(np.linalg.inv(legendre.legvander(_POINTS, _POINTS.size - 1)), lbnd=-1)
        within, whole = (costs / _WEIGHTS) @ legendre.legval(_POINTS, series), costs.sum(axis=1)
        return ((whole.cumsum() - whole)[:, None] + within).ravel()


def _pieces(logs: np.ndarray) -> np.ndarray:
    return logs[np.arange(0, len(logs) - 1, _DEGREE)[:, None] + np.arange(_DEGREE + 1)]


def _trial(system: Hamiltonian, logs: np.ndarray, paces: np.ndarray, guess: np.ndarray | None) -> Path | None:
    """Return the path through these nodes, unless the process cannot follow it."""
    pieces, size = _pieces(logs), logs.shape[1]
    y, growth = np.exp(_VALUE @ pieces).reshape(-1, size), (_SLOPE @ pieces).reshape(-1, size)
    half, x = np.exp(paces).repeat(_POINTS.size), system.states(y)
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
    costs = ((p * y * growth).sum(axis=1) - half * energy) * np.tile(_WEIGHTS, paces.size)
    return Path(logs, paces, y, p, growth, rates * (1 + gain), energy, costs)


def straight(system: Hamiltonian, end: np.ndarray, rate: float) -> Path | None:
    """Return the straight line from the origin to `end`, leaving and arriving at this `rate`."""
    first, last = system.origin[system.kept], end[system.kept]
    edges = np.array([-7, -5, -3.5, *np.linspace(-2.5, 2.5, 9), 3.5, 5, 7])
    if (last == 0).any():
        edges = np.append(edges, [10, 14, 18, -np.log(_GAP)])
    half = np.diff(edges) / 2
    at = np.append((edges[:-1, None] + half[:, None] * (1 + _NODES[:-1])).ravel(), edges[-1])
    y = last + special.expit(-at)[:, None] * (first - last)
    y[0], y[-1] = first, np.where(last > 0, last, _GAP * first)
    with np.errstate(all="ignore"):
        return _trial(system, np.log(y), np.log(half / rate), None)


def halved(system: Hamiltonian, path: Path) -> Path | None:
    """Return the same path in twice as many pieces."""
    at = np.append(_NODES[:-1] - 1, _NODES[:-1] + 1) / 2
    logs = np.vstack([*(_shapes(at) @ _pieces(path.logs)), path.logs[-1]])
    with np.errstate(all="ignore"):
        return _trial(system, logs, path.paces.repeat(2) - np.log(2), path.momenta.repeat(2, axis=0))


def _quadratic(system: Hamiltonian, path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the action's gradient, Hessian and the Hessian's Gauss-Newton part, the last two as bands.

    The unknowns run: a piece's first node, its pace, its inner nodes, then the next piece.
    """
    y, p, n, count = path.counts, path.momenta, path.counts.shape[1], path.paces.size
    half = np.exp(path.paces).repeat(_POINTS.size)[:, None]
    h_y, h_py, h_yy = system.slopes(system.states(y), p)
    # At a point, the cost is the maximum over p of a function of (log y, its slope, pace).
    i, push, moved = np.arange(n), -half * y * h_y, y * path.growth
    slope = np.hstack([p * moved + push, p * y, -half * path.energy[:, None]])
    mixed = np.zeros((len(y), n, 2 * n + 1))
    mixed[:, :, :n] = -half[..., None] * h_py * y[:, None, :]
    mixed[:, i, i] += moved
    mixed[:, i, n + i], mixed[:, :, -1] = y, -moved
    gauss = mixed.transpose(0, 2, 1) @ solve(half[..., None] * system.spread(path.tilted), mixed)
    rest = np.zeros_like(gauss)
    rest[:, :n, :n] = -half[..., None] * h_yy * y[:, :, None] * y[:, None, :]
    rest[:, i, i] += slope[:, :n]
    rest[:, i, n + i] = rest[:, n + i, i] = p * y
    rest[:, -1, :n] = rest[:, :n, -1] = push
    rest[:, -1, -1] = slope[:, -1]

    spread = np.stack([np.kron(np.stack(rows), np.eye(n)) for rows in zip(_VALUE, _SLOPE, strict=True)])
    spread = np.insert(np.pad(spread, ((0, 0), (0, 1), (0, 0))), n, 0, axis=2)
    spread[:, -1, n] = 1
    width = spread.shape[2]
    gather = (spread * _WEIGHTS[:, None, None]).reshape(-1, width).T
    place = np.arange(count)[:, None] * (width - n) + np.arange(width)
    total, (row, column) = place[-1, -1] + 1, np.tril_indices(width)

    def band(blocks: np.ndarray) -> np.ndarray:
        local = gather @ (blocks.reshape(count, -1, *blocks.shape[1:]) @ spread).reshape(count, -1, width)
        cells = ((row - column) * total + place[:, column]).ravel()
        return np.bincount(cells, local[:, row, column].ravel(), width * total).reshape(width, -1)[:, n:]

    gradient = np.bincount(place.ravel(), (slope.reshape(count, -1) @ gather.T).ravel())[n:]
    return gradient, band(gauss + rest), band(gauss)


def _stepped(system: Hamiltonian, path: Path, step: np.ndarray) -> Path | None:
    n = path.logs.shape[1]
    rows = np.append(np.zeros(n), step[:-n]).reshape(path.paces.size, -1)
    logs = path.logs + np.append(np.delete(rows, n, axis=1), step[-n:]).reshape(-1, n)
    return _trial(system, logs, path.paces + rows[:, n], path.momenta)


def relax(
    system: Hamiltonian, path: Path, pinned: np.ndarray, steps: int, tolerance: float
) -> tuple[Path, float]:
    """Lower the action, moving all but the first state and the `pinned` counts of the last.

    Returns the path, and a guide to how much is left to gain.
    """
    damping, history = 1e-2, [path.action]
    with np.errstate(all="ignore"):
        for _ in range(steps):
            gradient, hessian, gauss = _quadratic(system, path)
            if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
                return path, np.inf
            # The constant holds still what costs next to nothing, and so would not be missed if it strayed.
            gauss[0] += path.action / path.paces.size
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
