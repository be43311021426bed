"""The rates of an ODE that slides along the surfaces where they jump.

Where the flow on both sides of a switch points at it, the jump process crosses back and forth ever faster as
the scale grows. Its limit mixes the rates of the two sides linearly, with the weight that keeps the state on
the surface (Filippov 1988, Differential Equations with Discontinuous Righthand Sides).

Each side's rates are read at a state just off the surface. So it does not matter how a switch is written,
what functions it is inside, or how many conditions describe the same surface.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.expressions.derivative import differentiate, jacobian
from ...model.system import System
from ..vector_field import VectorField

MOST_INTERACTING = 8
"""Switches whose effects do not add up need the rates on every combination of sides: 2 to this power."""
_OFFSET = 1e-12
"""How far off a surface its sides are read, relative to the counts: above rounding, below the tolerance."""
_TRACE = 1e-60
"""Stands for the size of an empty compartment."""
_NEGLIGIBLE = 1e-9
"""A share of a flow that reading the sides off the surface can account for."""
_DRIFT = 1e-5
"""How far, relative to the counts, the state may stray from a surface before it is put back."""
_NEWTON_STEPS = 8
_SWEEPS = 100


class Surface(NamedTuple):
    """The states at which node `left` less node `right` equals `level`. That difference is the gap."""

    left: int
    right: int
    level: float = 0.0
    order: int = 1
    """Which derivative of the gap jumps. It is 2 where a switch on I changes only the flow into E."""


class Geometry(NamedTuple):
    """Surfaces seen from a state. Gradients are by each count, and then by the time."""

    gap: np.ndarray
    magnitude: np.ndarray
    speed: np.ndarray
    """The gap's rate of change, for surfaces of order 2."""
    normal: np.ndarray
    constraint: np.ndarray
    """The gradient of what sliding keeps constant: the gap, or for order 2 its speed."""


class Sides(NamedTuple):
    """A row for each combination of sides: the rates, and how fast they change each constraint."""

    states: np.ndarray
    rates: np.ndarray
    pushes: np.ndarray
    gross: np.ndarray
    """The sum of the sizes of the terms in each push."""
    strayed: np.ndarray


def geometry(
    field: VectorField, surfaces: Sequence[Surface], x: np.ndarray, t: float | np.ndarray
) -> Geometry:
    """Evaluate at one state, or at one in each row."""
    shapes = tuple(surface._replace(level=0.0) for surface in surfaces)
    flat = field.compute(_all_nodes, x, t, shapes)
    table = flat.reshape(*x.shape[:-1], len(surfaces), -1)
    gap = table[..., 0] - [surface.level for surface in surfaces]
    split = 4 + field.size
    return Geometry(gap, np.abs(table[..., 1]), table[..., 2], table[..., 3:split], table[..., split:])


def _all_nodes(system: System, surfaces: tuple[Surface, ...]) -> list[int]:
    return [node for surface in surfaces for node in _nodes(system, surface)]


def _nodes(system: System, surface: Surface) -> list[int]:
    graph, inputs = system.graph, range(system.size + 1)
    gap = graph.apply("sub", surface.left, surface.right)
    normal = jacobian(graph, [gap], inputs)
    if surface.order == 1:
        return [gap, surface.left, graph.zero, *normal, *normal]
    motion = {system.time: graph.one}
    for i, row in enumerate(system.network.stoichiometry):
        terms = [graph.apply("mul", graph.number(row[r]), system.rates[r]) for r in np.flatnonzero(row)]
        motion[i] = graph.total(terms)
    speed = differentiate(graph, [gap], motion)
    return [gap, surface.left, *speed, *normal, *jacobian(graph, speed, inputs)]


