"""Extinction from the master equation, with bounds on the error of truncation."""

from ..estimator import Estimator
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

ESTIMATOR = Estimator(
    lambda request: probability(request.question, request.budget, request.deadline),
    lambda request: mean_time(request.question, request.budget, request.deadline),
    lambda request, times: survival(request.question, times, request.budget, request.deadline),
    suits=affordable,
)
