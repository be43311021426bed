"""Finding one equilibrium: conserved quantities, Newton's method, and the disease-free state."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...errors import Kind, ModelError, warn
from ...model.caching import cached
from ...model.core import Model
from ...model.labels import NAME_THE_INFECTED
from ...model.lowered import Lowered, lower
from ...model.network import Network
from ...model.seasons import period_advice
from ...model.transforms.unforced import without_idle_forcing
from ..faces import conservation_laws
from ..stability import spectrum, unstable_modes
from ..vector_field import VectorField
from .relevance import restricted, untallied
from .settling import BALANCE, approach, has_neared, sparse_steady_state

_UNDERFLOW = 1e-290
"""A count below this has decayed until its rates underflow, and is 0."""
_AMPLITUDE = 1e-3
"""Any value but 0 keeps a term in t."""


def is_idle_amplitude(model: Model, parameter: str) -> bool:
    """Return whether a parameter is 0, and so switches off a term in t."""
    if model.parameters[parameter] != 0:
        return False
    return without_idle_forcing(_forced(model, parameter)).network is not without_idle_forcing(model).network


def _forced(model: Model, amplitude: str) -> Model:
    return replace(model, values=tuple({**model.parameters, amplitude: _AMPLITUDE}.values()))


def lowered_for(model: Model, moving: str | None) -> Lowered:
    """Return the model lowered for the ODE, with any term in t that the parameter `moving` can switch on."""
    if moving is None or not is_idle_amplitude(model, moving):
        return lower(model, "ode")
    forced = _forced(model, moving)
    _ = forced.period  # The term must repeat too.
    lowered = lower(forced, "ode")
    return replace(lowered, original=model, flat=replace(lowered.flat, values=model.values))


def autonomous(model: Model, moving: str | None = None) -> VectorField:
    """Return the field to analyse: that of the model before any event, and at t = 0 if it is seasonal.

    Erlang waiting times are stages in it, as in `solve_ode`, and tallies are left out. The field carries
    its `Lowered`, from which `totals.original_counts` gives the model's own counts again.
    """
    lowered = lowered_for(model, moving)
    whole = VectorField(lowered.flat, lowered)
    whole.check_rates(whole.start)
    field = VectorField(restricted(whole.model, untallied(whole.model)), whole.lowered.warned())
    if field.system.timed:
        held = "The rates depend on t. This analysis holds them at their values at t = 0."
        warn(f"{held} {period_advice(lowered.flat)}".strip(), Kind.APPROXIMATION)
    elif model.network.events and (advice := period_advice(lowered.flat)):
        warn(f"This analysis leaves the model's events out. {advice}", Kind.LEFT_OUT)
    return field


class Face:
    """The states in which some compartments are empty and the conserved quantities have given values.

    A quantity is conserved if the ODE on this face does not change it.
    """

    def __init__(self, field: VectorField, start: np.ndarray, empty: Sequence[int] = ()) -> None:
        field.network.require_small("This analysis")
        self.field, self.start = field, start
        self.free = np.setdiff1d(np.arange(field.size), empty)
        self.changes = field.changes[self.free]
        self.laws = conservation_laws(field, self.free)
        self.totals = self.laws @ start[self.free]
        # Each law gives the count of its leading compartment, whose balance equation is then redundant.
        self.eliminated = np.array([np.flatnonzero(law)[0] for law in self.laws], int)
        self.kept = np.setdiff1d(np.arange(self.free.size), self.eliminated)

    @classmethod
    def spanning(cls, field: VectorField, start: np.ndarray, support: Sequence[int]) -> Face:
        """Return the face on which all but the compartments of `support` are empty."""
        return cls(field, start, np.setdiff1d(np.arange(field.size), support).tolist())

    def full(self, free: np.ndarray) -> np.ndarray:
        """Return the whole state with these free counts."""
        x = np.zeros((*free.shape[:-1], self.field.size))
        x[..., self.free] = free
        return x

    def residual(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the equations that vanish at an equilibrium, and the size of the terms in each."""
        rates, free, rows = self.field.rates(x), x[self.free], self.changes[self.kept]
        return (
            np.append(rows @ rates, self.laws @ free - self.totals),
            np.append(np.abs(rows) @ np.abs(rates), np.abs(self.laws) @ np.abs(free) + np.abs(self.totals)),
        )

    def slope(self, x: np.ndarray) -> np.ndarray:
        """Return the Jacobian of `residual` by the free counts."""
        return np.vstack([self.changes[self.kept] @ self.field.rate_jacobian(x)[:, self.free], self.laws])

    def balanced(self, x: np.ndarray) -> bool:
        """Return whether `x` is an equilibrium."""
        residual, size = self.residual(x)
        # A lone rate such as r X (1 - X / K) has no gross flow to compare with.
        size = size + 1e-4 * np.abs(np.nan_to_num(self.slope(x), posinf=0, neginf=0)) @ x[self.free]
        return bool(np.all(np.abs(residual) <= BALANCE * size) and np.isfinite(size).all())

    def newton(self, x: np.ndarray, steps: int = 40) -> np.ndarray | None:
        """Return the non-negative equilibrium that Newton's method finds from `x`, if it finds one."""
        with np.errstate(all="ignore"):
            for _ in range(steps):
                x = np.where(np.abs(x) < _UNDERFLOW, 0.0, x)
                done, residual, slope = self.balanced(x), self.residual(x)[0], self.slope(x)
                if not (np.isfinite(slope).all() and np.isfinite(residual).all()):
                    return x if done else None
                free = x[self.free]
                moved = free - solve_scaled(slope, residual, np.abs(free))
                # A count that a step all but cancels is on its way to exactly zero.
                moved[np.abs(moved) < 1e-9 * np.abs(free)] = 0.0
                after = self.full(np.where(moved < 0, free / 100, moved))
                if done:
                    return after if self.balanced(after) and np.allclose(after, x, rtol=1e-6, atol=0) else x
                x = after
        return None

    def steady_state_from(self, x: np.ndarray) -> np.ndarray | None:
        """Return the equilibrium that the ODE reaches from `x` within this face, if it reaches one."""
        fastest = np.nan_to_num(np.abs(self.field.jacobian(x)), posinf=0).max()
        for earlier, later, _ in approach(self.field, self.free, x, fastest):
            root = None if earlier is later else self.newton(later, 12)
            if has_neared(self.field, root, earlier, later):
                return root
            if self.balanced(later):
                return self.newton(later)
        return None


