"""The constant model whose rates are a seasonal model's means, and whose reactions include its events.

It has the seasonal model's structure: which classes fill which, and which are tallies. Its numbers serve only
as first guesses.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVarTuple

import numpy as np

from ...model.caching import cached
from ...model.events import Event
from ...model.expressions.tree import Expr, number, product, symbol, total
from ...model.network import Network
from ...model.reaction import Reaction
from ...model.system import System
from ..faces import probes
from ..vector_field import VectorField, all_rates, rate_slopes
from .period_map import PeriodMap

Arguments = TypeVarTuple("Arguments")

_PHASES = 16
"""The period is cut at its stops, and into this many equal parts."""
_INSIDE = 1e-6
_MOST_PHASES = 64
"""Of more parts, as a daily series gives, a sample is taken."""


class AveragedField(VectorField):
    """Evaluates everything at phases throughout the period, and returns the mean."""

    def __init__(self, period_map: PeriodMap) -> None:
        model, period = period_map.field.model, period_map.period
        fired = Counter(piece.event for piece in period_map.pieces)
        frequencies = tuple(fired[k] / period for k in range(len(model.network.events)))
        super().__init__(replace(model, network=_with_events_as_reactions(model.network, frequencies)))
        self.large = False  # The sparse chain rule would multiply means, which is not the mean of a product.
        grid, phases = np.linspace(0, period, _PHASES + 1), []
        for piece in period_map.pieces:
            edges = np.union1d(piece.stops, grid.clip(piece.stops[0], piece.stops[-1]))
            # Both ends of each part are taken, just inside it, so that the peak of a wave is among them.
            widths = np.diff(edges)
            times = np.column_stack([edges[:-1] + _INSIDE * widths, edges[1:] - _INSIDE * widths]).ravel()
            rows = np.tile(piece.inputs, (times.size, 1))
            rows[:, self.size] = times
            phases.append((rows, np.repeat(widths, 2) / (2 * period)))
        self.phases, self.weights = map(np.concatenate, zip(*phases, strict=True))
        """The inputs at each phase, and the share of the period that it stands for."""
        self.period, self.reactions = period, len(model.reactions)
        """So many of the first `reactions` are the model's own."""
        self._evaluator = VectorField(self.model)
        if self.weights.size > _MOST_PHASES:
            self._thin()

    def compute(
        self,
        nodes: Callable[[System, *Arguments], Sequence[int]],
        x: np.ndarray,
        t: float | np.ndarray = 0.0,
        *arguments: *Arguments,
    ) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.tensordot(self.weights, self.by_phase(nodes, x, *arguments), 1)

    def by_phase(
        self, nodes: Callable[[System, *Arguments], Sequence[int]], x: np.ndarray, *arguments: *Arguments
    ) -> np.ndarray:
        """Return what `compute` averages, with the phase along the first axis."""
        self._evaluator.inputs = inputs = self.phases.reshape(-1, *np.ones(x.ndim - 1, int), self.inputs.size)
        states = np.broadcast_to(x, (len(inputs), *x.shape))
        return self._evaluator.compute(nodes, states, inputs[..., self.size], *arguments)

    def growth_in_a_period(self, x: np.ndarray, free: Sequence[int]) -> float:
        """Return the logarithm of the factor by which a displacement from `x` can grow within a period."""
        if not free:
            return 0.0
        slopes = self.by_phase(rate_slopes, x).reshape(self.weights.size, -1, self.size)[..., list(free)]
        jacobians = self.changes[list(free), : self.reactions] @ np.nan_to_num(slopes[:, : self.reactions])
        return float(self.period * self.weights @ np.linalg.eigvals(jacobians).real.max(axis=1).clip(0))

    def _thin(self) -> None:
        """Keep evenly spread phases, and those at which a rate is greatest and least, however brief."""
        rates = self.by_phase(all_rates, probes(self, np.arange(self.size), 1)[0])
        extremes = np.union1d(rates.argmax(axis=0), rates.argmin(axis=0))
        spread = np.searchsorted(self.weights.cumsum(), (np.arange(_MOST_PHASES) + 0.5) / _MOST_PHASES)
        weights = np.append(np.full(_MOST_PHASES, 1 / _MOST_PHASES), self.weights[extremes])
        self.phases, self.weights = self.phases[np.append(spread, extremes)], weights / weights.sum()


@cached
def _with_events_as_reactions(network: Network, frequencies: tuple[float, ...]) -> Network:
    reactions = list(network.reactions)
    for k, (event, frequency) in enumerate(zip(network.events, frequencies, strict=True)):
        for source, target, amount in _flows(network, event):
            reactants, products = ({name: 1} if name else {} for name in (source, target))
            reactions.append(
                Reaction(f"event {k + 1}", reactants, products, product([number(frequency), amount]))
            )
    return replace(network, reactions=tuple(reactions), events=()) if network.events else network


def _flows(network: Network, event: Event) -> Iterator[tuple[str | None, str | None, Expr]]:
    """Yield where an event takes individuals from, where it puts them, and how many."""
    if move := event.move:
        for source in move.sources:
            yield source, move.target, total([symbol(source), -move.means[source]])
        if not move.sources:
            yield None, move.target, move.amount
    for name, tree in event.changes.items():
        if name not in network.index:
            continue
        terms = list(tree.args) if tree.op == "+" else [tree]
        # In V = V + p * S, the class gains what does not depend on it, and so may be a tally.
        if symbol(name) in terms:
            terms.remove(symbol(name))
        else:
            terms.append(-symbol(name))
        for term in terms:
            yield (name, None, term.args[0]) if term.op == "neg" else (None, name, term)
