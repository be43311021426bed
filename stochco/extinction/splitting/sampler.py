"""Learning how to reach extinction, and then the three weighted-ensemble runs that estimates are made of."""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import numpy as np

from ...ensemble import driver
from ...errors import SimulationError
from ..question import Question
from .landscape import Landscape
from .progress import ProgressCoordinate
from .walkers import WALKER_COST, Step, Walkers

_SAMPLES, _STEPS = 60_000, 8
_FEWEST_SAMPLES = 500
_LEARNING, _MOST_LEARNING = 0.2, 3e9
"""The share of the budget, and the events, that learning the progress coordinate may take."""
_LONG_STEP = 8 * WALKER_COST
"""With this many events in a step, a longer one would save little bookkeeping."""
_MOST_STRIDE = 81
_APPROACH_STEPS = 1500
"""The most in a relaxation time, on the way from the start."""
_SAFE = 0.02
"""Runs that lose less than this share of their weight in a relaxation time need little splitting."""
_VARIANCE = 2.0
"""Of a step in the progress coordinate. Shorter steps cost more, and merge walkers more often."""
_BIN = 0.7
"""The width of a bin, in the logarithm of the chance of extinction."""
_NEGLIGIBLE = 0.003
"""A bin that is expected to yield less than this share of the answer gets fewer walkers."""
_MOST_STEPS = 200_000


