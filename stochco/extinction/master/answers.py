"""The questions that the master equation answers."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ...deterministic.equilibria.relevance import restricted
from ...errors import ModelError, StochcoError, warn
from ..endemic import drift, search
from ..estimate import Estimate
from ..question import Question
from .elimination import Elimination
from .kernels import EXTINCT, LOST, SPARED, TINY
from .projection import Trial, allowance, project
from .space import Budget, Chain, Space, TooLarge
from .transient import Transient, sides

Solver = Callable[[Chain, Budget], Trial]
_STATES, _WORK = 600_000, 1e10
_TIGHT = 1e-10
"""The share of an answer that truncation may leave in doubt."""


def probability(question: Question) -> Estimate:
    """Return the probability of extinction by a time, before a condition, both, or ever."""
    space = Space(question)
    if space.decided is not None:
        return _exact(float(space.decided == EXTINCT), "decided at the start")
    trial = _solve(space, _probability_solver(question))
    value, low, high = (x.item() for x in _bounds(trial))
    if trial.tight:
        return _estimate(trial, value, low, high)
    escapes = trial.settled and question.by == math.inf
    if trial.chain.truncated and not escapes and high - low > 0.01 * high:
        raise _refusal(
            question, f" The states that fit only put the answer between {low:.3g} and {high:.3g}."
        )
    note = f"The value is a lower bound: a probability of {trial.lost.item():.3g} could not be followed."
    if escapes:
        note += " It left the states that fit; the value did not change when their range was last widened."
    return _estimate(trial, value, low, high, note)


def survival(question: Question, times: Sequence[float] | np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the probability of no extinction by each time, and bounds on it."""
    grid, back = np.unique(np.asarray(times, float), return_inverse=True)
    if not (grid.size and grid[0] >= 0 and grid[-1] < math.inf):
        raise ModelError("times must be one or more finite numbers, none of them negative.")
    space = Space(replace(question, by=float(grid[-1])))
    if space.decided is not None:
        return tuple(np.full(back.shape, float(space.decided == SPARED)) for _ in range(3))
    trial = _solve(space, partial(_by_times, grid, True))
    if trial.lost.max() > 0.01:
        raise _refusal(question, f" A probability of {trial.lost.max():.3g} leaves the states that fit.")
    if not trial.tight:
        warn(f"The bounds on survival are up to {trial.lost.max():.3g} apart: no more states fit.")
    return tuple(x[back] for x in _bounds(trial))


def mean_time(question: Question) -> Estimate:
    """Return the mean time to extinction, which is infinite unless extinction is certain."""
    space = _open_ended(question, False)
    if space.decided is not None:
        return _exact(0.0, "decided at the start")
    trial = _solve(space, _past_endemic(question, space, _time))
    value, lost = trial.value.item(), trial.lost.item()
    if value == math.inf:
        return replace(_exact(value, _detail(trial)), notes=("Extinction is not certain.",))
    low, high = value * (1 - trial.rounding), value * (1 + trial.rounding)
    if not trial.chain.truncated:
        if trial.tight:
            return _estimate(trial, value, low, high)
        return _estimate(trial, value, low, math.inf, "Only a lower bound: the time is beyond about 1e280.")
    note = (
        "This is the mean time to die out or leave the states that were kept, and so a lower bound. "
        f"The chance of leaving first is {lost:.2g}; the time spent after that has no proven limit."
    )
    if not trial.tight:
        advice = drift(question.model) or "Try method 'splitting' or 'ensemble'."
        note += f" The true mean may be far larger, or infinite. {advice}"
    return _estimate(trial, value, low, math.inf, note)


def quasi_stationary(question: Question) -> tuple[np.ndarray, np.ndarray, Estimate]:
    """Return states (a row each), their probabilities given long survival, and the rate of extinction."""
    space = _open_ended(question, True)
    if space.decided is not None:
        raise ModelError("There is no quasi-stationary distribution: the model starts at extinction.")
    trial = _solve(space, _past_endemic(question, space, _mode))
    chain, shares, (low, high) = trial.chain, trial.value[2:], trial.value[:2].tolist()
    if chain.truncated and not trial.tight:
        raise _refusal(
            question, " If the infection can grow without limit, it has no quasi-stationary distribution."
        )
    states = np.tile(space.start.astype(np.int64), (chain.size, 1))
    states[:, space.kept] = chain.states
    value, notes = float(shares @ chain.exits[:, EXTINCT]), []
    low, high = max(0.0, min(low - TINY, value)) * (1 - trial.rounding), high * (1 + trial.rounding)
    if chain.truncated:
        low = 0.0
        notes.append(
            f"The states were truncated; {trial.lost.item():.2g} of all exits are across that limit. "
            "Truncation can only raise the rate, so only its upper bound is proven."
        )
    if not trial.tight:
        notes.append("The iteration did not converge, so the distribution is rough. The rate's bounds hold.")
    order = np.lexsort(states.T[::-1])
    return states[order], shares[order], _estimate(trial, value, low, high, *notes)


