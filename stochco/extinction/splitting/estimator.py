"""Probabilities and mean times from splitting, with intervals from independent replicates."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter

import numpy as np

from ...engine.runtime.plan import plan_of
from ...ensemble import intervals
from ...ensemble.progress import Report
from ...errors import Kind, ModelError, Note
from .. import ensemble
from ..endemic import drifting_total_advice
from ..estimate import Estimate
from ..estimator import Estimator, Request
from ..question import Question
from .landscape import Landscape
from .sampler import Sampler

_PRECISION = 0.1
_BUDGET = 1e11
"""Events of the exact kernel: some minutes."""
_FEWEST, _MOST = 16, 4000
"""Replicates."""
_SIZES = (4, 12, 48)
"""The walkers in a bin: the least, the least if the budget allows, and the most."""
_MODEST = 2e9
"""A cost, in events, that is worth paying for larger replicates."""


def applies(question: Question, settled: bool = False) -> bool:
    """Return whether splitting can take the question; if `settled`, whether it has an endemic state too."""
    part = question.pared()
    if part.model.network.events or plan_of(part.model.network, stops=tuple(part.stops)).timed:
        return False
    return not settled or (not drifting_total_advice(part.model) and bool(Landscape(part).attractors))


def _answer(
    split: Callable[[Request, Report], Estimate], simulate: Callable[[Request], Estimate], request: Request
) -> Estimate:
    if request.question.holds_at_start(*request.question.stops):
        return simulate(request)  # Every run stops at once, so there is nothing to split.
    with request.reporting("Splitting (events)") as report:
        return split(request, report)


def _probability(request: Request, report: Report) -> Estimate:
    """Return the probability of extinction by a time, before a condition, or both."""
    sampler, notes = Sampler(request.question.pared(), request.config, request.budget or _BUDGET), []
    rows = _gather(sampler, lambda *sizes: sampler.chance(*sizes)[None], itemgetter(0), request, report)
    if sampler.cut_short:
        notes.append(
            "Some walkers were still undecided when the budget ran out, so the value may be too low."
        )
    return _estimate(sampler, rows, itemgetter(0), request, notes, 1.0)


def _mean_time(request: Request, report: Report) -> Estimate:
    """Return the time lived until the runs have settled, plus the surviving weight over its decay rate."""
    question = request.question
    if applies(question) and (advice := drifting_total_advice(question.model)):
        raise ModelError(
            "Splitting finds a mean time from the slow decay of an endemic state, and this model's runs "
            f"never settle. {advice} Or use method 'ensemble'."
        )
    sampler = Sampler(question.pared(), request.config, request.budget or _BUDGET)
    if not sampler.landscape.attractors:
        raise ModelError(
            "Splitting finds a mean time from the slow decay of an endemic state, and this model has no "
            "such state for its runs to settle in. Use method 'ensemble'."
        )
    settling = sampler.settling_time(2 * _SIZES[0])

    def batch(replicates: int, size: int) -> np.ndarray:
        rates = sampler.decay_rate(replicates, size, settling)
        return np.vstack([rates, sampler.approach(replicates, size, float(rates.mean()))])

    def combine(means: np.ndarray) -> np.ndarray:
        return means[2] + means[3] / ((means[0] + means[1]) / 2)

    rows, notes = _gather(sampler, batch, combine, request, report), []
    change = rows[1] - rows[0]
    noise = 1.7 * intervals.half_width(change.std(ddof=1), change.size)
    if abs(change.mean()) > max(noise, 0.05 * rows[:2].mean()):
        notes.append("The rate of extinction was still changing when it was measured.")
    if sampler.cut_short:
        notes.append("The budget ran out before the runs had settled.")
    notes += sampler.landscape.doubts()
    return _estimate(sampler, rows, combine, request, notes, math.inf)


Batch = Callable[[int, int], np.ndarray]
"""From a number of replicates and of walkers in a bin, to a column of measurements for each replicate."""
Combine = Callable[[np.ndarray], np.ndarray]
"""From the means of a replicate's measurements to the answer."""


def _gather(sampler: Sampler, batch: Batch, combine: Combine, request: Request, report: Report) -> np.ndarray:
    """Add replicates, a column each, until the interval is narrow enough or the budget is spent."""
    walkers, precision = sampler.walkers, request.precision or _PRECISION
    walkers.report, before = report, walkers.events - walkers.overhead
    trial = batch(2, _SIZES[0])
    cost = (walkers.events - walkers.overhead - before + 1) / (2 * _SIZES[0])
    # Larger replicates are nearer to normal, so they are as large as a modest cost allows.
    modest = np.clip(_MODEST / _FEWEST / cost, *_SIZES[1:])
    size = int(max(min(modest, (sampler.budget - walkers.events) / (1.3 * _FEWEST * cost)), _SIZES[0]))
    rows, more, cost = trial[:, :0], _FEWEST, cost * size
    while (more := min(more, _MOST - rows.shape[1], int((sampler.budget - walkers.events) / cost))) >= 2:
        before = walkers.events
        rows = np.hstack([rows, batch(more, size)])
        cost = (walkers.events - before + 1) / more
        spread = _relative_width(rows, combine)
        if spread <= precision or not rows[0].any():
            break
        more = math.ceil(rows.shape[1] * min(max(1.2 * min(spread / precision, 9) ** 2 - 1, 0.25), 3))
    return rows if rows.size else trial


def _relative_width(rows: np.ndarray, combine: Combine) -> float:
    """Return the half-width of the interval for the answer's logarithm, by the jackknife."""
    count = rows.shape[1]
    with np.errstate(all="ignore"):
        logs = np.log(combine((rows.sum(axis=1, keepdims=True) - rows) / (count - 1)))
        width = float(intervals.half_width(logs.std(ddof=1) * (count - 1), count))
    return width if width < 100 else math.inf


def _estimate(
    sampler: Sampler, rows: np.ndarray, combine: Combine, request: Request, notes: list[str], most: float
) -> Estimate:
    with np.errstate(all="ignore"):
        value = float(combine(rows.mean(axis=1)))
    precision = request.precision or _PRECISION
    count, width = rows.shape[1], _relative_width(rows, combine)
    if width == math.inf:
        notes.append("Too few replicates reached extinction to give an interval.")
    elif count < _FEWEST or rows[0].max() > 0.4 * rows[0].sum():
        notes.append("The interval rests on a few replicates, and may be too narrow.")
    notes = [Note(f"Not converged. {note}", Kind.NOT_CONVERGED) for note in notes]
    converged = not notes
    if precision < width < math.inf:
        notes.append(
            Note(f"The budget of events ran out at a precision of {width:.2g}, short of {precision:g}.")
        )
    low, high = 0.0, most
    if width < math.inf:
        low, high = value / math.exp(width), min(value * math.exp(width), most)
    detail = f"{count:,} replicates, work of {sampler.walkers.events:.2g} events"
    value = math.nan if value == math.inf else min(value, most)
    return Estimate(
        value, min(low, most), high, "splitting", detail=detail, notes=tuple(notes), converged=converged
    )


ESTIMATOR = Estimator(
    partial(_answer, _probability, ensemble.probability),
    partial(_answer, _mean_time, ensemble.mean_time),
    options=("precision",),
    suits=lambda question, quantity: applies(question, quantity == "time"),
)
