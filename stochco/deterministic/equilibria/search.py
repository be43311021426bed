"""All the non-negative equilibria that can be found, and their stability."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from ...arguments import public
from ...errors import Kind, ModelError, warn
from ...model.core import Model
from ..faces import closure, probes, supports
from ..stability import classify, is_stable, spectrum
from ..vector_field import VectorField
from .balance import interior_equilibria, scattered_logs
from .steady import Face, autonomous, without_infection
from .totals import original_counts

MAX_SEARCHED = 400
"""The most compartments in which to seek all equilibria, by thousands of dense solves on each face."""
_FEW_CLASSES = 30
"""With no more, every face is searched, since that is quick and relies on no sample of the rates."""
_MOST_WORK = 8e7
"""The sum of the cubes of the faces' sizes: a few minutes."""


@dataclass(frozen=True)
class Equilibrium:
    """A steady state of the ODE, or a cycle of a model with a ``period``, with its linear stability.

    Attributes
    ----------
    state : mapping of str to float
        Each compartment's count; on a cycle, at t = 0. A tally, such as the dead, is infinite if it still
        grows, and NaN if it depends on the way there.
    stability : str
        ``stable``, ``unstable``, or ``marginal`` where the leading eigenvalue has no real part.
    pathogens : tuple of str
        Those that are present.
    eigenvalues : tuple of complex
        The Jacobian's, largest real part first, without the zeros of conserved quantities. For a cycle they
        are the Floquet exponents: the logarithms of the multipliers, divided by the period.
    multipliers : tuple of complex or None
        A cycle's Floquet multipliers, the largest first. One that is too small to be resolved is 0.
    mean, low, high : mapping of str to float, or None
        A cycle's mean, least and greatest counts over the period.

    Examples
    --------
    >>> endemic = sc.equilibria(sc.load("sis"))[-1]
    >>> round(endemic.state["I"], 6), endemic.stability, round(endemic.eigenvalues[0].real, 6)
    (50.0, 'stable', -1.0)
    """

    state: Mapping[str, float]
    stability: str
    pathogens: tuple[str, ...]
    eigenvalues: tuple[complex, ...] = field(repr=False)
    multipliers: tuple[complex, ...] | None = field(default=None, repr=False)
    mean: Mapping[str, float] | None = field(default=None, repr=False)
    low: Mapping[str, float] | None = field(default=None, repr=False)
    high: Mapping[str, float] | None = field(default=None, repr=False)


@public
def equilibria(model: Model) -> list[Equilibrium]:
    """Return the ODE's equilibria, in counts, from the least infected to the most.

    Conserved quantities keep their initial values. Newton's method runs from many starts on each face
    of the state space; that finds equilibria reliably, but cannot prove that there are no more.

    Parameters
    ----------
    model : Model
        If it has a ``period``, its cycles of one period are returned. Otherwise its events are ignored, and
        rates that depend on ``t`` are held at t = 0.

    Returns
    -------
    list of Equilibrium

    Examples
    --------
    >>> [(round(e.state["I"], 2), e.stability) for e in sc.equilibria(sc.load("sis-treatment"))]
    [(0.0, 'stable'), (5.89, 'unstable'), (42.44, 'stable')]
    """
    from ..periodic import cycles, seasonal  # They build on this module.

    if seasonal.is_seasonal(model):
        return cycles.as_equilibria(model, cycles.all_cycles(seasonal.period_map_of(model)))
    whole = searched_space(autonomous(model))
    return [equilibrium_at(model, whole, x) for x in equilibrium_states(whole)]


def equilibrium_states(whole: Face) -> list[np.ndarray]:
    """Return the counts at each equilibrium, from the least infected to the most."""
    states: list[np.ndarray] = []
    faces = list(faces_of(whole))
    for face in faces:
        fresh = on_face(whole, face, 96)
        states += [x for x in fresh if not any(np.allclose(x, y, rtol=1e-9, atol=0) for y in states)]
    states += switched_off(whole)
    if not any(is_stable(whole, x) for x in states):
        end = whole.steady_state_from(whole.field.start) if not states or not whole.laws.size else None
        if end is not None and not any(np.allclose(end, x, rtol=1e-5) for x in states):
            # Where an outbreak ends is one of a continuum, for which the disease-free state already stands.
            holding = [face for face in faces if set(np.flatnonzero(end)) <= set(face.free)]
            if not states or not any(is_continuum(whole, face) for face in holding):
                states.append(end)
    infected = whole.field.network.carriers(*whole.field.network.pathogens)
    return sorted(states, key=lambda x: (x[infected].sum(), x.sum()))


def switched_off(whole: Face) -> list[np.ndarray]:
    """Return equilibria at which a class is empty only because an inflow such as max(I - C, 0) is off.

    They lie on no face that the ODE cannot leave, so the search by faces misses them.
    """
    field = whole.field
    starts = np.exp(scattered_logs(field, np.random.default_rng(0), 48, field.size)[1])
    running = field.rates(starts) > 0
    feeding = (field.changes > 0) & running.any(axis=0) & ~running.all(axis=0)
    # Logistic growth stops too, but it could not fill an empty class in any case.
    if not any(
        np.any(field.rates(np.where(np.arange(field.size) == i, 0.0, starts))[:, feeding[i]] > 0)
        for i in np.flatnonzero(feeding.any(axis=1))
    ):
        return []
    found: list[np.ndarray] = []
    ends = [whole.steady_state_from(field.start), *(whole.newton(x, 25) for x in starts)]
    for x in (x for x in ends if x is not None):
        if (
            len(closure(field, np.flatnonzero(x))) > np.count_nonzero(x)
            and np.all(field.rates(x) >= 0)
            # At a singular Jacobian, x would be one of a continuum.
            and np.abs(spectrum(whole, x)).min(initial=1) > 1e-12 * np.abs(field.jacobian(x)).max()
            and not any(np.allclose(x, other, rtol=1e-5, atol=0) for other in found)
        ):
            found.append(x)
    return found


