"""``method="auto"``: choosing an estimator from the size of the state space, a short trial and the action."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import replace

from ..errors import Kind, ModelError, Note, SimulationError
from . import ensemble, master, sample
from .estimate import Estimate
from .estimator import Estimator, Quantity, Request, Shares
from .metastable.estimator import needs_chain
from .splitting import estimator as splitting

_EVENTS_A_SECOND = 1e8
"""Of processor time, for the forecast that a user reads. No choice depends on the clock."""
_PATH_SEARCH = 5e8
"""About what the search for the path costs, in events. It is not begun with less."""
_TRIAL = 0.03
"""The share of the budget that a trial may take."""
_FEWEST_RUNS = 200
_FEW = 10
"""With fewer extinctions than this in an ensemble, its interval is wider than the value itself."""


def probability(estimators: Mapping[str, Estimator], request: Request) -> Estimate:
    """Use the master equation if it is quick, else an ensemble, and splitting if extinction proves rare."""
    if request.runs is not None:
        return ensemble.probability(request)
    if _master_suits(request, "probability"):
        return estimators["master"].probability(request)
    budget, exact = request.budget or ensemble.BUDGET, request.simulator[0].method == "ssa"
    if not exact or not request.suits(estimators["splitting"], "probability"):
        return ensemble.probability(request)
    trial = sample.trial(request, 5 * _TRIAL * budget, ensemble.RUNS)
    runs = min(ensemble.RUNS, budget * trial.runs / trial.work)
    if trial.times.size * runs >= _FEW * trial.runs:
        return ensemble.probability(request, trial)
    request.deadline.offer(bound := ensemble.share(trial))
    left = max(budget - trial.work, 1.0)
    reason = f"only {trial.times.size} of {trial.runs:,} trial runs died out"
    note = _announce(request, "splitting", reason, left)
    if (split := estimators["splitting"].probability(replace(request, budget=left))).converged:
        return _noted(split, note)
    return _noted(
        bound, Note("Splitting did not converge, so this is from the trial runs.", Kind.NOT_CONVERGED)
    )


def mean_time(estimators: Mapping[str, Estimator], request: Request) -> Estimate:
    """Use the master equation if it is quick, an ensemble if runs end, and else splitting or its limit."""
    if request.runs is not None or request.question.by < math.inf:
        return ensemble.mean_time(request)
    if _master_suits(request, "time"):
        return estimators["master"].mean_time(request)
    budget = request.budget or ensemble.BUDGET
    trial, spent, cost = sample.trial_of_times(request, _TRIAL * budget)
    left, simulated = max(budget - spent, 1.0), None
    can_split = request.suits(estimators["splitting"], "time")
    # Splitting is the better use of a budget that allows only a small ensemble.
    if cost * (ensemble.RUNS / 4 if can_split else _FEWEST_RUNS) <= left:
        runs = int(min(ensemble.RUNS, 0.6 * left / cost)) if not request.precision else None
        note = _announce(request, "ensemble", "the trial runs die out", cost * (runs or ensemble.RUNS))
        simulated = ensemble.mean_time(replace(request, runs=runs, budget=left))
        if simulated.converged or not can_split:
            return _noted(simulated, note)
        request.deadline.offer(simulated)
        left = max(left - cost * (runs or ensemble.RUNS), left / 3)
    reason = "plain runs do not settle the mean" if simulated else "plain runs would take too long"
    bound = simulated or _lower_bound(trial, can_split)
    if not can_split:
        return _noted(bound, Note("No more runs were made, since the budget would see too few to their end."))
    if not simulated and not bound.converged:
        request.deadline.offer(bound)
    if needs_chain(request.question):
        method, left = "splitting", left + (0 if request.budget else splitting.BUDGET - ensemble.BUDGET)
    elif left >= _PATH_SEARCH and request.suits(estimators["asymptotic"], "time"):
        method = "asymptotic"
    elif (least := splitting.least_work(request.question)) > left:
        text = (
            f"Splitting was not tried, since the endemic state settles so slowly that it needs a budget of "
            f"over {least:.1g}. Give a larger budget, or give runs for a plain ensemble."
        )
        return _noted(bound, Note(text))
    else:
        method = "splitting"
    note = _announce(request, method, reason, left)
    try:
        found = estimators[method].mean_time(replace(request, budget=left))
    except ModelError as error:
        return _noted(bound, Note(f"Method '{method}' could not help. {error}"))
    if math.isnan(found.value):
        return _noted(bound, Note(f"Method '{method}' gave no answer. {' '.join(found.notes)}"))
    return _noted(found, note)


def season(estimators: Mapping[str, Estimator], request: Request, parts: int) -> Shares:
    """Choose as for the mean time, between the master equation, an ensemble and splitting."""
    method, budget = "ensemble", request.budget or ensemble.BUDGET
    if request.runs is None and _master_suits(request, "time"):
        method = "master"
    elif request.runs is None:
        cost = sample.trial_of_times(request, _TRIAL * budget).cost
        if cost * ensemble.RUNS / 4 > budget and request.suits(estimators["splitting"], "time"):
            method, request = "splitting", replace(request, budget=budget)
        elif cost * _FEWEST_RUNS > budget:
            raise SimulationError(
                "Plain runs would take too long, and splitting does not apply. Give a larger budget."
            )
        else:
            request = replace(request, runs=int(min(ensemble.RUNS, 0.6 * budget / cost)))
    answer = estimators[method].season
    assert answer is not None
    return answer(request, parts)


def _lower_bound(trial: sample.Sample, can_split: bool) -> Estimate:
    """A trial's runs are too few to show the rare long ones, even if they have all ended."""
    mean = ensemble.mean_of(trial)
    if mean.value == math.inf or not (mean.converged or can_split):
        return mean  # Its notes say why splitting is no remedy.
    text = f"This is only a lower bound, from {trial.runs} trial runs of which {trial.times.size} died out."
    return replace(mean, high=math.inf, converged=False, notes=(Note(text, Kind.NOT_CONVERGED),))


def _master_suits(request: Request, quantity: Quantity) -> bool:
    return not request.individuals and master.affordable(request.question, quantity, request.budget)


def _announce(request: Request, method: str, reason: str, work: float) -> Note:
    """Return a note on the choice. If progress is shown, it is printed before the work begins."""
    seconds = float(f"{max(work / _EVENTS_A_SECOND, 1):.1g}")
    text = (
        f"auto chose {method}, since {reason}. It should take up to about {seconds:,.0f} s of processor time."
    )
    if request.progress:
        print(text, file=sys.stderr)
    return Note(text, Kind.METHOD_CHOICE)


def _noted(estimate: Estimate, note: Note) -> Estimate:
    return replace(estimate, notes=(*estimate.notes, note))
