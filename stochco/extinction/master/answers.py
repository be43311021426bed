"""The questions that the master equation answers."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ...deterministic.equilibria.relevance import restricted
from ...errors import Kind, ModelError, Note, StochcoError, collecting, warn
from ...model.seasons import period_advice, period_of
from ..deadline import Deadline
from ..endemic import classify_equilibria, drifting_total_advice, search
from ..estimate import Estimate
from ..estimator import Quantity, Survival
from ..question import Question
from . import solvers
from .kernels import EXTINCT, SPARED, TINY
from .projection import Projection
from .relevance import Subsystem
from .solvers import Solution
from .space import Budget, StateSpace, TooLarge
from .timed.solver import ENOUGH, Chance, Duration, Season, TimedProjection
from .timed.space import TimedSpace

_PER_EVENT = 10
"""The work that takes as long as an event of the exact kernel."""
_STATES, _WORK = 1_500_000, 2e10
"""The most that an answer may take. That is twice what is affordable, since a forecast can be short."""
_AFFORDABLE = 0.5
_TRIAL = 3e8
"""The most work that a forecast may spend on simply trying."""
_FEW_COMPARTMENTS = 8
"""With more, listing the equilibria takes longer than a small chain does."""
_ITERATIONS = 40
"""A usual number of steps of inverse iteration."""


def probability(
    question: Question, budget: float | None = None, deadline: Deadline | None = None
) -> Estimate:
    """Return the probability of extinction by a time, before a condition, both, or ever."""
    projection = _projection(question, "probability")
    if projection.space.decided is not None:
        return _exact(float(projection.space.decided == EXTINCT), "decided at the start")
    solution = _solve(projection, budget, deadline, _chance)
    estimate = _chance(solution)
    low, high = estimate.low, estimate.high
    if solution.tight or not solution.chain.truncated:
        return estimate
    if solution.unchanged and question.by == math.inf:
        note = " It left the states that fit; the value did not change when their range was last widened."
        return replace(estimate, notes=(Note(estimate.notes[0] + note, Kind.NOT_CONVERGED),))
    if high - low > 0.01 * high:
        detail = f" The states that fit only put the answer between {low:.3g} and {high:.3g}."
        raise _refusal(question, budget, detail)
    return estimate


def _chance(solution: Solution) -> Estimate:
    value, low, high = (x.item() for x in _bounds(solution))
    if solution.tight:
        return _estimate(solution, value, low, high)
    note = f"The value is a lower bound: a probability of {solution.lost.item():.3g} could not be followed."
    return _estimate(solution, value, low, high, note)


def survival(
    question: Question, times: np.ndarray, budget: float | None = None, deadline: Deadline | None = None
) -> Survival:
    """Return the probability of no extinction by each of the ascending `times`, and bounds on it."""
    projection = _by_times(question, times, surviving=True)
    if projection.space.decided is not None:
        value = np.full(times.size, float(projection.space.decided == SPARED))
        return Survival(value, (value, value), (value, value))
    solution = _solve(projection, budget, deadline)
    if solution.lost.max() > 0.01:
        raise _refusal(
            question, budget, f" A probability of {solution.lost.max():.3g} leaves the states that fit."
        )
    if not solution.tight:
        warn(
            f"The bounds on survival are up to {solution.lost.max():.3g} apart: no more states fit.",
            Kind.NOT_CONVERGED,
        )
    value, low, high = _bounds(solution)
    if solution.stepping > ENOUGH:
        warn(_stepping_notes(solution)[0])
    return Survival(value, (low, high), (low, high), _stepping_notes(solution))


def season(
    question: Question, bins: int, budget: float | None = None, deadline: Deadline | None = None
) -> np.ndarray:
    """Return the chance that extinction falls in each of `bins` equal parts of the model's period.

    A part includes its beginning. The chances add up to that of extinction at any time, or before the rival.
    """
    if (period := period_of(question.model)) is None or question.by < math.inf:
        advice = period_advice(question.model)
        raise ModelError(f"The season of extinction needs a period, and takes no by. {advice}".strip())
    space = TimedSpace(Subsystem(question, "master", follows_time=True), period)
    if space.decided is not None:
        return np.eye(1, bins)[0] * (space.decided == EXTINCT)
    solution = _solve(TimedProjection(space, Season(bins)), budget, deadline)
    if not solution.tight or solution.stepping > ENOUGH:
        raise _refusal(question, budget)
    return solution.value


def mean_time(question: Question, budget: float | None = None, deadline: Deadline | None = None) -> Estimate:
    """Return the mean time to extinction, which is infinite unless extinction is certain."""
    projection = _projection(question, "time")
    if projection.space.decided is not None:
        return _exact(0.0, "decided at the start")
    solution = _solve(projection, budget, deadline, _duration)
    estimate = _duration(solution)
    if solution.tight or not solution.chain.truncated:
        return estimate
    advice = drifting_total_advice(question.model) or "Try method 'splitting' or 'ensemble'."
    return replace(estimate, notes=(Note(f"{estimate.notes[0]} {advice}", Kind.NOT_CONVERGED),))


def _duration(solution: Solution) -> Estimate:
    value, lost = solution.value.item(), solution.lost.item()
    if value == math.inf:
        return replace(_exact(value, _detail(solution)), notes=(Note("Extinction is not certain."),))
    low, high = value * max(1 - solution.rounding, 0.0), value * (1 + solution.rounding)
    if not solution.chain.truncated:
        if solution.tight:
            return _estimate(solution, value, low, high)
        note = f"Only a lower bound: the time is beyond about {min(value, 1e280):.0e}.".replace("e+", "e")
        return _estimate(solution, value, low, math.inf, note)
    note = (
        "This is the mean time to die out or leave the states that were kept, and so a lower bound. "
        f"The chance of leaving first is {lost:.2g}; the time spent after that has no proven limit."
    )
    if not solution.tight:
        note += " The true mean may be far larger, or infinite."
    return _estimate(solution, value, low, math.inf, note)


def quasi_stationary(question: Question) -> tuple[np.ndarray, np.ndarray, Estimate]:
    """Return states (a row each), their probabilities given long survival, and the rate of extinction."""
    projection = _projection(question, "quasi_stationary")
    space = projection.space
    if space.decided is not None:
        raise ModelError("There is no quasi-stationary distribution: the model starts at extinction.")
    solution = _solve(projection)
    chain, shares, (low, high) = solution.chain, solution.value[2:], solution.value[:2].tolist()
    if chain.truncated and not solution.tight:
        raise _refusal(
            question,
            None,
            " If the infection can grow without limit, it has no quasi-stationary distribution.",
        )
    states = np.tile(space.start.astype(np.int64), (chain.size, 1))
    states[:, space.kept] = chain.states
    value, notes = float(shares @ chain.exits[:, EXTINCT]), []
    low, high = max(0.0, min(low - TINY, value)) * (1 - solution.rounding), high * (1 + solution.rounding)
    if chain.truncated:
        low = 0.0
        notes.append(
            f"The states were truncated; {solution.lost.item():.2g} of all exits are across that limit. "
            "Truncation can only raise the rate, so only its upper bound is proven."
        )
    if not solution.tight:
        notes.append("The iteration did not converge, so the distribution is rough. The rate's bounds hold.")
    order = np.lexsort(states.T[::-1])
    return states[order], shares[order], _estimate(solution, value, low, high, *notes)


def forecast(question: Question, quantity: Quantity, budget: float | None = None) -> float:
    """Return the work of a converged answer, in events of the exact kernel; infinity if none will come."""
    with contextlib.suppress(TooLarge, StochcoError):
        projection = _projection(question, quantity)
        if projection.space.decided is None:
            return projection.forecast(_budget(budget), _TRIAL) / _PER_EVENT
        if quantity != "quasi_stationary":
            return 0.0
    return math.inf


def affordable(question: Question, quantity: Quantity, budget: float | None = None) -> bool:
    """Return whether a converged answer will come within `budget`, or else in about ten seconds."""
    return forecast(question, quantity, budget) * _PER_EVENT <= _AFFORDABLE * _budget(budget).work


def _projection(question: Question, quantity: Quantity) -> Projection | TimedProjection:
    if quantity == "probability":
        if question.by < math.inf:
            return _by_times(question, np.array([question.by]), surviving=False)
        if isinstance(space := _space(question), TimedSpace):
            return TimedProjection(space, Chance(np.array([math.inf])))
        return Projection(space, solvers.ever)
    if question.before:
        raise ModelError("before applies to a probability, not to a mean time or a distribution.")
    question = replace(question, by=math.inf)
    space = _space(question) if quantity == "time" else StateSpace(question, whole_state=True)
    endemic = cache(partial(_endemic_states, question, space))
    if isinstance(space, TimedSpace):
        return TimedProjection(space, Duration(endemic))
    if quantity == "time":
        return Projection(space, partial(solvers.mean_time, endemic))
    return Projection(space, partial(solvers.slowest_mode, endemic), solves=_ITERATIONS)


def _by_times(question: Question, times: np.ndarray, surviving: bool) -> Projection | TimedProjection:
    if isinstance(space := _space(replace(question, by=float(times[-1]))), TimedSpace):
        return TimedProjection(space, Chance(times, surviving))
    return Projection(space, partial(solvers.by_times, times, surviving), times)


def _space(question: Question) -> StateSpace:
    part = Subsystem(question, "master", follows_time=True)
    return TimedSpace(part, period_of(question.model)) if part.timed else StateSpace(question, part=part)


def _endemic_states(question: Question, space: StateSpace) -> list[np.ndarray]:
    """Return the kept counts at each equilibrium with the pathogen, such as one where its rival is lost."""
    if not space.part.events:
        question = replace(question, model=restricted(question.model, range(space.start.size)))
    if (state := search(question).state) is None:
        return []
    states = [state]
    if space.start.size <= _FEW_COMPARTMENTS:
        with collecting(), contextlib.suppress(StochcoError):
            _, attractors, others = classify_equilibria(question)
            states += attractors + others
    return [state[space.kept] for state in states]


def _budget(events: float | None) -> Budget:
    return Budget(_STATES, _WORK if events is None else min(_PER_EVENT * events, 1e15))


def _solve(
    projection: Projection | TimedProjection,
    events: float | None = None,
    deadline: Deadline | None = None,
    estimate: Callable[[Solution], Estimate] | None = None,
) -> Solution:
    """Return the best solution within `events`, and offer the `estimate` from each box on the way."""
    budget = _budget(events)
    if deadline is not None:
        budget.check = deadline.check
        if estimate is not None and isinstance(projection, Projection):
            projection.report = lambda solution: deadline.offer(estimate(solution))
    try:
        return projection.answer(budget)
    except TooLarge:
        raise _refusal(projection.space.part.question, events) from None


def _refusal(question: Question, budget: float | None, detail: str = "") -> ModelError:
    advice = drifting_total_advice(question.model)
    use = "Use" if budget is None else "Give a larger budget, or use"
    within = "" if budget is None else f" with a budget of {budget:.3g}"
    return ModelError(
        f"This question needs too many states, or too much work on them, for method 'master'{within}."
        f"{detail} {use} method 'ensemble', or 'splitting' if extinction is rare. {advice}".strip()
    )


def _bounds(solution: Solution) -> tuple[np.ndarray, ...]:
    value, slack = solution.value, solution.rounding
    return tuple(
        np.minimum(x, 1.0) for x in (value, value * max(1 - slack, 0), (value + solution.lost) * (1 + slack))
    )


def _detail(solution: Solution) -> str:
    states = "1 state" if solution.chain.size == 1 else f"{solution.chain.size:,} states"
    return f"{states}, truncated" if solution.chain.truncated else states


def _exact(value: float, detail: str) -> Estimate:
    return Estimate(value, value, value, "master", detail=detail, interval="bounds")


def _estimate(solution: Solution, value: float, low: float, high: float, *notes: str) -> Estimate:
    kind = Kind.APPROXIMATION if solution.tight else Kind.NOT_CONVERGED
    remarks = (*(Note(note, kind) for note in notes), *_stepping_notes(solution))
    converged = solution.tight and solution.stepping <= ENOUGH
    return Estimate(value, low, high, "master", "", _detail(solution), remarks, "bounds", converged)


def _stepping_notes(solution: Solution) -> tuple[Note, ...]:
    if not solution.stepping:
        return ()
    text = (
        f"The limits allow a relative error of {solution.stepping:.1g} for the steps in time, as estimated."
    )
    if solution.stepping > ENOUGH:
        return (Note(f"{text} A larger budget would allow shorter steps.", Kind.NOT_CONVERGED),)
    return (Note(text, Kind.APPROXIMATION),)
