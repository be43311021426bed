"""Extinction from the master equation, with bounds on the error of truncation."""

from .answers import affordable, mean_time, probability, quasi_stationary, survival

__all__ = ["affordable", "mean_time", "probability", "quasi_stationary", "survival"]
