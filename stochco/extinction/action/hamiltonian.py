"""The Hamiltonian of the jump process, and its Legendre transform.

H(x, p) = sum_r a_r(x) (exp(p . v_r) - 1), where reaction r has the rate a_r and changes the counts by v_r.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import linalg

from ...deterministic.equilibria.steady import Face
from ...model.expressions.derivative import jacobian
from ...model.system import System


class Hamiltonian:
    """H on a face, in the counts `kept`. The conserved totals fix the others, whose momenta are 0.

    `origin` is a state on the face. The compartments with the largest `room` are the ones eliminated,
    so that no small count is a difference of large ones.
    """

    def __init__(self, face: Face, origin: np.ndarray, room: np.ndarray) -> None:
        self.field, self.origin = face.field, origin
        free, laws = face.free, face.laws
        fixed = (
            linalg.qr(laws * room[free], mode="r", pivoting=True)[1][: len(laws)] if len(laws) else free[:0]
        )
        others = np.setdiff1d(np.arange(free.size), fixed)
        self.kept = free[others]
        self.basis = np.eye(origin.size)[:, self.kept]
        if len(laws):
            self.basis[free[fixed]] = -np.linalg.solve(laws[:, fixed], laws[:, others])
        self.jumps = self.field.changes[self.kept].T.astype(float)
        self._squares = (self.jumps[:, :, None] * self.jumps[:, None, :]).reshape(len(self.jumps), -1)
        self._offset = origin - self.basis @ origin[self.kept]

    def states(self, y: np.ndarray) -> np.ndarray:
        """Return whole states from rows of kept counts."""
        return self._offset + y @ self.basis.T

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Return the ODE's Jacobian in the kept counts, at one whole state."""
        return self.field.jacobian(x)[self.kept] @ self.basis

    def noise(self) -> np.ndarray:
        """Return the covariance that the kept counts gain per unit of time at the origin."""
        return self.hessian(self.field.rates(self.origin[None]))[0]

    def alike(self) -> list[tuple[int, int]]:
        """Return the pairs of compartments that look the same at the origin, and so may be symmetric."""
        field, origin = self.field, self.origin
        infected = np.isin(np.arange(origin.size), field.network.carriers(*field.network.pathogens))
        noise = field.changes**2 @ field.rates(origin)
        traits = np.column_stack([origin, infected, field.jacobian(origin).diagonal(), noise])
        pairs = itertools.combinations(np.flatnonzero(origin).tolist(), 2)
        return [(i, j) for i, j in pairs if np.allclose(traits[i], traits[j], rtol=1e-6, atol=0)]

    def cost_near_origin(self, p: np.ndarray) -> float:
        """Return the action up to the momenta `p` in the linear-noise approximation, given unbounded time."""
        size = self.origin[self.kept]
        slopes = self.jacobian(self.origin) * size / size[:, None]
        covariance = linalg.solve_continuous_lyapunov(slopes, -self.noise() / np.outer(size, size))
        return abs(float((p * size) @ covariance @ (p * size))) / 2

    def hessian(self, tilted: np.ndarray) -> np.ndarray:
        """Return the Hessian of H by p, given the rates times exp(p . v)."""
        return (tilted @ self._squares).reshape(len(tilted), self.kept.size, self.kept.size)

    def momenta(self, rates: np.ndarray, velocity: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
        """Return the p at which dH/dp is `velocity`, row by row, or None if there is none."""
        p, todo = guess.copy(), np.arange(len(guess))
        for _ in range(80):
            tilted = rates[todo] * np.exp(p[todo] @ self.jumps.T)
            try:
                step = solve(self.hessian(tilted), (velocity[todo] - tilted @ self.jumps)[..., None])[..., 0]
            except np.linalg.LinAlgError:
                return None
            reach = (np.abs(step @ self.jumps.T) * (tilted > 0)).max(axis=1)
            if not np.isfinite(reach).all():
                return None
            p[todo] += step / np.maximum(reach, 1)[:, None]
            todo = todo[reach > 1e-6]
            if not todo.size:
                return p
        return None

    def slopes(self, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return H_y and H_py at rows of states and momenta."""
        gain = np.expm1(p @ self.jumps.T)
        first = self.field.rate_jacobian(x) @ self.basis
        return (gain[:, None, :] @ first)[:, 0], self.jumps.T @ ((1 + gain)[..., None] * first)

    def curvature(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return H_yy at rows of states and momenta."""
        gain, size = np.expm1(p @ self.jumps.T), self.field.size
        second = self.field.compute(_rate_hessians, x).reshape(len(x), len(self.jumps), size * size)
        return self.basis.T @ (gain[:, None, :] @ second).reshape(-1, size, size) @ self.basis


def _rate_hessians(system: System) -> list[int]:
    counts = range(system.size)
    return jacobian(system.graph, jacobian(system.graph, system.rates, counts), counts)


def solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a stack of positive definite systems whose diagonals span many orders of magnitude."""
    unit = np.einsum("kii->ki", matrices)[..., None] ** -0.5
    return unit * np.linalg.solve(unit * matrices * unit.transpose(0, 2, 1), unit * right)
