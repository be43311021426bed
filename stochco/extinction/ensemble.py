"""Extinction by plain simulation, stopping each run as soon as it is decided."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..deterministic.vector_field import VectorField
from ..engine.runtime.failures import LimitError
from ..engine.runtime.job import ABSORBED, STOPPED
from ..ensemble import driver, intervals
from ..ensemble.progress import Report
from ..errors import StochcoError, collecting
from .endemic import drift, search
from .estimate import Effort, Estimate
from .late import late_form
from .question import Question, duration

RUNS = 4000
_BATCH = 200_000
_PILOT = 32
_PROBES = 8
_MOST_LEAPS = 10**6
_LONGER = 3
"""A large outbreak takes longer to end than a small one even if nothing holds it up, so it gets longer."""


class Sample:
    """The outcomes of runs 0, 1, ..."""

    def __init__(self, question: Question, config: driver.Settings, report: Report | None = None) -> None:
        self.question, self.config, self.report = question, config, report
        self.runs = self.events = self.stuck = 0
        self._times = [np.zeros(0)]

    def extend(self, runs: int) -> Sample:
        """Simulate until there are this many runs."""
        question, config = self.question, self.config
        plan = config.plan(question.model, stops=question.stops)
        while self.runs < runs:
            job = driver.make_job(
                question.model, plan, config, min(_BATCH, runs - self.runs), question.by, first=self.runs
            )
            driver.execute(plan, job, config, self.report)
            goal, *rival = job.final[:, -len(question.stops) :].T != 0
            self._times.append(job.ended[(job.status == STOPPED) & goal & ~np.any(rival, axis=0)])
            self.runs, self.events = self.runs + job.runs, self.events + int(job.steps.sum())
            # The kernel looks no further than the horizon, and time may yet set a resting run going.
            if not plan.timed and np.all(job.event_times[:-1] <= question.by):
                self.stuck += int(np.sum(job.status == ABSORBED))
        return self

    @property
    def times(self) -> np.ndarray:
        """The times of the runs that died out."""
        return np.concatenate(self._times)


def _refine(sample: Sample, effort: Effort, estimate: Callable[[], Estimate]) -> Estimate:
    """Add runs until the precision, the limit on runs or the budget is reached."""
    sample.extend((effort.runs or RUNS) if effort.precision is None else min(effort.runs or 500, 500))
    while effort.precision and (result := estimate()).converged:
        width = (result.high - result.low) / 2 / result.value if result.value else math.inf
        if width <= effort.precision or result.low == result.high:
            break
        affordable = sample.runs * effort.budget / (sample.events + 100 * sample.runs)
        wanted = sample.runs * min(max(1.1 * (width / effort.precision) ** 2, 1.1), 8)
        if (runs := int(min(wanted, affordable, effort.runs or math.inf))) <= sample.runs * 1.01:
            note = f"The runs or budget ran out at a precision of {width:.2g}, short of {effort.precision:g}."
            return replace(result, notes=(*result.notes, note))
        sample.extend(runs)
    return estimate()


def probability(question: Question, config: driver.Settings, effort: Effort, report: Report) -> Estimate:
    """Return the share of runs that end in extinction."""
    sample = Sample(question, config, report)

    def estimate() -> Estimate:
        hits, runs = sample.times.size, sample.runs
        low, high = intervals.proportion(hits, runs)
        return Estimate(
            hits / runs,
            float(low),
            float(high),
            "ensemble",
            detail=f"{hits:,} of {runs:,} {config.method} runs",
        )

    return _refine(sample, effort, estimate)


def affordable_horizon(question: Question, config: driver.Settings, events: float) -> tuple[float, bool]:
    """Return how long runs of about so many `events` can go on, and whether a few trial runs all ended."""
    field = VectorField(question.model)
    horizon = 1.0 / (float(field.rates(field.start).sum()) or 1.0)
    config = replace(config, max_events=min(config.max_events, int(40 * events) + 1000))
    for _ in range(200):
        try:
            trial = Sample(replace(question, by=4 * horizon), config).extend(_PILOT)
        except LimitError:
            break
        if trial.times.size + trial.stuck == _PILOT:
            return 100 * horizon, True
        if (cost := trial.events / _PILOT) > events:
            return horizon * max(4 * events / cost, 1.0), False
        horizon *= 4
    return horizon, False


def mean_time(question: Question, config: driver.Settings, effort: Effort, report: Report) -> Estimate:
    """Return the mean time; if some runs outlast the horizon, the mean up to it, which is a lower bound."""
    if question.by == math.inf:
        question = replace(
            question, by=affordable_horizon(question, config, effort.budget / (effort.runs or RUNS))[0]
        )
    sample = Sample(question, config, report)

    def estimate() -> Estimate:
        runs, censored = sample.runs, sample.runs - sample.times.size
        detail = f"{runs:,} {config.method} runs"
        if sample.stuck:
            note = f"{sample.stuck:,} runs came to rest with the infection still present."
            return Estimate(math.inf, math.inf, math.inf, "ensemble", detail=detail, notes=(note,))
        times = np.append(sample.times, np.full(censored, question.by))
        mean = float(times.mean())
        half = float(intervals.half_width(times.std(ddof=1), runs)) if runs > 1 else math.inf
        result = Estimate(mean, max(mean - half, 0.0), mean + half, "ensemble", detail=detail)
        if not censored:
            return result
        note = (
            f"This is only a lower bound: {censored:,} of {runs:,} runs still had the infection at "
            f"{duration(question.model, float(f'{question.by:.6g}'))}, and count as ending then. "
            f"{_advice(question)}"
        )
        return replace(result, high=math.inf, notes=(note,), converged=False)

    result = _refine(sample, effort, estimate)
    if result.converged and 0 < result.value < result.high < math.inf:
        # One more run of this length would take the mean out of its interval.
        span = max(float(sample.times.max()), (result.high - result.value) * sample.runs)
        if reason := _may_last(replace(question, by=span), config, 40 * sample.events // sample.runs + 10**7):
            note = (
                f"This is only a lower bound: {reason} lasts longer than any of the {sample.runs:,} runs "
                f"did, and the rare runs that reach it may make up most of the mean. {_advice(question)}"
            )
            return replace(result, high=math.inf, notes=(*result.notes, note), converged=False)
        if _lopsided(sample.times):
            note = (
                "Not converged. A few long runs make up much of the mean, so the interval may be too narrow, "
                "and the mean far larger or infinite. Give more runs."
            )
            return replace(result, notes=(*result.notes, note), converged=False)
    return result


def _lopsided(times: np.ndarray) -> bool:
    """Return whether the times are too skewed for Student's interval. Exponential ones have a skew of 2."""
    skew = np.mean(((times - times.mean()) / times.std()) ** 3)
    return bool(skew > 3 and times.size < 10 * skew**2)


