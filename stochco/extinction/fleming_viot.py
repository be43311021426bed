"""The quasi-stationary distribution from a Fleming-Viot system: walkers that restart from survivors."""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from ..ensemble import driver, intervals
from ..errors import Kind, ModelError, Note, SimulationError, warn
from .endemic import drifting_total_advice
from .estimate import Estimate
from .question import Question
from .splitting.landscape import Landscape
from .splitting.walkers import Walkers

GROUPS, _SNAPSHOTS = 10, 50


def sample(
    question: Question, config: driver.Settings, size: int, until: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Estimate]:
    """Return the states visited, their probabilities, the mean counts with their limits, and the decay rate.

    There are `GROUPS` independent systems of `size` walkers. The spread between them gives the intervals.
    """
    walkers = Walkers(question, config, "A quasi-stationary distribution")
    land = Landscape(question)
    if not all(land.start[group].any() for group in question.groups):
        raise ModelError(f"The model starts without {question.subject}.")
    period = (until or 30 * land.relaxation) / (1.5 * _SNAPSHOTS)
    # From a start that rarely takes off, no walker might find the state in which the long survivors are.
    advice = drifting_total_advice(question.model)
    endemic = bool(land.attractors) and not advice
    start = land.core() if endemic else land.start
    walkers.restart(np.tile(start, (GROUPS * size, 1)))
    group = np.repeat(np.arange(GROUPS), size)
    snapshots, deaths, lived, parts = [], np.zeros(GROUPS), np.zeros(GROUPS), 4
    for number in range(-_SNAPSHOTS // 2, _SNAPSHOTS):
        lost = 0
        for _ in range(parts):
            step = walkers.step(period / parts)
            lost += step.stopped.sum()
            parents = np.arange(group.size)
            for g in np.unique(group[step.stopped]):
                alive, dead = (np.flatnonzero((group == g) & mask) for mask in (~step.stopped, step.stopped))
                if not alive.size:
                    raise SimulationError(
                        "Every walker died out in one step. Give more runs, or a shorter until."
                    )
                parents[dead] = walkers.rng.choice(alive, dead.size)
            walkers.runs.reorder(parents)
            if number >= 0:
                deaths += np.bincount(group, step.stopped)
                lived += np.bincount(group, step.elapsed)
        parts = max(1, math.ceil(20 * lost / group.size))
        if number >= 0:
            snapshots.append(walkers.runs.counts.copy())
    by_group = np.reshape(snapshots, (2, -1, GROUPS, size, land.start.size)).mean(axis=(1, 3))
    means, change = by_group.mean(axis=0), by_group[1] - by_group[0]
    half = intervals.half_width(means.std(axis=0, ddof=1), GROUPS)
    noise = 3 * intervals.half_width(change.std(axis=0, ddof=1), GROUPS)
    settled = np.all(np.abs(change.mean(axis=0)) <= noise)
    notes = [f"Restarting from the other {size - 1} walkers of a group leaves a bias of order 1/{size}."]
    if endemic:
        notes.append("The walkers began at the ODE's endemic state, taken to be reachable from the start.")
    doubts = land.doubts()
    if advice:
        doubts.append(advice)
    elif not settled:
        doubts.append("The counts were still drifting; give a longer until.")
    if doubts:
        notes.insert(0, Note(" ".join(["Not converged.", *doubts]), Kind.NOT_CONVERGED))
        warn(notes[0])
    total, value = deaths.sum(), deaths.sum() / lived.sum()
    reach = float(intervals.half_width((deaths / lived).std(ddof=1), GROUPS))
    low = min(stats.gamma.ppf(intervals.TAIL, total) / lived.sum() if total else 0.0, max(value - reach, 0.0))
    high = max(stats.gamma.isf(intervals.TAIL, total + 1) / lived.sum(), value + reach)
    detail = f"Fleming-Viot, {total:,.0f} extinctions, seed {config.seed}"
    rate = Estimate(
        float(value), float(low), float(high), "ensemble", "", detail, tuple(notes), converged=not doubts
    )
    distinct, counts = np.unique(np.vstack(snapshots), axis=0, return_counts=True)
    return distinct, counts / counts.sum(), means.mean(axis=0) + np.outer([0, -1, 1], half), rate
