"""The quasi-stationary distribution: where the runs that have not died out are, in the long run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arguments import positive, public, whole
from ..deterministic.equilibria.relevance import fixed_by, restricted, untallied, widened
from ..ensemble import driver
from ..errors import choose
from ..formats.results import Result, column_labels, describe
from ..model.core import Model
from ..model.counts import with_whole_counts
from ..model.lowered import lower
from ..model.strata import array_of
from . import fleming_viot, master
from .estimate import Estimate
from .question import ask

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class QuasiStationary(Result):
    """A distribution over states, and the rate at which a population in it loses the pathogen.

    Attributes
    ----------
    states : pandas.DataFrame
        A row per state, a column per compartment.
    probabilities : numpy.ndarray
        The probability of each state.
    means : pandas.DataFrame
        By compartment: ``mean``, and its 95% interval ``low`` to ``high``.
    rate : Estimate
        The rate of extinction. Its provenance is that of the whole distribution.
    provenance : dict
        Plain JSON (the model's text, the settings and the versions) from which `rerun` repeats it.

    Examples
    --------
    >>> found = sc.quasi_stationary(sc.load("sis"))
    >>> round(float(found.probabilities.sum()), 6)
    1.0
    """

    states: pd.DataFrame
    probabilities: np.ndarray
    means: pd.DataFrame
    rate: Estimate
    provenance: Mapping[str, Any] = field(default_factory=dict)
    _title: str = ""
    _infected: tuple[str, ...] = ()
    _kind = "quasi_stationary"
    _also_saved = ("_title", "_infected")

    def marginal(self, *compartments: str) -> pd.Series:
        """Return the distribution of one compartment, or of the sum of several.

        Parameters
        ----------
        *compartments : str
            The compartments to add up. By default those that carry the pathogen.

        Returns
        -------
        pandas.Series
            The probability of each count.

        Examples
        --------
        >>> found = sc.quasi_stationary(sc.load("sis"))
        >>> int(found.marginal("I").index.min())
        1
        """
        known, names = list(self.states), []
        for name in compartments or self._infected:
            cells = [cell for cell in known if array_of(cell) == name]
            names += cells or [choose("compartment", name, known)]
        return pd.Series(self.probabilities, name="probability").groupby(self.states[names].sum(axis=1)).sum()

    def to_frame(self) -> pd.DataFrame:
        """Return the distribution as a table.

        Returns
        -------
        pandas.DataFrame
            The `states`, each with its ``probability`` (``probability_`` if a compartment has that name).

        Examples
        --------
        >>> found = sc.quasi_stationary(sc.load("sis"))
        >>> list(found.to_frame())
        ['S', 'I', 'probability']
        """
        (label,) = column_labels(["probability"], self.states)
        return self.states.assign(**{label: self.probabilities})

    def plot(self, *compartments: str, ax: Axes | None = None) -> Figure:
        """Draw a `marginal` distribution.

        Parameters
        ----------
        *compartments : str
            The compartments to add up. By default those that carry the pathogen.
        ax : matplotlib.axes.Axes, optional
            Axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> found = sc.quasi_stationary(sc.load("sis"))
        >>> found.plot("S").axes[0].get_xlabel()
        'S (count)'
        """
        from ..plot.extinction import plot_quasi_stationary

        return plot_quasi_stationary(self, compartments, ax=ax)

    def __repr__(self) -> str:
        return f"Quasi-stationary means\n{self.means.to_string()}\n{self.rate}"


@public
def quasi_stationary(
    model: Model,
    *,
    pathogen: str | None = None,
    method: str = "auto",
    runs: int = 2000,
    until: float | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> QuasiStationary:
    """Return the long-run distribution of the counts, given that the pathogen has not died out.

    Parameters
    ----------
    model : Model
        Its waiting times are taken to be exponential.
    pathogen : str, optional
        Needed if there are several; also ``any`` or ``all``.
    method : {"auto", "master", "ensemble"}, optional
        ``master`` solves the master equation. ``ensemble`` is a Fleming-Viot particle system, in which each
        run that loses the pathogen restarts from another. By default ``master``, if the states are few.
    runs : int, optional
        The size of the ensemble.
    until : float, optional
        How long the ensemble runs; its last two thirds are averaged. By default 30 times the ODE's slowest
        time scale.
    seed : int, optional
        By default one is drawn, and kept in the provenance.
    threads : int, optional
        By default all cores. The result does not depend on it.

    Returns
    -------
    QuasiStationary

    Examples
    --------
    >>> found = sc.quasi_stationary(sc.load("sis"))
    >>> round(float(found.means.loc["I", "mean"]))
    49
    """
    question = ask(lower(with_whole_counts(model), "means").warned().flat, pathogen)
    question.refuse_local("The quasi-stationary distribution")
    if choose("method", method, ("auto", "master", "ensemble")) == "auto":
        method = "master" if master.affordable(question, "quasi_stationary") else "ensemble"
    counted = question.model
    kept = fixed_by(counted.network, untallied(counted))
    settings: dict[str, Any] = {"pathogen": question.pathogen, "method": method}
    if method == "master":
        states, chances, rate = master.quasi_stationary(question)
        means = np.tile(chances @ states, (3, 1))
    else:
        config = driver.settings("ssa", seed, threads)
        settings |= {"runs": runs, "until": until, "seed": config.seed}
        size = whole("runs", runs, least=20 * fleming_viot.GROUPS) // fleming_viot.GROUPS
        part = counted if counted.network.events else restricted(counted, kept)
        states, chances, means, rate = fleming_viot.sample(
            replace(question, model=part), config, size, until and positive("until", until)
        )
        start = np.array(list(counted.initial.values()))
        states, means = (widened(x, part, counted, start) for x in (states, means))
    names = list(model.compartments)
    if tallies := [name for i, name in enumerate(names) if i not in kept]:
        note = f"Left at the initial count, since it can grow for ever: {', '.join(tallies)}."
        rate = replace(rate, notes=(*rate.notes, note))
    provenance = describe("quasi_stationary", model, settings)
    return QuasiStationary(
        pd.DataFrame(states.astype(np.int64), columns=names),
        chances,
        pd.DataFrame(means.T, names, ["mean", "low", "high"]),
        replace(rate, question=f"Rate of extinction of {question.subject}", provenance=provenance),
        provenance,
        model.title,
        tuple(names[i] for i in model.network.carriers(*question.pathogens)),
    )
