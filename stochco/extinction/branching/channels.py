"""The rates per head of a branching process over time, as polynomials, and what events do to each head."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...deterministic.vector_field import VectorField
from ...engine.runtime import failures
from ...errors import ModelError, SimulationError
from ...model.expressions.derivative import differentiate
from ...model.system import System
from ..timeline import Epoch, Firing
from .invasion import INSTEAD
from .surroundings import Moment, Surroundings

_POINTS = np.cos(np.linspace(np.pi, 0, 9))
"""Chebyshev's points, with both ends."""
_FIT = np.linalg.inv(chebyshev.chebvander(_POINTS, _POINTS.size - 1))
_RESOLVED = 1e-11
"""The share of a rate's whole integral that a piece's last two coefficients may stand for."""
_HALVINGS, _MOST_PIECES = 40, 200_000
_NUDGE = 2.0**-200
"""A count just above zero, at which a slope is that from above."""


class Table(NamedTuple):
    """One process over a stretch of time."""

    edges: np.ndarray
    coefficients: np.ndarray
    """By piece and channel, of Chebyshev's polynomials."""
    jump_of: np.ndarray
    """For each piece, the jump at its end; -1 for none."""
    jumps: np.ndarray
    """The chance that events turn one of a type (row) into each type, and last that they remove it."""


class Sample(NamedTuple):
    """A rate per head, and the system's inputs at which it has that value."""

    rate: float
    inputs: np.ndarray


