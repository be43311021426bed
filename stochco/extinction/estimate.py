"""`Estimate`: the answer to a question about extinction."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ..formats.results import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Estimate(Result):
    """A number, its 95% interval, and how it was found. ``float()`` gives the number.

    Attributes
    ----------
    value : float
        The estimate.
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
    _kind = "estimate"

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
        return pd.DataFrame([{name: getattr(self, name) for name in names} | {"notes": " ".join(self.notes)}])

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw the value and its limits, on a row named for the method.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Axes to draw on. By default a new figure is made.
            Each estimate on the same axes gets a row, so that methods can be compared.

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
        proved_bound = self.converged and self.high == math.inf and self.interval == "bounds"
        value, low, high = digits(self.value, self.low, self.value if proved_bound else self.high)
        span = "" if low == high or proved_bound else f"{self.interval} {low} to {high}; "
        sign = ">=" if self.value < self.high == math.inf and (proved_bound or not self.converged) else "="
        head = f"{self.question} {sign} {value} ({span}{self.method}, {self.detail})"
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])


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
