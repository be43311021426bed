"""Mean times at any scale, from the action and a prefactor that is computed or measured."""

from .estimator import ESTIMATOR

__all__ = ["ESTIMATOR"]