def affordable(question: Question, kind: str) -> bool:
    """Return whether `kind` (probability, time, survival or quasi_stationary) is tight in about 2 s."""
    with contextlib.suppress(TooLarge, StochcoError):
        timed = kind in ("probability", "survival")
        space = Space(question) if timed else _open_ended(question, kind == "quasi_stationary")
        if space.decided is not None:
            return kind != "quasi_stationary"
        solver = (
            _probability_solver(question)
            if timed
            else _past_endemic(question, space, _time if kind == "time" else _mode)
        )
        times = (
            np.linspace(0, question.by, 201 if kind == "survival" else 2) if question.by < math.inf else None
        )
        if kind == "survival":
            if times is None:
                return False
            solver = partial(_by_times, times, True)

        def foresee(chain: Chain, budget: Budget) -> Trial:
            # Without truncation the cost alone decides, so there is no need to solve.
            if not chain.truncated and kind != "quasi_stationary":
                work = (Transient(chain, times) if timed and times is not None else Elimination(chain)).work
                if (0 if timed and times is not None else budget.work) < work < 1.2e9:
                    return Trial(chain, np.ones(1), np.zeros(1), np.zeros(1), True, 0.0)
            return solver(chain, budget)

        return project(space, Budget(50_000, 1.2e8), foresee).tight
    return False


def _probability_solver(question: Question) -> Solver:
    return _ever if question.by == math.inf else partial(_by_times, np.array([question.by]), False)


def _ever(chain: Chain, budget: Budget) -> Trial:
    dies, spared = chain.exits[:, EXTINCT].any(), chain.exits[:, SPARED].any()
    if not chain.truncated and not (dies and spared):
        return Trial(chain, np.array(float(dies)), np.zeros(1), np.zeros(1), True, 0.0)
    _, gone = _absorb(chain, budget)
    value, lost = gone[EXTINCT], gone[LOST:].sum()
    return Trial(chain, value, lost, gone[LOST + 1 :], bool(lost <= _TIGHT * value), allowance(chain.size))


def _time(chain: Chain, budget: Budget) -> Trial:
    if chain.exits[:, SPARED].any() or not chain.exits.any():
        return Trial(chain, np.array(math.inf), np.zeros(1), np.zeros(1), True, 0.0)
    time, gone = _absorb(chain, budget)
    lost = gone[LOST:].sum()
    return Trial(chain, time, lost, gone[LOST + 1 :], bool(lost <= 1e-14), allowance(chain.size))


def _absorb(chain: Chain, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean time in the chain, and the probability of each way out."""
    solver = Elimination(chain)
    budget.spend(solver.work)
    times = solver.occupation()
    gone = times @ chain.exits
    gone[LOST] += TINY * times.sum()
    return times.sum(), gone


def _by_times(times: np.ndarray, surviving: bool, chain: Chain, budget: Budget) -> Trial:
    if not (chain.truncated or chain.exits[:, EXTINCT].any()):
        return Trial(
            chain, np.full(times.size, float(surviving)), np.zeros(times.size), np.zeros(1), True, 0.0
        )
    solver = Transient(chain, times)
    rows = solver.solve(budget)
    extinct, alive, lost = sides(rows)
    value = alive if surviving else extinct
    tight = bool(np.all(lost <= _TIGHT * value + 1e-20 * surviving))
    return Trial(chain, value, lost, rows[-1, LOST + 1 : -1], tight, allowance(solver.rounding))


def _mode(chain: Chain, budget: Budget) -> Trial:
    """The trial's value is the two bounds on the rate, then the distribution."""
    if chain.exits[:, SPARED].any() or not chain.exits.any():
        raise ModelError("There is no quasi-stationary distribution: extinction is not certain.")
    shares, low, high = Elimination(chain).slowest(budget)
    walls = shares @ chain.exits[:, LOST + 1 :] / high
    tight = bool(walls.sum() <= _TIGHT and high - low <= _TIGHT * low)
    return Trial(chain, np.append([low, high], shares), walls.sum(), walls, tight, allowance(chain.size))


def _past_endemic(question: Question, space: Space, solver: Solver) -> Solver:
    """Call a box tight only if it also holds runs from the ODE's endemic state.

    However rarely that state is reached, the time spent there may make up most of the mean. Where the
    search for it could not be complete, a large outbreak stands in for it.
    """
    # The events, if the master equation takes the model at all, do not bear on the question.
    model = restricted(question.model, range(space.start.size))
    endemic = cache(partial(search, replace(question, model=model)))

    def solve(chain: Chain, budget: Budget) -> Trial:
        trial = solver(chain, budget)
        if not (trial.tight and chain.truncated) or (state := endemic().state) is None:
            return trial
        there = _time(chain.starting_near(state[space.kept]), budget)
        return trial if there.tight else trial._replace(tight=False, walls=there.walls)

    return solve


def _open_ended(question: Question, whole_state: bool) -> Space:
    if question.before:
        raise ModelError("before applies to a probability, not to a mean time or a distribution.")
    return Space(replace(question, by=math.inf), whole_state)


def _solve(space: Space, solver: Solver) -> Trial:
    try:
        return project(space, Budget(_STATES, _WORK), solver)
    except TooLarge:
        raise _refusal(space.part.question) from None


def _refusal(question: Question, detail: str = "") -> ModelError:
    return ModelError(
        f"This question needs too many states, or too much work on them, for method 'master'.{detail} "
        f"Use method 'ensemble', or 'splitting' if extinction is rare. {drift(question.model)}".strip()
    )


def _bounds(trial: Trial) -> tuple[np.ndarray, ...]:
    value, slack = trial.value, trial.rounding
    return tuple(np.minimum(x, 1.0) for x in (value, value * (1 - slack), (value + trial.lost) * (1 + slack)))


def _detail(trial: Trial) -> str:
    size = trial.chain.size
    return f"{size:,} state{'s' * (size != 1)}{', truncated' * trial.chain.truncated}"


def _exact(value: float, detail: str) -> Estimate:
    return Estimate(value, value, value, "master", detail=detail, interval="bounds")


def _estimate(trial: Trial, value: float, low: float, high: float, *notes: str) -> Estimate:
    return replace(_exact(value, _detail(trial)), low=low, high=high, notes=notes, converged=trial.tight)
