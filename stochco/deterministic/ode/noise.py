"""The linear-noise approximation (van Kampen): Gaussian fluctuations about the ODE."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...errors import SimulationError
from ...model.core import Model
from ...model.expressions.derivative import jacobian
from ...model.expressions.graph import STATE, SWITCHES
from ...model.system import System
from ..vector_field import VectorField, assignment_slopes
from .integrate import MAX_STEPS, integrate
from .rounding import rate_errors
from .system import OdeSystem

MAX_VARIABLES = 40
"""The covariances grow as the square of this, and the solver's work as the sixth power."""


class _LinearNoiseSystem(OdeSystem):
    """The ODE, followed by the covariance C, with dC/dt = J C + C J' + (the reactions' own noise)."""

    def __init__(self, field: VectorField, counted: Sequence[str]) -> None:
        super().__init__(field, counted)
        self.width = self.start.size
        self.upper = np.triu_indices(self.width)
        self.place = np.zeros((self.width, self.width), int)
        self.place[self.upper] = self.place.T[self.upper] = self.width + np.arange(self.upper[0].size)
        self.start = np.append(self.start, np.zeros(self.upper[0].size))
        self.floor = np.where(np.arange(self.start.size) < self.width, 0.0, 1e-8)
        self.jacobian = self._whole_jacobian
        self.cost = 3 + (self.start.size / 200) ** 2
        self.switching = bool(_switches(field.system))
        self.last: tuple[np.ndarray, np.ndarray] | None = None
        """The counts and time of the solver's last step, and the switches there."""

    def derivative(self, t: float, y: np.ndarray) -> np.ndarray:
        rates = self.field.rates(self.counts(y), t)
        pull = self._jacobian(t, y[: self.width]) @ y[self.place]
        noise = (self.changes * rates) @ self.changes.T
        return np.append(self.changes @ rates, (pull + pull.T + noise)[self.upper])

    def rounding(self, t: float, y: np.ndarray) -> np.ndarray:
        errors, sizes = rate_errors(self.field, self.counts(y), t), np.abs(self.changes)
        return np.append(sizes @ errors, ((sizes * errors) @ sizes.T)[self.upper])

    def stepped(self, t: float, y: np.ndarray) -> None:
        """Note when the counts first make a rate jump. That time is random, like an event's."""
        if self.slide:
            self.valid_until = min(self.valid_until, t)
        if not self.switching or self.valid_until < t:
            return
        point = np.append(self.counts(y), t)
        last, self.last = self.last, (point, self._switches(point))
        if last is None or last[0][-1] >= t:
            return
        earlier, sides = last
        for k in np.flatnonzero(sides != self.last[1]):
            before, after = earlier, point
            for _ in range(50):
                middle = 0.5 * (before + after)
                before, after = (middle, after) if self._switches(middle)[k] == sides[k] else (before, middle)
            points = np.array([before, after, earlier, point])
            rates = self.field.rates(points[:, :-1], points[:, -1])
            # A count that only leaves zero does so at no random time.
            at_once = after[-1] - earlier[-1] <= 1e-9 * (t - earlier[-1])
            leaves = at_once and np.any((earlier == 0) & (point > 0))
            if not leaves and np.any(np.abs(rates[1] - rates[0]) > 1e-6 * np.abs(rates).max(axis=0)):
                self.valid_until = min(self.valid_until, after[-1])

    def _switches(self, point: np.ndarray) -> np.ndarray:
        return self.field.compute(_switches, point[:-1], point[-1])

    def _whole_jacobian(self, t: float, y: np.ndarray) -> np.ndarray:
        """Leave out how the counts move the covariance: the solver's iteration converges without it."""
        slope, matrix = self._jacobian(t, y[: self.width]), np.zeros((y.size, y.size))
        matrix[: self.width, : self.width] = slope
        rows = self.place[self.upper][:, None]
        for i, j in (self.upper, self.upper[::-1]):
            matrix[rows, self.place[j]] += slope[i]
        return matrix

    def fire(self, event: int, t: float, y: np.ndarray) -> np.ndarray:
        field, system = self.field, self.field.system
        slopes = field.compute(assignment_slopes, self.counts(y), t, event).reshape(-1, self.size)
        carry = np.eye(self.width)
        # An event at a random time, or one that makes a parameter random, is beyond this approximation.
        random = system.graph.varies[system.triggers()[event]] & STATE
        for name, slope in zip(field.network.events[event].assignments, slopes, strict=True):
            if system.inputs[name] < self.size:
                carry[system.inputs[name], : self.size] = slope
            else:
                random |= bool(slope.any())
        if random and t > 0:
            self.valid_until = min(self.valid_until, t)
        noise = self._move_noise(event, t, y)  # Before the event sets any parameter that the move reads.
        after, self.last = super().fire(event, t, y), None
        after[self.width :] = (carry @ y[self.place] @ carry.T + noise)[self.upper]
        return after

    def _move_noise(self, event: int, t: float, y: np.ndarray) -> np.ndarray:
        """Return the covariance of an event's binomial or hypergeometric draw."""
        network, move = self.field.network, self.field.network.events[event].move
        if move is None or not move.sources:
            return np.zeros((self.width, self.width))
        sources = [network.index[name] for name in move.sources]
        counts, share = self.counts(y)[sources], self.move_amount(event, t, y)
        drawn = np.diag(counts)
        if not move.by_share and counts.any():
            share = min(share / counts.sum(), 1.0)
            drawn -= np.outer(counts, counts) / counts.sum()
        steps = -np.eye(self.width)[sources]
        if move.target:
            steps[:, network.index[move.target]] = 1.0
        return share * (1 - share) * steps.T @ drawn @ steps


def _switches(system: System) -> list[int]:
    """Return the nodes of the rates that can jump as the counts move."""
    graph = system.graph
    return [i for i, op, _ in graph.state_operations(system.rates) if op in SWITCHES]


def variances(
    original: Model, counted: Sequence[str], times: np.ndarray, limit: int = MAX_STEPS
) -> np.ndarray:
    """Return a row per time, with the variance of each of the model's variables."""
    field = VectorField.of_ode(original)
    layout = field.lowered.layout(counted)
    width = field.size + len(layout.counted)
    if width > MAX_VARIABLES:
        raise SimulationError(f"It is limited to {MAX_VARIABLES} compartments and counted reactions.")
    totals = [parts for parts in layout.columns.values() if parts[0] < width]
    sums = np.array([np.isin(range(width), parts) for parts in totals], float)
    flow, system = _LinearNoiseSystem(field, layout.counted), field.system
    states, inputs = integrate(flow, times, 1e-7, limit)
    covariance = states[:, flow.place]
    outputs = [system.counted.terms[name].node for name in field.network.outputs]
    inputs[:, : field.size], inputs[:, field.size] = flow.counts(states), times
    slopes = system.graph.evaluate(jacobian(system.graph, outputs, range(field.size)), list(inputs.T))
    shape = (len(outputs), field.size, times.size)
    gradient = np.reshape([np.broadcast_to(slope, times.shape) for slope in slopes], shape)
    members = [np.array(parts) - width for parts in layout.columns.values() if parts[0] >= width]
    gradient = np.reshape([gradient[rows].sum(axis=0) for rows in members], (len(members), *shape[1:]))
    derived = np.einsum("oit,tij,ojt->to", gradient, covariance[:, : field.size, : field.size], gradient)
    result = np.maximum(np.hstack([((sums @ covariance) * sums).sum(axis=-1), derived]), 0.0)
    result[times >= flow.valid_until] = np.nan
    return result
