"""The chance that a start reaches the endemic state. The mean time is that chance times the stay there."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from ...engine.runtime.failures import LimitError
from ...ensemble import intervals
from ...errors import ModelError
from ...model.expressions.tree import Expr, number, product, symbol, total
from .. import master
from ..estimator import Request
from ..question import Question
from ..sample import Sample
from .barrier import Barrier, refusal

_NEAR = 0.2
"""A state is near the endemic one if it has climbed no more than this share of the barrier."""
_BATCH, _FEWEST_RUNS, _MOST_RUNS = 32, 128, 16_000
_FEWEST_ARRIVALS = 20
"""With fewer, the chance is too rough for its logarithm to be near normal."""
_LEAST_EXACT = 1e-6
"""The master equation gives the chance of dying out, from which a smaller one to take off has few digits."""


def chance(barrier: Barrier, request: Request, budget: float) -> tuple[float, float, float]:
    """Return the chance and its 95% limits, within a `budget` of events."""
    question = replace(barrier.question, before=_near_endemic_state(barrier))
    if question.holds_at_start(question.stops[-1]):
        return 1.0, 1.0, 1.0
    if master.affordable(question, "probability", budget):
        fails = master.probability(question, budget, request.deadline.for_part())
        if 1 - fails.high < _LEAST_EXACT:
            raise _refusal("hardly ever reaches it")
        return 1 - fails.value, 1 - fails.high, 1 - fails.low
    return _simulated(question, request, budget)


def _simulated(question: Question, request: Request, budget: float) -> tuple[float, float, float]:
    longest = max(1, min(request.config.max_events, int(budget / _FEWEST_RUNS)))
    sample = Sample(question, replace(request.config, max_events=longest))
    try:
        while sample.runs < _MOST_RUNS and sample.events + _BATCH * longest <= budget:
            request.deadline.check()
            sample.extend(sample.runs + _BATCH)
    except LimitError:
        raise _refusal("takes more events to follow there than the budget allows") from None
    arrivals = sample.runs - sample.times.size
    if arrivals < _FEWEST_ARRIVALS:
        raise _refusal(f"reached it in only {arrivals} of {sample.runs:,} runs")
    low, high = intervals.proportion(arrivals, sample.runs)
    return arrivals / sample.runs, float(low), float(high)


def _refusal(trouble: str) -> ModelError:
    return refusal(
        f"gives the stay at the endemic state, and this start {trouble}.",
        'Start there with start_at("endemic") (--start endemic).',
    )


def _near_endemic_state(barrier: Barrier) -> Expr:
    """Return the condition, in counts. The climb is the quadratic that the linear noise gives."""
    system, model = barrier.route.system, barrier.question.model
    field, kept = system.field, system.kept
    slope = field.jacobian(system.origin)[kept] @ system.basis
    noise = system.hessian(field.rates(system.origin)[None])[0]
    covariance = model.scale * linalg.solve_continuous_lyapunov(slope, -noise)
    centre = model.scale * system.origin
    # The quadratic may put the loss of all cases lower than the true barrier does.
    loads = [system.basis[group].sum(axis=0) for group in barrier.question.groups]
    cases = [centre[group].sum() for group in barrier.question.groups]
    empty = min(count**2 / (2 * load @ covariance @ load) for count, load in zip(cases, loads, strict=True))
    offsets = [total([symbol(model.compartments[i]), number(-centre[i])]) for i in kept]
    weights = linalg.pinvh(covariance) / 2
    climb = total(product([number(w), offsets[i], offsets[j]]) for (i, j), w in np.ndenumerate(weights))
    return Expr("<=", (climb, number(_NEAR * min(barrier.height, empty))))
