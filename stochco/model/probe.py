"""Learning what a model's formulas can do, by evaluating them at scattered states and times.

A probe answers questions such as "is this rate ever negative?" or "does it vanish when I is 0?". It gives
evidence, not proof. Its points come from a fixed seed, so a model always gets the same answers.
"""

from __future__ import annotations

import copy
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from .caching import cached
from .core import Model
from .expressions.graph import OPERATIONS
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

    def evaluate_emptied(self, cases: Sequence[tuple[int, int]]) -> Iterator[np.ndarray]:
        """For each node and compartment, yield the node's values with that compartment alone at 0.

        Only what may read the compartment is computed again, so a total that all rates share costs little.
        """
        graph = self.system.graph
        nodes = graph.needed(node for node, _ in cases)
        usual = dict(zip(nodes, graph.evaluate(nodes, self.inputs), strict=True))
        # The first and the last compartment that each node reads.
        first, last = {i: i for i in nodes}, {i: i if i < self.system.size else -1 for i in nodes}
        for i in nodes:
            for arg in graph.nodes[i].args:
                first[i], last[i] = min(first[i], first[arg]), max(last[i], last[arg])
        for node, compartment in cases:
            stale, stack = set(), [node]
            while stack:
                if (i := stack.pop()) not in stale and first[i] <= compartment <= last[i]:
                    stale.add(i)
                    stack += graph.nodes[i].args
            values = ChainMap({compartment: np.zeros(self.inputs.shape[1])}, usual)
            with np.errstate(all="ignore"):
                for i in sorted(stale - {compartment}):
                    op, args, _ = graph.nodes[i]
                    values[i] = OPERATIONS[op](*[values[arg] for arg in args])
            yield values[node]

    def values(self, tree: Expr) -> np.ndarray:
        """Return a formula's value at each point."""
        return self.evaluate([self.system.scaled.value(tree)])[0]


def fixed_value(model: Model, tree: Expr) -> float:
    """Return the value of a formula that reads neither the counts nor the time."""
    system = system_of(model.network)
    return float(system.graph.evaluate([system.scaled.value(tree)], _empty_inputs(model))[0])


@cached
def _empty_inputs(model: Model) -> list[float]:
    return model.inputs([0.0] * len(model.compartments))