class Slide:
    """Motion along some surfaces at once. A weight is the share of time spent where a gap is positive."""

    def __init__(self, field: VectorField, alive: np.ndarray, surfaces: list[Surface], timed: bool) -> None:
        self.field, self.changes, self.alive = field, field.changes, alive
        self.surfaces, self.timed = tuple(surfaces), timed
        self.held = np.zeros(field.size, bool)
        """The compartments that a switch such as S > 0 keeps empty."""
        self.additive = True
        """Whether the switches' effects add up. If not, they are taken to flip independently."""
        self.second = np.array([surface.order == 2 for surface in surfaces])
        count = len(surfaces)
        self.corners = np.vstack([np.zeros(count), np.eye(count), np.ones(count)])

    def prepare(self, x: np.ndarray, t: float) -> None:
        """Find from the state which compartments are held, and which combinations of sides matter."""
        reads = geometry(self.field, self.surfaces, x, t).normal != 0
        at_boundary = ~(reads & np.append(x > 0, self.timed)).any(axis=1)
        self.held = reads[at_boundary, :-1].any(axis=0)
        count = len(self.surfaces)
        if 1 < count <= MOST_INTERACTING and not self._adds_up(self.sides(x, t)):
            self.additive, self.corners = False, np.array(list(itertools.product((0.0, 1.0), repeat=count)))

    def rates(self, x: np.ndarray, t: float) -> np.ndarray:
        """Return the mixed rates. They go on smoothly a little past the end of sliding."""
        sides = self.sides(x, t)
        return self._mix(np.clip(self._weights(sides), -1.0, 2.0), sides.rates)

    def holds(self, x: np.ndarray, t: float | np.ndarray) -> np.ndarray:
        """Return whether sliding goes on, at one state or at one in each row."""
        sides = self.sides(x, t)
        weights = self._weights(sides)
        rates, slack = self._mix(weights, sides.rates), _NEGLIGIBLE * sides.gross
        attracts = np.diagonal(self._effects(weights, sides.pushes), axis1=-2, axis2=-1) < -slack
        balanced = np.abs(self._mix(weights, sides.pushes)) <= slack
        between = np.abs(weights - 0.5) <= 0.5 + _NEGLIGIBLE
        held = self.changes[self.held].T
        turnover = np.abs(sides.rates).max(axis=-2) @ np.abs(held)
        stays_empty = np.abs(rates @ held) <= _NEGLIGIBLE * turnover.sum(axis=-1, keepdims=True)
        valid = (attracts & balanced & between & ~sides.strayed).all(axis=-1) & stays_empty.all(axis=-1)
        return valid & self._adds_up(sides) if self.additive else valid

    def attracting(self, x: np.ndarray, t: float, grazing: bool) -> list[Surface]:
        """Return the surfaces that a state on all of them stays on, by projected Gauss-Seidel iteration.

        With `grazing`, that includes those along which the flow of one side runs.
        """
        sides = self.sides(x, t)
        weights = 1.0 * (geometry(self.field, self.surfaces, x, t).gap > 0)
        stays, margin = np.zeros(weights.size, bool), _NEGLIGIBLE / 2 if grazing else 0.0
        for _ in range(_SWEEPS):
            before = weights.copy()
            for k in range(weights.size):
                trial = np.array([weights, weights])
                trial[:, k] = 0.0, 1.0
                below, above = self._mix(trial, sides.pushes)[:, k]
                stays[k] = False
                if below - above > _NEGLIGIBLE * sides.gross[k]:
                    stays[k] = min(below, -above) > -margin * (below - above)
                    weights[k] = np.clip(below / (below - above), 0.0, 1.0)
                else:
                    weights[k] = below > 0 if below * above > 0 else round(weights[k])
            if np.abs(weights - before).max() <= _OFFSET:
                break
        return list(itertools.compress(self.surfaces, stays))

    def landing(self, x: np.ndarray, t: float) -> np.ndarray:
        """Return the firings of each reaction that put a nearby state on the surfaces.

        They are those that more time on one side would add, so whatever the reactions conserve is kept.
        """
        sides, seen = self.sides(x, t), geometry(self.field, self.surfaces, x, t)
        moves = self._effects(self._weights(sides), sides.rates)
        if self.second.any():
            slopes = np.nan_to_num(self.field.rate_jacobian(x, t), posinf=0, neginf=0)
            moves = np.vstack([moves, moves[self.second] @ self.changes.T @ slopes.T])
        residuals, gradients = self._conditions(seen)
        return -_solve(gradients[:, :-1] @ self.changes @ moves.T, residuals) @ moves

    def sides(self, x: np.ndarray, t: float | np.ndarray) -> Sides:
        """Read the rates on each side of the point of the surfaces that is nearest to `x`."""
        field, t = self.field, np.asarray(t * self.timed)
        x = np.where(self.held, 0.0, x)
        extent, seen = x + _TRACE, geometry(field, self.surfaces, x, t)
        if self.held.sum() > 1:
            # Compartments that are emptied together, as by S / (S + R), fill in proportion to their inflows,
            # each divided by its weight in the sum.
            inflow = np.maximum(field.rates(x, t) @ self.changes.T, 0.0)
            weight = np.abs(seen.normal[..., :-1]).max(axis=-2)
            extent = x + _TRACE * np.sqrt(inflow + _OFFSET**2) / np.where(weight > 0, weight, 1.0)
        extent = extent * self.alive
        residuals, gradients = self._conditions(seen)
        scaled = gradients[..., :-1] * extent[..., None, :]
        length = np.abs(scaled).sum(axis=-1, keepdims=True)
        unit = scaled / length
        # Row k changes residual k by 1 and leaves the others, with the least relative change in the counts.
        directions = _inverse(unit @ unit.swapaxes(-1, -2)) @ unit * extent[..., None, :] / length
        count = len(self.surfaces)
        size = length[..., 0] + np.abs(gradients[..., -1] * t[..., None])
        size[..., :count] += seen.magnitude
        strayed = np.any(np.abs(residuals) > _DRIFT * size, axis=-1, keepdims=True)
        for _ in range(_NEWTON_STEPS):
            if not np.any(np.abs(residuals) > 0.1 * _OFFSET * size):
                break
            x = x - (residuals[..., None, :] @ directions)[..., 0, :]
            seen = geometry(field, self.surfaces, x, t)
            residuals = self._conditions(seen)[0]
        offsets = (2 * self.corners - 1) * _OFFSET * size[..., None, :count]
        states = np.maximum(x[..., None, :] + offsets @ directions[..., :count, :], 0.0)
        rates = field.rates(states, t[..., None])
        effects = (seen.constraint[..., :-1] @ self.changes).swapaxes(-1, -2)
        motion = seen.constraint[..., None, :, -1] * self.timed
        gross = (np.abs(rates) @ np.abs(effects) + np.abs(motion)).max(axis=-2)
        return Sides(states, rates, rates @ effects + motion, gross, strayed)

    def _conditions(self, seen: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """Return what is zero while sliding, with its gradients: each gap, then each speed of order 2."""
        if not self.second.any():
            return seen.gap, seen.normal
        return (
            np.concatenate([seen.gap, seen.speed[..., self.second]], axis=-1),
            np.concatenate([seen.normal, seen.constraint[..., self.second, :]], axis=-2),
        )

    def _adds_up(self, sides: Sides) -> np.ndarray:
        error = self._mix(self.corners[-1], sides.rates) - sides.rates[..., -1, :]
        return np.asarray((np.abs(error) <= _NEGLIGIBLE * np.abs(sides.rates).max(axis=-2)).all(axis=-1))

    def _weights(self, sides: Sides) -> np.ndarray:
        """Return the weights at which no constraint changes."""
        weights = np.full(sides.gross.shape, 0.0 if self.additive else 0.5)
        for _ in range(1 if self.additive else _NEWTON_STEPS):
            slopes = self._effects(weights, sides.pushes).swapaxes(-1, -2)
            step = _solve(slopes, self._mix(weights, sides.pushes))
            weights = weights - step
            if np.abs(step).max() <= _NEGLIGIBLE:
                break
        return weights

    def _mix(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Average `values`, which has a row for each combination of sides."""
        weights = weights[..., None, :]
        if self.additive:
            return values[..., 0, :] + (weights @ (values[..., 1:-1, :] - values[..., :1, :]))[..., 0, :]
        shares = np.where(self.corners == 1, weights, 1 - weights).prod(axis=-1)
        return (shares[..., None, :] @ values)[..., 0, :]

    def _effects(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return a row for each weight: the derivative of the average of `values` by it."""
        if self.additive:
            return values[..., 1:-1, :] - values[..., :1, :]
        own, weights = np.eye(len(self.surfaces), dtype=bool), weights[..., None, :]
        above, below = (self._mix(np.where(own, side, weights), values[..., None, :, :]) for side in (1, 0))
        return above - below


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert. A singular matrix means that sliding is over, and then any finite answer serves."""
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(np.nan_to_num(matrix))


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.asarray((_inverse(matrix) @ right[..., None])[..., 0])
