"""The period map: the ODE followed for one period, through its events, with its linearisations.

A state at some phase is that before any event there. So the map fires the events at 0, and not those at the
period's end.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import SimulationError
from ...model.caching import cached
from ...model.expressions.graph import SWITCHES
from ...model.system import System
from ..ode.compiled import CompiledOde
from ..ode.system import OdeSystem
from ..vector_field import VectorField
from .calendar import Piece, firings, pieces_of, timing_parameters
from .equations import Classes, event_slopes, invasion_ode, tangent_ode

RTOL = 1e-10
"""A lifetime of 100 periods magnifies the map's error as many times in a cycle, which leaves 8 digits."""
INVASION_RTOL = 1e-9
"""Nothing magnifies the error of an invader's growth."""
TANGENT_ERROR = 1e-8
"""The error to allow for in the derivatives of the map."""
_FLOOR = 1e-40
"""The absolute tolerance of a count or a share. Troughs are followed to this depth."""
_TANGENT_FLOOR = 1e-9
"""The absolute tolerance of a tangent, as a share of the count that it displaces."""
_WIDTH = 8
"""The tangents that are followed at once. More would lengthen the tape, and save little."""
_MOST_STEPS = 40_000
"""Beyond so many steps of the compiled solver, and 20 for each stop, the stiff solver is faster."""
_JUMP_ERROR = 100 * RTOL
"""The solver's error where it steps across a jump in a rate."""
_DIFFERENCE = 1e-3
"""The relative step of a central difference, whose errors from curvature and from jumps are then alike."""
_INTERVALS = 128
"""The least number of steps of Simpson's rule in a period."""

Span = tuple[float, float] | None
"""A part of the period; by default all of it."""


class Orbit(NamedTuple):
    """The counts through one period. The time of an event is listed twice: before it, and after."""

    times: np.ndarray
    states: np.ndarray
    weights: np.ndarray
    """Of each time in a mean over the period."""

    @property
    def mean(self) -> np.ndarray:
        return np.asarray(self.weights @ self.states)