class Channels:
    """A channel is a reaction that changes the `types`, and one type whose count its rate reads."""

    def __init__(self, surroundings: Surroundings, types: list[int]) -> None:
        self.surroundings, self.types, self.part = surroundings, types, surroundings.timeline.part
        field = self.field = VectorField(surroundings.field.model)
        system = field.system
        self._acting = np.flatnonzero(field.changes[types].any(axis=0))
        read = [set(system.graph.needed([system.rates[r]])) for r in self._acting]
        pairs = [
            (r, j) for j, i in enumerate(types) for r, own in zip(self._acting, read, strict=True) if i in own
        ]
        self.reactions, self.parents = np.array(pairs, int).reshape(-1, 2).T
        self.children = np.eye(len(types))[self.parents] + field.changes[types][:, self.reactions].T
        self.peaks: dict[int, Sample] = {}
        """By channel, where it is fastest. Negative keys are for reactions that run without any case."""

    def tabulate(self, epochs: list[Epoch], x: np.ndarray) -> tuple[Table, np.ndarray]:
        """Return the table of some epochs that begin with the counts `x`, and the counts at their end."""
        edges, pieces, jump_of = [epochs[0].edges[:1]], [], []
        jumps: list[np.ndarray] = []
        for epoch in epochs:
            cuts, coefficients, x = self._fit(epoch, x)
            edges.append(cuts[1:])
            pieces.append(coefficients)
            jump_of += [-1] * (len(coefficients) - 1) + [len(jumps)]
            jump, x = self.through(epoch.firings, x)
            jumps.append(jump)
        return Table(np.concatenate(edges), np.concatenate(pieces), np.array(jump_of), np.array(jumps)), x

    def through(self, firings: list[Firing], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the jump that some simultaneous events make, and the counts after them."""
        jump = np.eye(len(self.types) + 1)
        for firing in firings:
            jump, x = jump @ self._jump(firing, x), self.surroundings.fire(x, firing)
        return jump[:-1].copy(), x

    def _fit(self, epoch: Epoch, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Halve an epoch's pieces until polynomials fit the rates."""
        edges = epoch.edges
        for halvings in range(_HALVINGS + 1):
            widths = np.diff(edges)
            times = np.minimum(edges[:-1, None] + widths[:, None] * (_POINTS + 1) / 2, edges[1:, None])
            times[:, -1] = edges[1:]
            states = self.surroundings.path(x, times.ravel(), epoch.inputs)
            # A rate may jump at an edge, and rounding may put that a little to either side.
            margin = np.minimum(4 * np.spacing(edges[1:]), widths / 2)[:, None]
            inside = times.clip(edges[:-1, None] + margin, edges[1:, None] - margin)
            rates = self._rates(states, inside.ravel(), epoch.inputs).reshape(*times.shape, self.parents.size)
            coefficients = np.ascontiguousarray((_FIT @ rates).transpose(0, 2, 1))
            errors = widths[:, None] * np.abs(coefficients[..., -2:]).sum(axis=2)
            rough = (errors > _RESOLVED * (widths @ rates.mean(axis=1))).any(axis=1)
            if not rough.any() or halvings == _HALVINGS:
                break
            if edges.size > _MOST_PIECES:
                raise ModelError(f"The rates change too often for method 'branching' to follow. {INSTEAD}")
            edges = np.union1d(edges, (edges[:-1] + widths / 2)[rough])
        return edges, coefficients, states[-1]

    def _rates(self, states: np.ndarray, times: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return each channel's rate per head (column) at each state and time, and note the `peaks`."""
        field, network = self.field, self.field.network
        field.inputs, slopes = inputs, np.empty((times.size, self.parents.size))
        for j, slot in enumerate(self.types):
            own, nudged = self.parents == j, states + _NUDGE * (np.arange(field.size) == slot)
            slopes[:, own] = field.compute(_slopes, nudged, times, slot, tuple(self.reactions[own].tolist()))
        unprompted = np.abs(field.rates(states, times)[:, self._acting])
        for r in self._acting.tolist():
            partners = {network.index[name] for name in network.reactions[r].reactants} - set(self.types)
            lacking = (states[:, list(partners)] <= 0).any(axis=1)
            slopes[np.ix_(lacking, self.reactions == r)] = 0.0

        def moment(k: int) -> np.ndarray:
            return np.concatenate([states[k], times[k : k + 1], inputs[field.size + 1 :]])

        for k, c in np.argwhere(~(np.isfinite(slopes) & (slopes >= -1e-12 * slopes.max(axis=0)))).tolist():
            name = network.compartments[self.types[self.parents[c]]]
            place = f"for each {name} while infections are few, at t = {times[k]:g}"
            raise SimulationError(failures.bad_rate(network, self.reactions[c], slopes[k, c], place))
        for key, values in enumerate(np.hstack([unprompted, slopes]).T, -self._acting.size):
            if values.max() > (self.peaks[key].rate if key in self.peaks else 0.0):
                self.peaks[key] = Sample(values.max(), moment(values.argmax()))
        return slopes.clip(0)

    def _jump(self, firing: Firing, x: np.ndarray) -> np.ndarray:
        """Return the chance that one of each type becomes each other, with removal as a last type."""
        field, number, jump = (
            Moment(self.field.model, firing.inputs),
            firing.event,
            np.eye(len(self.types) + 1),
        )
        network, event = field.network, field.network.events[number]
        place = {network.compartments[slot]: j for j, slot in enumerate(self.types)}
        for name in place.keys() & event.changes.keys():
            if self.part.events[number][network.index[name]] != self.part.system.graph.zero:
                reason = f"which sets '{name}', and so does not act on each case separately. A move does."
                raise self.part.refusal("branching", number, reason)
            jump[place[name]] = jump[-1]
        if not (move := event.move):
            return jump
        (amount,) = field.compute(_amount, x, 0.0, number)
        if not 0 <= amount <= (1 if move.by_share else np.inf):
            where = failures.where(network, firing.inputs[x.size], x)
            raise SimulationError(failures.bad_move(network, number, amount, where))
        sources = [place[name] for name in move.sources if name in place]
        by_cases = not place.keys().isdisjoint(network.uses(move.amount))
        if move.target in place and (amount or by_cases) and not 0 < len(sources) == len(move.sources):
            reason = "which brings in cases that no first case led to. Put the first cases in the start."
            raise self.part.refusal("branching", number, reason)
        if sources and not move.by_share:
            others = sum(x[network.index[name]] for name in move.sources)
            if not others and (amount or by_cases):
                reason = "which moves a count of cases, and so does not act on each separately. A share does."
                raise self.part.refusal("branching", number, reason)
            amount = min(amount / others, 1.0) if amount else 0.0
        for j in sources:
            jump[j, j] -= amount
            jump[j, place.get(move.target or "", -1)] += amount
        return jump


def _slopes(system: System, slot: int, reactions: tuple[int, ...]) -> list[int]:
    return differentiate(system.graph, [system.rates[r] for r in reactions], {slot: system.graph.one})


def _amount(system: System, event: int) -> list[int]:
    return [system.move_amount(event)]
