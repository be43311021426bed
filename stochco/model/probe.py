"""Learning what a model's formulas can do, by evaluating them at scattered states and times.

A probe answers questions such as "is this rate ever negative?" or "does it vanish when I is 0?". It gives
evidence, not proof. Its points come from a fixed seed, so a model always gets the same answers.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from .core import Model
from .expressions.tree import Expr
from .system import system_of

_SPAN = 1000.0
"""The times that are tried if the model has no horizon."""


class Probe:
    """Points at which to evaluate. `inputs` has a row for each input of the `System`, and a column each."""

    def __init__(
        self, model: Model, points: int, sizes: tuple[float, float], decades: float, free: Iterable[str] = ()
    ) -> None:
        """Each point has a size within `sizes`, and counts within so many `decades` of it either way.

        The `free` parameters are scattered too, below their values; one that is 0 is scattered below 1.
        """
        self.system, random = system_of(model.network), np.random.default_rng(0)
        size = self.system.size
        self.inputs = np.tile(np.array(model.inputs(np.zeros(size)))[:, None], points)
        low, high = np.log10(sizes)
        powers = random.uniform(-decades, decades, (size, points)) + random.uniform(low, high, points)
        self.inputs[:size] = 10**powers
        self.inputs[self.system.time] = random.uniform(0, model.until or _SPAN, points)
        for name in sorted(model.parameters.keys() & set(free)):
            shares = random.uniform(0.1, 1, points)
            self.inputs[self.system.inputs[name]] = (model.parameters[name] or 1) * shares

    @property
    def states(self) -> np.ndarray:
        """The counts: a row for each compartment. Writing to it moves the points."""
        return self.inputs[: self.system.size]

    def replacing(self, values: Mapping[str, np.ndarray | float]) -> Probe:
        """Return the same points with other values for some compartments, parameters or ``t``."""
        other = copy.copy(self)
        other.inputs = self.inputs.copy()
        for name, value in values.items():
            other.inputs[self.system.inputs[name]] = value
        return other

    def evaluate(self, nodes: Sequence[int]) -> np.ndarray:
        """Return a row of values for each node of the network's shared graph."""
        points = self.inputs.shape[1]
        rows = self.system.graph.evaluate(nodes, self.inputs)
        return np.array([np.broadcast_to(row, points) for row in rows]).reshape(-1, points)

    def values(self, tree: Expr) -> np.ndarray:
        """Return a formula's value at each point."""
        return self.evaluate([self.system.scaled.value(tree)])[0]


def fixed_value(model: Model, tree: Expr) -> float:
    """Return the value of a formula that reads neither the counts nor the time."""
    system = system_of(model.network)
    return float(system.graph.evaluate([system.scaled.value(tree)], model.inputs([0.0] * system.size))[0])
