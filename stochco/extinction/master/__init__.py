"""Extinction from the master equation, with bounds on the error of truncation."""

from ..estimator import Estimator, Request, Shares
from .answers import affordable, forecast, mean_time, probability, quasi_stationary, season, survival

__all__ = [
    "ESTIMATOR",
    "affordable",
    "forecast",
    "mean_time",
    "probability",
    "quasi_stationary",
    "season",
    "survival",
]


def _season(request: Request, parts: int) -> Shares:
    chances = season(request.question, parts, request.budget, request.deadline)
    return Shares(chances, chances, chances, "master")


ESTIMATOR = Estimator(
    lambda request: probability(request.question, request.budget, request.deadline),
    lambda request: mean_time(request.question, request.budget, request.deadline),
    lambda request, times: survival(request.question, times, request.budget, request.deadline),
    _season,
    suits=affordable,
)