def steady_state(field: VectorField, start: np.ndarray, empty: Sequence[int]) -> np.ndarray | None:
    """Return the equilibrium that the ODE reaches from `start` while some compartments are held `empty`."""
    if field.large:
        return sparse_steady_state(field, start, empty)
    return Face(field, start, empty).steady_state_from(start)


def solve_scaled(matrix: np.ndarray, right: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Solve by least squares after equilibrating, so that unknowns from 1e-6 to 1e9 keep their digits."""
    if not matrix.size:
        return np.zeros(matrix.shape[1])
    columns = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    rows = np.ones(len(matrix))
    for _ in range(3):
        rows = np.abs(matrix * columns).max(axis=1)
        rows[rows == 0] = 1.0
        peaks = np.abs(matrix * columns / rows[:, None]).max(axis=0)
        columns = columns / np.where(peaks > 0, peaks, 1.0)
    return columns * np.linalg.lstsq(matrix * columns / rows[:, None], right / rows, rcond=1e-15)[0]


@cached
def _sources(network: Network) -> dict[int, list[int]]:
    """Return the compartments from which individuals move into each."""
    sources: dict[int, list[int]] = {}
    for reaction in network.reactions:
        change = reaction.change
        lost, products = ([name for name in change if sign * change[name] > 0] for sign in (-1, 1))
        # In S -> I + C, the one who was in S is now in I, and C only counts that.
        if len(products) > 1:
            products = [name for name in products if name in network.infected]
        if len(lost) == len(products) == 1:
            sources.setdefault(network.index[products[0]], []).append(network.index[lost[0]])
    return sources


def origins(network: Network, infected: Sequence[int]) -> dict[int, int]:
    """Map each of `infected` to the nearest other compartment that its members come from, if any."""
    sources, inside, found = _sources(network), set(infected), {}
    # Where no way leads out, as among infected who migrate, each search would go through them all.
    closed: set[int] = set()
    for start in infected:
        queue, seen = deque([start]), {start}
        while queue and queue[0] in inside:
            fresh = [i for i in sources.get(queue.popleft(), ()) if i not in seen and i not in closed]
            seen.update(fresh)
            queue.extend(fresh)
        if queue:
            found[start] = queue[0]
        else:
            closed |= seen
    return found


def without_infection(field: VectorField, x: np.ndarray, infected: Sequence[int]) -> np.ndarray:
    """Return `x` with the `infected` back where they came from, so a closed population keeps its size."""
    state = x.copy()
    for compartment, origin in origins(field.network, infected).items():
        state[origin] += state[compartment]
    state[list(infected)] = 0.0
    return state


def require_pathogens(network: Network) -> None:
    """Raise if the model does not say what is infected."""
    if not network.pathogens:
        raise ModelError(f"This needs to know what is infected. {NAME_THE_INFECTED}")


def uninfected_start(field: VectorField, infected: Sequence[int] | None = None) -> np.ndarray:
    """Return the start as its first cases meet it: without the `infected`, by default of every pathogen."""
    require_pathogens(field.network)
    state = field.start.copy()
    state[field.network.carriers(*field.network.pathogens) if infected is None else list(infected)] = 0.0
    return state


def disease_free(field: VectorField, near: np.ndarray | None = None) -> np.ndarray:
    """Return where the model's start settles once cured of every pathogen. `near` is a guess."""
    network = field.network
    require_pathogens(network)
    infected = network.carriers(*network.pathogens)
    start = without_infection(field, field.start, infected)
    state = None if near is None or field.large else _continued(Face(field, start, infected), near)
    if state is None:
        state = steady_state(field, start, infected)
    if state is None:
        warn(
            "Without infection the model has no equilibrium to settle to, so its cured initial state is used."
        )
        return start
    field.check_rates(state, slack=1e-9 * np.abs(field.rates(state)).max(initial=0))
    return state


def _continued(face: Face, near: np.ndarray) -> np.ndarray | None:
    """Return the equilibrium `near` a guess, if it has the same classes and is not unstable."""
    state = face.newton(near, 12)
    if state is None or not np.array_equal(state > 0, near > 0) or unstable_modes(spectrum(face, state)):
        return None
    return state


def lost_hosts(field: VectorField, state: np.ndarray) -> list[str]:
    """Return the classes that can be infected at the start, and whose whole population is gone at `state`."""
    infected = field.network.carriers(*field.network.pathogens)
    start = without_infection(field, field.start, infected)
    changes = field.stoichiometry
    _, groups = connected_components((changes > 0) @ (changes < 0).T, directed=False)
    # A class that feeds the infected while there are none is a source, and not a host.
    feeding = (field.rates(start) > 0) & ((changes[infected] > 0).sum(axis=0) > 0)
    lost = (start > 0) & (abs(changes) @ feeding == 0) & ~np.isin(groups, groups[state != 0])
    hosts = sorted(set(origins(field.network, infected).values()))
    return [field.model.compartments[i] for i in hosts if lost[i]]
