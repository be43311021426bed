"""The region of states that is kept: a box, whose corners may be cut off."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

_DECAY = 50
"""Across a box that is wide enough, the logarithm of the probability falls by about this much."""


class Box(NamedTuple):
    """The states with ``normals @ state <= limits``. The second half of the walls face the first."""

    normals: np.ndarray
    limits: np.ndarray

    @classmethod
    def around(cls, centre: np.ndarray, radius: float) -> Box:
        """Return the states within `radius` of `centre` in every count."""
        normals = np.vstack([np.eye(centre.size), -np.eye(centre.size)])
        return cls(normals, np.concatenate([centre + radius, np.minimum(radius - centre, 1)]))

    @classmethod
    def enclosing(cls, states: np.ndarray, margin: float) -> Box:
        """Return a close fit, with walls across each count, the principal axes, and their diagonals."""
        variances, vectors = np.linalg.eigh(np.atleast_2d(np.cov(states.T, bias=True)))
        free = variances > 1e-9 * variances.max()
        axes = (vectors[:, free] / np.sqrt(variances[free])).T
        diagonals = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
        normals = np.array([*np.eye(states.shape[1]), *axes, *diagonals])
        # Rounded, so that the last digits of an eigenvector do not decide which states are kept.
        normals = np.round(64 * normals / np.abs(normals).max(axis=1, keepdims=True)) / 64
        normals = np.vstack([normals, -normals])
        return cls(normals, (states @ normals.T).max(axis=0) + margin * np.abs(normals).sum(axis=1))

    def holds(self, states: np.ndarray) -> np.ndarray:
        """Return a mask of the states that are inside."""
        return np.all(states @ self.normals.T <= self.limits, axis=1)

    def widened(self, excess: np.ndarray, stride: int) -> Box:
        """Move out the walls that leak. `excess` is each one's leak, over what all together may leak."""
        widths = self.limits + np.roll(self.limits, self.limits.size // 2)
        over = excess * np.count_nonzero(excess)
        shares = np.clip((stride * np.log(np.maximum(over, 1)) + 4) / _DECAY, 0, 1)
        return self._replace(limits=self.limits + np.where(over > 1, np.ceil(shares * widths + stride), 0))
