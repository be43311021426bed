"""Weighted ensembles for models with rates in t or events. All walkers share one clock.

`LookAhead` orders the walkers. Each is kept near a share of the weight that is ahead of it in that order,
over all replicates. With a period the steady state is a cycle, and it is measured over whole periods.
"""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import numpy as np

from ...deterministic.equilibria.relevance import upstream
from ...deterministic.vector_field import VectorField
from ...errors import Kind, ModelError, collecting
from ...model.caching import cached
from ...model.core import Model
from ...model.seasons import period_advice, period_of
from ..estimator import PHASE_SLACK
from ..question import Question
from .course import Course
from .landscape import losable_rivals
from .lookahead import LookAhead
from .walkers import WALKER_COST, Walkers

_VARIANCE = 4.0
"""Of a step in the logarithm of the chance of extinction."""
_BIN = 0.7
"""The logarithm of the ratio of weights from one bin to the next."""
_LEVELS, _MOST_LEVELS = 30, 100_000
"""Bins are made of whole levels, of which there are so many to each unit of the coordinate, and in all."""
_TRIAL_STEPS, _FEWEST_STEPS, _MOST_STEPS = 48, 8, 20_000
"""In a period, or up to the deadline: to learn the pace, at least, and at most."""
_LEAST_BARRIER = 0.25
"""The first guess at minus the log chance of extinction, as a share of what the linear noise gives."""
_PILOTS, _PILOT_SIZE, _FINER = 2, 8, 3
"""A pilot run measures it. If that sees no extinction, the next has steps this much shorter."""
_SLIGHT = 0.3
"""No walker adds more than its weight to the answer. So splitting ends at this share of the answer."""
_LONGEST_CYCLE = 4
"""In periods. An attractor that does not repeat within so many is represented by that stretch."""
_MOST_LAPS = 300
"""The coordinate looks three relaxation times ahead, or so many cycles."""
_MOST_PERIODS = 20_000
_UNDECIDED = 1e-4
"""The weight that may be left undecided, as a share of the answer."""
_SETTLED = 0.002
"""The share of the survivors by which their losses may differ from the steady rate's."""


class Seasons:
    """The stable endemic cycle of a periodic model, which may take several periods."""

    def __init__(self, question: Question) -> None:
        self.question, model = question, question.model
        if not (period := period_of(model)):
            raise ModelError(
                "With events or rates in t, splitting needs a period for this question. Otherwise it gives "
                f"the probability by a time. {period_advice(model) or 'Give by, or use method ensemble.'}"
            )
        self.period = period
        try:
            with collecting() as self._warnings:
                self.field = VectorField(model.start_at("endemic"))
        except ModelError as error:
            reason = str(error).partition(". ")[0]
            raise ModelError(
                f"Splitting needs an endemic cycle here. {reason}. Use method 'ensemble' or 'master'."
            ) from None
        self.classes = upstream(model.network, model.network.carriers(*question.pathogens))
        ends = np.sqrt(self.course(_LONGEST_CYCLE, 1).states[:, self.classes] + 1)
        gaps = np.abs(ends[1:] - ends[0]).max(axis=1)
        self.periods = int(np.argmax(gaps <= 2 * gaps.min() + 1)) + 1
        course = self.course(self.periods, _TRIAL_STEPS)
        self.relaxation = max(course.relaxation(self.classes), period)
        self.events = float(self.field.rates(course.states, course.times).sum(axis=1).mean())
        """Of one run in a unit of time."""

    def course(self, periods: int, steps: int) -> Course:
        """Return the cycle over some periods, with so many steps in each."""
        return Course(self.field, np.linspace(0, periods * self.period, periods * steps + 1))

    def look_ahead(self, steps: int) -> LookAhead:
        """Return the coordinate, with so many steps in a period."""
        laps = min(math.ceil(3 * self.relaxation / self.period / self.periods), _MOST_LAPS) + 1
        return LookAhead(self.course(self.periods, steps), self.question.groups, laps)

    def doubts(self) -> list[str]:
        """Name the other long-lived states to which the runs may move."""
        choices = [note for note in self._warnings if note.kind != Kind.ROUNDING]
        return [*choices, *losable_rivals(self.question, self.field.start, self.classes)]


