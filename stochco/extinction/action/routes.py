"""The ways in which a stable state can lose a pathogen, and the action of each.

The action has local minima. In particular, the pass over a saddle need not be the cheapest way out of a
bistable model: infection may fade out first, while the slow compartments are still far from the saddle.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import integrate

from ...deterministic.equilibria.steady import Face, without_infection
from ...deterministic.faces import closure
from ...deterministic.stability import spectrum, unstable_modes
from . import ritz
from .hamiltonian import Hamiltonian
from .spiral import spiral

GONE = 1e-5
"""A path is shown until this share of the infected is left."""
_GOAL, _ENOUGH = 1e-8, 1e-3
"""The relative errors at which refining stops, and up to which a route counts as converged."""
_SPIRAL_GOAL = 1e-5
"""Further digits come slowly on a spiral, from shifting its many pieces."""
_AMPLE_NODES, _MOST_NODES = 750, 9000
"""The meshes that are not halved again: as a rule, and for a spiral that has not converged."""


@dataclass(eq=False)
class Route:
    """A locally cheapest path that loses `pathogen`: over a saddle and `downhill`, or else directly."""

    pathogen: str
    system: Hamiltonian
    path: ritz.Path
    pinned: np.ndarray
    downhill: np.ndarray | None = field(default=None, repr=False)
    error: float = np.inf
    winds: bool = False
    """Whether the first guess was a spiral, and not a straight line."""
    exhausted: bool = False
    """Whether more refining would be wasted."""

    @property
    def action(self) -> float:
        """The action of the best path so far."""
        return self.path.action

    @property
    def power(self) -> float:
        """The power of the scale in the mean time's prefactor (Assaf and Meerson 2010, 2017)."""
        return -0.5 if self.downhill is None else 0.0

    @property
    def goal(self) -> float:
        """The relative error at which refining stops."""
        return _SPIRAL_GOAL if self.winds else _GOAL

    @property
    def settled(self) -> bool:
        """Whether refining no longer matters."""
        return self.error <= _ENOUGH * self.action

    @property
    def converged(self) -> bool:
        """Whether the action has settled, and H is 0 along the path."""
        return self.settled and self.path.imbalance <= 10 * _ENOUGH

    @property
    def end(self) -> np.ndarray:
        """The last state."""
        return self.system.states(np.exp(self.path.logs[-1])) if self.downhill is None else self.downhill[-1]

    def refine(self) -> bool:
        """Halve the mesh, and return whether that could be done."""
        # A spiral has many nodes for its many turns, and may need that limit lifted.
        lifted = self.winds and not self.converged and len(self.path.logs) <= _MOST_NODES
        if self.exhausted or (len(self.path.logs) > _AMPLE_NODES and not lifted):
            return False
        finer = ritz.halved(self.system, self.path)
        if finer is None:
            return False
        path, left = ritz.relax(self.system, finer, self.pinned, 40, self.goal / 10)
        # The path stops just short of zero counts; the rest of the way costs about p . x.
        tail = 0 if self.downhill is not None else np.exp(path.logs[-1]) @ self.pinned
        change = max(abs(path.action - self.action), abs(finer.action - self.action))
        # It also leaves the origin at a finite time, and so with some momentum. That costs a little too much.
        haste = self.system.cost_near_origin(path.momenta[0])
        # No finer mesh makes up for missing turns, and a spiral of this degree needs two halvings at most.
        self.exhausted = self.winds and (np.isfinite(self.error) or haste > _ENOUGH * path.action)
        self.path, self.error = path, float(change + left + tail * np.abs(path.momenta).max() + 2 * haste)
        return change + left > self.goal * path.action


def routes(face: Face, equilibria: Sequence[np.ndarray], pathogens: Sequence[str]) -> list[Route]:
    """Return the routes from `face.start` that were found, cheapest first. `equilibria` are the ODE's."""
    found = list(_guesses(face, equilibria, pathogens))
    for route in sorted(found, key=lambda route: not route.winds):
        # Beside a good spiral, a straight line is tried briefly, and kept only if it is cheaper.
        spirals = [other.action for other in found if _supersedes(other, route)]
        rough = min(100 * route.goal, _ENOUGH / 5)
        route.path, _ = ritz.relax(route.system, route.path, route.pinned, 40 if spirals else 150, rough)
        if route.action > min(spirals, default=np.inf):
            found.remove(route)
        else:
            route.refine()
    found = [route for route in found if not _nearly_extinct_on_the_way(route)]
    # A rival is refined for as long as it might be the cheapest.
    waiting = list(found)
    while waiting:
        route = waiting.pop(int(np.argmin([route.action for route in waiting])))
        ceiling = min(other.action + other.error for other in found)
        done = [other for other in found if other.converged and other not in (route, *waiting)]
        while route.action - 10 * route.error <= ceiling:
            twin = route.downhill is None and any(_same(route, other) for other in done)
            if (twin and route.settled) or not route.refine():
                break
    # A direct path that merely finds its way over the saddle is the same route.
    passes = [route for route in found if route.downhill is not None and route.converged]
    distinct: list[Route] = []
    others = sorted((route for route in found if route not in passes), key=lambda route: route.error)
    for route in passes + others:
        if not any(_same(route, other) for other in distinct):
            distinct.append(route)
    return sorted(distinct, key=lambda route: route.action)


