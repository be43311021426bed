"""Endemic states that oscillate: limit cycles, their troughs, and how soon a spiral is forgotten."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...deterministic.ode.integrate import integrate
from ...deterministic.ode.system import OdeSystem
from ...deterministic.vector_field import VectorField
from ...errors import StochcoError, collecting

_PERIODS = (40, 400)
"""The least and the most turns of the focus for which the ODE is followed."""
_POINTS = 64
_WEAK_DAMPING = 4
"""A spiral that turns this many times faster than it shrinks is treated like a cycle."""
_STEPS = 100_000
_NODES, _MIDPOINT_STEPS = 80, 150
"""Along each side of the table of troughs, and in a turn."""


class Cycle(NamedTuple):
    states: np.ndarray
    """Evenly spaced in time over one turn."""
    period: float


def limit_cycle(
    field: VectorField, focus: np.ndarray, jacobian: np.ndarray, load: np.ndarray
) -> Cycle | None:
    """Return the cycle that the ODE settles on from an unstable focus, if the infection lasts on it.

    `load` weighs the infected classes.
    """
    values, vectors = np.linalg.eig(jacobian)
    value, vector = values[values.real.argmax()], vectors[:, values.real.argmax()]
    if value.real <= 0 or not value.imag:
        return None
    turn = 2 * math.pi / abs(value.imag)
    flow, filled = OdeSystem(field), focus > 0
    flow.start = focus + 0.1 * filled * vector.real / np.max(np.abs(vector[filled]) / focus[filled])
    end = float(np.clip(10 / value.real, *np.multiply(_PERIODS, turn)))
    times = np.linspace(end - 20 * turn, end, 20 * _POINTS)
    try:
        with collecting():
            states = integrate(flow, times, 1e-6, _STEPS)[0]
    except StochcoError:
        return None
    loads = states @ load
    rises = np.flatnonzero(np.diff(np.sign(loads - loads.mean())) > 0)
    if rises.size < 2 or not loads.min() >= 1 or np.ptp(loads) < 0.01 * loads.mean():
        return None
    chosen = np.linspace(rises[-2], rises[-1], _POINTS, endpoint=False).astype(int)
    return Cycle(states[chosen], float(times[rises[-1]] - times[rises[-2]]))


def spiral(focus: np.ndarray, jacobian: np.ndarray, load: np.ndarray) -> Cycle | None:
    """Return a wide turn of the linearised ODE, if a weakly damped spiral is what moves the load."""
    values, vectors = np.linalg.eig(jacobian)
    lasting = (values.imag > _WEAK_DAMPING * np.abs(values.real)) & (np.abs(load @ vectors) > 1e-9)
    if not lasting.any():
        return None
    k = np.flatnonzero(lasting)[values.real[lasting].argmax()]
    swing = 0.9 * (load @ focus) * vectors[:, k] / (load @ vectors[:, k])
    phases = np.exp(2j * math.pi * np.arange(_POINTS) / _POINTS)
    # The full ODE takes longer over a wide turn than the linearised one.
    return Cycle(focus + np.outer(phases, swing).real, 1.5 * 2 * math.pi / values.imag[k])


def memory(value: complex, left: np.ndarray, right: np.ndarray, noise: np.ndarray, reach: float) -> float:
    """Return how long a mode, with this eigenvalue and these eigenvectors, remembers its amplitude.

    Near a Hopf point damping is slow, and noise may sooner carry the amplitude to `reach`, in units of
    `right`, where the infection ends. That counts for no less than one turn.
    """
    damping = 1 / abs(value.real)
    spread = abs(left @ noise @ left.conj()) / (abs(left @ right) ** 2 or math.inf)
    if not value.imag or not spread:
        return damping
    return min(damping, max(2 * math.pi / abs(value.imag), reach**2 / spread))


class Trough:
    """The root of the least load on the ODE's next turn: a coordinate that the rotation hardly changes.

    It is tabulated on the plane that best fits the cycle, by the root of the load and a second coordinate.
    """

    def __init__(self, cycle: Cycle, axes: np.ndarray, drift: Callable[[np.ndarray], np.ndarray]) -> None:
        """`axes` has the weights of the load and of the second coordinate. `drift` is the ODE, by rows."""
        self.axes, middle = axes, cycle.states.mean(axis=0)
        loads, others = axes @ cycle.states.T
        plane = np.linalg.lstsq((cycle.states - middle) @ axes.T, cycle.states - middle, rcond=None)[0]
        # A small cycle is left by a way that is far outside it.
        widening = 2 * max(1, loads.mean() / np.ptp(loads))
        self.low = np.array([0, others.mean() - widening * np.ptp(others)])
        high = np.array([math.sqrt(3 * loads.max()), others.mean() + widening * np.ptp(others)])
        self.spacing = (high - self.low) / (_NODES - 1)
        roots, second = np.meshgrid(*np.linspace(self.low, high, _NODES).T, indexing="ij")

        def motion(points: np.ndarray) -> np.ndarray:
            return drift((middle + (points - axes @ middle) @ plane).clip(0)) @ axes.T

        points, step = np.column_stack([roots.ravel() ** 2, second.ravel()]), cycle.period / _MIDPOINT_STEPS
        least = points[:, 0]
        with np.errstate(all="ignore"):
            for _ in range(_MIDPOINT_STEPS):
                points = points + step * motion(points + step / 2 * motion(points))
                least = np.fmin(least, points[:, 0])
        self.table = np.sqrt(least.clip(0)).reshape(roots.shape)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        loads, others = self.axes @ states.T
        places = (np.array([np.sqrt(loads), others]) - self.low[:, None]) / self.spacing[:, None]
        return ndimage.map_coordinates(self.table, places, order=1, mode="nearest")
