"""Learning how to reach extinction, and then the three weighted-ensemble runs that estimates are made of."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ...ensemble import driver
from ...errors import SimulationError
from ..question import Question
from .landscape import Landscape
from .progress import ProgressCoordinate
from .walkers import Step, Walkers

_SAMPLES, _STEPS = 60_000, 8
_VARIANCE = 2.0
"""Of a step in the progress coordinate. Shorter steps cost more, and merge walkers more often."""
_BIN = 0.7
"""The width of a bin, in the logarithm of the chance of extinction."""
_NEGLIGIBLE = 0.003
"""A bin that is expected to yield less than this share of the answer gets fewer walkers."""
_MOST_STEPS = 200_000


class Sampler:
    """Fits a progress coordinate to a question, and runs weighted ensembles along it."""

    def __init__(self, question: Question, config: driver.Settings, budget: float) -> None:
        self.walkers = Walkers(question, config, "Splitting")
        self.question, self.budget, self.landscape = question, budget, Landscape(question)
        self.span = min(self.landscape.first_step(), question.by / 20)
        self.progress = self._learn()
        self.cut_short = False
        """Whether the budget cut short a wait for the runs to settle, or to be decided."""

    def _learn(self) -> ProgressCoordinate:
        """Fit the progress coordinate, and the length of a step to it."""
        land, question = self.landscape, self.question
        time_window = min(question.by / 3, (1000 if question.before else 2) * land.relaxation)
        longest = min(land.relaxation / 4, question.by / 20)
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

    def _resample(self, size: int, collected: np.ndarray | None) -> None:
        """Give each bin that matters `size` walkers.

        Without `collected`, no bin is dropped, so weight is kept.
        """

        def allocate(replicate: np.ndarray, level: np.ndarray, mass: np.ndarray) -> np.ndarray:
            expected_yield, rank = mass * np.exp(_BIN * level), (level - level.min()).astype(int)
            # Only what lies ahead of a bin can make it negligible, in case the progress coordinate is off.
            table = np.zeros((self.walkers.replicates, rank.max() + 1))
            table[replicate, rank] = expected_yield
            table[:, -1] += 0 if collected is None else collected
            ahead = np.cumsum(table[:, ::-1], axis=1)[:, ::-1][replicate, rank]
            wanted = size * np.minimum(1, expected_yield / np.maximum(_NEGLIGIBLE * ahead, 1e-300))
            # A bin with much of the weight is always well filled, since a run's typical course depends on it.
            share = mass / np.bincount(replicate, mass)[replicate]
            return np.maximum(wanted, np.maximum(1, 2 * size * share)) if collected is None else wanted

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
            collected += walkers.advance(by / steps if by < math.inf else self.span)[0]
            if self.walkers.events > 1.5 * self.budget:
                break
        self.cut_short = True
        return collected

    def settling_time(self, size: int) -> float:
        """Return how long the flow from the endemic state to extinction takes to become steady."""
        walkers = self._start(self.landscape.core(), 2)
        time = died = aged = 0.0
        relaxation = self.landscape.relaxation
        limit = self.walkers.events + self.budget / 4
        while not (died and time > 2.5 * aged / died + 2 * relaxation):
            if time > _MOST_STEPS * self.span / 4 or self.walkers.events > limit:
                self.cut_short = not died or time < 2 * aged / died + 2 * relaxation
                break
            flux = self._steady_step(size)[0].sum()
            time, died, aged = time + self.span, died + flux, aged + walkers.aged
            heights = self.progress(walkers.runs.counts)
            walkers.ages[heights <= np.average(heights, weights=walkers.weights)] = 0.0
        return min(time, 2 * aged / died + 2 * relaxation) if died else time

    def _steady_step(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        walkers = self.walkers
        self._resample(size, None)
        died, lived = walkers.advance(self.span)
        for lost in np.flatnonzero(walkers.total(np.ones(1)) == 0):
            walkers.add(self.landscape.core(), int(lost))
        walkers.weights /= walkers.total(np.ones(1))[walkers.replicate]
        return died, lived

    def decay_rate(self, replicates: int, size: int, settling: float) -> np.ndarray:
        """Return the quasi-stationary extinction rate in two successive periods, a column per replicate."""
        self._start(self.landscape.core(), replicates)
        steps = math.ceil(settling / self.span)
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
            return np.maximum(8 * size * share, np.where(ahead & (level <= top), size, 1))

        top = land.coordinates(land.centre[None])[0, 0] / width
        lived, left, steps = np.zeros(replicates), np.ones(replicates), math.ceil(land.relaxation / self.span)
        for block in itertools.count():
            earlier, gained = left.sum(), lived.sum()
            for _ in range(steps):
                walkers.resample(land.coordinates(walkers.runs.counts)[0] / width, allocate)
                lived += walkers.advance(self.span)[1]
            left = walkers.total(np.ones(1))
            surplus = abs(earlier - left.sum() - rate * (lived.sum() - gained))
            if not left.any() or (block >= 2 and surplus < 0.002 * (left.sum() + rate * lived.sum())):
                break
            if self.walkers.events > 1.5 * self.budget or (block + 1) * steps >= _MOST_STEPS:
                self.cut_short = True
                break
        return lived, left
