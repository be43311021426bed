"""Extinction by plain simulation, stopping each run as soon as it is decided."""

from __future__ import annotations

import numpy as np

from ..engine.job import STOPPED
from ..ensemble import driver, intervals
from ..ensemble.progress import Report
from .estimate import Estimate
from .question import Question

_BATCH = 200_000


def decide(question: Question, how: driver.Settings, first: int, runs: int, report: Report) -> np.ndarray:
    """Return the extinction time of each run from number `first` on; infinity where there was none."""
    plan = how.plan(question.model, stops=question.stops)
    job = driver.make_job(question.model, plan, how, runs, question.by, first=first)
    driver.execute(plan, job, how, report)
    goal, *rival = job.final[:, -len(question.stops) :].T != 0
    extinct = (job.status == STOPPED) & goal & ~np.any(rival, axis=0)
    return np.where(extinct, job.ended, np.inf)


def probability(question: Question, how: driver.Settings, runs: int, report: Report) -> Estimate:
    """Return the share of `runs` that end in extinction."""
    hits = sum(
        int(np.isfinite(decide(question, how, first, min(_BATCH, runs - first), report)).sum())
        for first in range(0, runs, _BATCH)
    )
    low, high = intervals.proportion(hits, runs)
    return Estimate(
        hits / runs, float(low), float(high), "ensemble", detail=f"{hits:,} of {runs:,} {how.method} runs"
    )