class PeriodMap:
    """The map of a flat model that has a period. Its methods move the `free` counts, and take others as 0."""

    def __init__(self, field: VectorField, like: PeriodMap | None = None) -> None:
        """A map `like` this one has the same period, and its events and stops at the same times."""
        self.field, self.network = field, field.network
        self.period: float = like.period if like else field.model.period or 0.0
        self.pieces: list[Piece] = pieces_of(field, self.period, like.pieces if like else ())
        self._events = OdeSystem(VectorField(field.model))

    def moved(self, changes: Mapping[str, float]) -> PeriodMap:
        """Return the map with other parameters."""
        model = self.field.model
        model = replace(model, values=tuple({**model.parameters, **changes}.values()))
        same_times = timing_parameters(self.network).isdisjoint(changes)
        return PeriodMap(VectorField(model, self.field.lowered), self if same_times else None)

    def advance(self, x: np.ndarray, free: Classes, span: Span = None) -> np.ndarray:
        """Return the state a period after `x`."""
        return self._full(self._last(self._walk_counts(x, free, span)), free)

    def linearised(self, x: np.ndarray, free: Classes, span: Span = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the state a period after `x`, and the derivatives of its free counts by those of `x`."""
        if not free or self.has_jumps:
            return self.advance(x, free, span), self._differences(x, free, span)
        return self.tangents(x, free, span)

    def tangents(self, x: np.ndarray, free: Classes, span: Span = None) -> tuple[np.ndarray, np.ndarray]:
        """Like `linearised`, but blind to how a jump in a rate comes sooner or later."""
        counts, units, size = x[list(free)], self._units(x, free), len(free)
        width = min(size, _WIDTH)
        ode = tangent_ode(self.network, free, width)
        # Each vector displaces one count by its own size, so that they all have the same tolerances.
        vectors = np.eye(size + -size % width, size) * units
        atol = np.append(np.full(size, self._floor), np.tile(_TANGENT_FLOOR * units, width))

        def jump(y: np.ndarray, before: Piece, piece: Piece) -> np.ndarray:
            tangents = y[size:].reshape(width, size) @ self._event_slopes(y, free, free, before, piece).T
            return np.append(self._fire(y, free, before, piece), tangents)

        blocks = vectors.reshape(-1, width * size)
        ends = np.array([self._last(self._walk(ode, np.append(counts, v), atol, jump, span)) for v in blocks])
        return self._full(ends[0], free), ends[:, size:].reshape(-1, size)[:size].T / units

    def invasion(
        self,
        x: np.ndarray,
        invaders: Classes,
        pathogen: str | None = None,
        factor: float = 1.0,
        held: bool = False,
        span: Span = None,
    ) -> tuple[np.ndarray, float]:
        """Return the matrix by which a few `invaders`, absent from `x`, multiply in a period.

        It comes as a matrix of order 1, and the logarithm of a factor on it. The new infections by `pathogen`
        are multiplied by `factor`. If `held`, the other counts stay as they are in `x`.
        """
        free = tuple(i for i in self.filled(x) if i not in invaders)
        ode, size = invasion_ode(self.network, free, invaders, pathogen, held), len(free)
        atol = np.array([*np.full(size, self._floor), *np.full(len(invaders), _FLOOR), INVASION_RTOL, 1.0])

        def jump(y: np.ndarray, before: Piece, piece: Piece) -> np.ndarray:
            slopes = self._event_slopes(y, free, invaders, before, piece)
            if pathogen:  # As in a reaction, infections are new if they raise the number of carriers.
                gains = (slopes - np.eye(len(slopes))).clip(0) * (slopes.sum(axis=0) > 1 + RTOL)
                slopes = slopes + (factor - 1) * gains
            counts = y[:size] if held else self._fire(y, free, before, piece)
            return np.concatenate([counts, slopes @ y[size:-2].clip(0), y[-2:]])

        # From a share of exactly 0, a relative tolerance would call for very short steps.
        starts = np.eye(len(invaders)) + 1 / len(invaders)
        rows = [np.concatenate([x[list(free)], start, [0.0, factor]]) for start in starts]
        ends = np.array([self._last(self._walk(ode, y, atol, jump, span, INVASION_RTOL)) for y in rows])
        logarithm = ends[:, -2].max()
        images = ends[:, size:-2] * np.exp(ends[:, -2:-1] - logarithm)
        return np.linalg.solve(starts, images).T, float(logarithm)

    def orbit(self, x: np.ndarray, free: Classes, span: Span = None) -> Orbit:
        """Return the counts through the period that begins at `x`."""
        times, states, weights = [], [], []
        for stops, rows in self._walk_counts(x, free, span, dense=True):
            simpson, widths = np.zeros(stops.size), np.diff(stops[::2]) / (6 * self.period)
            simpson[:-1:2] += widths
            simpson[1::2] = 4 * widths
            simpson[2::2] += widths
            times.append(stops)
            states.append(self._full(rows, free))
            weights.append(simpson)
        return Orbit(*map(np.concatenate, (times, states, weights)))

    def at_time_zero(self, x: np.ndarray) -> np.ndarray:
        """Return the start from which a run follows the orbit of `x`.

        An event with ``at = every`` belongs to the phase 0, but does not fire at t = 0. So it is fired here.
        """
        fired = {event for time, event in firings(self.field, self.period, 0) if time == 0}
        for before, piece in zip(self.pieces, self.pieces[1:], strict=False):
            if piece.stops[0] <= RTOL * self.period and piece.event not in fired:
                x = self._fire(x, tuple(range(x.size)), before, piece)
        return x

    def parameters_at_time_zero(self) -> dict[str, float]:
        """Return the values with which a run must begin, of the parameters that events set."""
        fired = {event for time, event in firings(self.field, self.period, 0) if time == 0}
        earlier = [x for x in self.pieces if x.stops[0] <= RTOL * self.period and x.event not in fired]
        names = self.network.assigned.intersection(self.network.parameters)
        return {name: float(earlier[-1].inputs[self.field.system.inputs[name]]) for name in sorted(names)}

    def filled(self, x: np.ndarray) -> Classes:
        """Return the classes that may hold anyone, on an orbit through `x` that gains no pathogen."""
        network = self.network
        absent = network.carriers(*(p for p in network.pathogens if not x[network.carriers(p)].any()))
        return tuple(i for i in range(x.size) if i not in absent)

    @property
    def has_jumps(self) -> bool:
        """Whether a rate jumps as a count crosses a threshold. Tangents would miss the effect of that."""
        return _has_jumps(self.field.system)

    @property
    def slope_error(self) -> float:
        """The error to allow for in what `linearised` returns."""
        return _JUMP_ERROR / _DIFFERENCE if self.has_jumps else TANGENT_ERROR

    @cached_property
    def _floor(self) -> float:
        return _FLOOR * self.field.model.scale

    def _units(self, x: np.ndarray, free: Classes) -> np.ndarray:
        """Return a size for each free count, even if it is 0."""
        counts = x[list(free)]
        return np.where(counts > 0, counts, counts.max(initial=0) or self.field.model.scale)

    def _full(self, y: np.ndarray, free: Classes) -> np.ndarray:
        x = np.zeros((*y.shape[:-1], self.field.size))
        x[..., list(free)] = y[..., : len(free)].clip(0)
        return x

    def _fire(self, y: np.ndarray, free: Classes, before: Piece, piece: Piece) -> np.ndarray:
        """Return the free counts after the event with which `piece` begins."""
        assert piece.event is not None
        self._events.field.inputs[:] = before.inputs
        return self._events.fire(piece.event, piece.stops[0], self._full(y, free))[list(free)]

    def _event_slopes(
        self, y: np.ndarray, free: Classes, by: Classes, before: Piece, piece: Piece
    ) -> np.ndarray:
        assert piece.event is not None
        inputs = np.concatenate([self._full(y, free), piece.stops[:1], before.inputs[self.field.size + 1 :]])
        return event_slopes(self.network, piece.event, free, by)(inputs).reshape(len(by), len(by))

    def _differences(self, x: np.ndarray, free: Classes, span: Span) -> np.ndarray:
        """Return the derivatives by differences, which see how a jump in a rate comes sooner or later."""
        matrix, units = np.zeros((len(free), len(free))), self._units(x, free)
        for k, i in enumerate(free):
            step = _DIFFERENCE * units[k] * np.eye(x.size)[i]
            above, below = x + step, (x - step).clip(0)
            rise = self.advance(above, free, span) - self.advance(below, free, span)
            matrix[:, k] = rise[list(free)] / (above - below)[i]
        return matrix

    def _walk_counts(
        self, x: np.ndarray, free: Classes, span: Span, dense: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        def jump(y: np.ndarray, before: Piece, piece: Piece) -> np.ndarray:
            return self._fire(y, free, before, piece)

        return self._walk(
            tangent_ode(self.network, free, 0), x[list(free)], self._floor, jump, span, RTOL, dense
        )

    def _walk(
        self,
        ode: CompiledOde,
        y: np.ndarray,
        atol: float | np.ndarray,
        jump: Callable[[np.ndarray, Piece, Piece], np.ndarray],
        span: Span,
        rtol: float = RTOL,
        dense: bool = False,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the stops of each piece, and the variables there. `jump` takes them through an event."""
        start, end = span or (0.0, self.period)
        for k, piece in enumerate(self.pieces):
            first, last = piece.stops[0], piece.stops[-1]
            if first >= end or last < start:
                continue
            if k and first >= start:
                y = jump(y, self.pieces[k - 1], piece)
            stops = np.unique(piece.stops.clip(start, end))
            if dense:
                stops = _simpson_points(stops, self.period)
            rows = self._solve(ode, piece.inputs, y, stops, rtol, atol)
            yield stops, rows
            y = rows[-1]

    def _solve(
        self,
        ode: CompiledOde,
        inputs: np.ndarray,
        y: np.ndarray,
        stops: np.ndarray,
        rtol: float,
        atol: float | np.ndarray,
    ) -> np.ndarray:
        if stops.size == 1 or not y.size:
            return np.tile(y, (stops.size, 1))
        rows = ode.solve(inputs, y, stops, rtol, atol, _MOST_STEPS + 20 * stops.size)
        if (done := len(rows)) < stops.size:
            rows = np.vstack([rows[:-1], ode.solve_stiff(inputs, rows[-1], stops[done - 1 :], rtol, atol)])
        if len(rows) < stops.size:
            raise SimulationError(
                f"The ODE cannot be followed through one period, beyond t = {stops[len(rows) - 1]:g}. "
                "A count may grow without bound there, or stay at the threshold of a rate that jumps."
            )
        return rows

    @staticmethod
    def _last(walk: Iterator[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        *_, (_, rows) = walk
        return np.asarray(rows[-1])


def _simpson_points(stops: np.ndarray, period: float) -> np.ndarray:
    """Return the stops, further points that divide the period finely, and the middles between them all."""
    grid = np.linspace(0, period, _INTERVALS + 1)
    edges = np.union1d(stops, grid[(stops[0] < grid) & (grid < stops[-1])])
    return np.sort(np.append(edges, (edges[:-1] + edges[1:]) / 2))


@cached
def _has_jumps(system: System) -> bool:
    graph = system.graph

    def tests_presence(args: Sequence[int]) -> bool:
        return graph.zero in args and min(args) < system.size

    return any(
        op in SWITCHES and not tests_presence(args) for _, op, args in graph.state_operations(system.rates)
    )
