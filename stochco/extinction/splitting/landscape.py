"""Where a model's runs go on their way to extinction: two coordinates, time scales and sample states."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import linalg

from ...deterministic.equilibria.search import MAX_SEARCHED
from ...deterministic.equilibria.steady import origins, without_infection
from ...deterministic.vector_field import VectorField
from ...model import validate
from ...model.system import System
from ..endemic import classify_equilibria
from ..master.relevance import Subsystem
from ..question import Question
from .oscillation import Trough, limit_cycle, memory, spiral

_STEPS_IN_TURN = 12
"""The least. A chain of longer steps mistakes rotation for noise."""
_MOST_PAIRED = 80
"""In rounding a state, firings are tried in pairs. Of more, forwards and backwards, only the best are."""


def _propensities(system: System) -> list[int]:
    return system.propensities


class Landscape:
    """Read from the ODE's equilibria. It affects how fast splitting converges, never what to.

    The first coordinate is the root of the infected, each weighted by its reproductive value. The second
    is the slowest mode that moves apart from them, such as the build-up of susceptibles. On a limit
    cycle or a weakly damped spiral there is one coordinate: the depth of the next trough.
    """

    def __init__(self, question: Question) -> None:
        self.question = question
        question.model.network.require_small("Method 'splitting'", MAX_SEARCHED)
        self.field = field = VectorField(question.model)
        self.groups, self.start = question.groups, field.start
        self.infected = sorted({i for group in self.groups for i in group})
        self.landmarks, self.attractors, self.saddles = classify_equilibria(question)
        self.centre = self.attractors[-1] if self.attractors else self.start
        self.noise = (field.changes * field.rates(self.centre).clip(0)) @ field.changes.T
        self.jacobian = np.nan_to_num(field.jacobian(self.centre), posinf=0, neginf=0)
        self.weights = np.array([reproductive_values(field, self.centre, group) for group in self.groups])
        self.slow, self.relaxation = self._slow_mode()
        self.cycle, self._axes = None, None
        if self.attractors:
            self.cycle = limit_cycle(field, self.centre, self.jacobian, self.weights.sum(axis=0))
        if self.cycle:
            self.relaxation = max(self.relaxation, self.cycle.period)
        self._turn = self.cycle
        if self.attractors and not self.cycle and question.by == np.inf and not question.before:
            self._turn = spiral(self.centre, self.jacobian, self.weights.sum(axis=0))
        if self._turn and len(self.groups) == 1:
            self._axes, self.slow = np.array([self.weights[0], self.slow]), np.zeros(self.start.size)

    @cached_property
    def _trough(self) -> Trough | None:
        if self._turn is None or self._axes is None or not self._axes[1].any():
            return None
        return Trough(self._turn, self._axes, lambda states: self.propensities(states) @ self.field.changes.T)

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        """Return the two coordinates of each state, as two rows."""
        if self._trough:
            return np.array([self._trough(states), np.zeros(len(states))])
        loads = states @ self.weights.T
        return np.array([np.sqrt(loads.min(axis=1)), states @ self.slow])

    def slow_motion(self, states: np.ndarray) -> np.ndarray:
        """Return the drift and the variance per unit of time of the second coordinate, as two rows."""
        jumps = self.slow @ self.field.changes
        return np.array([jumps, jumps**2]) @ self.propensities(states).T

    def propensities(self, states: np.ndarray) -> np.ndarray:
        """Return a row of rates for each state."""
        return self.field.compute(_propensities, states)

    def first_step(self) -> float:
        """Return a time in which the chance of extinction changes by a factor of about e."""
        weights = self.weights[np.argmin(self.weights @ self.centre)]
        spread = weights @ self.noise @ weights
        return min(200 / spread if spread > 0 else np.inf, self.longest_step())

    def longest_step(self) -> float:
        """Return the longest time over which a single step can describe the motion."""
        if self.cycle:
            return self.cycle.period / _STEPS_IN_TURN
        values = np.linalg.eigvals(self.jacobian)
        lasting = values[np.abs(values.imag) > np.abs(values.real)]
        turn = np.min(2 * np.pi / np.abs(lasting.imag), initial=np.inf) if self.attractors else np.inf
        return min(self.relaxation / 4, turn / _STEPS_IN_TURN)

    def core(self) -> np.ndarray:
        """Return a typical state of the endemic equilibrium, with the start's conserved totals."""
        return self._whole_state(self.centre)

    def settled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return states from which to begin in the endemic state: on a limit cycle, at random phases."""
        if not self.cycle:
            return np.tile(self.core(), (count, 1))
        phases, which = np.unique(rng.integers(len(self.cycle.states), size=count), return_inverse=True)
        return np.array([self._whole_state(state) for state in self.cycle.states[phases]])[which]

    def _whole_state(self, near: np.ndarray) -> np.ndarray:
        moves = np.linalg.lstsq(self.field.changes, near - self.start, rcond=None)[0]
        state = self.start + self.field.changes @ np.rint(moves)
        reactions = np.hstack([self.field.changes, -self.field.changes]).T

        def miss(states: np.ndarray) -> np.ndarray:
            empty = np.any([states[..., group].sum(axis=-1) <= 0 for group in self.groups], axis=0)
            distance = (states - near) ** 2 / (near + 1)
            # The penalties rule out a negative count first, and then a state without infection.
            return (distance + 1e6 * np.maximum(-states, 0)).sum(axis=-1) + np.where(empty, 1e5, 0)

        while True:
            singles = reactions
            if len(reactions) > _MOST_PAIRED:
                misses = miss(state + reactions)
                if misses.min() < miss(state):
                    state = state + reactions[misses.argmin()]
                    continue
                singles = reactions[np.argsort(misses, kind="stable")[:_MOST_PAIRED]]
            tried = state + np.vstack([singles, (singles[:, None] + singles).reshape(-1, state.size)])
            if not miss(best := tried[miss(tried).argmin()]) < miss(state):
                return state
            state = best

    def samples(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return whole states around the lines from the centre to the other landmarks, more or less
        infected.
        """
        far = [x + 0.25 * (x - self.centre) for x in self.saddles] or self.landmarks
        ends = np.array([self.start, *far, *far])[rng.integers(2 * len(far) + 1, size=count)]
        states = self.centre + rng.uniform(-0.1, 1, (count, 1)) * (ends - self.centre)
        if self.cycle:
            around = rng.choice(self.cycle.states, count - count // 4) - self.centre
            states[count // 4 :] = self.centre + rng.uniform(0, 2, (len(around), 1)) ** 0.5 * around
            states = rng.permutation(states)
        states += rng.uniform(0, 4, (count, 1)) * rng.multivariate_normal(
            np.zeros(self.start.size), self._covariance(), count, check_valid="ignore", method="eigh"
        )
        states = states.clip(0)
        infected = np.maximum(states, self.centre * rng.uniform(0, 1, (count, 1)))[:, self.infected]
        change = np.zeros_like(states)
        wanted = infected * rng.uniform(0.03, 1.15, (count, 1)) ** 2
        change[:, self.infected] = wanted - states[:, self.infected]
        for compartment, origin in origins(self.field.network, self.infected).items():
            change[:, origin] -= change[:, compartment]
        states = np.floor(states + change + rng.random(states.shape))
        # Two factors that have both changed sign leave a rate positive, so the way there is tried too.
        for share in np.linspace(1, 0.1, 10):
            rates = self.field.rates(self.centre + share * (states - self.centre))
            states = states[(states >= 0).all(axis=1) & (np.isfinite(rates) & (rates >= 0)).all(axis=1)]
        return states

    def _slow_mode(self) -> tuple[np.ndarray, float]:
        """Return the mode, with the part that moves with the infected taken out, and the slowest time."""
        values, vectors = np.linalg.eig(self.jacobian.T)
        decaying = np.flatnonzero(np.abs(values.real) > 1e-11 * np.abs(values).max())
        order = decaying[np.argsort(np.abs(values.real[decaying]))]
        turnover = np.trace(self.noise) / max(self.centre.sum(), 1)
        load = self.weights.sum(axis=0)
        # A spiral of amplitude a along `right` swings the load by 2 a |load . right|.
        rights = np.linalg.pinv(vectors).astype(complex)
        reaches = load @ self.centre / np.maximum(2 * np.abs(rights @ load), 1e-100)
        times = [memory(values[k], vectors[:, k], rights[k], self.noise, reaches[k]) for k in order]
        relaxation = max(times, default=100 / (turnover or 1))
        candidates = [part for k in order for part in (vectors[:, k].real, vectors[:, k].imag)]
        for mode in [*candidates, *self.jacobian[self.infected]]:
            apart = mode - load * (mode @ self.noise @ load) / (load @ self.noise @ load or 1)
            if apart @ self.noise @ apart > 1e-9 * np.abs(mode) @ np.abs(self.noise) @ np.abs(mode):
                return apart, relaxation
        return np.zeros(self.start.size), relaxation

    def _covariance(self) -> np.ndarray:
        """Return the spread about the centre that linear noise gives within the relaxation time."""
        if not self.attractors:
            return self.noise * self.first_step()
        damping = max(np.linalg.eigvals(self.jacobian).real.max(), 0) + 0.1 / self.relaxation
        covariance = linalg.solve_continuous_lyapunov(
            self.jacobian - damping * np.eye(self.start.size), -self.noise
        )
        return (covariance + covariance.T) / 2

    def doubts(self) -> list[str]:
        """Name the long-lived states, other than the centre, to which the runs may move."""
        if not self.attractors:
            return []
        notes = losable_rivals(self.question, self.centre, Subsystem(self.question, "splitting").kept)
        if len(self.attractors) > 1:
            notes.insert(
                0, "The model has several stable endemic states, and only the most infected was followed."
            )
        return notes


def reproductive_values(field: VectorField, centre: np.ndarray, group: list[int]) -> np.ndarray:
    """Weigh each infected class by what it adds to growth: the mean of that at the centre and at none."""
    weights, sources = np.zeros(centre.size), origins(field.network, group)
    for state in (centre, without_infection(field, centre, group)):
        slope = np.nan_to_num(field.jacobian(state)[group], posinf=0, neginf=0)
        block = np.transpose([slope[:, i] - (slope[:, sources[i]] if i in sources else 0) for i in group])
        values, vectors = np.linalg.eig(block.T)
        vector = np.abs(vectors[:, values.real.argmax()])
        weights[group] += np.maximum(vector / vector.max(), 0.1) / 2
    return weights


def losable_rivals(question: Question, centre: np.ndarray, relevant: Iterable[int]) -> list[str]:
    """Name the pathogens in the `relevant` classes whose loss would lead away from the centre for good."""
    model, kept, notes = question.model, set(relevant), []
    for name in model.pathogens:
        own = model.network.carriers(name)
        decides = any(set(group) <= set(own) for group in question.groups)
        if centre[own].any() and kept & set(own) and not (decides or validate.reintroductions(model, own)):
            notes.append(f"'{name}' can be lost first, and what follows that was not measured.")
    return notes
