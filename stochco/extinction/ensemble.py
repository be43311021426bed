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
from ..errors import Kind, Note, StochcoError, collecting
from .deadline import Deadline
from .endemic import drifting_total_advice, search
from .estimate import Estimate
from .estimator import Estimator, Request, Survival
from .long_run import long_run_model
from .question import Question, duration

RUNS = 4000
_BUDGET = 1e10
"""Events of the exact kernel: some tens of seconds."""
_BATCH = 200_000
"""The most runs that are held in memory at once."""
_FIRST_STAGE = 64
"""The runs after which there is a first answer to stop at."""
_PILOT = 32
"""The runs that show how far an ensemble can afford to go."""
_PROBES = 8
"""The runs that show whether an endemic state lasts."""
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
            batch = min(_BATCH, runs - self.runs)
            job = driver.make_job(question.model, plan, config, batch, question.by, first=self.runs)
            driver.execute(plan, job, config, self.report)
            goal, *rival = job.final[:, -len(question.stops) :].T != 0
            self._times.append(job.ended[(job.status == STOPPED) & goal & ~np.any(rival, axis=0)])
            self.runs, self.events = self.runs + job.runs, self.events + int(job.steps.sum())
            # The kernel looks no further than the horizon, after which time may restart an absorbed run.
            if not plan.timed and np.all(job.event_times[:-1] <= question.by):
                self.stuck += int(np.sum(job.status == ABSORBED))
        return self

    @property
    def times(self) -> np.ndarray:
        """The times of the runs that died out."""
        return np.concatenate(self._times)


def _simulate(
    request: Request, question: Question, summary: Callable[[Sample], Estimate]
) -> tuple[Sample, Estimate]:
    """Add runs until the precision, the limit on runs or the budget is reached."""
    (config, notes), precision = request.simulator, request.precision
    runs = min(request.runs or 500, 500) if precision else request.runs or RUNS
    with request.reporting(f"Runs ({config.method})", None if precision else runs) as report:
        sample = Sample(question, config, report)
        while (result := _grow(sample, runs, summary, request.deadline)).converged and precision:
            width = (result.high - result.low) / 2 / result.value if result.value else math.inf
            if width <= precision or result.low == result.high:
                break
            affordable = runs * (request.budget or _BUDGET) / (sample.events + 100 * runs)
            wanted = runs * min(max(1.1 * (width / precision) ** 2, 1.1), 8)
            if (runs := int(min(wanted, affordable, request.runs or math.inf))) <= sample.runs * 1.01:
                note = f"The runs or budget ran out at a precision of {width:.2g}, short of {precision:g}."
                notes = (Note(note), *notes)
                break
    return sample, replace(result, notes=(*result.notes, *notes))


def _grow(sample: Sample, runs: int, summary: Callable[[Sample], Estimate], deadline: Deadline) -> Estimate:
    """Extend the sample in stages, and offer the answer after each but the last."""
    while (stage := max(_FIRST_STAGE, min(4 * sample.runs, sample.runs + 5 * _BATCH))) < runs:
        answer = summary(sample.extend(stage))
        # Until a mean time has been checked for runs that the sample lacks, it is only a lower bound.
        deadline.offer(replace(answer, high=math.inf) if summary is _mean else answer)
    return summary(sample.extend(runs))


def probability(request: Request) -> Estimate:
    """Return the share of runs that end in extinction."""
    return _simulate(request, request.question, _share)[1]


def _share(sample: Sample) -> Estimate:
    hits, runs = sample.times.size, sample.runs
    low, high = intervals.proportion(hits, runs)
    detail = f"{hits:,} of {runs:,} {sample.config.method} runs"
    return Estimate(hits / runs, float(low), float(high), "ensemble", detail=detail)


def runs_end(request: Request) -> bool:
    """Return whether a few exact runs all die out within their share of the usual budget."""
    events = min(request.budget or _BUDGET, _BUDGET) / RUNS
    return _affordable_horizon(request.question, request.config, events)[1]


def _affordable_horizon(question: Question, config: driver.Settings, events: float) -> tuple[float, bool]:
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


