"""The one judge of linear stability: whether an eigenvalue's real part is positive, negative, or rounding."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .equilibria.steady import Face

TOLERANCE = 1e-13
"""A rate of growth that is no more than this share of the rates that it was computed from has no sign.

Summing rates and finding eigenvalues each lose some multiples of 2.2e-16, and this allows for 450 of them.
A looser value would hide the slow mode of a stiff model, where lifetimes of seconds and of decades mix.
"""


def negligible(value: np.ndarray | float, size: np.ndarray | float) -> np.ndarray:
    """Return whether `value` may be only rounding, given the `size` of the terms that make it up."""
    return np.abs(value) <= TOLERANCE * size


def growth_rates(eigenvalues: np.ndarray, size: float = 0.0) -> np.ndarray:
    """Return the real parts, with 0 for each that is negligible beside the largest eigenvalue or `size`."""
    return np.where(
        negligible(eigenvalues.real, np.abs(eigenvalues).max(initial=size)), 0.0, eigenvalues.real
    )


def unstable_modes(eigenvalues: np.ndarray, size: float = 0.0) -> int:
    """Return the number of directions in which a small displacement grows."""
    return int(np.sum(growth_rates(eigenvalues, size) > 0))


def classify(eigenvalues: np.ndarray) -> str:
    """Return ``stable``, ``unstable``, or ``marginal`` where the linearisation does not decide."""
    if unstable_modes(eigenvalues):
        return "unstable"
    return "stable" if eigenvalues.size and np.all(growth_rates(eigenvalues) < 0) else "marginal"


def spectrum(face: Face, x: np.ndarray) -> np.ndarray:
    """Return the Jacobian's eigenvalues within a face, largest real part first.

    The zeros of conserved quantities are removed. All are NaN where the rates have no derivative.
    """
    slopes, kept, laws = face.field.rate_jacobian(x)[:, face.free], face.kept, face.laws
    with np.errstate(invalid="ignore"):
        rows, gross = face.changes[kept] @ slopes, np.abs(face.changes[kept]) @ np.abs(slopes)
    reduced = rows[:, kept] - rows[:, face.eliminated] @ laws[:, kept]
    if not np.isfinite(reduced).all() or face.field.jumps(x, face.free[x[face.free] == 0]).any():
        return np.full(kept.size, np.nan)
    reduced[negligible(reduced, gross[:, kept])] = 0.0
    values = np.linalg.eigvals(reduced)
    return values[np.argsort(-values.real, kind="stable")]


def is_stable(face: Face, x: np.ndarray) -> bool:
    """Return whether the equilibrium `x` attracts the nearby states of a face."""
    return classify(spectrum(face, x)) == "stable"
