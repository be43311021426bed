"""Extinction of a few infections, each taken to spread on its own."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...errors import ModelError, Note
from ..estimate import Estimate
from ..estimator import Estimator, Survival
from ..master.relevance import Subsystem
from ..question import Question
from .invasion import INSTEAD, Invasion
from .offspring import evolve
from .timed import TimedInvasion


def probability(question: Question) -> Estimate:
    """Return the probability of extinction by ``question.by``, which may be infinite."""
    invasion = _invasion(question)
    if question.by == math.inf:
        return invasion.estimate(invasion.ultimate()[0])
    return invasion.estimate(invasion.by(np.array([question.by]))[0, 0])


def survival(question: Question, times: np.ndarray) -> Survival:
    """Return the probability of no extinction by each time. Its limits equal it, having no known bound."""
    invasion = _invasion(question)
    values = invasion.by(times)[:, 1]
    return Survival(values, (values, values), (values, values), invasion.notes)


def mean_time(question: Question) -> Estimate:
    """Return the mean time to extinction, which is infinite unless the process is subcritical."""
    if _is_timed(question := replace(question, by=math.inf)):
        raise ModelError(
            "Method 'branching' gives no mean time for a model that depends on t. It gives a survival curve. "
            + INSTEAD
        )
    invasion = Invasion(question)
    rates = [p.growth for p in invasion.processes[: len(question.groups)]]
    if min(rates) == -math.inf:
        return invasion.estimate(0.0)
    if min(rates) >= 0:
        if len(rates) > 1 and (rates.count(0) > 1 or (min(rates) > 0 and invasion.ultimate()[1] < 1e-12)):
            raise ModelError(f"Method 'branching' needs one pathogen to be subcritical here. {INSTEAD}")
        return invasion.estimate(
            math.inf, Note("The mean is infinite because the process is not subcritical.")
        )
    # Survival falls like exp(growth * t), times the number of lines and perhaps a power of t.
    fastest = invasion.processes[int(np.argmin(rates))]
    end = (40 + 3 * fastest.size + math.log(fastest.start.sum())) / -fastest.growth
    found = evolve(invasion.processes, np.array([end]), lambda outcomes: invasion.combine(outcomes)[1])
    return invasion.estimate(found[0][1])


ESTIMATOR = Estimator(
    lambda request: probability(request.question),
    lambda request: mean_time(request.question),
    lambda request, times: survival(request.question, times),
    options=("at_start",),
    needs_horizon=False,
)


def _invasion(question: Question) -> Invasion:
    return TimedInvasion(question) if _is_timed(question) else Invasion(question)


def _is_timed(question: Question) -> bool:
    question.refuse_local("Method 'branching'")
    if question.before:
        raise ModelError(
            "A branching process cannot answer 'before': it has no limit to growth and follows only the "
            f"infected. Leave before out for the chance that an outbreak fails. {INSTEAD}"
        )
    return Subsystem(question, "branching", follows_time=True).timed
