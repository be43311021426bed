"""Mean times at any scale, from the action and a prefactor that is calibrated on smaller populations."""

from .estimator import ESTIMATOR

__all__ = ["ESTIMATOR"]
