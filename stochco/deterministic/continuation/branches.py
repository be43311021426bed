"""Branches of equilibria as parameters move, with their folds, Hopf points and crossings."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ...errors import Kind, ModelError, StochcoError, warn
from ...model.core import Model
from ..equilibria.balance import log_balance
from ..equilibria.relevance import strong_groups
from ..equilibria.search import face_with, faces_of, is_continuum, on_face, switched_off, whole_space
from ..equilibria.steady import Face, without_infection
from ..faces import closure, probes
from ..reproduction.threshold import invading_vectors
from ..stability import TOLERANCE, classify, growth_rates, negligible, spectrum, unstable_modes
from ..vector_field import VectorField
from . import arclength
from .arclength import Point

_SEEDS = (0.0, 0.3, 0.6, 1.0)
"""The shares of the range at which equilibria are sought, to start branches from."""
SAME = 0.03
"""A point this near to a branch, in the logarithms of its counts, lies on it."""
_MOVING = 1e-4
"""If the parameter's part of the tangent is less, a count is fading and the Jacobian is nearly singular."""
_EDGE = 1e-6
"""The share of its length by which a range stays clear of values at which the model is not valid."""


@dataclass(frozen=True)
class Axis:
    """A parameter's range, as a coordinate from 0 to `length`: logarithmic if the range is positive."""

    name: str
    low: float
    high: float

    @property
    def length(self) -> float:
        return max(4.0, math.log(self.high / self.low)) if self.low > 0 else 4.0

    def value(self, place: float) -> float:
        share = place / self.length
        if self.low > 0:
            return self.low * (self.high / self.low) ** share
        return self.low + share * (self.high - self.low)

    def place(self, value: float) -> float:
        if self.low > 0:
            return self.length * math.log(value / self.low) / math.log(self.high / self.low)
        return self.length * (value - self.low) / (self.high - self.low)

    def slope(self, place: float) -> float:
        span = self.value(place) * math.log(self.high / self.low) if self.low > 0 else self.high - self.low
        return span / self.length


def check_model(model: Model) -> None:
    """Raise if an initial count is negative, or a rate whatever the counts."""
    field = VectorField.of_ode(model)
    # A rate such as r X (1 - X / K) is negative at some counts only, and leaves the model valid.
    states = probes(field, np.arange(field.size), 16)
    possible = (field.rates(np.vstack([states, 1e-6 * states])) > 0).any(axis=0)
    field.check_rates(field.start, slack=np.where(possible, np.inf, 0.0))


def valid_range(model: Model, axis: Axis, check: Callable[[Model], None] = check_model) -> Axis:
    """Return the part of the range in which the model passes the `check`."""

    def fault(value: float) -> StochcoError | None:
        try:
            check(model.set({axis.name: value}))
        except StochcoError as error:
            return error
        return None

    ends = [axis.low, axis.high]
    if not any(map(fault, ends)):
        return axis
    nearest = min(max(model.parameters[axis.name], axis.low), axis.high)
    inside = [nearest, *np.linspace(axis.low, axis.high, 9).tolist()]
    anchor = next((value for value in inside if not fault(value)), None)
    margin = _EDGE * (axis.high - axis.low)
    for k, invalid in enumerate(tuple(ends)):
        if anchor is not None and fault(invalid):
            valid = anchor
            while abs(valid - invalid) > margin:
                middle = (valid + invalid) / 2
                valid, invalid = (valid, middle) if fault(middle) else (middle, invalid)
            ends[k] = valid + math.copysign(margin, valid - invalid)
    if anchor is None or not ends[0] < ends[1]:
        error = fault(axis.high) or fault(axis.low)
        raise ModelError(
            f"The model is not valid for {axis.name} from {axis.low:g} to {axis.high:g}. {error}"
        )
    return Axis(axis.name, *ends)


