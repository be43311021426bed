"""The risk that a few cases take off, by the time at which they arrive."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...arguments import public, real
from ...errors import ModelError, warn
from ...formats.results import Result, column_labels, describe
from ...model.core import Model
from ...model.counts import with_whole_counts
from ...model.grid import output_times
from ...model.lowered import Lowered, lower
from ...model.seasons import series_notes
from ..question import ask, duration
from .timed import TimedInvasion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROWS = 12
"""The steps in time that are printed."""
_FIRST_CASES = 40
"""The rows of `by_first_case` that are printed."""


@dataclass(frozen=True, repr=False, eq=False)
class OutbreakRisk(Result):
    """The chance that a model's initial cases take off, for each time at which they might arrive.

    Attributes
    ----------
    model : Model
        The model that was asked about.
    question : str
        What was computed, in words.
    times : numpy.ndarray
        The times of arrival.
    risk : numpy.ndarray
        The chance for each. It is computed directly, so a small one keeps its digits.
    extinction : numpy.ndarray
        The chance of the opposite, likewise.
    notes : tuple of str
        Approximations and cautions.
    provenance : dict
        Plain JSON (the model's text, the settings and the versions) from which `rerun` repeats it.
    by_first_case : pandas.DataFrame or None
        For a stratified model, the ``risk`` and ``extinction`` of a single case in each ``compartment``, with
        its labels. It arrives at the first of the `times`.

    Examples
    --------
    >>> found = sc.outbreak_risk(sc.load("sis").set(S=99, I=1), points=3)
    >>> found.risk.round(6).tolist()
    [0.5, 0.5, 0.5]
    """

    model: Model
    question: str
    times: np.ndarray
    risk: np.ndarray
    extinction: np.ndarray
    notes: tuple[str, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)
    by_first_case: pd.DataFrame | None = None
    _kind = "outbreak_risk"

    def to_frame(self) -> pd.DataFrame:
        """Return the risks as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each ``time`` of arrival, with its ``risk`` and ``extinction``.

        Examples
        --------
        >>> list(sc.outbreak_risk(sc.load("sis").set(S=99, I=1)).to_frame())
        ['time', 'risk', 'extinction']
        """
        return pd.DataFrame({"time": self.times, "risk": self.risk, "extinction": self.extinction})

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw the risk against the time of arrival.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> len(sc.outbreak_risk(sc.load("sis").set(S=99, I=1)).plot().axes)
        1
        """
        from ...plot.extinction import plot_risk

        return plot_risk(self, ax=ax)

    def _extremes(self) -> str:
        high, low = self.risk.argmax(), self.risk.argmin()
        if math.isclose(self.risk[high], self.risk[low], rel_tol=1e-7):
            return f"It is {self.risk[high]:.6g} at all these times."
        highest, lowest = (f"{self.risk[k]:.6g} at t = {self.times[k]:g}" for k in (high, low))
        return f"The highest is {highest}, and the lowest {lowest}."

    def _sample(self) -> pd.DataFrame:
        return self.to_frame().iloc[:: max(math.ceil((self.times.size - 1) / _ROWS), 1)]

    def __repr__(self) -> str:
        table = self._sample().to_string(index=False, float_format="{:.7g}".format)
        lines = [self.question, table, self._extremes()]
        if self.by_first_case is not None:
            cases = self.by_first_case[["compartment", "risk", "extinction"]]
            table = cases.to_string(index=False, float_format="{:.7g}".format, max_rows=_FIRST_CASES)
            lines += ["", f"From one case at t = {self.times[0]:g}, by where it is", table]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


@public
def outbreak_risk(
    model: Model,
    points: int | Sequence[float] = 121,
    *,
    pathogen: str | None = None,
    by: float | None = None,
    at_start: bool = False,
) -> OutbreakRisk:
    """Return the chance that the model's initial cases take off, by the time at which they arrive.

    Each case founds a branching process, as in method ``branching``. The cases arrive just before any
    events at that time.

    Parameters
    ----------
    model : Model
        A model that names its pathogens, and starts with some cases.
    points : int or sequence of float, default 121
        A number of evenly spaced times of arrival, or the times themselves. They span the model's period,
        or without one its horizon.
    pathogen : str, optional
        Needed if there are several; also ``any`` or ``all``.
    by : float, optional
        A duration: the risk is that infection remains so long after it arrives. By default it must last for
        ever, which needs a period, or an end to all that depends on time.
    at_start : bool, default False
        Spread among the start's counts, and not those that they settle to.

    Returns
    -------
    OutbreakRisk

    References
    ----------
    Bacaër and Ait Dads (2014), On the probability of extinction in a periodic environment,
    J. Math. Biol. 68, 533-548.

    Examples
    --------
    >>> model = sc.build(
    ...     compartments={"I": 1},
    ...     reactions={"spread": "I -> 2 I @ 2.5 * (mod(t, 100) < 70) * I", "recovery": "I -> @ I"},
    ...     pathogens={"flu": ["I"]},
    ...     period=100,
    ... )
    >>> [f"{risk:.5g}" for risk in sc.outbreak_risk(model, [0, 60]).risk]
    ['0.6', '1.8354e-07']
    """
    lowered = lower(with_whole_counts(model)).warned()
    question, period = ask(lowered.flat, pathogen, by, at_start=at_start), model.period
    question.refuse_local("The risk of an outbreak")
    within, times = question.by, _arrivals(model, points)
    if not any(lowered.flat.initial[name] for p in question.pathogens for name in lowered.flat.pathogens[p]):
        raise ModelError(f"The model starts with no case of {question.subject}. Set the cases that arrive.")
    question = replace(question, by=math.inf if period else times[-1] + within)
    invasion = TimedInvasion(question, reach=times[-1])
    extinction, risk = invasion.arriving(times, within).T.copy()
    held = tuple(series_notes(model, question.by))
    for note in held:
        warn(note)
    length = duration(model, within).removeprefix("t = ")
    outcome = "takes off" if within == math.inf else f"lasts longer than {length}"
    settings = {"points": times, "pathogen": question.pathogen, "at_start": question.at_start}
    return OutbreakRisk(
        model,
        f"P({question.subject} {outcome}), by the time of arrival",
        times,
        risk,
        extinction,
        tuple(map(str, (*invasion.notes, *lowered.approximations, *held))),
        describe("outbreak_risk", model, {**settings, "by": None if within == math.inf else within}),
        _by_first_case(lowered, invasion.alone(times[0], within)) if model.network.arrays else None,
    )


def _by_first_case(lowered: Lowered, chances: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Label the two chances of each flat compartment. A case begins in the first stage of its own."""
    entries = {name: lowered.parts.get(name, [name])[0] for name in lowered.original.compartments}
    names = [name for name, entry in entries.items() if entry in chances]
    layout = lowered.layout()
    along = layout.coordinates(names)
    axes = [axis for axis in layout.axes if any(along[axis][1])]
    columns = column_labels(axes, ("compartment", "risk", "extinction"))
    labels = {column: along[axis][1] for column, axis in zip(columns, axes, strict=True)}
    extinction, risk = np.transpose([chances[entries[name]] for name in names])
    return pd.DataFrame({"compartment": names, **labels, "risk": risk, "extinction": extinction})


def _arrivals(model: Model, points: int | Sequence[float]) -> np.ndarray:
    if not isinstance(points, list | tuple | range | np.ndarray):
        return output_times(model, model.period, points, 3)
    times = np.array([real("Each time of arrival", time) for time in points])
    if not times.size or times[0] < 0 or np.any(np.diff(times) <= 0):
        raise ModelError("The times of arrival must rise, from 0 or later.")
    return times
