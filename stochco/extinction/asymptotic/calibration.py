"""Measuring the prefactor on smaller copies of a model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...deterministic.equilibria.search import whole_space
from ...deterministic.vector_field import VectorField
from ...ensemble import driver
from ...errors import ModelError, collecting
from ...model.core import Model
from ...model.lowered import lower
from .. import master
from ..estimate import Estimate
from ..estimator import Request
from ..question import Question
from ..splitting import estimator as splitting
from .barrier import Barrier, barrier_of
from .extrapolation import Point
from .fluctuations import limit

Z = 1.96
"""Standard errors in the half-width of a 95% interval."""
_FIRST_EXACT, _FIRST_SAMPLED = 6.0, 10.0
"""The lowest heights worth measuring. Below them a stay is hardly longer than the time to settle."""
_HIGHEST = 500.0
"""A copy's time must fit in a float, with room to spare."""
LAST_SAMPLED = 80.0
"""Above this height, splitting is too slow to sharpen the answer."""
_RATIO = 1.5
"""From one height to the next."""
_REACH = 0.7
"""The largest copy, as a share of the model."""
_SHARES = (0.1, 0.25, 0.65)
"""Of the budget, for the copies that need splitting. The largest costs most, and counts most."""
_SHARES_WITH_LIMIT = (0.7, 0.2, 0.1)
"""The same where the limit is known. The first copy then matters most."""
_FINER = 3
"""Extrapolation magnifies errors, so each copy is measured this much more precisely than the answer."""
_WOBBLE = 0.002
"""An allowance for terms that fade faster than any power, and for the rounding of a start."""
_LEAST_SIZE = 20
"""A whole parameter from here up may be the size of a population."""


class Measurement(NamedTuple):
    """The prefactor at one scale."""

    scale: float
    method: str
    point: Point


def by_master(barrier: Barrier, request: Request, budget: float) -> Iterator[Measurement]:
    """Yield the prefactors of ever larger copies, for as long as the master equation fits the `budget`."""
    height, reached = _FIRST_EXACT, 0.0
    while height <= min(_REACH * barrier.height, _HIGHEST):
        request.deadline.check()
        if (copy := _copy(barrier, height)) and copy.height > reached:
            if (work := master.forecast(copy.question, "time", budget)) > budget / 2:
                return
            try:
                time = master.mean_time(copy.question, budget, request.deadline.for_part())
            except ModelError:  # The forecast was short.
                return
            if not (time.converged and time.value < math.inf):
                return
            yield _measurement(copy, time)
            reached, budget = copy.height, budget - work
        height *= _RATIO


def by_splitting(
    barrier: Barrier, request: Request, reached: float, precision: float, budget: float
) -> Iterator[Measurement]:
    """Yield the prefactors of up to three copies above the height that has been `reached`."""
    rises = _RATIO ** np.arange(len(_SHARES))
    top = min(_REACH * barrier.height, LAST_SAMPLED)
    if limit(barrier.route):
        # Between the copies and the limit, errors shrink. So one small copy may be enough.
        heights, shares = max(_FIRST_EXACT, _RATIO * reached) * rises, _SHARES_WITH_LIMIT
    else:
        first = min(max(_FIRST_SAMPLED, _RATIO * reached), top / rises[-1])
        heights, shares, precision = first * rises, _SHARES, precision / _FINER
    for number, (height, share) in enumerate(zip(heights.tolist(), shares, strict=True)):
        if reached < height <= 1.001 * top and (copy := _copy(barrier, height)) and copy.height > reached:
            config = replace(request.config, seed=driver.derived_seed(request.config.seed, 4, number))
            part = replace(request, config=config, precision=precision, budget=share * budget)
            time = splitting.ESTIMATOR.mean_time(_about(copy.question, part))
            if time.converged:
                yield _measurement(copy, time)
                reached = copy.height


def _about(question: Question, request: Request) -> Request:
    lowered, deadline = lower(question.model), request.deadline.for_part()
    return replace(request, question=question, lowered=lowered, method="splitting", deadline=deadline)


def _measurement(copy: Barrier, time: Estimate) -> Measurement:
    sampling = 0.0 if time.interval == "bounds" else math.log(time.high / time.low) / (2 * Z)
    # Neither the time taken to settle nor the flow by other routes is in the series.
    error = math.hypot(sampling, copy.relaxation / time.value, copy.rivalry(copy.height) / Z, _WOBBLE)
    point = Point(copy.height, math.log(time.value) - copy.leading, error)
    return Measurement(copy.question.model.scale, time.method, point)


def _copy(barrier: Barrier, height: float) -> Barrier | None:
    """Return the barrier of a copy of about this height, at its endemic state, if that has a case."""
    model = barrier.question.model
    factor = _whole_factor(model, height / barrier.height)
    route = barrier.route
    state = route.system.origin * model.scale * factor
    if any(state[group].max() < 1 for group in barrier.question.groups):
        return None
    with collecting():
        small = model.scaled(factor).start_at("endemic")
    question = replace(barrier.question, model=small)
    if np.allclose(_totals(small), factor * _totals(model), rtol=1e-9):
        return replace(barrier, question=question)
    return barrier_of(question)  # Rounding has changed the totals, and with them the action.


def _whole_factor(model: Model, factor: float) -> float:
    """Return a factor near this one that keeps the sizes of the populations whole, or else the smallest."""
    sizes = np.abs(_totals(model))
    if not sizes.any():
        sizes = model.scale * np.array([value for value in model.values if value >= _LEAST_SIZE])
    whole = [round(size) for size in sizes if size >= 1 and math.isclose(size, round(size))]
    for size in (math.gcd(*whole), *sorted(whole)):
        if abs(round(size * factor) - size * factor) < 0.15 * size * factor:
            return round(size * factor) / size
    return factor


def _totals(model: Model) -> np.ndarray:
    return whole_space(VectorField(model)).totals