def _advice(question: Question) -> str:
    if question.model.network.events or VectorField(question.model).system.timed:
        return "Splitting would need a model without events, in which nothing depends on t."
    return drift(question.model) or "Try method 'splitting'."


def _may_last(question: Question, config: driver.Settings, events: int) -> str:
    """Name a state from which most runs outlast ``question.by``, or so many `events`, if there is one."""
    model = question.model
    forms = {"the model": model}
    if late := late_form(model, max(question.by, model.until or 0)):
        forms["the model, as it is in the end,"] = late
    for subject, form in forms.items():
        request = replace(question, model=form)
        state, doubt = search(request, question.by)
        if doubt:
            request = replace(request, by=_LONGER * question.by)
        if state is not None and _endures(request, state, replace(config, max_events=events)):
            if doubt:
                return f"{subject} may have an endemic state, since {doubt}. A large outbreak, it seems,"
            return f"{subject} has an endemic state that"
    return ""


def _endures(question: Question, state: np.ndarray, config: driver.Settings) -> bool:
    """Return whether most runs from `state` outlast ``question.by``, or cannot be followed that far."""
    model = question.model.set(dict(zip(question.model.compartments, np.rint(state), strict=True)))
    # Leaping can see out an outbreak that is too large to follow event by event.
    for method in dict.fromkeys((config.method, "tau" if config.method == "ssa" else config.method)):
        with collecting(), contextlib.suppress(StochcoError):
            probes = Sample(replace(question, model=model), replace(config, method=method))
            return probes.extend(_PROBES).times.size < _PROBES / 2
        config = replace(config, max_events=_MOST_LEAPS)
    return True


def survival(
    question: Question, config: driver.Settings, runs: int, times: np.ndarray, report: Report
) -> tuple[np.ndarray, ...]:
    """Return the share still infected, its pointwise interval, and a band that holds at all times at once."""
    left = runs - np.searchsorted(
        np.sort(Sample(question, config, report).extend(runs).times), times, "right"
    )
    # Dvoretzky, Kiefer and Wolfowitz, with Massart's constant.
    reach = math.sqrt(-math.log(intervals.TAIL) / (2 * runs))
    return (
        left / runs,
        *intervals.proportion(left, runs),
        (left / runs - reach).clip(0),
        (left / runs + reach).clip(0, 1),
    )
