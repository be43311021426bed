"""Each quantity on one chain, and whether the chain's box was wide enough for it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...errors import ModelError
from .elimination import Elimination
from .kernels import EXTINCT, LOST, SPARED, TINY
from .space import Budget, Chain
from .transient import Transient

_TIGHT = 1e-10
"""The share of an answer that truncation may leave in doubt."""
_ESCAPE = 1e-14
"""The chance of leaving the box that a mean time may ignore."""
_COARSE = 0.01
"""The most that a coarse chain may leak, however long its stride."""
_STAGES = 24
"""On a coarse chain a horizon is an Erlang time of this many stages, which costs one elimination."""


class Solution(NamedTuple):
    """An answer from one chain."""

    chain: Chain
    value: np.ndarray
    """The quantity; a lower bound for a probability or a time."""
    lost: np.ndarray
    """The probability that is not accounted for."""
    excess: np.ndarray
    """What left through each wall of the box, as a multiple of what may be lost."""
    tight: bool
    """Whether what is lost is too little to matter."""
    rounding: float
    """The allowance for rounding, relative to `value`."""
    occupation: np.ndarray | None = None
    """The time spent in each state, on the scale of `excess`."""
    unchanged: bool = False
    """Whether the last growth of the box left `value` as it was."""
    stepping: float = 0.0
    """The part of `rounding` that is an estimate of the error from steps in time."""


Solver = Callable[[Chain, Budget], Solution]
Endemic = Callable[[], list[np.ndarray]]
"""Finds the states at which the infection may last."""


def certain(chain: Chain, value: float | np.ndarray) -> Solution:
    """Return an answer that needed no solving, and so has no error."""
    return Solution(chain, np.array(value), np.zeros(np.size(value)), np.zeros(1), True, 0.0)


def ever(chain: Chain, budget: Budget) -> Solution:
    """Find the probability of extinction at any time."""
    dies, spared = chain.exits[:, EXTINCT].any(), chain.exits[:, SPARED].any()
    if not chain.truncated and not (dies and spared):
        return certain(chain, float(dies))
    return _probability(chain, Elimination(chain).factor(budget).occupation(), budget)


def mean_time(endemic: Endemic, chain: Chain, budget: Budget) -> Solution:
    """Find the mean time to die out or leave the box."""
    if chain.exits[:, SPARED].any() or not chain.exits.any():
        return certain(chain, math.inf)
    solver = Elimination(chain).factor(budget)
    times, allowed = solver.occupation(), _tolerance(_ESCAPE, chain, budget)
    mean = times.sum()
    solution, longest = _covering(endemic, solver, _judged(chain, mean, times, allowed), budget)
    if longest <= mean:
        return solution
    # What leaves the box may go on to the longest stay.
    return _stricter(solution, _judged(chain, mean, times, allowed * (mean / longest)))


def slowest_mode(endemic: Endemic, chain: Chain, budget: Budget) -> Solution:
    """Find the two bounds on the quasi-stationary rate, followed by the distribution."""
    if chain.exits[:, SPARED].any() or not chain.exits.any():
        raise ModelError("There is no quasi-stationary distribution: extinction is not certain.")
    solver = Elimination(chain)
    shares, low, high = solver.slowest(budget)
    solution = _judged(
        chain, np.append([low, high], shares), shares / high, _tolerance(_TIGHT, chain, budget)
    )
    if chain.stride == 1 and high - low > _TIGHT * low:
        return solution._replace(tight=False)
    return _covering(endemic, solver, solution, budget)[0]


def by_times(times: np.ndarray, surviving: bool, chain: Chain, budget: Budget) -> Solution:
    """Find the probability of extinction, or of `surviving`, by each of the times."""
    if not (chain.truncated or chain.exits[:, EXTINCT].any()):
        return certain(chain, np.full(times.size, float(surviving)))
    if chain.stride > 1:
        return _roughly_by(float(times[-1]), surviving, chain, budget)
    solver = Transient(chain, times)
    rows = solver.solve(budget)
    value = rows[:, SPARED] + rows[:, -1] if surviving else rows[:, EXTINCT]
    lost = rows[:, LOST:-1].sum(axis=1)
    allowed = _tolerance(_TIGHT, chain, budget) * value + (1e-20 if surviving else 0)
    excess = (rows[:, LOST + 1 : -1] / np.maximum(allowed, TINY)[:, None]).max(axis=0)
    return Solution(chain, value, lost, excess, bool(np.all(lost <= allowed)), allowance(solver.rounding))


def _roughly_by(time: float, surviving: bool, chain: Chain, budget: Budget) -> Solution:
    rate = _STAGES / max(time, 1e-100)
    solver = Elimination(chain, rate).factor(budget)
    budget.spend(_STAGES * solver.step)
    stage = total = solver.occupation()
    for _ in range(_STAGES - 1):
        stage = solver.occupation(rate * stage)
        total = total + stage
    if not surviving:
        return _probability(chain, total, budget)
    value = total @ chain.exits[:, SPARED] + rate * stage.sum()
    return _judged(
        chain, value, total, _tolerance(_TIGHT, chain, budget) * value + 1e-20 ** (1 / chain.stride)
    )


def _probability(chain: Chain, times: np.ndarray, budget: Budget) -> Solution:
    value = times @ chain.exits[:, EXTINCT]
    return _judged(chain, value, times, _tolerance(_TIGHT, chain, budget) * value)


def _covering(
    endemic: Endemic, solver: Elimination, solution: Solution, budget: Budget
) -> tuple[Solution, float]:
    """Call a box tight only if it also holds runs from the ODE's endemic states. Add the longest mean time.

    However rarely such a state is reached, the time spent there may make up most of the mean. Where the
    search for them could not be complete, a large outbreak stands in.
    """
    chain, longest = solver.chain, 0.0
    if not (solution.tight and chain.truncated):
        return solution, longest
    for start in sorted({chain.nearest(state) for state in endemic()}):
        budget.spend(min(solver.step, budget.work))
        times = solver.occupation(start)
        there = _judged(chain, times.sum(), times, _tolerance(_ESCAPE, chain, budget))
        solution, longest = _stricter(solution, there), max(longest, times.sum())
    return solution, longest


def _stricter(solution: Solution, other: Solution) -> Solution:
    """Return the first solution, with the demands that both make on the box."""
    assert solution.occupation is not None and other.occupation is not None
    return solution._replace(
        tight=solution.tight and other.tight,
        excess=np.maximum(solution.excess, other.excess),
        occupation=np.maximum(solution.occupation, other.occupation),
    )


def _judged(chain: Chain, value: np.ndarray, times: np.ndarray, allowed: float) -> Solution:
    """Return the solution that spends these `times` in the states, and may lose `allowed`."""
    leaks = (times @ chain.exits)[LOST + 1 :]
    lost = leaks.sum() + TINY * times.sum()
    with np.errstate(over="ignore"):
        excess, occupation = (np.minimum(x / max(allowed, TINY), 1 / TINY) for x in (leaks, times))
    return Solution(chain, value, lost, excess, bool(lost <= allowed), allowance(chain.size), occupation)


def _tolerance(share: float, chain: Chain, budget: Budget) -> float:
    """Return what stands for `share` on a chain. A stride divides the logarithm of a small probability."""
    return min(max(share, budget.tolerance) ** (1 / chain.stride), _COARSE)


def allowance(roundings: float) -> float:
    """Return the relative error allowed for a calculation that chains this many roundings."""
    return float(np.finfo(float).eps * (4 * roundings + 1000))
