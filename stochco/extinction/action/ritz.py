"""The path of least action between two states, by the Ritz method.

A large population follows a path x(t) with probability about exp(-scale * S), where the action S is the
integral of the Lagrangian, max over p of p . dx/dt - H(x, p) (Freidlin and Wentzell). The Ritz method
minimises S within a family of paths that has finitely many coefficients.

Here the logarithm of each count is a polynomial in time on each of many pieces, so counts stay positive.
The duration of each piece is an unknown too. That adapts the mesh to the time scales, and it imposes H = 0,
which is the condition for S to be least over the durations. Every path in the family bounds the least action
from above, so a damped Newton method can start from a straight line and accept any step that lowers S.

Each piece has a local time from -1 to 1. Its polynomial is given by its values at the *nodes*, of which the
first and last are shared with its neighbours. Integrals are sums over its Gauss-Legendre *points*.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg, special

from .hamiltonian import Hamiltonian, solve

_STEEPEST = 6
"""The largest slope of a logarithm in local time. Quadrature would miss the cost of a steeper drop."""
GAP = 1e-9
"""A count that ends at 0 is followed down to this share of its first value."""
_BEND = 0.3
"""In a logarithm: enough to leave a symmetric path's neighbourhood, where the action is flat."""
_CORRECTIONS, _FIRM = 3, 30.0
"""The most corrections after a step, and their least damping. Both were chosen by trial on SIR and SEIR."""


class Element:
    """The nodes and the quadrature of a piece whose polynomial has this `degree`."""

    def __init__(self, degree: int) -> None:
        self.degree, self.nodes = degree, -np.cos(np.linspace(0, np.pi, degree + 1))
        self.points, self.weights = legendre.leggauss(2 * degree + 1)
        self.value, self.slope = self.interpolation(self.points), self.interpolation(self.points, 1)

    def interpolation(self, at: np.ndarray, order: int = 0) -> np.ndarray:
        """Return the matrix from the values at the nodes to the values, or a derivative, `at` points."""
        series = legendre.legder(np.linalg.inv(legendre.legvander(self.nodes, self.degree)), order)
        return legendre.legval(at, series).T

    def pieces(self, logs: np.ndarray) -> np.ndarray:
        """Regroup the rows of the nodes by piece, repeating those that two pieces share."""
        return logs[np.arange(0, len(logs) - 1, self.degree)[:, None] + np.arange(self.degree + 1)]

    def times(self, edges: np.ndarray) -> np.ndarray:
        """Return the time of each node, given the times at which the pieces meet."""
        within = np.diff(edges)[:, None] / 2 * (1 + self.nodes[:-1])
        return np.append((edges[:-1, None] + within).ravel(), edges[-1])


CUBIC = Element(3)


@dataclass(frozen=True)
class Path:
    """A candidate path. Unless a field says otherwise, it has a row for each quadrature point."""

    element: Element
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
        """The integral of |H| dt, which is 0 on the true path, as a share of that of |p| . |dx|."""
        durations = np.outer(np.exp(self.log_steps), self.element.weights).ravel()
        gross = np.abs(self.momenta * self.counts * self.growth).sum(axis=1).reshape(self.log_steps.size, -1)
        return float(np.abs(self.energy) @ durations / (gross @ self.element.weights).sum())

    @property
    def so_far(self) -> np.ndarray:
        """The action up to each point."""
        points, weights = self.element.points, self.element.weights
        costs = self.costs.reshape(-1, points.size)
        series = legendre.legint(np.linalg.inv(legendre.legvander(points, points.size - 1)), lbnd=-1)
        within, whole = (costs / weights) @ legendre.legval(points, series), costs.sum(axis=1)
        return ((whole.cumsum() - whole)[:, None] + within).ravel()


def _path_through(
    system: Hamiltonian, element: Element, logs: np.ndarray, log_steps: np.ndarray, guess: np.ndarray | None
) -> Path | None:
    """Return the path through these nodes, unless the process cannot follow it."""
    pieces, size = element.pieces(logs), logs.shape[1]
    y, growth = np.exp(element.value @ pieces).reshape(-1, size), (element.slope @ pieces).reshape(-1, size)
    half, x = np.exp(log_steps).repeat(element.points.size), system.states(y)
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
    costs = ((p * y * growth).sum(axis=1) - half * energy) * np.tile(element.weights, log_steps.size)
    return Path(element, logs, log_steps, y, p, growth, rates * (1 + gain), energy, costs)