def _nearly_extinct_on_the_way(route: Route) -> bool:
    """Return whether a path to a saddle all but loses the pathogen first. A direct path does better."""
    carriers = route.system.field.network.carriers(route.pathogen)
    infected = route.system.states(np.exp(route.path.logs))[:, carriers].sum(axis=1)
    return route.downhill is not None and infected.min() < 1e-3 * min(infected[0], infected[-1])


def _supersedes(other: Route, route: Route) -> bool:
    """Return whether `other` is a spiral with the same end as `route`, and has nearly settled."""
    alike = route.pathogen == other.pathogen and route.downhill is other.downhill
    return alike and other.winds and other.error <= 10 * _ENOUGH * other.action


def _same(route: Route, other: Route) -> bool:
    """Return whether `route` is, for all that the errors tell, on its way down to `other`."""
    below, above = (min(route.error + other.error, share * other.action) for share in (other.goal, _ENOUGH))
    excess = route.action - other.action
    return route.pathogen == other.pathogen and -10 * below - other.error <= excess <= 10 * above


def can_vanish(face: Face, pathogen: str) -> bool:
    """Return whether the pathogen stays away once it has gone."""
    carriers = face.field.network.carriers(pathogen)
    return not set(carriers) & set(closure(face.field, np.setdiff1d(face.free, carriers)))


def _guesses(face: Face, equilibria: Sequence[np.ndarray], pathogens: Sequence[str]) -> Iterator[Route]:
    ode, start = face.field, face.start
    for x in equilibria:
        saddle = np.array_equal(x > 0, start > 0) and unstable_modes(spectrum(face, x)) == 1
        if saddle and (fall := _downhill(face, x, pathogens)):
            yield from _guesses_to(face, fall[0], [x], fall[1])
    for pathogen in pathogens:
        carriers = ode.network.carriers(pathogen)
        sudden = without_infection(ode, start, carriers)
        slow = Face(ode, sudden, np.union1d(carriers, np.flatnonzero(start == 0)).tolist()).steady_state_from(
            sudden
        )
        ends = [sudden] if slow is None or np.allclose(slow, sudden) else [sudden, slow]
        yield from _guesses_to(face, pathogen, ends, None)


def _guesses_to(
    face: Face, pathogen: str, ends: Sequence[np.ndarray], downhill: np.ndarray | None
) -> Iterator[Route]:
    """Yield a straight route to each of the `ends`, at the best of a few speeds, and any other guess."""
    network = face.field.network
    carriers, speeds = network.carriers(pathogen), np.abs(spectrum(face, face.start))
    # Hurried towards a saddle, the path would slip off into a direct fade-out.
    rates = np.geomspace(speeds.min() / 2, speeds.max(), 8 if downhill is None else 1)
    for end in ends:
        room = np.minimum(face.start, end)
        room[network.carriers(*network.pathogens)] *= 1e-6
        system = Hamiltonian(face, face.start, room)
        pinned = np.isin(system.kept, carriers) | (downhill is not None)
        lines = [ritz.straight(system, end, rate) for rate in rates]
        if path := min((line for line in lines if line), key=lambda line: line.action, default=None):
            yield Route(pathogen, system, path, pinned, downhill)
            # Minimising keeps a symmetry, also where the least action breaks it.
            for pair in system.alike()[:1] if end is ends[0] else []:
                if lopsided := ritz.bent(system, path, pair):
                    yield Route(pathogen, system, lopsided, pinned, downhill)
        if end is ends[0] and (path := spiral(system, carriers, None if downhill is None else end)):
            yield Route(pathogen, system, path, pinned, downhill, winds=True)


def _downhill(face: Face, saddle: np.ndarray, pathogens: Sequence[str]) -> tuple[str, np.ndarray] | None:
    """Return the pathogen that the ODE loses on one side of the saddle, if any, and the states on the way."""
    ode, free = face.field, face.free
    groups = [ode.network.carriers(name) for name in pathogens]

    def slope(_: float, y: np.ndarray) -> np.ndarray:
        return ode.jacobian(face.full(y))[np.ix_(free, free)]

    def shares(y: np.ndarray) -> list[float]:
        return [face.full(y)[group].sum() / face.start[group].sum() for group in groups]

    def gone(_: float, y: np.ndarray) -> float:
        return min(shares(y)) - GONE

    gone.terminal = True  # type: ignore[attr-defined]
    values, vectors = np.linalg.eig(slope(0, saddle[free]))
    away = vectors[:, values.real.argmax()].real
    away *= 1e-3 / np.abs(away / saddle[free]).max()
    for side in (away, -away):
        run = integrate.solve_ivp(
            lambda _, y: ode.drift(face.full(y))[free],
            (0, 200 / np.abs(spectrum(face, saddle).real).min()),
            saddle[free] + side,
            method="LSODA",
            jac=slope,
            events=gone,
            rtol=1e-8,
            atol=1e-12 * saddle[free],
        )
        if run.status == 1:
            return pathogens[int(np.argmin(shares(run.y[:, -1])))], face.full(run.y.T)
    return None
