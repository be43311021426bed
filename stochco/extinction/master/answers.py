"""The questions that the master equation answers."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ...deterministic.equilibria.relevance import restricted
from ...errors import Kind, ModelError, Note, StochcoError, warn
from ..endemic import drifting_total_advice, search
from ..estimate import Estimate
from ..estimator import Quantity, Survival
from ..question import Question
from .elimination import Elimination
from .kernels import EXTINCT, LOST, SPARED, TINY
from .projection import Solution, allowance, project
from .space import Budget, Chain, StateSpace, TooLarge
from .transient import Transient

Solver = Callable[[Chain, Budget], Solution]
_STATES, _WORK = 600_000, 1e10
"""The most that an answer may take: about ten seconds."""
_TRIAL_STATES, _TRIAL_WORK = 50_000, 1.2e8
"""The most that `affordable` may spend on finding out."""
_QUICK = 1.2e9
"""The most work that is affordable, where it is known in advance."""
_TIGHT = 1e-10
"""The share of an answer that truncation may leave in doubt."""


def probability(question: Question) -> Estimate:
    """Return the probability of extinction by a time, before a condition, both, or ever."""
    space = StateSpace(question)
    if space.decided is not None:
        return _exact(float(space.decided == EXTINCT), "decided at the start")
    solution = _solve(space, _probability_solver(question))
    value, low, high = (x.item() for x in _bounds(solution))
    if solution.tight:
        return _estimate(solution, value, low, high)
    escapes = solution.unchanged and question.by == math.inf
    if solution.chain.truncated and not escapes and high - low > 0.01 * high:
        raise _refusal(
            question, f" The states that fit only put the answer between {low:.3g} and {high:.3g}."
        )
    note = f"The value is a lower bound: a probability of {solution.lost.item():.3g} could not be followed."
    if escapes:
        note += " It left the states that fit; the value did not change when their range was last widened."
    return _estimate(solution, value, low, high, note)


def survival(question: Question, times: np.ndarray) -> Survival:
    """Return the probability of no extinction by each of the ascending `times`, and bounds on it."""
    space = StateSpace(question)
    if space.decided is not None:
        value = np.full(times.size, float(space.decided == SPARED))
        return Survival(value, (value, value), (value, value))
    solution = _solve(space, partial(_by_times, times, True))
    if solution.lost.max() > 0.01:
        raise _refusal(question, f" A probability of {solution.lost.max():.3g} leaves the states that fit.")
    if not solution.tight:
        warn(
            f"The bounds on survival are up to {solution.lost.max():.3g} apart: no more states fit.",
            Kind.NOT_CONVERGED,
        )
    value, low, high = _bounds(solution)
    return Survival(value, (low, high), (low, high))


def mean_time(question: Question) -> Estimate:
    """Return the mean time to extinction, which is infinite unless extinction is certain."""
    space = _open_ended(question, False)
    if space.decided is not None:
        return _exact(0.0, "decided at the start")
    solution = _solve(space, _covering_endemic_state(question, space, _time))
    value, lost = solution.value.item(), solution.lost.item()
    if value == math.inf:
        return replace(_exact(value, _detail(solution)), notes=(Note("Extinction is not certain."),))
    low, high = value * (1 - solution.rounding), value * (1 + solution.rounding)
    if not solution.chain.truncated:
        if solution.tight:
            return _estimate(solution, value, low, high)
        return _estimate(
            solution, value, low, math.inf, "Only a lower bound: the time is beyond about 1e280."
        )
    note = (
        "This is the mean time to die out or leave the states that were kept, and so a lower bound. "
        f"The chance of leaving first is {lost:.2g}; the time spent after that has no proven limit."
    )
    if not solution.tight:
        advice = drifting_total_advice(question.model) or "Try method 'splitting' or 'ensemble'."
        note += f" The true mean may be far larger, or infinite. {advice}"
    return _estimate(solution, value, low, math.inf, note)


def quasi_stationary(question: Question) -> tuple[np.ndarray, np.ndarray, Estimate]:
    """Return states (a row each), their probabilities given long survival, and the rate of extinction."""
    space = _open_ended(question, True)
    if space.decided is not None:
        raise ModelError("There is no quasi-stationary distribution: the model starts at extinction.")
    solution = _solve(space, _covering_endemic_state(question, space, _slowest_mode))
    chain, shares, (low, high) = solution.chain, solution.value[2:], solution.value[:2].tolist()
    if chain.truncated and not solution.tight:
        raise _refusal(
            question, " If the infection can grow without limit, it has no quasi-stationary distribution."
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


def affordable(question: Question, quantity: Quantity) -> bool:
    """Return whether the master equation gives a tight answer in about two seconds."""
    with contextlib.suppress(TooLarge, StochcoError):
        if quantity == "probability":
            space, solver = StateSpace(question), _probability_solver(question)
        else:
            space = _open_ended(question, whole_state=quantity == "quasi_stationary")
            solver = _covering_endemic_state(question, space, _time if quantity == "time" else _slowest_mode)
        if space.decided is not None:
            return quantity != "quasi_stationary"

        def forecast(chain: Chain, budget: Budget) -> Solution:
            """Skip the solution, and return a tight stand-in, if the chain's cost alone decides."""
            if chain.truncated or quantity == "quasi_stationary":
                return solver(chain, budget)
            if quantity == "probability" and question.by < math.inf:
                skip = Transient(chain, np.array([0, question.by])).work < _QUICK
            else:
                # A cheap elimination is carried out, since its answer may be beyond floating point.
                skip = budget.work < Elimination(chain).work < _QUICK
            return _certain(chain, 1.0) if skip else solver(chain, budget)

        return project(space, Budget(_TRIAL_STATES, _TRIAL_WORK), forecast).tight
    return False