def straight(system: Hamiltonian, end: np.ndarray, rate: float) -> Path | None:
    """Return the straight line from the origin to `end`, travelled as a logistic curve with this `rate`."""
    first, last = system.origin[system.kept], end[system.kept]
    # The pieces' ends, in units of 1 / rate. They are closest where the curve moves fastest.
    edges = np.array([-7, -5, -3.5, *np.linspace(-2.5, 2.5, 9), 3.5, 5, 7])
    if (last == 0).any():
        edges = np.append(edges, [10, 14, 18, -np.log(GAP)])
    y = last + special.expit(-CUBIC.times(edges))[:, None] * (first - last)
    y[0], y[-1] = first, np.where(last > 0, last, GAP * first)
    return on_mesh(system, CUBIC, np.log(y), edges / rate)


def bent(system: Hamiltonian, path: Path, pair: tuple[int, int]) -> Path | None:
    """Return the path with one of a `pair` of compartments lowered midway, to break their symmetry."""
    lowered = np.flatnonzero(np.isin(system.kept, pair))[:1]
    logs = path.logs.copy()
    logs[:, lowered] -= _BEND * np.sin(np.linspace(0, np.pi, len(logs)))[:, None] ** 2
    with np.errstate(all="ignore"):
        return _path_through(system, path.element, logs, path.log_steps, None)


def on_mesh(system: Hamiltonian, element: Element, logs: np.ndarray, edges: np.ndarray) -> Path | None:
    """Return the path that has these `logs` at ``element.times(edges)``, if the process can follow it."""
    with np.errstate(all="ignore"):
        return _path_through(system, element, logs, np.log(np.diff(edges) / 2), None)


def halved(system: Hamiltonian, path: Path) -> Path | None:
    """Return the same path in twice as many pieces."""
    element = path.element
    at = np.append(element.nodes[:-1] - 1, element.nodes[:-1] + 1) / 2
    logs = np.vstack([*(element.interpolation(at) @ element.pieces(path.logs)), path.logs[-1]])
    with np.errstate(all="ignore"):
        return _path_through(
            system, element, logs, path.log_steps.repeat(2) - np.log(2), path.momenta.repeat(2, axis=0)
        )


def _derivatives(system: Hamiltonian, path: Path, pinned: np.ndarray, exact: bool) -> list[np.ndarray]:
    """Return the action's gradient, then as bands its Gauss-Newton matrix and, if `exact`, its Hessian.

    The unknowns are ordered piece by piece: its first node, its log step, then its inner nodes. Only
    neighbouring pieces share any, so the matrices are banded, in the lower form of `solveh_banded`. The very
    first node is fixed, and left out.
    """
    y, p, n, count = path.counts, path.momenta, path.counts.shape[1], path.log_steps.size
    element = path.element
    half = np.exp(path.log_steps).repeat(element.points.size)[:, None]
    x = system.states(y)
    h_y, h_py = system.slopes(x, p)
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
    matrices = [gauss]
    if exact:
        direct = np.zeros_like(gauss)
        direct[:, :n, :n] = -half[..., None] * system.curvature(x, p) * y[:, :, None] * y[:, None, :]
        direct[:, i, i] += slope[:, :n]
        direct[:, i, n + i] = direct[:, n + i, i] = p * y
        direct[:, -1, :n] = direct[:, :n, -1] = push
        direct[:, -1, -1] = slope[:, -1]
        matrices.append(gauss + direct)

    # Then the chain rule. At each point, `chain` maps a piece's unknowns to the local variables. Its
    # transpose, with the quadrature weights, sums over the points. `place` numbers each piece's unknowns.
    chain = _chain(element, n)
    width = chain.shape[2]
    gather = (chain * element.weights[:, None, None]).reshape(-1, width).T
    place = np.arange(count)[:, None] * (width - n) + np.arange(width)
    total, (row, column) = place[-1, -1] + 1, np.tril_indices(width)

    def band(blocks: np.ndarray) -> np.ndarray:
        local = gather @ (blocks.reshape(count, -1, *blocks.shape[1:]) @ chain).reshape(count, -1, width)
        cells = ((row - column) * total + place[:, column]).ravel()
        return np.bincount(cells, local[:, row, column].ravel(), width * total).reshape(width, -1)[:, n:]

    gradient = np.bincount(place.ravel(), (slope.reshape(count, -1) @ gather.T).ravel())[n:]
    bands = [band(blocks) for blocks in matrices]
    for matrix in bands:
        # A huge curvature fixes the last node's `pinned` counts, and keeps the band's shape.
        matrix[0, -n:][pinned] = 1e30 * path.action
    return [gradient, *bands]


