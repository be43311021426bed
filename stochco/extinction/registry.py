"""The estimators by name, and how ``auto`` chooses among them."""

from __future__ import annotations

import math
from dataclasses import replace

from ..engine.methods import METHODS
from ..errors import Kind, ModelError, Note, choose, warn
from . import asymptotic, ensemble, master
from .branching import estimator as branching
from .estimate import Estimate
from .estimator import Estimator, Quantity, Request
from .splitting import estimator as splitting

_FEW = 10
"""With fewer extinctions than this in an ensemble, its interval is wider than the value itself."""


def _auto_probability(request: Request) -> Estimate:
    """Use the master equation if it is quick, else an ensemble, and splitting if extinction proves rare."""
    if request.runs is not None:
        return ensemble.probability(request)
    if _suits("master", request, "probability"):
        return ESTIMATORS["master"].probability(request)
    pilot = replace(request, precision=None)
    estimate = ensemble.probability(pilot)
    exact = pilot.simulator[0].method == "ssa"
    if estimate.value * ensemble.RUNS < _FEW and exact and _suits("splitting", request, "probability"):
        if (split := ESTIMATORS["splitting"].probability(request)).converged:
            return split
        note = Note("Splitting did not converge.", Kind.NOT_CONVERGED)
        return replace(estimate, notes=(*estimate.notes, note))
    return ensemble.probability(request) if request.precision else estimate


def _auto_mean_time(request: Request) -> Estimate:
    """Use the master equation if it is quick, else an ensemble if that converges, else splitting."""
    if request.runs is not None or request.question.by < math.inf:
        return ensemble.mean_time(request)
    if _suits("master", request, "time"):
        return ESTIMATORS["master"].mean_time(request)
    if not _suits("splitting", request, "time"):
        return ensemble.mean_time(request)
    if ensemble.runs_end(request) and (estimate := ensemble.mean_time(request)).converged:
        return estimate
    return ESTIMATORS["splitting"].mean_time(request)


def _suits(method: str, request: Request, quantity: Quantity) -> bool:
    return not request.individuals and ESTIMATORS[method].suits(request.question, quantity)


ESTIMATORS: dict[str, Estimator] = {
    "auto": replace(
        ensemble.ESTIMATOR, probability=_auto_probability, mean_time=_auto_mean_time, survival=None
    ),
    "ensemble": ensemble.ESTIMATOR,
    "branching": branching.ESTIMATOR,
    "master": master.ESTIMATOR,
    "splitting": splitting.ESTIMATOR,
    "asymptotic": asymptotic.ESTIMATOR,
}


def find(method: str) -> Estimator:
    """Return the estimator of this name. A method of simulation means an ensemble by that method."""
    if choose("method", method, (*ESTIMATORS, *METHODS)) in ESTIMATORS:
        return ESTIMATORS[method]
    return replace(ensemble.ESTIMATOR, follows_individuals=method == "agents")


def check_options(
    method: str, at_start: bool = False, until: float | None = None, runs: int | None = None
) -> None:
    """Raise if the method is unknown or would ignore a part of the question. Warn if it ignores `runs`."""
    options = find(method).options
    if at_start and "at_start" not in options:
        others = " or ".join(repr(name) for name, other in ESTIMATORS.items() if "at_start" in other.options)
        raise ModelError(
            f"at_start (--at-start) is for method {others}. Method '{method}' always begins at the start."
        )
    if until is not None and "until" not in options:
        raise ModelError(f"Method '{method}' has no horizon. Leave out until, or use method 'ensemble'.")
    if runs is not None and "runs" not in options:
        advice = " Give precision or budget." if "precision" in options else ""
        warn(f"Method '{method}' does not use runs.{advice}")