def _certain(chain: Chain, value: float | np.ndarray) -> Solution:
    """Return an answer that needed no solving, and so has no error."""
    return Solution(chain, np.array(value), np.zeros(np.size(value)), np.zeros(1), True, 0.0)


def _probability_solver(question: Question) -> Solver:
    return _ever if question.by == math.inf else partial(_by_times, np.array([question.by]), False)


def _ever(chain: Chain, budget: Budget) -> Solution:
    dies, spared = chain.exits[:, EXTINCT].any(), chain.exits[:, SPARED].any()
    if not chain.truncated and not (dies and spared):
        return _certain(chain, float(dies))
    _, gone = _absorb(chain, budget)
    value, lost = gone[EXTINCT], gone[LOST:].sum()
    return Solution(chain, value, lost, gone[LOST + 1 :], bool(lost <= _TIGHT * value), allowance(chain.size))


def _time(chain: Chain, budget: Budget) -> Solution:
    if chain.exits[:, SPARED].any() or not chain.exits.any():
        return _certain(chain, math.inf)
    time, gone = _absorb(chain, budget)
    lost = gone[LOST:].sum()
    return Solution(chain, time, lost, gone[LOST + 1 :], bool(lost <= 1e-14), allowance(chain.size))


def _absorb(chain: Chain, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean time in the chain, and the probability of each way out."""
    solver = Elimination(chain)
    budget.spend(solver.work)
    times = solver.occupation()
    gone = times @ chain.exits
    gone[LOST] += TINY * times.sum()
    return times.sum(), gone


def _by_times(times: np.ndarray, surviving: bool, chain: Chain, budget: Budget) -> Solution:
    if not (chain.truncated or chain.exits[:, EXTINCT].any()):
        return _certain(chain, np.full(times.size, float(surviving)))
    solver = Transient(chain, times)
    rows = solver.solve(budget)
    value = rows[:, SPARED] + rows[:, -1] if surviving else rows[:, EXTINCT]
    lost = rows[:, LOST:-1].sum(axis=1)
    tight = bool(np.all(lost <= _TIGHT * value + (1e-20 if surviving else 0)))
    return Solution(chain, value, lost, rows[-1, LOST + 1 : -1], tight, allowance(solver.rounding))


def _slowest_mode(chain: Chain, budget: Budget) -> Solution:
    """The solution's value is the two bounds on the rate, then the distribution."""
    if chain.exits[:, SPARED].any() or not chain.exits.any():
        raise ModelError("There is no quasi-stationary distribution: extinction is not certain.")
    shares, low, high = Elimination(chain).slowest(budget)
    leaks = shares @ chain.exits[:, LOST + 1 :] / high
    tight = bool(leaks.sum() <= _TIGHT and high - low <= _TIGHT * low)
    return Solution(chain, np.append([low, high], shares), leaks.sum(), leaks, tight, allowance(chain.size))


def _covering_endemic_state(question: Question, space: StateSpace, solver: Solver) -> Solver:
    """Call a box tight only if it also holds runs from the ODE's endemic state.

    However rarely that state is reached, the time spent there may make up most of the mean. Where the
    search for it could not be complete, a large outbreak stands in for it.
    """
    # The events, if the master equation takes the model at all, do not bear on the question.
    model = restricted(question.model, range(space.start.size))
    endemic = cache(partial(search, replace(question, model=model)))

    def solve(chain: Chain, budget: Budget) -> Solution:
        solution = solver(chain, budget)
        if not (solution.tight and chain.truncated) or (state := endemic().state) is None:
            return solution
        there = _time(chain.starting_near(state[space.kept]), budget)
        return solution if there.tight else solution._replace(tight=False, leaks=there.leaks)

    return solve


def _open_ended(question: Question, whole_state: bool) -> StateSpace:
    if question.before:
        raise ModelError("before applies to a probability, not to a mean time or a distribution.")
    return StateSpace(replace(question, by=math.inf), whole_state)


def _solve(space: StateSpace, solver: Solver) -> Solution:
    try:
        return project(space, Budget(_STATES, _WORK), solver)
    except TooLarge:
        raise _refusal(space.part.question) from None


def _refusal(question: Question, detail: str = "") -> ModelError:
    advice = drifting_total_advice(question.model)
    return ModelError(
        f"This question needs too many states, or too much work on them, for method 'master'.{detail} "
        f"Use method 'ensemble', or 'splitting' if extinction is rare. {advice}".strip()
    )


def _bounds(solution: Solution) -> tuple[np.ndarray, ...]:
    value, slack = solution.value, solution.rounding
    return tuple(
        np.minimum(x, 1.0) for x in (value, value * (1 - slack), (value + solution.lost) * (1 + slack))
    )


def _detail(solution: Solution) -> str:
    states = "1 state" if solution.chain.size == 1 else f"{solution.chain.size:,} states"
    return f"{states}, truncated" if solution.chain.truncated else states


def _exact(value: float, detail: str) -> Estimate:
    return Estimate(value, value, value, "master", detail=detail, interval="bounds")


def _estimate(solution: Solution, value: float, low: float, high: float, *notes: str) -> Estimate:
    kind = Kind.APPROXIMATION if solution.tight else Kind.NOT_CONVERGED
    remarks = tuple(Note(note, kind) for note in notes)
    return Estimate(value, low, high, "master", "", _detail(solution), remarks, "bounds", solution.tight)