class BranchEquations:
    """The equilibrium conditions on one face. A place holds the logs of its counts, then the axes."""

    def __init__(self, model: Model, axes: Sequence[Axis], support: tuple[int, ...]) -> None:
        self.model, self.axes, self.support = model, axes, support
        # Conservation laws are read at two values that are not special.
        self.field, elsewhere = (
            VectorField(model.set({axis.name: axis.value(share * axis.length) for axis in axes}))
            for share in (0.618, 0.382)
        )
        self.empty = [i for i in range(self.field.size) if i not in support]
        self.whole = whole_space(self.field)
        self.face = face_with(self.whole, support) or Face(self.field, self.field.start, self.empty)
        self.slots = tuple(self.field.system.inputs[axis.name] for axis in axes)
        used = {name for start in model.starts for name in model.network.uses(start)}
        self.moves_totals = bool(self.face.laws.size and used & {axis.name for axis in axes})
        # The weights of a law can depend on a parameter, as when a share p of U goes one way for good.
        laws, other = self.whole.laws, whole_space(elsewhere).laws
        self.moves_laws = other.shape == laws.shape and not np.allclose(other, laws, rtol=1e-7, atol=1e-12)
        self.limits = np.array([axis.length for axis in axes])

    def values(self, place: np.ndarray) -> list[float]:
        """Return the parameters at a place."""
        return [axis.value(q) for axis, q in zip(self.axes, place[len(self.support) :], strict=True)]

    def state(self, place: np.ndarray) -> np.ndarray:
        """Move the field to a place, and return the counts there."""
        values = self.values(place)
        self.field.inputs[list(self.slots)] = values
        if self.moves_totals or self.moves_laws:
            moved = self.model.set({axis.name: v for axis, v in zip(self.axes, values, strict=True)})
            self.field.start = np.array(list(moved.initial.values()))
            if self.moves_laws:
                self.whole = whole_space(self.field)
                self.face = face_with(self.whole, self.support) or self.face
            else:
                start = without_infection(self.field, self.field.start, self.empty)
                self.face.totals = self.face.laws @ start[self.face.free]
        return self.face.full(np.exp(place[: len(self.support)]))

    def __call__(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.support)
        residual, slope = self._balance(place)
        for k, axis in enumerate(self.axes, size):
            slope[:, k] *= axis.slope(place[k])
            if self.moves_totals or self.moves_laws:
                # Weights within 1e-7 of a whole number are rounded, which a shorter step would not outrun.
                step = 1e-5 if self.moves_laws else 1e-7
                step = math.copysign(step, axis.length / 2 - place[k])
                slope[:, k] = (self._balance(place + step * np.eye(place.size)[k])[0] - residual) / step
        return residual, slope

    def _balance(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            self.state(place)
        except ModelError:
            # Newton's method has stepped past the range, to where an initial count is negative.
            size = len(self.support)
            return np.full(size, np.nan), np.full((size, place.size), np.nan)
        residual, slope = log_balance(self.face, place[None, : len(self.support)], self.slots)
        return residual[0], slope[0]

    def spectrum(self, point: Point) -> np.ndarray:
        x = self.state(point.place)  # First, since it may replace `whole`.
        return spectrum(self.whole, x)


class Family(Protocol):
    """The equations of a branch, and what a place on it stands for."""

    def __call__(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
    def values(self, place: np.ndarray) -> list[float]: ...
    def state(self, place: np.ndarray) -> np.ndarray: ...


F = TypeVar("F", bound=Family)


@dataclass
class Branch(ABC, Generic[F]):
    family: F
    points: list[Point]
    complete: bool
    special: list[tuple[str, Point]] = field(default_factory=list)
    """Points of the branch that are a ``fold``, a ``hopf`` point, or a ``crossing`` with another."""

    @abstractmethod
    def stability(self, point: Point) -> str:
        """Return a point's stability. A special point is marginal, unless another of its modes grows."""

    @abstractmethod
    def oscillation(self, point: Point) -> float:
        """Return the period of the oscillation that is born at a point."""


class SteadyBranch(Branch[BranchEquations]):
    """A branch of equilibria."""

    def oscillation(self, point: Point) -> float:
        rotating = [z for z in self.family.spectrum(point) if z.imag]
        return 2 * math.pi / float(abs(min(rotating, key=lambda z: abs(z.real) / abs(z)).imag))

    def stability(self, point: Point) -> str:
        eigenvalues = self.family.spectrum(point)
        if not any(point is special for _, special in self.special):
            return classify(eigenvalues)
        # The critical eigenvalue is 0 only as nearly as the point was located.
        size = np.abs(eigenvalues).max() * arclength.ACCURACY / TOLERANCE
        return "unstable" if unstable_modes(eigenvalues, size) else "marginal"


def all_branches(model: Model, axis: Axis) -> list[SteadyBranch]:
    """Trace from the equilibria at several values, and from each point where something can invade."""
    families: dict[tuple[int, ...], BranchEquations] = {}
    branches: list[SteadyBranch] = []

    def follow(support: tuple[int, ...], x: np.ndarray, place: float, normal: np.ndarray) -> None:
        if support not in families:
            families[support] = BranchEquations(model, [axis], support)
        family, guess = families[support], np.append(np.log(x[list(support)]), place)
        start = arclength.correct(family, guess, normal / np.linalg.norm(normal))
        if start is None or not -1e-6 <= start.place[-1] <= axis.length + 1e-6:
            return
        if any(b.family is family and arclength.distance(b.points, start.place) < SAME for b in branches):
            return
        branches.append(branch := SteadyBranch(family, *arclength.trace(family, start, family.limits)))
        new_branches = list(_crossings(branch))
        find_folds(branch)
        _find_hopf_points(branch)
        for seed in new_branches:
            follow(*seed)

    own, missed = model.parameters[axis.name], False
    places = [share * axis.length for share in _SEEDS]
    if axis.low < own < axis.high:
        places.append(axis.place(own))
    for place in places:
        inner = place + math.copysign(1e-3, axis.length / 2 - place)
        seed, beside = (VectorField(model.set({axis.name: axis.value(q)})) for q in (place, inner))
        # A class that starts empty at this value alone, as p N does at p = 0, would give a false branch.
        if not np.array_equal(seed.start > 0, beside.start > 0):
            seed, place = beside, inner
        whole = whole_space(seed)
        missed = missed or bool(switched_off(whole))
        for face in faces_of(whole):
            for x in on_face(whole, face, 32):
                support = tuple(np.flatnonzero(x).tolist())
                if len(support) == face.free.size or is_continuum(whole, face):
                    follow(support, x, place, np.eye(len(support) + 1)[-1])
    list_once(branches)
    if missed:
        warn(
            "The diagram lacks the equilibria at which a class is empty because its inflow is switched off. "
            "stochco.equilibria finds them.",
            Kind.LEFT_OUT,
        )
    return branches


def insert(branch: Branch[Any], found: list[tuple[int, str, Point]]) -> None:
    """Add special points, each given with the number of the point before it and its kind."""
    for k, _, point in sorted(found, key=lambda item: -item[0]):
        if point is not branch.points[k] and point is not branch.points[k + 1]:
            branch.points.insert(k + 1, point)
    branch.special += [(kind, point) for _, kind, point in found]


def list_once(branches: Sequence[Branch[Any]]) -> None:
    """Where two branches on one face meet, keep the crossing on the one that runs along the parameter."""
    crossings = [(b, point) for b in branches for kind, point in b.special if kind == "crossing"]
    crossings.sort(key=lambda item: -abs(item[1].tangent[-1]))
    for k, (branch, point) in enumerate(crossings):
        rivals = [p for other, p in crossings[:k] if other is not branch and other.family is branch.family]
        if any(math.dist(rival.place, point.place) < SAME for rival in rivals):
            branch.special = [item for item in branch.special if item[1] is not point]


def _crossings(branch: SteadyBranch) -> Iterator[tuple[tuple[int, ...], np.ndarray, float, np.ndarray]]:
    """Mark where a group of empty compartments starts to grow, and yield a start on the branch born there."""
    family, empty = branch.family, np.array(branch.family.empty, int)

    def block(point: Point, group: np.ndarray) -> np.ndarray:
        jacobian = family.field.jacobian(family.state(point.place))
        return np.nan_to_num(jacobian[np.ix_(group, group)], posinf=1e100)

    middle = branch.points[len(branch.points) // 2]
    for group in (empty[members] for members in strong_groups(block(middle, empty) != 0)):

        def growth(point: Point, group: np.ndarray = group) -> float:
            return np.linalg.eigvals(block(point, group)).real.max()

        rates = [growth(point) for point in branch.points]
        # A reproduction number that is 1 all along the branch changes sides by rounding alone.
        slopes = np.nan_to_num(family.field.rate_jacobian(family.state(branch.points[0].place)), posinf=0)
        gross = (np.abs(family.field.changes[group]) @ np.abs(slopes[:, group])).diagonal().min()
        found = [
            (k, "crossing", arclength.locate(family, branch.points[k], branch.points[k + 1], growth))
            for k, (a, b) in enumerate(pairwise(rates))
            if (a > 0) != (b > 0) and not negligible(max(abs(a), abs(b)), gross)
        ]
        insert(branch, found)
        for _, _, point in found:
            x = family.state(point.place)
            support = closure(family.field, [*family.support, *group])
            fresh = [i for i in support if i not in family.support]
            if (vectors := invading_vectors(family.whole, x, fresh)) is not None:
                right = vectors[0]
                right[fresh] = np.maximum(right[fresh], 1e-12)
                effect = np.abs(right[x > 0] / x[x > 0]).max(initial=0) or 1 / family.model.scale
                normal = np.append(np.isin(support, group), 0.0)
                yield support, x + 1e-4 / effect * right, point.place[-1], normal


def find_folds(branch: Branch[Any]) -> None:
    """Find the folds, and the crossings with branches on the same face."""
    family = branch.family
    orientation = partial(arclength.orientation, family)
    signs = [orientation(point) for point in branch.points]
    found = []
    for k, (a, b) in enumerate(pairwise(branch.points)):
        speed = max(abs(a.tangent[-1]), abs(b.tangent[-1]))
        # One arm of a pitchfork turns back too, but it does so where it meets another branch.
        if signs[k] * signs[k + 1] < 0 and speed > _MOVING:
            found.append((k, "crossing", arclength.locate(family, a, b, orientation)))
        elif (a.tangent[-1] > 0) != (b.tangent[-1] > 0) and speed > 1e-7:
            found.append((k, "fold", arclength.locate(family, a, b, lambda point: point.tangent[-1])))
    insert(branch, found)


def _find_hopf_points(branch: SteadyBranch) -> None:
    family = branch.family
    unstable = [unstable_modes(family.spectrum(point)) for point in branch.points]
    found = []
    for k, (before, after) in enumerate(pairwise(unstable)):
        if abs(before - after) >= 2:
            rank = min(before, after)

            def damping(point: Point, rank: int = rank) -> float:
                return growth_rates(family.spectrum(point))[rank]

            point = arclength.locate(family, branch.points[k], branch.points[k + 1], damping)
            if abs((value := family.spectrum(point)[rank]).imag) > 1e3 * abs(value.real):
                found.append((k, "hopf", point))
    insert(branch, found)


def refine(branch: Branch[Any]) -> None:
    """Add points until the branch looks smooth on linear axes."""
    family, points = branch.family, branch.points
    shown = np.array([[*family.state(p.place), *family.values(p.place)] for p in points])
    peaks = np.abs(shown).max(axis=0)
    gaps = (np.abs(np.diff(shown, axis=0)) / np.where(peaks > 0, peaks, 1)).max(axis=1)
    branch.points = points[:1]
    for (a, b), parts in zip(pairwise(points), np.ceil(gaps / 0.03).astype(int), strict=True):
        branch.points += [*(arclength.between(family, a, b, k / parts) for k in range(1, parts)), b]


def fold_equations(family: BranchEquations) -> arclength.Equations:
    """Add the condition that the Jacobian by the counts is singular."""
    size = len(family.support)

    def equations(place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, slope = family(place)
        if not np.isfinite(slope).all():
            return np.full(size + 1, np.nan), np.full((size + 1, place.size), np.nan)
        left, values, right = np.linalg.svd(slope[:, :size])
        gradient = [
            left[:, -1] @ (family(place + step)[1] - family(place - step)[1])[:, :size] @ right[-1] / 2e-4
            for step in 1e-4 * np.eye(place.size)
        ]
        return np.append(residual, values[-1]), np.vstack([slope, gradient])

    return equations
