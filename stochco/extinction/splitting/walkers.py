"""Weighted walkers (Huber and Kim 1996), for several independent replicates at once.

Within each bin, walkers are drawn in proportion to their weights and share its weight equally. That keeps
every expectation, whatever the bins, and tied levels are no special case.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine.backend.streams import stream_key
from ...ensemble import driver
from ...ensemble.progress import Report
from ...ensemble.run_set import RunSet
from ...errors import ModelError
from ..question import Question

_WALKER_COST, _STEP_COST = 250, 100_000
"""The bookkeeping for each walker and each step, in events of the exact kernel."""

Allocation = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From each bin's replicate, level and weight, to the number of walkers that it should have."""


class Step(NamedTuple):
    states: np.ndarray
    reached: np.ndarray
    """Which walkers met the first stop condition and no other."""
    stopped: np.ndarray
    elapsed: np.ndarray
    """The time until each walker stopped, or the whole step."""


class Exits(NamedTuple):
    """Walkers at the moment when they stopped."""

    states: np.ndarray
    weights: np.ndarray
    replicate: np.ndarray


class Walkers:
    """A set of runs with a weight, an age and a replicate each, and a count of the work done on them."""

    def __init__(self, question: Question, config: driver.Settings, user: str) -> None:
        self.runs = RunSet(question.model, config, stops=question.stops)
        if self.runs.plan.timed or question.model.network.events:
            raise ModelError(f"{user} needs a model without events, in which nothing depends on t.")
        self.rng = np.random.default_rng(stream_key(config.seed, 2))
        self.events = self.overhead = 0
        """The work so far, in events; `overhead` is the part that does not grow with the walkers."""
        self.report: Report = lambda events: None
        self.exits: list[Exits] | None = None
        """If this is a list, `advance` adds the walkers that stop in each step."""

    def restart(self, states: np.ndarray) -> None:
        """Begin again with a replicate for each state, of one walker each."""
        self.runs.restart(states)
        self.replicates, self.replicate = len(states), np.arange(len(states))
        self.weights, self.ages = np.ones(len(states)), np.zeros(len(states))

    def step(self, span: float) -> Step:
        """Advance the runs, of which none may have stopped before."""
        runs, start = self.runs, self.runs.time
        self.events += runs.advance(start + span) + _WALKER_COST * len(runs.counts) + _STEP_COST
        self.overhead += _STEP_COST
        self.report(self.events)
        stopped = runs.stopped_at < np.inf
        reached = runs.stops_met[:, 0] & ~runs.stops_met[:, 1:].any(axis=1)
        return Step(runs.counts, reached, stopped, np.where(stopped, runs.stopped_at - start, span))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return each replicate's sum of weight times `values`."""
        return np.bincount(self.replicate, self.weights * values, self.replicates)

    def resample(self, heights: np.ndarray, allocate: Allocation) -> None:
        """Split and merge, in bins of unit width in `heights`. A bin wanted less than once may be dropped."""
        if not heights.size:
            return
        rng, order = self.rng, np.lexsort((heights, self.replicate))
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

    def advance(self, span: float) -> tuple[np.ndarray, np.ndarray]:
        """Step, and drop the stopped walkers. Return each replicate's weight that died out and time lived."""
        step = self.step(span)
        died, lived = self.total(step.reached), self.total(step.elapsed)
        if self.exits is not None and step.stopped.any():
            self.exits.append(Exits(*(x[step.stopped] for x in (step.states, self.weights, self.replicate))))
        self.ages = self.ages + span
        self.aged = float(np.sum(self.weights * self.ages, where=step.reached))
        """The sum of weight times age over the walkers that died out in this step."""
        self._keep(np.flatnonzero(~step.stopped & (self.weights > 1e-300)))
        return died, lived

    def add(self, state: np.ndarray, replicate: int) -> None:
        """Add a walker of weight 1. Nothing but the counts is carried, so the runs can simply start again."""
        self.runs.restart(np.vstack([self.runs.counts, state]), self.runs.time)
        self.replicate = np.append(self.replicate, replicate)
        self.weights, self.ages = np.append(self.weights, 1.0), np.append(self.ages, 0.0)

    def _keep(self, chosen: np.ndarray) -> None:
        self.runs.reorder(chosen)
        self.replicate = self.replicate[chosen]
        self.weights, self.ages = self.weights[chosen], self.ages[chosen]
