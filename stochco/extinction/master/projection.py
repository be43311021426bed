"""Finite state projection (Munsky and Khammash 2006): growing a box until next to nothing leaves it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .space import Budget, Chain, StateSpace, TooLarge


class Solution(NamedTuple):
    """An answer from one chain."""

    chain: Chain
    value: np.ndarray
    """The quantity; a lower bound for a probability or a time."""
    lost: np.ndarray
    """The probability that is not accounted for."""
    leaks: np.ndarray
    """The part of it that left the box in each dimension."""
    tight: bool
    """Whether what is lost is too little to matter."""
    rounding: float
    """The allowance for rounding, relative to `value`."""
    unchanged: bool = False
    """Whether the last growth of the box left `value` as it was."""


def allowance(roundings: float) -> float:
    """Return the relative error allowed for a calculation that chains this many roundings."""
    return float(np.finfo(float).eps * (4 * roundings + 1000))


def project(space: StateSpace, budget: Budget, solve: Callable[[Chain, Budget], Solution]) -> Solution:
    """Solve on all the reachable states if they are few, or else on ever larger boxes.

    Return the first tight answer or the last that the budget allows; `TooLarge` if there is none.
    """
    everything = np.full(space.kept.size, np.inf)
    with contextlib.suppress(TooLarge):
        return solve(space.chain(everything, min(budget.states, 60_000)), budget)
    radii, last, initial_work = space.radii, None, budget.work
    while True:
        try:
            chain = space.chain(radii, budget.states)
            budget.spend(1000 * chain.size + 2e6)
            solution = solve(chain, budget)
        except TooLarge:
            if last is None:
                raise
            return last
        if last is not None and solution.value.shape == last.value.shape and solution.value.any():
            solution = solution._replace(unchanged=np.allclose(solution.value, last.value, rtol=1e-9, atol=0))
        # A costly box that still leaks this much is several doublings short, so say so without trying them.
        hopeless = solution.leaks.sum() > 0.01 and initial_work - budget.work > 5e8 + 5000 * chain.size
        if solution.tight or hopeless or not solution.leaks.any():
            return solution
        leaky = solution.leaks >= 1e-3 * solution.leaks.max()
        radii, last = np.where(leaky, np.ceil(radii * (2 if leaky.sum() <= 2 else 1.5)), radii), solution