def mean_time(request: Request) -> Estimate:
    """Return the mean time; if some runs outlast the horizon, the mean up to it, which is a lower bound."""
    question, (config, _) = request.question, request.simulator
    if question.by == math.inf:
        events = (request.budget or _BUDGET) / (request.runs or RUNS)
        question = replace(question, by=_affordable_horizon(question, config, events)[0])
    sample, result = _simulate(request, question, _mean)
    if not (result.converged and 0 < result.value < result.high < math.inf):
        return result
    # One more run of this length would take the mean out of its interval.
    span = max(float(sample.times.max()), (result.high - result.value) * sample.runs)
    if reason := _may_last(replace(question, by=span), config, 40 * sample.events // sample.runs + 10**7):
        note = (
            f"This is only a lower bound: {reason} lasts longer than any of the {sample.runs:,} runs "
            f"did, and the rare runs that reach it may make up most of the mean. {_advice(question)}"
        )
        return _not_converged(replace(result, high=math.inf), note)
    if _too_skewed(sample.times):
        note = (
            "Not converged. A few long runs make up much of the mean, so the interval may be too narrow, "
            "and the mean far larger or infinite. Give more runs."
        )
        return _not_converged(result, note)
    return result


def _mean(sample: Sample) -> Estimate:
    question, runs, censored = sample.question, sample.runs, sample.runs - sample.times.size
    detail = f"{runs:,} {sample.config.method} runs"
    if sample.stuck:
        note = f"{sample.stuck:,} runs came to rest with the infection still present."
        return Estimate(math.inf, math.inf, math.inf, "ensemble", detail=detail, notes=(Note(note),))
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
    return _not_converged(replace(result, high=math.inf), note)


def _not_converged(estimate: Estimate, reason: str) -> Estimate:
    return replace(estimate, notes=(Note(reason, Kind.NOT_CONVERGED), *estimate.notes), converged=False)


def _too_skewed(times: np.ndarray) -> bool:
    """Return whether the times are too skewed for Student's interval. Exponential ones have a skew of 2."""
    skew = np.mean(((times - times.mean()) / times.std()) ** 3)
    return bool(skew > 3 and times.size < 10 * skew**2)


def _advice(question: Question) -> str:
    if question.model.network.events or VectorField(question.model).system.timed:
        return "Splitting would need a model without events, in which nothing depends on t."
    return drifting_total_advice(question.model) or "Try method 'splitting'."


def _may_last(question: Question, config: driver.Settings, events: int) -> str:
    """Name a state from which most runs outlast ``question.by``, or so many `events`, if there is one."""
    model = question.model
    forms = {"the model": model}
    if final := long_run_model(model, max(question.by, model.until or 0)):
        forms["the model, as it is in the end,"] = final
    for subject, form in forms.items():
        variant = replace(question, model=form)
        state, doubt = search(variant, question.by)
        if doubt:
            variant = replace(variant, by=_LONGER * question.by)
        if state is not None and _persists(variant, state, replace(config, max_events=events)):
            if doubt:
                return f"{subject} may have an endemic state, since {doubt}. A large outbreak, it seems,"
            return f"{subject} has an endemic state that"
    return ""


def _persists(question: Question, state: np.ndarray, config: driver.Settings) -> bool:
    """Return whether most runs from `state` outlast ``question.by``, or cannot be followed that far."""
    model = question.model.set(dict(zip(question.model.compartments, np.rint(state), strict=True)))
    # Leaping can see out an outbreak that is too large to follow event by event.
    for method in dict.fromkeys((config.method, "tau" if config.method == "ssa" else config.method)):
        with collecting(), contextlib.suppress(StochcoError):
            probes = Sample(replace(question, model=model), replace(config, method=method))
            return probes.extend(_PROBES).times.size < _PROBES / 2
        config = replace(config, max_events=_MOST_LEAPS)
    return True


def survival(request: Request, times: np.ndarray) -> Survival:
    """Return the share of runs that are still infected at each time."""
    (config, notes), runs = request.simulator, request.runs or RUNS
    with request.reporting("Survival", runs) as report:
        ends = np.sort(Sample(request.question, config, report).extend(runs).times)
    left = runs - np.searchsorted(ends, times, "right")
    # The inequality of Dvoretzky, Kiefer and Wolfowitz (1956), with the constant of Massart (1990).
    share, reach = left / runs, math.sqrt(-math.log(intervals.TAIL) / (2 * runs))
    band = (share - reach).clip(0), (share + reach).clip(0, 1)
    return Survival(share, intervals.proportion(left, runs), band, notes)


ESTIMATOR = Estimator(
    probability, mean_time, survival, ("runs", "precision", "until"), follows_individuals=True
)
