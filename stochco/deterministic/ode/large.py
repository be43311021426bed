"""The solvers for an ODE that is too large for a dense Jacobian, or for the room that LSODA keeps for one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import BDF, LSODA, OdeSolver

_MOST_STEPS_LEFT = 2000
"""A stiff ODE is left to explicit steps if no more than this many would reach the end."""
_STABILITY_LIMIT = 0.2
"""A step of this share of the shortest stay in a class is about the longest that is stable, if explicit."""
_IMPLICIT_COST = 3.0
"""The work of a step of BDF, in explicit steps."""
_FINEST = 1e-13
"""The smallest relative tolerance that BDF can meet."""


class LargeSolvers:
    """Starts with LSODA's Adams method, which needs no Jacobian, and goes over to BDF with a sparse one.

    LSODA is told that the Jacobian is diagonal, and 0, so it keeps room for a few vectors only.
    """

    def __init__(self) -> None:
        self.stiff, self.reviews = False, 0
        self.jacobian: Callable[..., Any] | None = None

    @property
    def cost(self) -> float:
        """The work of a step, in explicit steps."""
        return _IMPLICIT_COST if self.stiff else 1.0

    def start(self, *problem: Any, jac: Callable[..., Any], rtol: Any, **options: Any) -> OdeSolver:
        """Return a solver, given the arguments of SciPy's."""
        self.jacobian = jac
        if not self.stiff:
            return LSODA(*problem, jac=_no_diagonal, lband=0, uband=0, rtol=rtol, **options)
        # BDF bounds the root mean square of the errors, in which that of one patch among many would be lost.
        return BDF(*problem, jac=jac, rtol=max(rtol / math.sqrt(problem[2].size), _FINEST), **options)

    def turns_stiff(self, solver: OdeSolver | None) -> bool:
        """Return whether to start afresh with BDF. `solver` is None if it has failed."""
        if self.stiff:
            return False
        self.reviews += 1
        if solver is None or self.jacobian is None:
            self.stiff = True
        # A Jacobian costs as much as a hundred steps, so it is looked at after doubling intervals.
        elif (
            self.reviews.bit_count() == 1 and solver.t_bound - solver.t > _MOST_STEPS_LEFT * solver.step_size
        ):
            fastest = -self.jacobian(solver.t, solver.y).diagonal().min()
            self.stiff = bool(fastest * solver.step_size > _STABILITY_LIMIT)
        return self.stiff


def _no_diagonal(t: float, y: np.ndarray) -> np.ndarray:
    return np.zeros((1, y.size))