@cache
def _chain(element: Element, n: int) -> np.ndarray:
    """Return, for each point, the matrix from a piece's unknowns to the local variables of `_derivatives`."""
    rows = zip(element.value, element.slope, strict=True)
    chain = np.stack([np.kron(np.stack(pair), np.eye(n)) for pair in rows])
    chain = np.insert(np.pad(chain, ((0, 0), (0, 1), (0, 0))), n, 0, axis=2)
    chain[:, -1, n] = 1
    return chain


def _stepped(system: Hamiltonian, path: Path, step: np.ndarray) -> Path | None:
    """Return the path after a change in the unknowns, which are ordered as in `_derivatives`."""
    n = path.logs.shape[1]
    rows = np.append(np.zeros(n), step[:-n]).reshape(path.log_steps.size, -1)
    logs = path.logs + np.append(np.delete(rows, n, axis=1), step[-n:]).reshape(-1, n)
    return _path_through(system, path.element, logs, path.log_steps + rows[:, n], path.momenta)


def relax(
    system: Hamiltonian, path: Path, pinned: np.ndarray, steps: int, tolerance: float
) -> tuple[Path, float]:
    """Lower the action by Levenberg-Marquardt steps. The first state and the last's `pinned` counts stay.

    Stop after so many `steps`, or once ten of them gain less than the share `tolerance` of the action.
    Return the path, and an estimate of how much further its action could fall, which is infinite on failure.
    """
    damping, history = 1.0, [path.action]
    with np.errstate(all="ignore"):
        for _ in range(steps):
            gradient, gauss, hessian = _derivatives(system, path, pinned, exact=True)
            if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
                return path, np.inf
            while damping < 1e8:
                step = _newton(path, hessian + damping / 100 * gauss, gradient, damping)
                if step is None:
                    step = _newton(path, gauss, gradient, damping)
                if step is not None and np.abs(step).max() < 1:
                    if (left := -gradient @ step * (1 + damping)) < 1e-3 * tolerance * path.action:
                        return path, float(left)
                    if better := _improved(system, path, step, pinned, damping, gradient):
                        path, damping = better, max(damping / 4, 1e-8)
                        break
                damping *= 4
            else:
                return path, np.inf
            history.append(path.action)
            if len(history) > 10 and history[-11] - history[-1] < tolerance * path.action:
                break
    return path, history[-11:][0] - history[-1]


def _improved(
    system: Hamiltonian,
    path: Path,
    step: np.ndarray,
    pinned: np.ndarray,
    damping: float,
    gradient: np.ndarray,
) -> Path | None:
    """Return the path after a `step` and its corrections, if that lowers the action.

    A step that gains nearly what Newton's model predicts needs no correction.
    Where noise is weak against the flow, the action is a narrow, curved valley, which any straight step
    leaves. Firmly damped Gauss-Newton steps go back down its side without moving along it. These are
    second-order corrections, as in sequential quadratic programming.
    """
    trial = _stepped(system, path, step)
    predicted = (damping * path.action / path.log_steps.size * step - gradient) @ step / 2
    if trial is not None and trial.action < path.action - 0.9 * predicted:
        return trial
    for _ in range(_CORRECTIONS):
        if trial is None:
            return None
        gradient, gauss = _derivatives(system, trial, pinned, exact=False)
        correction = _newton(trial, gauss, gradient, max(damping, _FIRM))
        trial = None if correction is None else _stepped(system, trial, correction)
        if trial is not None and trial.action < path.action:
            return trial
    return None


def _newton(path: Path, band: np.ndarray, gradient: np.ndarray, damping: float) -> np.ndarray | None:
    """Return the damped Newton step, unless the matrix is not positive definite."""
    # Row 0 of a band is the diagonal. This damps unknowns that barely affect the action, such as the time
    # spent near an equilibrium, which would otherwise take huge steps.
    damped = band.copy()
    damped[0] += damping * path.action / path.log_steps.size
    try:
        return -linalg.solveh_banded(damped, gradient, lower=True, overwrite_ab=True, check_finite=False)
    except linalg.LinAlgError:
        return None
