"""The conditions for an equilibrium inside a face, in logarithms.

Each says log(inflow / outflow) = 0, and the unknowns are the logarithms of the counts. In that form
counts of 1e-6 and 1e9 are alike, none can go negative, and the equations are nearly linear, so
Newton's method converges from far away.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...model.expressions.derivative import jacobian
from ...model.system import System
from ..vector_field import VectorField
from .steady import Face

_LONGEST = 3.0
"""The longest Newton step in a logarithm: a factor of 20, over which the equations are nearly linear."""
_MOST_DENSE = 50
"""With more compartments, each is in so few of the reactions that a sparse product is faster."""


def log_balance(face: Face, logs: np.ndarray, slots: tuple[int, ...] = ()) -> tuple[np.ndarray, np.ndarray]:
    """Return the residual, and its slopes by `logs` and then by the inputs at `slots`. Rows are states."""
    field, size = face.field, face.free.size
    free = np.exp(logs)
    by = (*face.free.tolist(), *slots)
    values = field.compute(_rates_and_slopes, face.full(free), 0.0, by)
    count = field.changes.shape[1]
    # A law is a balance too, between its counts and its total.
    terms = np.hstack([values[:, :count], free, np.ones((len(free), 1))])
    slopes = np.zeros((*terms.shape, len(by)))
    slopes[:, :count] = values[:, count:].reshape(len(free), count, len(by))
    slopes[:, count:-1, :size] = np.eye(size)
    slopes[..., :size] *= free[:, None, :]
    weights = np.zeros((size, terms.shape[1]))
    weights[: face.kept.size, :count] = face.changes[face.kept]
    weights[face.kept.size :, count:] = np.column_stack([face.laws, -face.totals])
    gains, losses = weights.clip(0), (-weights).clip(0)
    gain, loss = terms @ gains.T, terms @ losses.T
    gain_slope, loss_slope = _products(gains, slopes), _products(losses, slopes)
    # A rate such as r X (1 - X / K) may be a compartment's only flow; then the plain difference serves.
    two_way = (gain > 0) & (loss > 0)
    unit = np.abs(gain - loss) + np.abs(gain_slope - loss_slope)[..., :size].sum(axis=-1)
    residual = np.where(two_way, np.log(gain / loss), (gain - loss) / unit)
    over_gain, over_loss = (np.where(two_way, flow, unit)[..., None] for flow in (gain, loss))
    return residual, gain_slope / over_gain - loss_slope / over_loss


def _products(weights: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    if len(weights) <= _MOST_DENSE:
        return np.asarray(weights @ slopes)
    rows = sparse.csr_array(weights)
    return np.array([rows @ matrix for matrix in slopes])


def _rates_and_slopes(system: System, inputs: tuple[int, ...]) -> list[int]:
    return [*system.rates, *jacobian(system.graph, system.rates, inputs)]


def scattered_logs(
    field: VectorField, rng: np.random.Generator, starts: int, size: int
) -> tuple[float, np.ndarray]:
    """Return the logarithm of the model's size, and those of starts for Newton's method, mostly below it."""
    middle = np.log(max(field.start.max(), 1e-3))
    return middle, middle + rng.uniform(-1, 0.25, (starts, size)) * rng.uniform(2, 16, (starts, 1))


def interior_equilibria(face: Face, starts: int) -> list[np.ndarray]:
    """Return the distinct equilibria with every free count positive that Newton's method finds."""
    size, field = face.free.size, face.field
    if not size:
        return [np.zeros(field.size)]
    rng = np.random.default_rng(0)
    middle, logs = scattered_logs(field, rng, starts, size)
    logs[0] = np.log(np.where(field.start > 0, field.start, field.model.scale))[face.free]
    # A population that can grow may have an equilibrium far above its start.
    far = middle + np.linspace(2, 24, starts // 4)[:, None] + rng.uniform(-2, 2, (starts // 4, size))
    logs = np.vstack([logs, far])
    found: list[np.ndarray] = []
    with np.errstate(all="ignore"):
        for _ in range(60):
            residual, slope = log_balance(face, logs)
            sound = np.isfinite(slope).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
            sound[sound] = np.linalg.det(slope[sound]) != 0
            logs, residual = logs[sound], residual[sound]
            step = np.linalg.solve(slope[sound], residual[..., None])[..., 0]
            length = np.abs(step).max(axis=1)
            logs = logs - step * np.minimum(1, _LONGEST / length)[:, None]
            done = (length < 1e-7) & (np.abs(residual).max(axis=1) < 1e-7)
            for root, matrix in zip(logs[done], slope[sound][done], strict=True):
                # On the way to a face's edge, rounding can make the residual vanish.
                regular = np.linalg.cond(matrix) < 1e13
                if regular and not any(np.abs(root - other).max() < 1e-5 for other in found):
                    found.append(root)
            logs = logs[~done & (np.abs(logs - middle).max(axis=1) < 70)]
            if not logs.size:
                break
    return [face.full(np.exp(root)) for root in found]
