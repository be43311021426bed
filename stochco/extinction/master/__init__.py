"""Extinction from the master equation, with bounds on the error of truncation."""

from ..estimator import Estimator
from .answers import affordable, mean_time, probability, quasi_stationary, survival

__all__ = ["ESTIMATOR", "affordable", "mean_time", "probability", "quasi_stationary", "survival"]

ESTIMATOR = Estimator(
    lambda request: probability(request.question),
    lambda request: mean_time(request.question),
    lambda request, times: survival(request.question, times),
    suits=affordable,
)
