"""Weighted walkers (Huber and Kim 1996), for several independent replicates at once.

Within each bin, walkers are drawn in proportion to their weights and share its weight equally. That keeps
every expectation, whatever the bins, and tied levels are no special case.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...ensemble.stepper import Step, Stepper

Allocation = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From each bin's replicate, level and weight, to the number of walkers that it should have."""


class Walkers:
    def __init__(self, stepper: Stepper, start: np.ndarray, replicates: int) -> None:
        self.stepper, self.replicates = stepper, replicates
        self.states, self.replicate = np.tile(start, (replicates, 1)), np.arange(replicates)
        self.weights, self.ages = np.ones(replicates), np.zeros(replicates)
        self.aged = 0.0
        """The sum of weight times age over the walkers that died out in the last step."""

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return each replicate's sum of weight times `values`."""
        return np.bincount(self.replicate, self.weights * values, self.replicates)

    def resample(self, heights: np.ndarray, allocate: Allocation) -> None:
        """Split and merge, in bins of unit width in `heights`. A bin wanted less than once may be dropped."""
        if not heights.size:
            return
        rng, order = self.stepper.rng, np.lexsort((heights, self.replicate))
        levels, replicate = np.floor(heights[order]), self.replicate[order]
        opens = np.append(True, (np.diff(levels) != 0) | (np.diff(replicate) != 0))
        first, bins = np.flatnonzero(opens), np.cumsum(opens) - 1
        mass = np.add.reduceat(self.weights[order], first)
        wanted = allocate(replicate[first], levels[first], mass)
        counts = np.where(wanted >= 1, np.rint(wanted), rng.random(first.size) < wanted).astype(int)
        # Systematic draws along the sorted walkers; bin b covers b to b + 1.
        edges = np.cumsum(self.weights[order] / mass[bins])
        owner = np.repeat(np.arange(first.size), counts)
        rank = np.arange(owner.size) - (np.cumsum(counts) - counts)[owner]
        picks = np.searchsorted(edges, owner + (rank + rng.random(first.size)[owner]) / counts[owner])
        self._keep(order[picks.clip(first[owner], np.append(first[1:], order.size)[owner] - 1)])
        self.weights = mass[owner] / np.where(wanted >= 1, counts, wanted)[owner]

    def advance(self, span: float) -> tuple[Step, np.ndarray, np.ndarray]:
        """Move on. Return the step, and each replicate's weight that died out and time lived in it."""
        step = self.stepper(self.states, span)
        died, lived = self.total(step.reached), self.total(step.elapsed)
        self.states, self.ages = step.states, self.ages + span
        self.aged = float(np.sum(self.weights * self.ages, where=step.reached))
        self._keep(np.flatnonzero(~step.stopped & (self.weights > 1e-300)))
        return step, died, lived

    def add(self, state: np.ndarray, replicate: int) -> None:
        """Add a walker of weight 1."""
        self.states, self.replicate = np.vstack([self.states, state]), np.append(self.replicate, replicate)
        self.weights, self.ages = np.append(self.weights, 1.0), np.append(self.ages, 0.0)

    def _keep(self, chosen: np.ndarray) -> None:
        self.states, self.replicate = self.states[chosen], self.replicate[chosen]
        self.weights, self.ages = self.weights[chosen], self.ages[chosen]
