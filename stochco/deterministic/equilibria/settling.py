"""Following the ODE until it settles, while some compartments are held empty."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...errors import SimulationError
from ..ode.integrate import integrate
from ..ode.system import OdeSystem
from ..vector_field import VectorField

BALANCE = 1e-10
"""At an equilibrium, each compartment's net flow is below this share of its gross flow."""
_STEPS = 20_000
_IMPLICIT_STEPS = 40
"""Each cuts the distance to an equilibrium that the ODE has all but reached by a factor of ten or so."""
_VANISHED = 1e-9
"""A count that those steps cut to this share is on its way to exactly zero."""


class _FaceSystem(OdeSystem):
    """The ODE of the `free` compartments, at t = 0."""

    def __init__(self, field: VectorField, free: np.ndarray) -> None:
        super().__init__(field)
        self.timed, self.kept = False, 1.0 * np.isin(np.arange(field.size), free)
        self.changes = self.changes * self.kept[:, None]
        if self.large:
            self.changes = self.changes.tocsr()

    def counts(self, y: np.ndarray) -> np.ndarray:
        return super().counts(y) * self.kept

    def derivative(self, t: float, y: np.ndarray) -> np.ndarray:
        return super().derivative(0.0, y)


def approach(
    field: VectorField, free: np.ndarray, x: np.ndarray, fastest: float
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Yield the ODE's state before and after ever longer times, with each time. First, `x` twice.

    `fastest` is the largest entry of the Jacobian.
    """
    flow, span = _FaceSystem(field, free), 1 / max(fastest, 1e-9)
    yield x, x, span
    for _ in range(16):
        span *= 8
        flow.start = earlier = x
        try:
            states, _ = integrate(flow, np.array([span]), 1e-8, int(_STEPS * flow.cost))
        except SimulationError:
            return
        x = np.where(flow.kept > 0, states[0].clip(0), 0.0)
        yield earlier, x, span


def has_neared(field: VectorField, root: np.ndarray | None, earlier: np.ndarray, x: np.ndarray) -> bool:
    """Return whether the ODE is close to `root` at `x`, and has been drawing closer since `earlier`."""
    size = np.maximum(earlier, field.start)
    return root is not None and bool(
        np.all(np.abs(root - x) <= 1e-6 * np.maximum(size, root))
        and np.all(np.abs(root - x) <= np.abs(root - earlier) + 1e-9 * root)
    )


def sparse_steady_state(field: VectorField, start: np.ndarray, empty: Sequence[int]) -> np.ndarray | None:
    """Return the equilibrium that a large model's ODE reaches from `start`, if it reaches one.

    Newton's method would need the conserved totals, which take dense matrices to find. Long steps of the
    implicit Euler method converge almost as fast, and keep the totals unasked.
    """
    free = np.setdiff1d(np.arange(field.size), empty)
    changes = field.network.sparse_stoichiometry[free]
    if not (changes @ field.rates(start)).any():
        return start
    flow = _FaceSystem(field, free)
    for earlier, x, span in approach(field, free, start, abs(flow.sparse_jacobian(0.0, start)).max()):
        slope = flow.sparse_jacobian(0.0, x)
        root = x if earlier is x else _after_implicit_steps(flow, slope, x, span)
        rates = field.rates(root)
        # A lone rate such as r X (1 - X / K) has no gross flow to compare with.
        gross = abs(changes) @ np.abs(rates) + 1e-4 * (abs(slope) @ root)[free]
        if np.all(np.abs(changes @ rates) <= BALANCE * gross) and has_neared(field, root, earlier, x):
            return root
    return None


def _after_implicit_steps(flow: OdeSystem, slope: sparse.csc_array, x: np.ndarray, span: float) -> np.ndarray:
    try:
        factors = splu(sparse.eye_array(x.size, format="csc") / span - slope)
    except RuntimeError:  # The matrix is singular.
        return x
    root = x
    with np.errstate(all="ignore"):
        for _ in range(_IMPLICIT_STEPS):
            root = root + factors.solve(flow.derivative(0.0, root))
    return np.where((root < _VANISHED * x) | (x == 0), 0.0, root)
