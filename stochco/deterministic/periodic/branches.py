"""Branches of cycles as a parameter moves, with their folds, crossings, period doublings and torus points."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ...errors import StochcoError
from ..continuation import arclength
from ..continuation.arclength import Point
from ..continuation.branches import SAME, Axis, Branch, find_folds, insert, list_once
from ..equilibria.balance import interior_equilibria
from ..equilibria.steady import Face
from ..faces import closure
from .averaged import AveragedField
from .cycles import all_cycles
from .equations import Classes
from .floquet import Cycle
from .period_map import RTOL, PeriodMap
from .shooting import Shooting, newton, segments_for
from .threshold import PeriodicR0Function

_SEEDS = (0.001, 0.5, 0.999)
"""The shares of the range at which cycles are sought. At its very ends a class may be empty by accident."""
_STEP = 1e-5
"""Of the difference along the parameter's axis. It sets only the speed of Newton's method, not its root."""
_FEW = 1e-7
"""A branch is joined where its invaders number this share of the least of the other classes."""
_APART, _MOST_RISES = 1e-4, 40
"""They are then multiplied by e, up to so many times, until the parameter has moved this far on its axis."""
_CLEAR = 1e-8
"""An R0 that is this far from 1 is surely on that side of it."""


class CycleEquations:
    """The conditions for a cycle on one face. A place holds the unknowns of `Shooting`, then the axis."""

    def __init__(self, period_map: PeriodMap, axis: Axis, support: Classes) -> None:
        self.axis, self.support, self.limits = axis, support, np.array([axis.length])
        self.map_at = lru_cache(8)(lambda place: period_map.moved({axis.name: axis.value(place)}))
        segments = 1
        for share in _SEEDS:
            field = AveragedField(self.map_at(share * axis.length))
            steady = interior_equilibria(Face.spanning(field, field.start, support), 8)
            segments = max(segments, segments_for(field, support, steady))
        # Conservation laws are read at two values that are not special.
        self.shooting, other = (
            Shooting(self.map_at(k * axis.length), support, segments) for k in (0.618, 0.382)
        )
        laws = self.shooting.laws
        self.moves_laws = laws.shape == other.laws.shape and not np.allclose(laws, other.laws, atol=1e-7)
        self._cycles: dict[bytes, Cycle] = {}

    def values(self, place: np.ndarray) -> list[float]:
        """Return the parameter at a place."""
        return [self.axis.value(place[-1])]

    def cycle(self, place: np.ndarray) -> Cycle:
        """Return the cycle at a place on the curve."""
        if (key := place.tobytes()) not in self._cycles:
            self._cycles[key] = Cycle(self._shooting(place[-1]), place[:-1])
        return self._cycles[key]

    def state(self, place: np.ndarray) -> np.ndarray:
        """Return the mean counts at a place."""
        return self.cycle(place).orbit.mean

    def __call__(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A class may empty at an end of the range, and its logarithm then bends ever more sharply.
        gap = abs(min(place[-1], self.axis.length - place[-1]))
        step = min(_STEP, 1e-3 * gap) if gap > 1e-10 else _STEP
        logs, step = place[:-1], math.copysign(step, self.axis.length / 2 - place[-1])
        try:
            residual, slope, _ = self._shooting(place[-1]).linearised(logs)
            by_parameter = (self._shooting(place[-1] + step).residual(logs) - residual) / step
        except StochcoError:
            return np.full(logs.size, np.nan), np.full((logs.size, place.size), np.nan)
        slope = np.column_stack([slope, by_parameter])
        # Below the solver's error there is nothing left to correct, and Newton's method would never stop.
        if np.all(np.abs(residual) < RTOL * np.abs(slope).max(axis=1).clip(max=1)):
            residual = np.zeros(logs.size)
        return residual, slope

    def _shooting(self, place: float) -> Shooting:
        if self.moves_laws:
            return Shooting(self.map_at(place), self.support, self.shooting.segments)
        return self.shooting.moved(self.map_at(place))


class CycleBranch(Branch[CycleEquations]):
    """Its special points may also be a ``doubling``. A ``hopf`` point is where a torus is born."""

    def stability(self, point: Point) -> str:
        # A critical multiplier is on the unit circle only as nearly as the point was located.
        special = any(point is other for _, other in self.special)
        return self.family.cycle(point.place).stability(margin=1e3 if special else 1)

    def oscillation(self, point: Point) -> float:
        exponents = self.family.cycle(point.place).own_exponents
        critical = min((z for z in exponents if z.imag), key=lambda z: abs(z.real))
        return float(2 * math.pi * self.family.cycle(point.place).period_map.period / abs(critical.imag))


def cycle_branches(period_map: PeriodMap, axis: Axis) -> list[CycleBranch]:
    """Trace from the cycles at several values, and from each point where something can invade."""
    family_on = lru_cache(None)(lambda support: CycleEquations(period_map, axis, support))
    branches: list[CycleBranch] = []

    def follow(family: CycleEquations, start: Point | None) -> None:
        if start is None or not -1e-6 <= start.place[-1] <= axis.length + 1e-6:
            return
        if any(b.family is family and _holds(b, start) for b in branches):
            return
        branches.append(branch := CycleBranch(family, *arclength.trace(family, start, family.limits)))
        invasions = list(_crossings(branch))
        find_folds(branch)
        _find_oscillations(branch)
        for point, group in invasions:
            follow(*_invaded(family_on, family.cycle(point.place), point.place[-1], group))

    own = period_map.field.model.parameters[axis.name]
    places = [share * axis.length for share in _SEEDS]
    if own and axis.low < own < axis.high:
        places.append(axis.place(own))
    for place in places:
        for cycle in all_cycles(period_map.moved({axis.name: axis.value(place)})):
            family = family_on(cycle.free)
            guess = np.append(family.shooting.logs(family.shooting.sampled(cycle.orbit)), place)
            follow(family, _joined(family, guess, np.eye(guess.size)[-1]))
    list_once(branches)
    return branches


def threshold_direction(response: PeriodicR0Function, pathogen: str, axis: Axis, value: float) -> str | None:
    """Return ``backward`` if the cycles that leave the threshold `value` have R0 below 1, or ``forward``."""
    if response.held:
        return None
    period_map, free = response.cycle_at({axis.name: value})
    if axis.low > 0 >= value:
        axis = Axis(axis.name, value, axis.high)
    support = closure(AveragedField(period_map), np.flatnonzero(free))
    shooting, carriers = Shooting(period_map, support), period_map.network.carriers(pathogen)
    cycle = Cycle(shooting, shooting.logs(free[None]))
    groups = [group for group in cycle.invaders if not set(group).isdisjoint(carriers)]
    if not groups:  # The pathogen is imported.
        return None
    group = max(groups, key=lambda group: cycle.invading_exponents(group)[0].real)
    place = axis.place(value)
    _, point = _invaded(lambda support: CycleEquations(period_map, axis, support), cycle, place, group)
    excess = response.r0(pathogen, {axis.name: axis.value(point.place[-1])}) - 1 if point else 0.0
    if not abs(excess) > _CLEAR:
        return None
    return "backward" if excess < 0 else "forward"


def _holds(branch: CycleBranch, point: Point) -> bool:
    """Return whether a point is on a branch."""
    return arclength.distance(branch.points, point.place) < SAME * math.sqrt(branch.family.shooting.segments)


def _joined(family: CycleEquations, guess: np.ndarray, normal: np.ndarray) -> Point | None:
    """Return the curve's point on the plane through a rough `guess`."""

    def bordered(place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, slope = family(place)
        return np.append(residual, normal @ (place - guess)), np.vstack([slope, normal])

    place = newton(bordered, guess)
    return None if place is None else arclength.correct(family, place, normal)


def _crossings(branch: CycleBranch) -> Iterator[tuple[Point, Classes]]:
    """Mark where a group of empty classes starts to grow, and yield each such point with its group."""
    family = branch.family
    for group in family.cycle(branch.points[len(branch.points) // 2].place).invaders:

        def growth(point: Point, group: Classes = group) -> float:
            return math.tanh(family.cycle(point.place).invading_exponents(group)[0].real)

        found = [
            (k, "crossing", arclength.locate(family, branch.points[k], branch.points[k + 1], growth))
            for k, (a, b) in enumerate(pairwise(map(growth, branch.points)))
            if (a > 0) != (b > 0) and max(abs(a), abs(b)) > family.shooting.period_map.slope_error
        ]
        insert(branch, found)
        yield from ((point, group) for _, _, point in found)


def _invaded(
    family_on: Callable[[Classes], CycleEquations], cycle: Cycle, place: float, group: Classes
) -> tuple[CycleEquations, Point | None]:
    """Return a point of the branch that is born where `group` can just invade `cycle`, heading outwards."""
    period_map = cycle.period_map
    family = family_on(support := closure(AveragedField(period_map), [*cycle.free, *group]))
    fresh = [i for i in support if i not in cycle.free]
    values, vectors = np.linalg.eig(cycle.invasion(tuple(fresh))[0])
    x, few = (
        cycle.state.copy(),
        _FEW * min(cycle.orbit.mean[list(cycle.free)], default=period_map.field.model.scale),
    )
    # So few that they change nothing, even if they multiply greatly within the period.
    x[fresh] = np.abs(vectors[:, values.real.argmax()]) * few * _FEW**2
    orbit = period_map.orbit(x, support)
    states = family.shooting.sampled(orbit)
    states[:, fresh] *= few / orbit.states[:, fresh].max()
    normal = np.append(np.tile(np.isin(support, group), len(states)), 0.0)
    point = _joined(family, np.append(family.shooting.logs(states), place), normal / np.linalg.norm(normal))
    # While the invaders are too few to move the parameter, the branch would seem to have ended.
    for _ in range(_MOST_RISES):
        if point is None or abs(point.place[-1] - place) > _APART:
            return family, point
        guess = point.place + point.tangent / np.abs(point.tangent).max()
        point = arclength.correct(family, guess, point.tangent)
    return family, None


def _find_oscillations(branch: CycleBranch) -> None:
    """Find where a multiplier passes -1, and where a complex pair passes the unit circle."""
    family = branch.family

    def exponents(point: Point) -> np.ndarray:
        return family.cycle(point.place).own_exponents

    growing = [exponents(point)[exponents(point).real > 0] for point in branch.points]
    found = []
    for k, (before, after) in enumerate(pairwise(growing)):
        if before.size != after.size and np.count_nonzero(before.imag) != np.count_nonzero(after.imag):
            rank = min(before.size, after.size)

            def damping(point: Point, rank: int = rank) -> float:
                return math.tanh(exponents(point)[rank].real)

            point = arclength.locate(family, branch.points[k], branch.points[k + 1], damping)
            if angle := abs(exponents(point)[rank].imag):
                found.append((k, "doubling" if angle == math.pi else "hopf", point))
    insert(branch, found)
