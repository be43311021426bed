"""Solving an ODE that is on a tape, by the Runge-Kutta pair of orders 5 and 4 (Dormand and Prince 1980).

A one-step method loses nothing by stopping, so it suits rates with many kinks. It does not suit stiff ones.
"""

from __future__ import annotations

import math

import numpy as np

from .jit import entry, inline, kernel
from .structs import Floats, Floats2, Slots, Slots2, Struct
from .tape import execute

STAGES = 7
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERRORS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


class Problem(Struct):
    """The equations, the tolerances and the working space."""

    tape: Slots2
    registers: Floats
    time_slot: int
    variables: Slots
    slopes: Slots
    """The registers of the variables, and of their derivatives."""
    counts: int
    """So many of the first variables are counts, which the tape never sees below 0."""
    rtol: float
    atol: Floats
    step: float
    """The length of the next step to try."""
    steps_left: int
    stages: Floats2
    trial: Floats


@entry
def integrate(problem: Problem, stops: np.ndarray, states: np.ndarray) -> int:
    """From the first row of `states`, fill in a row for each stop. Return how many rows are filled.

    The stops may descend. The derivatives may jump at a stop, and must be smooth between two.
    """
    for k in range(1, stops.size):
        for i in range(states.shape[1]):
            states[k, i] = states[k - 1, i]
        if not _cross(problem, stops[k - 1], stops[k], states[k]):
            return k
    return stops.size


@kernel
def _cross(problem: Problem, start: float, end: float, y: np.ndarray) -> bool:
    stages, trial = problem.stages, problem.trial
    earliest, latest = min(start, end), np.nextafter(max(start, end), -math.inf)
    done, length, direction = 0.0, abs(end - start), 1.0 if end > start else -1.0
    _derive(problem, min(start, latest), y, stages[0])
    while done < length:
        size = min(problem.step, length - done)
        problem.steps_left -= 1
        if problem.steps_left < 0:
            return False
        for stage in range(1, STAGES):
            for i in range(y.size):
                slope = 0.0
                for j in range(stage):
                    slope += _WEIGHTS[stage, j] * stages[j, i]
                trial[i] = y[i] + direction * size * slope
            time = start + direction * (done + _NODES[stage] * size)
            _derive(problem, min(max(time, earliest), latest), trial, stages[stage])
        error = _error(problem, size, y)
        factor = min(max(0.9 * error**-0.2, 0.1), 5.0) if error < math.inf else 0.1
        if error <= 1.0:
            done = length if size == length - done else done + size
            for i in range(y.size):
                y[i], stages[0, i] = trial[i], stages[STAGES - 1, i]
        # A step that a stop cut short says little against a longer one.
        problem.step = max(size * factor, problem.step if factor >= 1.0 else 0.0)
    return True


@inline
def _derive(problem: Problem, time: float, y: np.ndarray, slopes: np.ndarray) -> None:
    registers = problem.registers
    registers[problem.time_slot] = time
    for i in range(y.size):
        registers[problem.variables[i]] = max(y[i], 0.0) if i < problem.counts else y[i]
    execute(problem.tape, registers)
    for i in range(y.size):
        slopes[i] = registers[problem.slopes[i]]


@inline
def _error(problem: Problem, size: float, y: np.ndarray) -> float:
    """Return the largest error as a share of its tolerance; infinity if a value is not finite."""
    worst = 0.0
    for i in range(y.size):
        error = 0.0
        for j in range(STAGES):
            error += _ERRORS[j] * problem.stages[j, i]
        share = abs(size * error) / (problem.atol[i] + problem.rtol * max(abs(y[i]), abs(problem.trial[i])))
        if not share < math.inf:
            return math.inf
        worst = max(worst, share)
    return worst
