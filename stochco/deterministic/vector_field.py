"""A model's rates, vector field and derivatives as functions of the state, in counts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVarTuple

import numpy as np

from ..engine.backend.tape import Function
from ..engine.runtime import failures
from ..errors import SimulationError
from ..model.caching import cached
from ..model.core import Model
from ..model.expressions.derivative import jacobian
from ..model.expressions.graph import STATE
from ..model.lowered import Lowered, lower
from ..model.system import System, system_of

Arguments = TypeVarTuple("Arguments")

_NUDGES = 2.0 ** np.array([-200, -300])
"""Two counts just above zero. A value that is the same at both is a limit."""


class VectorField:
    """Evaluates at one state, or at many along the last axis. `inputs` holds the parameters."""

    def __init__(self, model: Model, lowered: Lowered | None = None) -> None:
        """`model` is flat. If it stands for a user's model, or for a part of one, `lowered` says which."""
        self.model, self.network = model, model.network
        self.lowered = lowered or Lowered(model, model)
        self.system = system_of(model.network)
        self.size = self.system.size
        self.changes = self.network.stoichiometry
        self.start = np.array(list(model.initial.values()))
        self.inputs = np.array(model.inputs(self.start))

    @classmethod
    def of_ode(cls, model: Model) -> VectorField:
        """Return the field of a user's model, in which Erlang waiting times are stages."""
        lowered = lower(model, "ode")
        return cls(lowered.flat, lowered)

    def compute(
        self,
        nodes: Callable[[System, *Arguments], Sequence[int]],
        x: np.ndarray,
        t: float | np.ndarray = 0.0,
        *arguments: *Arguments,
    ) -> np.ndarray:
        """Return the values of the graph's nodes ``nodes(system, *arguments)``.

        They are compiled once for each network, function and arguments. So `nodes` must be defined at the top
        of a module, and the arguments must be hashable.
        """
        inputs = np.empty((*x.shape[:-1], self.inputs.shape[-1]))
        inputs[...] = self.inputs
        inputs[..., : self.size] = x
        inputs[..., self.size] = t
        return _compiled(self.system, nodes, *arguments)(inputs)

    def rates(self, x: np.ndarray, t: float | np.ndarray = 0.0) -> np.ndarray:
        """Return each reaction's rate."""
        return self.compute(all_rates, x, t)

    def drift(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return dx/dt."""
        return self.rates(x, t) @ self.changes.T

    def rate_jacobian(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return the derivative of each rate (row) by each count (column); at a count of 0, from above."""
        slopes = self._slopes(x, t)
        if not x.all():
            for row in np.ndindex(x.shape[:-1]):
                self._from_above(slopes[row], x[row], t)
        return slopes

    def _from_above(self, slopes: np.ndarray, x: np.ndarray, t: float) -> None:
        """Mend the slopes of forms such as where(I > 0, k I, 0) and I T / (I + J), which mislead at I = 0."""
        tied = self.compute(_ties, x, t) == 0
        if not tied.any():
            return
        empty = np.flatnonzero(x == 0)
        nudged = x + _NUDGES[:, None, None] * np.eye(self.size)[empty]
        for k in np.flatnonzero(self.compute(_ties, nudged[0], t)[:, tied].any(axis=1)):
            near, nearer = self._slopes(nudged[:, k], t)[..., empty[k]]
            converged = np.isfinite(near) & np.isclose(near, nearer, rtol=1e-9, atol=0)
            slopes[converged, empty[k]] = nearer[converged]

    def tied(self, x: np.ndarray) -> bool:
        """Return whether a rate divides by 0, or is about to switch, at `x`."""
        return not self.compute(_ties, x).all()

    def jumps(self, x: np.ndarray, empty: Sequence[int] | np.ndarray) -> np.ndarray:
        """Return a mask of the rates that jump as any of the `empty` compartments begins to fill."""
        if not len(empty) or not self.tied(x):
            return np.zeros(self.changes.shape[1], bool)
        near, nearer = self.rates(x + _NUDGES[:, None, None] * np.eye(self.size)[empty]) - self.rates(x)
        return ((near != 0) & np.isclose(near, nearer, atol=0)).any(axis=0)

    def _slopes(self, x: np.ndarray, t: float) -> np.ndarray:
        return self.compute(rate_slopes, x, t).reshape(*x.shape[:-1], self.changes.shape[1], self.size)

    def jacobian(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return the Jacobian of the drift."""
        with np.errstate(invalid="ignore"):
            return self.changes @ self.rate_jacobian(x, t)

    def check_rates(self, x: np.ndarray, t: float = 0.0, slack: float | np.ndarray = 0.0) -> None:
        """Raise if a rate is not finite, or is negative by more than `slack`."""
        rates = self.rates(x, t)
        for r in np.flatnonzero(~(np.isfinite(rates) & (rates >= -slack))).tolist():
            raise SimulationError(
                failures.bad_rate(self.network, r, rates[r], failures.where(self.network, t, x))
            )


@cached
def _compiled(system: System, nodes: Callable[..., Sequence[int]], *arguments: object) -> Function:
    return Function(system.graph, nodes(system, *arguments))


def all_rates(system: System) -> list[int]:
    """Return the nodes of the rates."""
    return system.rates


def rate_slopes(system: System) -> list[int]:
    """Return the nodes of each rate's derivative by each count, flat."""
    return jacobian(system.graph, system.rates, range(system.size))


def _ties(system: System) -> list[int]:
    """Return the rates' divisors, and the gaps in their comparisons."""
    graph, found = system.graph, []
    for _, op, args in graph.state_operations(system.rates):
        if op in ("div", "lt", "le", "eq"):
            found.append(args[1] if op == "div" else graph.apply("sub", *args))
    return [i for i in found if graph.varies[i] & STATE]