def whole_space(field: VectorField) -> Face:
    """Return the face on which no compartment need be empty."""
    return Face(field, field.start)


def searched_space(field: VectorField) -> Face:
    """Return the `whole_space`, unless it is too large to search."""
    field.network.require_small("The search for all equilibria", MAX_SEARCHED)
    return whole_space(field)


def face_with(whole: Face, support: tuple[int, ...]) -> Face | None:
    """Return the face with this `support` and the start's conserved totals, if there is one."""
    field, occupied = whole.field, list(support)
    empty = [i for i in range(field.size) if i not in support]
    start = without_infection(field, field.start, empty)
    size = np.abs(whole.laws) @ field.start
    if np.any(np.abs(whole.laws @ start - whole.totals) > 1e-9 * size):
        # A total may weigh a case by its likely fate, so that a cure changes it. Where the totals do not
        # single out an equilibrium anyway, the one that stands for the others is that of the cured start.
        infected = set(field.network.carriers(*field.network.pathogens))
        face = Face(field, start, empty)
        if infected and infected.isdisjoint(support) and is_continuum(whole, face):
            return face
        if support:
            start[occupied] = optimize.nnls(whole.laws[:, occupied], whole.totals)[0]
        # A total may be 0, with all of its compartments empty at the start.
        size = np.abs(whole.laws).sum(axis=1) * 1e-6 * field.start.max() + size
        if np.any(np.abs(whole.laws @ start - whole.totals) > 1e-9 * size):
            return None
    return Face(field, start, empty)


def is_continuum(whole: Face, face: Face) -> bool:
    """Return whether the face conserves more than the model, so that its equilibria are not isolated."""
    inherited = whole.laws[:, face.free]
    return len(face.laws) > (np.linalg.matrix_rank(inherited) if inherited.size else 0)


def faces_of(whole: Face) -> Iterator[Face]:
    """Yield the faces to search. Of a continuum of equilibria, that gives the one nearest the start."""
    whole.field.network.require_small("The search for all equilibria", MAX_SEARCHED)
    found, complete = supports(whole.field)
    searched = [support for support in found if not _drains(whole.field, np.array(support, int))]
    if sum(len(support) ** 3 for support in searched) > _MOST_WORK:
        raise ModelError(
            f"The search for all equilibria would take too long: at least {len(searched)} sets of the "
            f"{whole.field.size} compartments can stay occupied. Analyse separate groups one at a time."
        )
    if not complete:
        # Each stratum that could be empty doubles the faces. Those with the start's hosts matter most.
        field = whole.field
        cured = without_infection(field, field.start, field.network.carriers(*field.network.pathogens))
        hosted, complete = supports(field, np.flatnonzero(cured).tolist())
        found = sorted({*found, *hosted}, key=lambda support: (len(support), support))
        which = ", including all that keep the start's uninfected classes" if complete else ""
        warn(
            f"The model has very many faces. Equilibria were sought on {len(found)} of them{which}.",
            Kind.LEFT_OUT,
        )
    faces = [face for support in found if (face := face_with(whole, support))]
    continua = [set(face.free) for face in faces if is_continuum(whole, face)]
    for face in faces:
        if not any(set(face.free) < wider for wider in continua):
            yield face


def _drains(field: VectorField, occupied: np.ndarray) -> bool:
    """Return whether one of many `occupied` classes only loses members, so that they have no equilibrium.

    In a model of patches that is so on most faces, such as those with the recovered and no infected.
    """
    if field.size <= _FEW_CLASSES:
        return False
    rates, changes = field.rates(probes(field, occupied, 8)), field.changes[occupied]
    gains = (changes > 0) @ (rates != 0).any(axis=0)
    losing = (changes < 0) @ (rates > 0).all(axis=0) & ~((changes < 0) @ (rates < 0).any(axis=0))
    return bool(np.any(losing & ~gains))


def on_face(whole: Face, face: Face, starts: int) -> list[np.ndarray]:
    """Return the equilibria that belong to this face."""
    if is_continuum(whole, face):
        end = face.steady_state_from(face.start)
        states = [] if end is None else [end]
    else:
        states = [] if _drains(face.field, face.free) else interior_equilibria(face, starts)
    rates = [face.field.rates(x) for x in states]
    return [x for x, a in zip(states, rates, strict=True) if np.all(a >= -1e-9 * max(x.max(), *np.abs(a), 0))]


def present(model: Model, x: np.ndarray) -> tuple[str, ...]:
    """Return the pathogens that a state holds."""
    return tuple(name for name in model.pathogens if x[model.network.carriers(name)].any())


def sought_pathogens(field: VectorField) -> tuple[tuple[str, ...], list[int]]:
    """Return the pathogens that the model starts with, or all if it has none; and the others' classes."""
    network = field.network
    filled = np.isin(np.arange(field.size), closure(field, np.flatnonzero(field.start)))
    wanted = present(field.model, filled) or tuple(network.pathogens)
    return wanted, network.carriers(*(name for name in network.pathogens if name not in wanted))


def equilibrium_at(model: Model, whole: Face, x: np.ndarray) -> Equilibrium:
    """Return the equilibrium of `model` that is at `x` in the space analysed."""
    counts, values = original_counts(whole.field, x), spectrum(whole, x)
    state = dict(zip(model.compartments, counts.tolist(), strict=True))
    return Equilibrium(state, classify(values), present(model, counts), tuple(map(complex, values)))
