"""The estimators by name."""

from __future__ import annotations

from dataclasses import replace

from ..engine.methods import METHODS
from ..errors import ModelError, choose, warn
from . import asymptotic, ensemble, master, planner
from .branching import estimator as branching
from .estimator import Estimator
from .metastable import estimator as splitting

ESTIMATORS: dict[str, Estimator] = {
    "auto": replace(
        ensemble.ESTIMATOR,
        probability=lambda request: planner.probability(ESTIMATORS, request),
        mean_time=lambda request: planner.mean_time(ESTIMATORS, request),
        survival=None,
        season=lambda request, parts: planner.season(ESTIMATORS, request, parts),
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