class Sampler:
    """Fits a progress coordinate to a question, and runs weighted ensembles along it."""

    def __init__(
        self, question: Question, config: driver.Settings, budget: float, walkers: Walkers | None = None
    ) -> None:
        """Plan the work to fit `budget`. For a strict limit or a deadline, give `walkers` that have one."""
        self.walkers = walkers or Walkers(question, config, "Splitting")
        self.question, self.budget, self.landscape = question, budget, Landscape(question)
        self.span = min(self.landscape.first_step(), question.by / 20)
        self.progress = self._learn()
        self.cut_short = False
        """Whether the budget cut short a wait for the runs to settle, or to be decided."""
        self.step_cost = 0.0
        """The events of one replicate in a step at the steady state, per unit of size, once that is known."""

    def _learn(self) -> ProgressCoordinate:
        """Fit the progress coordinate, and the length of a step to it."""
        land, question = self.landscape, self.question
        time_window = min(question.by / 3, (1000 if question.before else 2) * land.relaxation)
        longest = min(land.longest_step(), question.by / 20)
        for count in (_SAMPLES // 4, _SAMPLES // 4, _SAMPLES):
            try:
                states, step = self._short_runs(count if land.slow.any() else count // 4)
            except SimulationError as error:
                raise SimulationError(f"While splitting tried out states: {error}") from None
            progress = ProgressCoordinate(land, states, step, self.span, time_window)
            factor = float(np.clip(_VARIANCE / (progress.variance + 1e-9), 0.1, 5))
            self.span = min(self.span * factor, longest)
        return progress

    def _short_runs(self, count: int) -> tuple[np.ndarray, Step]:
        """Return states from all over the landscape, and a step from each."""
        walkers = self.walkers
        states = self.landscape.samples(count, walkers.rng)
        walkers.pace = float(self.landscape.propensities(states).sum(axis=1).mean())
        cost = (_STEPS + 4) * self.span * walkers.pace + (_STEPS + 1) * WALKER_COST
        # The three rounds of learning take 1.5 times the samples of the last.
        affordable = min(_LEARNING * self.budget, _MOST_LEARNING) / cost * count / (1.5 * _SAMPLES)
        states = states[: int(np.clip(affordable, _FEWEST_SAMPLES, max(count, _FEWEST_SAMPLES)))]
        # Let the fast compartments settle first.
        walkers.restart(states)
        settled = walkers.step(min(self.landscape.first_step(), 4 * self.span))
        states, starts, steps = states if settled.stopped.all() else settled.states, [], []
        for _ in range(_STEPS):
            walkers.restart(states)
            step = walkers.step(self.span)
            starts.append(states[step.elapsed > 0])
            steps.append([part[step.elapsed > 0] for part in step])
            states = step.states[~step.stopped]
        return np.vstack(starts), Step(*map(np.concatenate, zip(*steps, strict=True)))

    def _start(self, state: np.ndarray, replicates: int) -> Walkers:
        self.walkers.restart(np.tile(state, (replicates, 1)))
        return self.walkers

    def _resample(self, size: int, collected: np.ndarray) -> None:
        """Give each bin that matters `size` walkers."""

        def allocate(replicate: np.ndarray, level: np.ndarray, mass: np.ndarray) -> np.ndarray:
            expected_yield, rank = mass * np.exp(_BIN * level), (level - level.min()).astype(int)
            # Only what lies ahead of a bin can make it negligible, in case the progress coordinate is off.
            table = np.zeros((self.walkers.replicates, rank.max() + 1))
            table[replicate, rank] = expected_yield
            table[:, -1] += collected
            ahead = np.cumsum(table[:, ::-1], axis=1)[:, ::-1][replicate, rank]
            return size * np.minimum(1, expected_yield / np.maximum(_NEGLIGIBLE * ahead, 1e-300))

        self.walkers.resample(self.progress(self.walkers.runs.counts) / _BIN, allocate)

    def chance(self, replicates: int, size: int) -> np.ndarray:
        """Return each replicate's probability of extinction from the start."""
        walkers = self._start(self.landscape.start, replicates)
        collected, by = np.zeros(replicates), self.question.by
        steps = math.ceil(by / self.span) if by < math.inf else math.inf
        for done in range(_MOST_STEPS):
            self._resample(size, collected)
            if done == steps or not walkers.weights.size:
                return collected
            before = walkers.events
            collected += walkers.advance(by / steps if by < math.inf else self.span)[0]
            if walkers.events + 2 * (walkers.events - before) > self.budget:
                break
        self.cut_short = True
        return collected

    @cached_property
    def _plan(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By node: the length of a step at the steady state, the variance that it adds, and its cost."""
        land = self.landscape
        events = self.span * land.propensities(land.core()[None]).sum()
        longest = min(land.relaxation / 4 / self.span, _LONG_STEP / max(events, 1), _MOST_STRIDE)
        strides, variances = self.progress.strides(longest)
        spans = strides * self.span
        # The chain misses some of the variance where it finds little, and exaggerates it where it finds much.
        variances = variances.clip(spans / land.relaxation, 2 * _VARIANCE)
        return spans, variances, (strides * events + WALKER_COST) / (events + WALKER_COST)

    @cached_property
    def long_span(self) -> float:
        """The length of a step in the endemic state, which is the clock of the steady runs."""
        nodes = self.progress.locate(self.landscape.core()[None])[1]
        return float(self._plan[0][nodes[0]])

    def settling_time(self, size: int) -> float:
        """Return how long the flow from the endemic state to extinction takes to become steady."""
        walkers = self.walkers
        walkers.restart(self.landscape.settled(2, walkers.rng))
        steps, died, aged = 0, 0.0, 0.0
        relaxation = self.landscape.relaxation / self.long_span
        limit = walkers.events + self.budget / 4
        while not (died and steps > 2.5 * aged / died + 2 * relaxation):
            if steps > _MOST_STEPS / 4 or walkers.events > limit:
                self.cut_short = not died or steps < 2 * aged / died + 2 * relaxation
                break
            before = walkers.events - walkers.overhead
            flux = self._steady_step(size)[0].sum()
            steps, died, aged = steps + 1, died + flux, aged + walkers.aged
            cost = (walkers.events - walkers.overhead - before) / (2 * size)
            self.step_cost += (cost - self.step_cost) * 2 / (steps + 1)  # Later steps count for more.
            heights = self.progress(walkers.runs.counts)
            walkers.ages[heights <= np.average(heights, weights=walkers.weights)] = 0.0
        return self.long_span * (min(steps, 2 * aged / died + 2 * relaxation) if died else steps)

    def _steady_step(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Resample, let each walker take a step of the length that suits its state, and make up the loss.

        The walkers' clocks drift apart, which does not matter in a steady state.
        """
        walkers = self.walkers
        heights, nodes = self.progress.locate(walkers.runs.counts)
        spans, variances, costs = (table[nodes] for table in self._plan)
        spans = np.minimum(spans, self.long_span)
        parents = walkers.reweigh(heights, self._targets(size, heights, variances, costs))
        died, lived = walkers.advance(spans[parents])
        # In the quasi-stationary state, survivors gain weight at one rate in time, and not in steps.
        left, exposure = walkers.total(np.ones(1)), walkers.total(walkers.elapsed)
        lost = (1 - left).clip(0)
        walkers.weights *= 1 + lost[walkers.replicate] * walkers.elapsed / exposure[walkers.replicate]
        for replicate in np.flatnonzero(left == 0):
            walkers.add(self.landscape.core(), int(replicate))
        walkers.weights /= walkers.total(np.ones(1))[walkers.replicate]
        return died, lived

    def _targets(
        self, size: int, heights: np.ndarray, variances: np.ndarray, costs: np.ndarray
    ) -> np.ndarray:
        """Return the weights that give the least variance for the work (Aristoff and Zuckerman 2020).

        They go as sqrt(cost / variance) / chance, times the flow to extinction. That flow is measured at each
        level, over all replicates, so a level has a bounded number of walkers even if the coordinate is off.
        """
        walkers = self.walkers
        floors = np.floor(heights)
        chances, levels = np.exp(heights - floors), (floors - floors.min()).astype(int)
        flow = np.bincount(levels, walkers.weights * chances * variances) / walkers.replicates
        targets = flow[levels] * np.sqrt(costs / variances) / (size * chances)
        # A run's typical course depends on the walkers with most of the weight, so there are always several.
        return targets.clip(1e-300, 1 / (2 * size))

    def decay_rate(self, replicates: int, size: int, settling: float) -> np.ndarray:
        """Return the quasi-stationary extinction rate in two successive periods, a column per replicate."""
        self.walkers.restart(self.landscape.settled(replicates, self.walkers.rng))
        steps = math.ceil(settling / self.long_span)
        sums = np.zeros((4, 2, replicates))
        for done in range(4 * steps):
            sums[done // steps] += self._steady_step(size)
        early, late = sums[1] + sums[2] / 2, sums[3] + sums[2] / 2
        return np.array([early[0] / early[1], late[0] / late[1]])

    def approach(self, replicates: int, size: int, rate: float) -> tuple[np.ndarray, np.ndarray]:
        """Run from the start until the survivors decay at `rate`.

        Return the time lived and the weight left.
        """
        land, walkers = self.landscape, self._start(self.landscape.start, replicates)
        width = 0.5 * math.sqrt(0.25 * self.span / land.first_step()) + 0.25

        def allocate(replicate: np.ndarray, level: np.ndarray, mass: np.ndarray) -> np.ndarray:
            """Split upwards too: a start that rarely takes off owes its mean time to the runs that do."""
            share = mass / np.bincount(replicate, mass)[replicate]
            ahead = level >= np.average(level, weights=mass)
            if safe:
                return np.maximum(2 * size * share, 1)
            return np.maximum(8 * size * share, np.where(ahead & (level <= top), size, 1))

        top = land.coordinates(land.centre[None])[0, 0] / width
        lived, left = np.zeros(replicates), np.ones(replicates)
        safe = self.progress(land.start[None])[0] < math.log(_SAFE)
        for block in itertools.count():
            earlier, gained = left.sum(), lived.sum()
            span = self.long_span if safe else max(self.span, land.relaxation / _APPROACH_STEPS)
            steps = math.ceil(land.relaxation / span)
            for _ in range(steps):
                walkers.resample(land.coordinates(walkers.runs.counts)[0] / width, allocate)
                lived += walkers.advance(span)[1]
            left = walkers.total(np.ones(1))
            safe = left.sum() > (1 - _SAFE) * earlier
            surplus = abs(earlier - left.sum() - rate * (lived.sum() - gained))
            if not left.any() or (block >= 2 and surplus < 0.002 * (left.sum() + rate * lived.sum())):
                break
            if self.walkers.events > self.budget or (block + 1) * steps >= _MOST_STEPS:
                self.cut_short = True
                break
        return lived, left
