"""The quasi-stationary distribution: where the runs that have not died out are, in the long run."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from ..arguments import positive, public, whole
from ..deterministic.equilibria.relevance import fixed_by, restricted, untallied, widened
from ..ensemble import driver, intervals
from ..ensemble.stepper import Stepper
from ..errors import ModelError, SimulationError, choose, warn
from ..model.core import Model
from ..model.counts import with_whole_counts
from ..model.transforms.stages import lower
from . import master
from .endemic import drift
from .estimate import Estimate
from .question import Question, ask
from .splitting.landscape import Landscape

_GROUPS, _SNAPSHOTS = 10, 50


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
    question = ask(lower(with_whole_counts(model), expand=False).warned().model, pathogen)
    if choose("method", method, ("auto", "master", "ensemble")) == "auto":
        method = "master" if master.affordable(question, "quasi_stationary") else "ensemble"
    counted = question.model
    kept = fixed_by(counted.network, untallied(counted))
    if method == "master":
        states, chances, rate = master.quasi_stationary(question)
        means = np.tile(chances @ states, (3, 1))
    else:
        config = driver.settings("ssa", seed, threads)
        size = whole("runs", runs, least=20 * _GROUPS) // _GROUPS
        part = counted if counted.network.events else restricted(counted, kept)
        states, chances, means, rate = _fleming_viot(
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


def _fleming_viot(
    question: Question, config: driver.Settings, size: int, until: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Estimate]:
    stepper, land = (
        Stepper(question.model, question.stops, config, "A quasi-stationary distribution"),
        Landscape(question),
    )
    if not all(land.start[group].any() for group in question.groups):
        raise ModelError(f"The model starts without {question.subject}.")
    period = (until or 30 * land.relaxation) / (1.5 * _SNAPSHOTS)
    # From a start that rarely takes off, no walker might find the state in which the long survivors are.
    advice = drift(question.model)
    endemic = bool(land.attractors) and not advice
    start = land.core() if endemic else land.start
    states, group = np.tile(start, (_GROUPS * size, 1)), np.repeat(np.arange(_GROUPS), size)
    snapshots, deaths, lived, parts = [], np.zeros(_GROUPS), np.zeros(_GROUPS), 4
    for number in range(-_SNAPSHOTS // 2, _SNAPSHOTS):
        lost = 0
        for _ in range(parts):
            step = stepper(states, period / parts)
            states, lost = step.states, lost + step.stopped.sum()
            for g in np.unique(group[step.stopped]):
                alive, dead = (np.flatnonzero((group == g) & mask) for mask in (~step.stopped, step.stopped))
                if not alive.size:
                    raise SimulationError(
                        "Every walker died out in one step. Give more runs, or a shorter until."
                    )
                states[dead] = states[stepper.rng.choice(alive, dead.size)]
            if number >= 0:
                deaths += np.bincount(group, step.stopped)
                lived += np.bincount(group, step.elapsed)
        parts = max(1, math.ceil(20 * lost / len(states)))
        snapshots += [states] * (number >= 0)
    by_group = np.reshape(snapshots, (2, -1, _GROUPS, size, land.start.size)).mean(axis=(1, 3))
    means, change = by_group.mean(axis=0), by_group[1] - by_group[0]
    half = intervals.half_width(means.std(axis=0, ddof=1), _GROUPS)
    settled = bool(
        np.all(np.abs(change.mean(axis=0)) <= 3 * intervals.half_width(change.std(axis=0, ddof=1), _GROUPS))
    )
    notes = [f"Restarting from the other {size - 1} walkers of a group leaves a bias of order 1/{size}."]
    if endemic:
        notes.append("The walkers began at the ODE's endemic state, taken to be reachable from the start.")
    doubts = land.doubts()
    if advice:
        doubts.append(advice)
    elif not settled:
        doubts.append("The counts were still drifting; give a longer until.")
    if doubts:
        notes.insert(0, " ".join(["Not converged.", *doubts]))
        warn(notes[0])
    total, value = deaths.sum(), deaths.sum() / lived.sum()
    reach = float(intervals.half_width((deaths / lived).std(ddof=1), _GROUPS))
    low = min(stats.gamma.ppf(intervals.TAIL, total) / lived.sum() if total else 0.0, max(value - reach, 0.0))
    high = max(stats.gamma.isf(intervals.TAIL, total + 1) / lived.sum(), value + reach)
    detail = f"Fleming-Viot, {total:,.0f} extinctions, seed {config.seed}"
    rate = Estimate(
        float(value), float(low), float(high), "ensemble", "", detail, tuple(notes), converged=not doubts
    )
    distinct, counts = np.unique(np.vstack(snapshots), axis=0, return_counts=True)
    return distinct, counts / counts.sum(), means.mean(axis=0) + np.outer([0, -1, 1], half), rate
