"""First guesses at the path out of a weakly damped focus.

Such a path winds outwards for many turns, each a little wider than the last, and leaves from a trough
(Kamenev and Meerson 2008). Minimising cannot add turns to a straight line, so the guess must have them. Near
the focus the path turns as the ODE does, and grows at the rate at which the ODE decays. So the guess is
a solution of the ODE with that damping reversed. All of this is in the logarithms of the counts.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import integrate, interpolate

from . import ritz
from .hamiltonian import Hamiltonian

_WEAK = 2.5
"""The frequency over the damping, above which a straight line is too poor a guess."""
_ELEMENT = ritz.Element(7)
"""Noise does little in one turn, so even a small error in a turn's shape is costly. Cubics are too coarse."""
_RADIANS = 2.5
"""The length of a piece, as an angle of the local oscillation."""
_GROWTH = 7.5
"""The logarithm of the factor by which the amplitude grows. The turns left out cost its inverse square."""
_MOST_TURNS = 150
"""This bounds the work. Where more are needed, the route's error shows what the missing ones cost."""
_DEEPEST = -11.0
"""The logarithm of the deepest trough aimed at, as a share of the endemic infections."""

Slope = Callable[[np.ndarray], np.ndarray]
Samples = tuple[np.ndarray, np.ndarray]
"""Times, and a row of logarithms for each."""


def spiral(system: Hamiltonian, carriers: Sequence[int], saddle: np.ndarray | None) -> ritz.Path | None:
    """Return a path that winds out to the `saddle`, or else until the `carriers` fade out.

    Return None if the carriers have no weakly damped oscillation, or the process cannot follow the guess.
    """
    sick, centre = np.isin(system.kept, carriers), system.origin[system.kept]
    values, vectors = np.linalg.eig(system.jacobian(system.origin) * centre / centre[:, None])
    # An oscillation of another pathogen may leave these carriers still.
    felt = np.abs(vectors[sick]).max(axis=0, initial=0) > 1e-3
    weak = np.flatnonzero(felt & (values.imag > -_WEAK * values.real) & (values.real < 0))
    if not weak.size:
        return None
    mode = weak[values.real[weak].argmax()]
    damping, frequency = -values[mode].real, values[mode].imag
    growth = max(damping, _GROWTH * frequency / (2 * np.pi * _MOST_TURNS))
    # The push is the cheapest one that widens the spiral: it acts where the noise is.
    left = np.linalg.pinv(vectors)[mode]
    noise = system.noise() / np.outer(centre, centre)
    push = noise @ np.outer(left.conj(), left).real
    push *= 2 * (damping + growth) / push.trace()
    focus = np.log(centre)

    def natural(z: np.ndarray) -> np.ndarray:
        y = np.exp(z)
        return system.field.drift(system.states(y))[system.kept] / y

    def outwards(z: np.ndarray) -> np.ndarray:
        return natural(z) + push @ (z - focus)

    def depth(z: np.ndarray) -> np.ndarray:
        return np.log(np.exp(z[..., sick]).sum(axis=-1) / centre[sick].sum())

    def rise(z: np.ndarray) -> float:
        return float(np.average(natural(z)[sick], weights=np.exp(z[sick])))

    def fading(z: np.ndarray) -> np.ndarray:
        # Given that it dies out, a supercritical infection declines as fast as it would have grown.
        return natural(z) - sick * (2 * max(rise(z), 0) + frequency / 4)

    goal = None if saddle is None else np.log(saddle[system.kept])
    # Chosen by trial on SIR and SEIR. Minimising deepens a shallow trough, but may stall on a deep one.
    floor = max(1.3 * np.log(damping / frequency), _DEEPEST) if goal is None else -abs(depth(goal))

    def past_trough(z: np.ndarray) -> bool:
        return bool(depth(z) < floor and (depth(z) < 1.5 * floor or rise(z) > 0))

    first = focus + np.exp(-_GROWTH) * abs(floor) * vectors[:, mode].real
    with np.errstate(all="ignore"):
        times, logs = _follow(outwards, first, 2 * _GROWTH / growth, frequency, past_trough)
        if goal is None:
            last = int(depth(logs).argmin())
            gone = np.log(ritz.GAP)
            later, tail = _follow(
                fading, logs[last], -8 * gone / frequency, frequency, lambda z: depth(z) < gone
            )
        else:
            last = int(np.linalg.norm(logs - goal, axis=1).argmin())
            later, tail = _approach(
                logs[last], goal, np.linalg.eigvals(system.jacobian(system.states(np.exp(goal))))
            )
    times, logs = np.append(times[:last], times[last] + later), np.vstack([logs[:last], tail])
    if not (last and np.isfinite(logs).all()):
        return None
    curve = interpolate.CubicSpline(times, logs)
    edges = _edges(curve, times[: last + 1], frequency)
    if goal is None:
        edges = np.append(edges, _edges(curve, times[last:], frequency)[1:])
    else:
        edges = np.append(edges, times[last + 4 :: 4])
    # A mode that is slower than the spiral needs a longer start, in pieces that double in length.
    doublings = np.ceil(np.log2(_GROWTH * frequency / -values.real.max()))
    if -values.real.max() < 0.99 * damping:
        edges = np.append(-(2 ** np.arange(doublings, 0, -1)) / frequency, edges)
    at = _ELEMENT.times(edges)
    nodes = np.where(at[:, None] > 0, curve(at), focus)
    return ritz.on_mesh(system, _ELEMENT, nodes, edges)


def _follow(
    slope: Slope, start: np.ndarray, longest: float, frequency: float, done: Callable[[np.ndarray], bool]
) -> Samples:
    """Integrate until the state is `done`, or for the `longest` time."""
    solver = integrate.LSODA(
        lambda _, z: slope(z), 0, start, longest, max_step=0.3 / frequency, rtol=1e-7, atol=1e-7
    )
    times, logs = [0.0], [start]
    while solver.status == "running" and not done(solver.y):
        solver.step()
        if solver.t <= times[-1]:
            break
        times.append(solver.t)
        logs.append(solver.y.copy())
    return np.array(times), np.array(logs)


def _approach(start: np.ndarray, saddle: np.ndarray, spectrum: np.ndarray) -> Samples:
    """Decay to the saddle, first at the rate at which the ODE leaves it and last at its slowest rate."""
    rate = spectrum.real.max()
    times = np.append(0, np.geomspace(0.2 / rate, _GROWTH / np.abs(spectrum.real).min(), 32))
    logs = saddle + np.exp(-rate * times)[:, None] * (start - saddle)
    logs[-1] = saddle
    return times, logs


def _edges(curve: interpolate.CubicSpline, times: np.ndarray, frequency: float) -> np.ndarray:
    """Divide the `times` into pieces, which are shorter where the curve is steep or bends sharply."""
    slope = np.abs(curve(times, 1)).max(axis=1)
    bend = np.abs(curve(times, 2)).max(axis=1)
    angle = integrate.cumulative_trapezoid(np.sqrt(frequency**2 + 6 * bend + slope**2 / 2), times, initial=0)
    return np.interp(np.linspace(0, angle[-1], int(angle[-1] / _RADIANS) + 2), angle, times)
