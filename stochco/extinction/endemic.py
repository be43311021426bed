"""Long-lived states that a sample of runs, or a truncated state space, may never have reached."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..deterministic.equilibria.relevance import bearing_on_pathogens, widened
from ..deterministic.equilibria.search import equilibria, whole_space
from ..deterministic.equilibria.steady import Face, origins
from ..deterministic.equilibria.totals import drift_advice, drifting
from ..deterministic.faces import closure, supports
from ..deterministic.vector_field import VectorField
from ..errors import StochcoError, collecting
from ..model.core import Model
from .question import Question

_SEARCHABLE = 16
"""With more compartments, a search for all equilibria takes longer than an ensemble."""
_MANY = 100
"""Where cases come from no class, a large outbreak is this many times the start's largest count."""
_DEVIATIONS = 5
"""How far a drifting total is taken to wander, in standard deviations."""


class EndemicSearch(NamedTuple):
    """Where the infection may last. With no `state`, the search was complete and found no such place."""

    state: np.ndarray | None
    doubt: str = ""
    """Why an endemic state could not be ruled out, if `state` is merely a large outbreak."""


def classify_equilibria(
    question: Question, seeded: bool = False
) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
    """Return all equilibria without absent pathogens, the endemic attractors, and the other endemic ones.

    The attractors are the stable equilibria, or else the centres of cycles. Classes that bear on no pathogen
    have their counts there if those are finite, and else their initial ones. If `seeded`, every pathogen
    counts as present.
    """
    model = question.model
    start = np.array(list(model.initial.values()))
    absent = {name for name, carriers in model.pathogens.items() if not any(map(model.initial.get, carriers))}
    found = [e for e in equilibria(model) if seeded or absent.isdisjoint(e.pathogens)]
    states = np.reshape([list(e.state.values()) for e in found], (-1, start.size))
    states = np.where(np.isfinite(states), states, start)
    endemic = np.all([states[:, group].any(axis=1) for group in question.groups], axis=0)
    attracts = endemic & np.array([e.stability == "stable" for e in found], bool)
    if not attracts.any():
        attracts = endemic & np.array([np.iscomplex(e.eigenvalues[:1]).any() for e in found], bool)
    return list(states), question.centres(list(states[attracts])), list(states[endemic & ~attracts])


def search(question: Question, span: float = 0.0) -> EndemicSearch:
    """Seek a state at which the ODE keeps the infection. A drifting total has `span` in which to wander."""
    model = question.model
    lowered = VectorField.of_ode(model).lowered
    part = replace(question, model=bearing_on_pathogens(lowered.flat))
    field = VectorField(part.model)
    with collecting():
        try:
            state, doubt = _search(part, field, span)
        except StochcoError as error:
            state, doubt = _large_outbreak(part, field), f"the search failed ({error})"
    if state is None and model.network.events:
        state, doubt = _large_outbreak(part, field), "the search leaves out the model's events"
    if state is None:
        return EndemicSearch(None)
    wide = widened(state, part.model, lowered.flat, VectorField(lowered.flat).start)
    return EndemicSearch(lowered.counts(wide), doubt)


def _search(question: Question, field: VectorField, span: float) -> EndemicSearch:
    if field.size <= _SEARCHABLE and (attractors := classify_equilibria(question)[1]):
        return EndemicSearch(attractors[-1])
    if field.large:
        return EndemicSearch(_large_outbreak(question, field), "the model is too large to search")
    whole, outbreak = whole_space(field), _large_outbreak(question, field)
    end = whole.steady_state_from(outbreak)
    if end is not None and all(end[group].sum() >= 1 for group in question.groups):
        return EndemicSearch(end)
    if (laws := drifting(whole)).size:
        variance = (laws @ field.changes) ** 2 @ field.rates(field.start).clip(0) * span
        growth = _DEVIATIONS * np.sqrt(variance) / np.maximum(np.abs(laws) @ field.start, 1)
        return EndemicSearch(
            outbreak * (1 + np.abs(laws).T.astype(bool) @ growth), "a total drifts by chance"
        )
    if field.system.timed:
        return EndemicSearch(outbreak, "its rates change with t")
    if field.size > _SEARCHABLE or not supports(field)[1]:
        return EndemicSearch(outbreak, "the model is too large to search in full")
    if end is None:
        return EndemicSearch(outbreak, "the ODE does not come to rest after a large outbreak")
    return EndemicSearch(None)


def _large_outbreak(question: Question, field: VectorField) -> np.ndarray:
    """Return the start with half of the hosts infected, or with as many more as leaves no rate negative."""
    carriers = sorted(
        set(field.network.carriers(*question.pathogens)) & set(closure(field, np.flatnonzero(field.start)))
    )
    sources, change = origins(field.network, carriers), np.zeros(field.size)
    shared = Counter(sources.values())
    for compartment, origin in sources.items():
        moved = field.start[origin] / (2 * shared[origin])
        change[[compartment, origin]] += moved, -moved
    if not change.any():
        change[carriers] = _MANY * max(field.start.max(), field.model.scale)
    # Where the susceptibles are a remainder such as N - I, too many cases make a rate negative.
    while change.max() > 1 and not np.all(field.rates(field.start + 1.5 * change) >= 0):
        change /= 2
    return field.start + change


def drifting_total_advice(model: Model) -> str:
    """Name any total that bears on a pathogen and drifts by chance, with the edit that holds it."""
    flat = VectorField.of_ode(model).model
    field = VectorField(bearing_on_pathogens(flat))
    if not field.network.is_small():
        return ""
    filled = closure(field, {*np.flatnonzero(field.start), *field.network.carriers(*model.pathogens)})
    return drift_advice(flat, Face.spanning(field, field.start, filled))
