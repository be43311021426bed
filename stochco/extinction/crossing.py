"""Where a response crosses its target, with bounds or a 95% interval.

A scan of the span finds the crossing. An exact response is then solved by Brent's method. A sampled one is
bisected for as long as the samples can tell the sides apart, and then measured in rounds of three fresh
samples, each round closer in and larger than the last. Earlier samples only place a round, so the choices
that they led to cannot bias its interval. That interval holds the points at which a parabola through the
three log-odds does not differ significantly from the target (Fieller, 1954, J. R. Stat. Soc. B 16, 175).
A straight line would be biased by the response's curvature.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..errors import Kind, ModelError, Note
from .response import SEARCH_ERROR, Z95, BudgetSpent, Reading, Response, excess

_SCAN = 9
"""The fewest points at which the span is scanned."""
_WIDE = 20
"""A span whose ends differ by this factor is searched on a logarithmic axis."""
_EXACT_TOLERANCE, _STEP_TOLERANCE = 1e-9, 1e-4
"""How closely a crossing is placed, as a share of its value: a smooth exact one, and a jump."""
_JUMP = 0.02
"""A change in log-odds that a smooth response does not make within the tolerance of a jump."""
_LARGEST_GAP = 0.4
"""Bisection ends when no more than this share of the bracket is unexplored at either end."""
_REFINEMENT = 3
"""The most by which one round's error is below the last's, which must place it well enough."""
_LEAST_GAIN = 0.9
"""A round is not worth its cost unless it cuts the error to this share."""
_AIM = 0.8
"""A round aims at this share of the precision wanted, so that one more is seldom needed."""
_ROUND = 2
"""The cost of a round, in samples the size of its middle one."""
_MOST_FAILURES = 4
"""The rounds that may fail to give an interval."""
_GRID = 4001
"""The points at which a parabola is tested."""


class Point(NamedTuple):
    position: float
    reading: Reading


@dataclass(frozen=True)
class Crossing:
    """A value of the factor, its limits, and the readings that they rest on."""

    value: float
    low: float
    high: float
    readings: tuple[Reading, ...]
    notes: tuple[Note, ...] = ()


class Search:
    """A position is the factor's value or, on a logarithmic axis, its logarithm."""

    def __init__(
        self, response: Response, span: tuple[float, float], is_scale: bool, offer: Callable[[Crossing], None]
    ) -> None:
        """`offer` is given each answer on the way, which is true as it stands."""
        self.response, self.span, self.is_scale, self.offer = response, span, is_scale, offer
        self.logarithmic = is_scale or 0 < _WIDE * span[0] <= span[1]
        self.ends = (math.log(span[0]), math.log(span[1])) if self.logarithmic else span
        self.points: list[Point] = []
        """In ascending order. After the scan, the first and the last are on opposite sides."""

    def run(self) -> Crossing:
        """Return the crossing."""
        self._scan()
        self.offer(self._bracketed())
        self._bisect(max(SEARCH_ERROR, self.response.usual_error))
        if all(point.reading.exact for point in self._bracket()):
            return self._solve()
        return self._measure()

    def _value(self, position: float) -> float:
        return min(max(math.exp(position) if self.logarithmic else position, self.span[0]), self.span[1])

    def _unit(self, position: float) -> float:
        """Return the distance on the axis that is as large as the value here, or at 0 a little."""
        return 1.0 if self.logarithmic else max(abs(position), 1e-6 * (self.span[1] - self.span[0]))

    def _read(self, position: float, error: float, for_fit: bool = False) -> Point:
        return Point(position, self.response.read(self._value(position), error, for_fit))

    def _keep(self, point: Point) -> None:
        if self.points[0].position < point.position < self.points[-1].position:
            self.points = sorted([*self.points, point], key=attrgetter("position"))

    def _scan(self) -> None:
        """Read points across the span. Raise unless they cross the target exactly once."""
        count, usual = _SCAN, self.response.usual_error
        if self.is_scale:
            count = max(count, math.ceil((self.ends[1] - self.ends[0]) / math.log(2)) + 1)
        points = []
        for position in np.linspace(*self.ends, count).tolist():
            points.append(self._read(position, max(SEARCH_ERROR, usual)))
            if self.is_scale and _changes(points):
                break  # Larger populations cost ever more.
        if not _changes(points) and usual < SEARCH_ERROR:
            points = [point if _lean(point) else self._read(point.position, usual) for point in points]
        changes = _changes(points)
        if not changes and any(math.isnan(point.reading.estimate.value) for point in points):
            raise BudgetSpent
        if len(changes) != 1:
            raise ModelError(self._not_one_crossing(points, changes))
        decided = [i for i, point in enumerate(points) if _lean(point)]
        self.points = points[decided[0] : decided[-1] + 1]

    def _not_one_crossing(self, points: list[Point], changes: list[tuple[Point, Point]]) -> str:
        name, target = self.response.name, self.response.target
        if changes:
            places = [" and ".join(f"{self._value(p.position):.6g}" for p in pair) for pair in changes]
            return (
                f"The probability of extinction crosses {target:g} more than once: for {name} between "
                f"{', and between '.join(places)}. Give a span (--range) that holds one crossing."
            )
        nearest = min(points, key=lambda point: abs(point.reading.estimate.value - target))
        shown = [points[0], points[-1]]
        if all(abs(p.reading.estimate.value - nearest.reading.estimate.value) > 1e-9 for p in shown):
            shown.insert(1, nearest)
        found = ", ".join(
            f"{p.reading.estimate.value:.4g} at {name} = {self._value(p.position):.6g}" for p in shown
        )
        advice = "Give another span (--range), probability or horizon."
        if not all(_lean(point) for point in points):
            advice += " Some samples could not be told from the target, so more runs or budget may do."
        return (
            f"The probability of extinction does not cross {target:g} at {len(points)} points over the span. "
            f"It is {found}. {advice}"
        )

    def _bracket(self, side: Callable[[Point], int] | None = None) -> list[Point]:
        """Return the points from the last before which all agree, to the first after which all do."""
        sides, first = [(side or _lean)(point) for point in self.points], _lean(self.points[0])
        before = [i for i, found in enumerate(sides) if found == first] or [0]
        after = [i for i, found in enumerate(sides) if found == -first] or [len(sides) - 1]
        start = max((i for i in before if i < after[0]), default=0)
        end = min((i for i in after if i > before[-1]), default=len(sides) - 1)
        return self.points[start : end + 1]

    def _bracketed(self, *notes: Note) -> Crossing:
        """Return the crossing that lies between the nearest points whose sides are beyond doubt."""
        near, sure = self._bracket(), self._bracket(attrgetter("reading.side"))
        left, right = near[0], near[-1]
        share = 0.5
        if left.reading.exact and right.reading.exact:
            share = left.reading.excess / (left.reading.excess - right.reading.excess)
        value = self._value(left.position + share * (right.position - left.position))
        low = self._value(sure[0].position) if sure[0].reading.side else -math.inf
        high = self._value(sure[-1].position) if sure[-1].reading.side else math.inf
        if not math.isfinite(high - low):
            text = "The bounds on the probability are too wide to limit the threshold on both sides."
            notes = (*notes, Note(text, Kind.NOT_CONVERGED))
        return Crossing(value, low, high, (left.reading, right.reading), notes)

    def _is_narrow(self, points: list[Point], tolerance: float) -> bool:
        return points[-1].position - points[0].position <= tolerance * self._unit(points[0].position)

    def _jump(self) -> Note:
        before, *_, after = (point.reading.estimate.value for point in self._bracket())
        return Note(f"The probability jumps past the target here, from {before:.4g} to {after:.4g}.")

    def _solve(self) -> Crossing:
        """Find where the exact probability crosses the target, and then where each of its bounds does."""
        response, near = self.response, self._bracket()
        response.method = near[0].reading.estimate.method
        tolerance = response.whole.precision or (_STEP_TOLERANCE if self.is_scale else _EXACT_TOLERANCE)
        tolerance = max(tolerance, 1e-14)
        for curve in ("value", "low", "high"):
            self._solve_curve(curve, tolerance)
        left, *_, right = near = self._bracket()
        jumps = abs(left.reading.excess - right.reading.excess) > _JUMP
        if jumps and self._is_narrow(near, _STEP_TOLERANCE):
            return self._bracketed(self._jump())
        return self._bracketed()

    def _solve_curve(self, curve: str, tolerance: float) -> None:
        def height(point: Point) -> float:
            return excess(getattr(point.reading.estimate, curve), self.response.target)

        def at(position: float) -> float:
            point = next((point for point in self.points if point.position == position), None)
            if point is None:
                self._keep(point := self._read(position, SEARCH_ERROR))
                self.offer(self._bracketed())
            return height(point)

        pairs = [[a, b] for a, b in itertools.pairwise(self.points) if height(a) * height(b) < 0]
        if pairs and not self._is_narrow(pairs[0], tolerance):
            left, right = (point.position for point in pairs[0])
            relative = 1e-15 if self.logarithmic else tolerance / 2
            optimize.brentq(at, left, right, xtol=self._unit(0) * tolerance / 2, rtol=relative, maxiter=500)

    def _bisect(self, error: float) -> None:
        """Move in the bracket's ends, until much of it is too near the target for samples to tell."""
        while not self._is_narrow(near := self._bracket(), _STEP_TOLERANCE):
            if all(point.reading.exact for point in near):
                return
            left, right = max(near[:2], near[-2:], key=lambda pair: pair[1].position - pair[0].position)
            if right.position - left.position <= _LARGEST_GAP * (near[-1].position - near[0].position):
                return
            self._keep(self._read((left.position + right.position) / 2, error))
            self.offer(self._bracketed())

    def _measure(self) -> Crossing:
        """Take rounds of fresh samples until the precision, the runs or the budget is reached."""
        response, precision = self.response, self.response.whole.precision
        least = response.usual_error if response.whole.runs or not precision else 0.0
        error = max(SEARCH_ERROR / 2, least)
        for _ in range(_MOST_FAILURES):
            near = self._bracket()
            if self._is_narrow(near, _STEP_TOLERANCE):
                return self._bracketed(self._jump())
            left, right = near[0].position, near[-1].position
            error = max(error, response.affordable_error(2 * _ROUND))
            # A parabola is only sure to be right near its middle node, so the first round is never the last.
            nodes, centred = [left, (left + right) / 2, right], False
            while fit := self._round(nodes, error):
                (centre, low, high), readings = fit
                found = Crossing(self._value(centre), self._value(low), self._value(high), readings)
                reached = (found.high - found.low) / 2 / (abs(found.value) or math.ulp(0))
                wanted = error * _AIM * precision / reached if precision else 0.0
                finer = max(min(wanted, error), least, error / _REFINEMENT, response.affordable_error(_ROUND))
                if centred and precision and reached <= precision:
                    return found
                if centred and finer > _LEAST_GAIN * error:
                    return replace(found, notes=self._shortfall(reached, finer > least))
                self.offer(found if centred else self._bracketed())
                # There is room for this round's error in the centre, and for a clear slope in the next.
                reach = (high - low) / 2 * (1 + 3 * finer / error)
                nodes = [max(centre - reach, self.ends[0]), centre, min(centre + reach, self.ends[1])]
                error, centred = finer, True
            self.offer(self._bracketed())
            # Larger samples may tell the sides apart where these could not.
            self.points = [point for point in self.points if _lean(point)]
            self._bisect(error)
            error = max(error / 2, least)
        text = (
            "The samples show no smooth crossing, so the limits are the nearest values that are clearly on "
            "either side, and the value is midway. The response may be flat or uneven here. Try more runs."
        )
        return self._bracketed(Note(text, Kind.NOT_CONVERGED))

    def _shortfall(self, reached: float, for_budget: bool) -> tuple[Note, ...]:
        if precision := self.response.whole.precision:
            text = f"The runs or budget ran out at a precision of {reached:.2g}, short of {precision:g}."
            return (Note(text),)
        return (
            (Note("The budget limited the samples. A larger one narrows the interval."),)
            if for_budget
            else ()
        )

    def _round(self, nodes: list[float], error: float) -> tuple[list[float], tuple[Reading, ...]] | None:
        """Return the crossing and its limits, unless the parabola turns or a limit is beyond the nodes."""
        # The outer samples, which mostly give the slope, are half as large.
        errors = [error * math.sqrt(2), error, error * math.sqrt(2)]
        points = [self._read(node, each, for_fit=True) for node, each in zip(nodes, errors, strict=True)]
        for point in points:
            self._keep(point)
        readings = tuple(point.reading for point in points)
        if any(math.isnan(reading.estimate.value) for reading in readings):
            raise BudgetSpent
        grid = np.linspace(nodes[0], nodes[-1], _GRID)
        weights = np.array([_lagrange(grid, node, nodes) for node in nodes])
        rising = -_lean(self.points[0]) * np.array([reading.excess for reading in readings]) @ weights
        margin = Z95 * np.sqrt(np.square([reading.error for reading in readings]) @ weights**2)
        if not (np.all(np.diff(rising) > 0) and rising[0] < -margin[0] and rising[-1] > margin[-1]):
            return None
        low, high = grid[np.argmax(rising >= -margin) - 1], grid[np.flatnonzero(rising <= margin)[-1] + 1]
        return [float(np.interp(0, rising, grid)), float(low), float(high)], readings


def _lagrange(grid: np.ndarray, node: float, nodes: list[float]) -> np.ndarray:
    """Return the parabola that is 1 at this node and 0 at the others."""
    return np.prod([(grid - other) / (node - other) for other in nodes if other != node], axis=0)


def _lean(point: Point) -> int:
    """Return the side of the target that steers the search: for an exact reading, that of its value."""
    reading = point.reading
    return int(np.sign(reading.excess)) if reading.exact else reading.side


def _changes(points: list[Point]) -> list[tuple[Point, Point]]:
    """Return the neighbours, among the points with a side, that are on opposite sides."""
    return [(a, b) for a, b in itertools.pairwise(filter(_lean, points)) if _lean(a) != _lean(b)]
