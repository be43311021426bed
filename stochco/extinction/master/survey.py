"""Finding where the probability is, and what it will cost to follow it, on coarse chains.

A chain whose jumps are h times as long and as rare is the same model with 1/h of the population. By the
theory of large deviations (Kubo, Matsuo and Kitahara 1973), its small probabilities are about the h-th roots
of the true ones. The survey only proposes a box: the bounds come from the true chain.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .box import Box
from .elimination import Elimination
from .kernels import TINY
from .solvers import Solver
from .space import PER_STATE, Budget, Chain, StateSpace, TooLarge
from .transient import Transient

_ROUGH, _FINE = 5_000, 16_000
"""The states of a chain that looks for the probability, and of one that outlines it."""
_REHEARSED = 1_200
"""The states of a chain that shows how soon the start is forgotten."""
_VISITS = 0.3
"""A state is kept if it is visited this often, as a multiple of the probability that may be lost."""
_ONE_SOLVE = 2e8
"""The most work on one coarse chain."""


class Plan(NamedTuple):
    """A box that should be wide enough, and the coarse chain in it."""

    box: Box
    size: float
    """The number of states expected."""
    coarse: Chain
    dimensions: int
    solves: float
    """The work on the coarse chain after it was factored, in solves."""

    def work(self) -> float:
        """Forecast the work of an answer by elimination."""
        factoring, step = Elimination(self.coarse).forecast(self.size / self.coarse.size, self.dimensions)
        return PER_STATE * self.size + factoring + (2 + self.solves) * step

    def work_until(self, space: StateSpace, times: np.ndarray, budget: Budget) -> float:
        """Forecast the work of following the probability through the `times`."""
        stride = math.ceil((self.size / _REHEARSED) ** (1 / self.dimensions))
        chain = space.chain(self.box, _FINE, max(stride, 2))
        return PER_STATE * self.size + Transient(chain, times).forecast(self.size / chain.size, budget)


def survey(space: StateSpace, solve: Solver, dimensions: int, box: Box, budget: Budget) -> Plan:
    """Return a plan, starting from `box`. Raise `TooLarge` if the probability is spread too widely."""
    stride, limit = 2, _ROUGH
    while True:
        # A rough box can be several times as large as the one that is fitted inside it.
        if _ROUGH * stride**dimensions > 16 * budget.states:
            raise TooLarge
        try:
            chain = space.chain(box, limit, stride, lingering=True)
        except TooLarge:
            budget.spend(PER_STATE * limit / 5)
            stride = math.ceil(1.4 * stride)
            continue
        budget.spend(PER_STATE * chain.size + 2e6)
        before = budget.work
        with budget.part(_ONE_SOLVE) as share:
            solution = solve(chain, share)
        if solution.excess.sum() > 1:
            box = box.widened(solution.excess, stride)
            continue
        if solution.occupation is None or chain.size == 1:
            raise TooLarge
        visits = solution.occupation * chain.speeds
        if stride * math.log(visits.max() / 100) > -math.log(TINY):
            raise TooLarge  # The answer is beyond floating point.
        likely = np.vstack([chain.states[visits >= _VISITS], chain.states[0], space.start[space.kept]])
        box = Box.enclosing(likely, stride)
        size = float(box.holds(chain.states).sum() * stride**dimensions)
        finer = math.ceil((size / _FINE) ** (1 / dimensions))
        if not 1 < finer < stride or (limit > _ROUGH and finer + 1 == stride):
            solver = Elimination(chain)
            return Plan(
                box, size, chain, dimensions, max(0, before - budget.work - solver.work) / solver.step
            )
        stride, limit = finer, 2 * _FINE
