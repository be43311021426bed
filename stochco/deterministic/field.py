"""A model's rates, vector field and derivatives as functions of the state, in counts."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from ..engine import failures
from ..engine.tape import Function
from ..errors import SimulationError
from ..model.core import Model
from ..model.derivative import jacobian
from ..model.system import System, system_of


class Field:
    """Evaluates at one state, or at many along the last axis. `inputs` holds the parameters."""

    def __init__(self, model: Model) -> None:
        self.model, self.network = model, model.network
        self.system = system_of(model.network)
        self.size = self.system.size
        self.changes = self.network.stoichiometry
        self.start = np.array(list(model.initial.values()))
        self.inputs = np.array(model.inputs(self.start))

    def evaluate(
        self,
        key: Hashable,
        nodes: Callable[[System], Sequence[int]],
        x: np.ndarray,
        t: float | np.ndarray = 0.0,
    ) -> np.ndarray:
        """Evaluate the nodes that `nodes` builds; they are built once for each network and `key`."""
        function = self.network.memo.get((Field, key))
        if function is None:
            function = self.network.memo[Field, key] = Function(self.system.graph, nodes(self.system))
        inputs = np.empty((*x.shape[:-1], self.inputs.size))
        inputs[...] = self.inputs
        inputs[..., : self.size] = x
        inputs[..., self.size] = t
        return function(inputs)

    def rates(self, x: np.ndarray, t: float | np.ndarray = 0.0) -> np.ndarray:
        """Return each reaction's rate."""
        return self.evaluate("rates", lambda system: system.rates, x, t)

    def drift(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return dx/dt."""
        return self.rates(x, t) @ self.changes.T

    def rate_jacobian(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return the derivative of each rate (row) by each count (column)."""
        flat = self.evaluate("jacobian", lambda s: jacobian(s.graph, s.rates, range(s.size)), x, t)
        return flat.reshape(*x.shape[:-1], self.changes.shape[1], self.size)

    def jacobian(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return the Jacobian of the drift."""
        return self.changes @ self.rate_jacobian(x, t)

    def check_rates(self, x: np.ndarray, t: float = 0.0, slack: float | np.ndarray = 0.0) -> None:
        """Raise if a rate is not finite, or is negative by more than `slack`."""
        rates = self.rates(x, t)
        for r in np.flatnonzero(~(np.isfinite(rates) & (rates >= -slack))).tolist():
            raise SimulationError(
                failures.bad_rate(self.network, r, rates[r], failures.where(self.network, t, x))
            )
