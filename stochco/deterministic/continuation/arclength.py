"""Pseudo-arclength continuation (Keller 1977) of the curve on which n equations in n + 1 unknowns hold."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

Equations = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Gives the residual and its Jacobian. The unknowns are of order 1; the last ones are parameters."""

ACCURACY = 1e-9
"""Newton's method corrects a point until its step is shorter than this."""
_MOST_POINTS = 3000
_TURN = 0.995
"""The least cosine between successive tangents."""
_SHORTEST = 1e-7
"""A curve that cannot be followed with steps this short has a corner, or ends."""


class Point(NamedTuple):
    place: np.ndarray
    tangent: np.ndarray


def correct(equations: Equations, guess: np.ndarray, normal: np.ndarray) -> Point | None:
    """Return the curve's point on the plane through `guess`, with its tangent on the side of `normal`."""
    place, right = guess, np.zeros((guess.size, 2))
    right[-1, 1] = 1.0
    for _ in range(12):
        with np.errstate(all="ignore"):
            residual, slope = equations(place)
        right[:-1, 0] = residual
        try:
            step, tangent = np.linalg.solve(np.vstack([slope, normal]), right).T
        except np.linalg.LinAlgError:
            return None
        length = np.abs(step).max()
        if not length < 5:
            return None
        place = place - step
        if length < ACCURACY or np.abs(residual).max(initial=0) < 1e-14:
            return Point(place, tangent / np.linalg.norm(tangent))
    return None


def trace(
    equations: Equations, start: Point, limits: np.ndarray, depth: float = math.inf
) -> tuple[list[Point], bool]:
    """Follow the curve both ways, with the parameters from 0 to `limits`.

    Say if it was followed to its ends. It also ends where the parameters have all but stopped, and another
    unknown has fallen by `depth`.
    """
    ahead, whole = _follow(equations, start, limits, depth)
    if len(ahead) > 2 and ahead[-1] is start:
        return ahead, whole
    behind, also = _follow(equations, Point(start.place, -start.tangent), limits, depth)
    return [*(Point(p.place, -p.tangent) for p in behind[:0:-1]), *ahead], whole and also


def _follow(equations: Equations, start: Point, limits: np.ndarray, depth: float) -> tuple[list[Point], bool]:
    points, step, still, first = [start], 0.02, 0, start.place.size - limits.size
    peaks = start.place
    while len(points) < _MOST_POINTS:
        if step <= _SHORTEST:
            if (beyond := _past_corner(equations, points[-1])) is None:
                break
            points.append(beyond)
            step = 1e-3
        last = points[-1]
        step = min(step, 1.0, 0.1 / max(np.abs(last.tangent[first:]).max(), 1e-9))
        normal, guess = last.tangent, last.place + step * last.tangent
        inside = guess[first:].clip(0, limits)
        if edge := bool(np.any(inside != guess[first:])):
            k = first + int(np.abs(inside - guess[first:]).argmax())
            reach = (inside[k - first] - last.place[k]) / last.tangent[k]
            if reach < 1e-8:
                return points, True
            guess = last.place + reach * last.tangent
            normal = np.eye(guess.size)[k] * np.sign(last.tangent[k])
            guess[k] = inside[k - first]
        point = correct(equations, guess, normal)
        if (
            point is None
            or point.tangent @ last.tangent < _TURN
            or np.linalg.norm(point.place - guess) > 0.1 * step
        ):
            step /= 2
            continue
        if len(points) > 3 and distance([last, point], start.place) < 0.05 * step:
            return [*points, start], True
        points.append(point)
        # A count that fades away, or grows without bound, leaves the parameters standing still.
        still = still + 1 if _stands_still(equations, point, first) else 0
        peaks = np.maximum(peaks, point.place)
        faded = (peaks - point.place)[:first].max(initial=0) > depth
        if edge or still == 2 or (faded and np.abs(point.tangent[first:]).max() < 1e-4):
            return points, True
        step *= 1.6 if point.tangent @ last.tangent > 1 - (1 - _TURN) / 3 else 1.0
    return points, bool(np.abs(points[-1].tangent[first:]).max() < 1e-4)


def _past_corner(equations: Equations, last: Point) -> Point | None:
    """Return a point just past a corner, where a rate such as min(k I, C) changes its formula.

    The curve may turn by any angle there, but it keeps its `orientation`.
    """
    across = last.place + 10 * _SHORTEST * last.tangent
    with np.errstate(all="ignore"):
        slope = equations(across)[1]
    if not np.isfinite(slope).all():
        return None
    tangent = np.linalg.svd(slope)[2][-1]
    if abs(tangent @ last.tangent) >= _TURN:
        return None
    tangent *= np.sign(orientation(equations, last) * orientation(equations, Point(across, tangent)))
    point = correct(equations, last.place + 100 * _SHORTEST * tangent, tangent)
    if point is None or point.tangent @ tangent < _TURN:
        return None
    return point if math.dist(point.place, last.place) <= 1e3 * _SHORTEST else None


def orientation(equations: Equations, point: Point) -> float:
    """Return a number that changes sign only where another curve crosses (Keller 1977).

    It has the sign of the determinant of the Jacobian bordered by the tangent, and is near 0 when that is.
    """
    with np.errstate(all="ignore"):
        matrix = np.vstack([equations(point.place)[1], point.tangent])
    if not np.isfinite(matrix).all():
        return 0.0
    return float(np.linalg.slogdet(matrix)[0] * np.linalg.svd(matrix, compute_uv=False)[-1])


def _stands_still(equations: Equations, point: Point, first: int) -> bool:
    """Say if the parameters, the unknowns from `first` on, move too little to be told from rounding.

    A rate such as 1 - exp(-I) loses its digits as I fades, and its noise would pass for folds.
    """
    speed = np.abs(point.tangent[first:]).max()
    if speed < 1e-8:
        return True
    if speed >= 1e-4:
        return False
    nudge = 1e-6 * point.tangent
    nudge[first:] = 0.0
    with np.errstate(all="ignore"):
        (below, slope), (above, other) = equations(point.place - nudge), equations(point.place + nudge)
    return bool(speed < 1e3 * np.abs(above - below - (slope + other) @ nudge).max(initial=0))


def between(equations: Equations, a: Point, b: Point, share: float) -> Point:
    """Return the curve's point a `share` of the way from `a` to `b`."""
    chord = b.place - a.place
    guess = a.place + share * chord
    return correct(equations, guess, chord / np.linalg.norm(chord)) or Point(guess, a.tangent)


def locate(equations: Equations, a: Point, b: Point, test: Callable[[Point], float]) -> Point:
    """Return the point between `a` and `b` at which `test` changes sign."""
    ends = {0.0: a, 1.0: b}
    share = optimize.brentq(
        lambda s: test(ends.get(s) or between(equations, a, b, s)), 0, 1, xtol=1e-13, disp=False
    )
    return ends.get(share) or between(equations, a, b, share)


def distance(points: list[Point], place: np.ndarray) -> float:
    """Return how far `place` is from the line through `points`."""
    corners = np.array([point.place for point in (*points, points[-1])])
    chords, offsets = np.diff(corners, axis=0), place - corners[:-1]
    shares = ((offsets * chords).sum(axis=1) / np.maximum((chords**2).sum(axis=1), 1e-300)).clip(0, 1)
    return float(np.linalg.norm(offsets - shares[:, None] * chords, axis=1).min())