def seasons_of(question: Question) -> Seasons:
    """Return the endemic cycle, which is sought once for a model and pathogen."""
    return _seasons(question.model, question.pathogen)


@cached
def _seasons(model: Model, pathogen: str) -> Seasons:
    return Seasons(Question(model, pathogen))


class TimedSampler:
    """Has the methods of `Sampler`. Unless the question has a deadline, the model must have a period."""

    def __init__(self, question: Question, walkers: Walkers, steady: bool, parts: int = 1) -> None:
        """If `steady`, it is for the long run, and `losses` divides the period into so many `parts`."""
        self.question, self.walkers, self.steady, self.parts = question, walkers, steady, parts
        self.cut_short, self.step_cost = False, 0.0
        self.cyclic = question.by == math.inf
        self.length = self.landscape.period if self.cyclic else question.by
        self.done, self.loss = 0, 0.0
        """The steps since t = 0, and the chance of extinction within the `length`, once that is known."""
        fewest = _FEWEST_STEPS * max(self.length / (period_of(question.model) or self.length), 1)
        self._divide(max(_TRIAL_STEPS, fewest))
        barrier = _LEAST_BARRIER * self.progress.depth**2 / 2
        self._divide(max(self.progress.pace(barrier) * self.length / _VARIANCE, fewest))
        for _ in range(_PILOTS):
            if loss := self._pilot(_PILOT_SIZE):
                wanted = self.progress.pace(-math.log(loss)) * self.length / _VARIANCE
                self._divide(np.clip(wanted, fewest, _FINER**2 * self.steps))
                self.loss = loss
                break
            self._divide(_FINER * self.steps)

    def _divide(self, steps: float) -> None:
        """Divide the `length` into about so many steps."""
        self.steps = self.parts * math.ceil(min(steps, _MOST_STEPS) / self.parts)
        self.long_span = self.length / self.steps
        if self.cyclic:
            self.progress = self.landscape.look_ahead(self.steps)
        else:
            course = Course(VectorField(self.question.model), np.linspace(0, self.length, self.steps + 1))
            self.progress = LookAhead(course, self.question.groups)

    def _pilot(self, size: int) -> float:
        """Return roughly the chance of extinction within the `length`; for a cycle, once that is steady."""
        if not self.steady:
            return float(self.chance(2, size).mean())
        walkers, losses = self._begin(self.landscape.field.model, 2), [0.0]
        limit, self._first_loss = walkers.events + walkers.limit / 8, math.inf
        # The first walker to arrive has been hurried, and those that count take longer.
        while len(losses) < min(2 * self._first_loss + 2, _MOST_PERIODS) and walkers.events < limit:
            before = walkers.events - walkers.overhead
            losses.append(float(self._steady_period(size)[0].mean()))
            self.step_cost = (walkers.events - walkers.overhead - before) / (2 * size * self.steps)
            if losses[-1]:
                self._first_loss = min(self._first_loss, len(losses) - 1)
        return max(losses)

    @cached_property
    def landscape(self) -> Seasons:
        """The endemic cycle."""
        return seasons_of(self.question)

    def _begin(self, model: Model, replicates: int) -> Walkers:
        self.walkers.restart(np.tile(list(model.initial.values()), (replicates, 1)))
        self.done, self.losses = 0, np.zeros((self.parts, replicates))
        """By part of the period, the weight that has died out."""
        return self.walkers

    def _progress(self) -> np.ndarray:
        counts, tables = self.walkers.runs.counts, len(self.progress.tables)
        places = range(self.done % self.steps, tables, self.steps)
        if len(places) == 1:
            return self.progress(places[0], counts)
        # On a cycle of several periods, each walker may be in any of them.
        nearest = np.argmin([self.progress.distance(place, counts) for place in places], axis=0)
        return np.choose(nearest, [self.progress(place, counts) for place in places])

    def _resample(self, size: int) -> None:
        """Aim at `size` walkers in a replicate for each halving of the weight that is ahead."""
        walkers = self.walkers
        places = (self._progress() * _LEVELS).clip(max=_MOST_LEVELS)
        levels = places.astype(int)
        mass = np.bincount(levels, walkers.weights) / walkers.replicates
        behind, ahead = np.cumsum(mass)[levels], np.cumsum(mass[::-1])[::-1][levels]
        heights = np.rint(np.log(behind / ahead) / _BIN) + places / (places.max() + 1)
        if self.loss:
            worth = np.maximum(ahead, _SLIGHT * self.loss)
            if self.steady:  # A start that rarely takes off owes its mean time to the runs that do.
                worth = np.minimum(worth, behind)
            walkers.reweigh(heights, worth / (2 * size))
        else:
            walkers.resample(heights, lambda replicate, level, mass: np.full(mass.size, size))

    def _step(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Resample and advance. Return each replicate's weight that died out, and its time lived."""
        if self.walkers.weights.size:
            self._resample(size)
        part = self.done % self.steps * self.parts // self.steps
        self.done += 1
        periods, step = divmod(self.done, self.steps)
        time = periods * self.length + step * self.long_span
        died, lived = self.walkers.advance_to(time * (1 - PHASE_SLACK) if self.cyclic else time)
        self.losses[part] += died
        return died, lived

    def _period(self, size: int) -> np.ndarray:
        """Go once through the `length`. Return the sums of what `_step` does."""
        return np.sum([self._step(size) for _ in range(self.steps)], axis=0)

    def chance(self, replicates: int, size: int) -> np.ndarray:
        """Return each replicate's probability of extinction from the start."""
        walkers, collected = self._begin(self.question.model, replicates), np.zeros(replicates)
        for _ in range(_MOST_PERIODS):
            collected += self._period(size)[0]
            if not self.cyclic or walkers.weights.sum() <= _UNDECIDED * collected.sum():
                return collected
        self.cut_short = True
        return collected

    def _steady_period(self, size: int) -> np.ndarray:
        """Go through a period, and make up the loss."""
        walkers, sums = self.walkers, self._period(size)
        if not walkers.weights.size:
            walkers.restart(np.tile(self.landscape.field.start, (walkers.replicates, 1)))
            self.done = 0
        for replicate in np.flatnonzero(walkers.total(np.ones(1)) == 0):
            walkers.clone(int(walkers.weights.argmax()), int(replicate))
        walkers.weights /= walkers.total(np.ones(1))[walkers.replicate]
        return sums

    def settling_time(self, size: int) -> float:
        """Return a whole number of periods in which the flow from the cycle to extinction becomes steady."""
        land, self.cut_short = self.landscape, not self._pilot(size)
        return (2 * self._first_loss + math.ceil(2 * land.relaxation / land.period)) * land.period

    def decay_rate(self, replicates: int, size: int, settling: float) -> np.ndarray:
        """Return the quasi-stationary extinction rate in two successive spells, a column per replicate."""
        self._begin(self.landscape.field.model, replicates)
        periods, sums = round(settling / self.length), np.zeros((4, 2, replicates))
        for done in range(4 * periods):
            if done == periods:
                self.losses[:] = 0.0
            sums[done // periods] += self._steady_period(size)
        early, late = sums[1] + sums[2] / 2, sums[3] + sums[2] / 2
        return np.array([early[0] / early[1], late[0] / late[1]])

    def approach(self, replicates: int, size: int, rate: float) -> tuple[np.ndarray, np.ndarray]:
        """Run from the start for whole periods, until the survivors decay at `rate`.

        Return the time lived and the weight left.
        """
        walkers, land = self._begin(self.question.model, replicates), self.landscape
        lived, left = np.zeros(replicates), np.ones(replicates)
        for block in itertools.count():
            earlier, gained = left.sum(), lived.sum()
            for _ in range(math.ceil(land.relaxation / land.period)):
                lived += self._period(size)[1]
            left = walkers.total(np.ones(1))
            surplus = abs(earlier - left.sum() - rate * (lived.sum() - gained))
            if not left.any() or (block >= 2 and surplus < _SETTLED * (left.sum() + rate * lived.sum())):
                break
            if self.done > _MOST_PERIODS * self.steps:
                self.cut_short = True
                break
        return lived, left


def least_work_per_walker(question: Question) -> float:
    """Return the events of one walker in a relaxation time of the endemic cycle."""
    cycle = seasons_of(question)
    return cycle.relaxation * (cycle.events + _FEWEST_STEPS * WALKER_COST / cycle.period)
