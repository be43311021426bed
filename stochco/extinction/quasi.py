"""The quasi-stationary distribution: where the runs that have not died out are, in the long run."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arguments import positive, public, whole
from ..deterministic.equilibria.relevance import fixed_by, restricted, untallied, widened
from ..ensemble import driver
from ..errors import choose
from ..model.core import Model
from ..model.counts import with_whole_counts
from ..model.lowered import lower
from . import fleming_viot, master
from .estimate import Estimate
from .question import ask


@dataclass(frozen=True, repr=False, eq=False)
class QuasiStationary:
    """A distribution over states, and the rate at which a population in it dies out."""

    states: pd.DataFrame
    """A row per state, a column per compartment."""
    probabilities: np.ndarray
    means: pd.DataFrame
    """By compartment: ``mean``, and its 95% interval ``low`` and ``high``."""
    rate: Estimate

    def marginal(self, *compartments: str) -> pd.Series:
        """Return the distribution of one compartment, or of the sum of several."""
        names = [choose("compartment", name, list(self.states)) for name in compartments]
        return pd.Series(self.probabilities, name="probability").groupby(self.states[names].sum(axis=1)).sum()

    def _repr_html_(self) -> str:
        from ..plot import notebook

        return notebook.quasi_stationary(self)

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
    """Return the distribution of the counts given that the pathogen has not died out.

    `method` is ``master``, ``ensemble`` or ``auto``. The ensemble is a Fleming-Viot system of `runs` walkers,
    in which each that dies out restarts from a survivor. It runs `until` a time, by default 30 times the
    ODE's slowest, and the last two thirds are averaged.
    """
    question = ask(lower(with_whole_counts(model), "means").warned().flat, pathogen)
    if choose("method", method, ("auto", "master", "ensemble")) == "auto":
        method = "master" if master.affordable(question, "quasi_stationary") else "ensemble"
    counted = question.model
    kept = fixed_by(counted.network, untallied(counted))
    if method == "master":
        states, chances, rate = master.quasi_stationary(question)
        means = np.tile(chances @ states, (3, 1))
    else:
        config = driver.settings("ssa", seed, threads)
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
    return QuasiStationary(
        pd.DataFrame(states.astype(np.int64), columns=names),
        chances,
        pd.DataFrame(means.T, names, ["mean", "low", "high"]),
        replace(rate, question=f"Rate of extinction of {question.subject}"),
    )
