"""Splitting as an `Estimator`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ...ensemble.progress import bar
from .. import ensemble
from ..estimate import Effort, Estimate
from ..estimator import Estimator, Request
from . import applies, mean_time, probability

_PRECISION = 0.1
_BUDGET = 1e11
"""Events of the exact kernel: some minutes."""


def _answer(
    split: Callable[..., Estimate], simulate: Callable[[Request], Estimate], request: Request
) -> Estimate:
    question = request.question
    if question.holds_at_start(*question.stops):
        return simulate(request)  # Every run stops at once, so there is nothing to split.
    effort = Effort(None, request.precision or _PRECISION, request.budget or _BUDGET)
    with bar(request.progress, "Splitting (events)", None) as report:
        return split(question, request.config, effort, report)


ESTIMATOR = Estimator(
    partial(_answer, probability, ensemble.probability),
    partial(_answer, mean_time, ensemble.mean_time),
    options=("precision",),
    suits=lambda question, quantity: applies(question, quantity == "time"),
)
