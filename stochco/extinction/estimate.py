"""`Estimate`: the answer to a question about extinction."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

from ..formats.results import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LARGEST_LOG10 = math.log10(sys.float_info.max)
"""From here on a number is held only by its logarithm."""
_LOGARITHMS = {"value": "log10", "low": "log10_low", "high": "log10_high"}


@dataclass(frozen=True, repr=False)
class Estimate(Result):
    """A number, its 95% interval, and how it was found. ``float()`` gives the number.

    Attributes
    ----------
    value : float
        The estimate. Past 1e308 it is ``inf``, and `log10` holds it.
    low, high : float
        Its limits; see `interval`.
    method : str
        The method that was used, also when ``auto`` chose it.
    question : str
        What was estimated, in words.
    detail : str
        The work behind the number, such as the count of runs.
    notes : tuple of str
        Approximations and cautions.
    interval : str
        What `low` and `high` are: a ``95% interval``, or ``bounds`` from a method without sampling error.
    converged : bool
        False if the method's own checks failed, or the value is only a lower bound. `notes` say why.
    provenance : dict
        Plain JSON (the model's text, the settings and the versions) from which `rerun` repeats it.
    log10, log10_low, log10_high : float
        The logarithms of the value and its limits. They are ``inf`` only for what is truly infinite.

    Examples
    --------
    >>> chance = sc.extinction_probability(sc.load("sis").set(S=99, I=1), method="branching")
    >>> round(chance.value, 6), chance.converged
    (0.5, True)
    """

    value: float
    low: float
    high: float
    method: str
    question: str = ""
    detail: str = ""
    notes: tuple[str, ...] = ()
    interval: str = "95% interval"
    converged: bool = True
    provenance: Mapping[str, Any] = field(default_factory=dict, compare=False)
    log10: float = math.nan
    log10_low: float = math.nan
    log10_high: float = math.nan
    _kind = "estimate"

    def __post_init__(self) -> None:
        """Derive each logarithm, except one that was given for a number too large for a float."""
        for name, logarithm in _LOGARITHMS.items():
            number = getattr(self, name)
            if not (number == math.inf and getattr(self, logarithm) >= LARGEST_LOG10):
                object.__setattr__(self, logarithm, _log10(number))

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self:
        estimate = super()._from_state(state)
        estimate.__post_init__()  # An older file has no logarithms.
        return estimate

    def to_frame(self) -> pd.DataFrame:
        """Return the estimate as a table, so that several can be joined with `pandas.concat`.

        Returns
        -------
        pandas.DataFrame
            One row, with a column for each attribute but the provenance.

        Examples
        --------
        >>> chance = sc.extinction_probability(sc.load("sis").set(S=99, I=1), method="branching")
        >>> list(chance.to_frame())[:4]
        ['question', 'value', 'low', 'high']
        """
        import pandas as pd

        names = ("question", "value", "low", "high", "interval", "converged", "method", "detail")
        row = {name: getattr(self, name) for name in (*names, "notes", *_LOGARITHMS.values())}
        return pd.DataFrame([row | {"notes": " ".join(self.notes)}])

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw the value and its limits, on a row named for the method.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Axes to draw on. By default a new figure is made.
            Each estimate on the same axes gets a row, so that methods can be compared.
            Once one of them passes 1e300, the axis shows logarithms.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> chance = sc.extinction_probability(sc.load("sis").set(S=99, I=1), method="branching")
        >>> len(chance.plot().axes)
        1
        """
        from ..plot.extinction import plot_estimate

        return plot_estimate(self, ax=ax)

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        # A method without sampling error may prove a lower bound, and no more.
        unbounded = self.log10_high == math.inf
        proved_bound = self.converged and unbounded and self.interval == "bounds"
        value, low, high = written(replace(self, high=self.value) if proved_bound else self)
        span = "" if low == high or proved_bound else f"{self.interval} {low} to {high}; "
        at_least = unbounded and (self.value < math.inf or self.log10 < math.inf)
        sign = ">=" if at_least and (proved_bound or not self.converged) else "="
        head = f"{self.question} {sign} {value} ({span}{self.method}, {self.detail})"
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])


def _log10(number: float) -> float:
    if number == 0:
        return -math.inf
    return math.log10(number) if number > 0 else math.nan


def from_logarithms(log10: float, low: float, high: float, method: str, **others: Any) -> Estimate:
    """Return the estimate whose value and limits have these logarithms, however large."""
    value, lower, upper = (10.0**x if x < LARGEST_LOG10 else math.inf for x in (log10, low, high))
    return Estimate(value, lower, upper, method, log10=log10, log10_low=low, log10_high=high, **others)


def written(estimate: Estimate) -> tuple[str, ...]:
    """Write an estimate's value and limits, also where they are too large for a float."""
    logarithms = estimate.log10, estimate.log10_low, estimate.log10_high
    if any(LARGEST_LOG10 <= x < math.inf for x in logarithms):
        return tuple(map(_power_of_ten, logarithms))
    return digits(estimate.value, estimate.low, estimate.high)


def _power_of_ten(log10: float) -> str:
    if not LARGEST_LOG10 <= log10 < math.inf:
        return f"{10.0**log10:.3g}"
    # Rounding may carry, as from 9.999 to 1.00e+01.
    mantissa, carry = f"{10 ** (log10 % 1):.2e}".split("e")
    return f"{mantissa}e+{math.floor(log10) + int(carry)}"


def digits(value: float, low: float, high: float) -> tuple[str, ...]:
    """Write an estimate and its limits with the 3 to 10 digits that the interval justifies."""
    width, size = high - low, max(abs(value), abs(low))
    if not (0 < size < math.inf and width < math.inf):
        count = 3
    elif width > 0:
        count = min(10, max(3, 2 + math.floor(math.log10(size)) - math.floor(math.log10(width))))
    else:
        count = 10
    return tuple(f"{x:,.0f}" if 10**count <= x < 1e7 else f"{x:.{count}g}" for x in (value, low, high))
