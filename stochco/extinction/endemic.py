"""Long-lived states that a sample of runs, or a truncated state space, may never have reached."""

from __future__ import annotations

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
from ..model.lowered import lower
from .question import Question

_SEARCHABLE = 16
"""With more compartments, a search for all equilibria takes longer than an ensemble."""
_MANY = 100
"""Where cases come from no class, a large outbreak is this many times the start's largest count."""
_DEVIATIONS = 5
"""How far a drifting total is taken to wander, in standard deviations."""


class Search(NamedTuple):
    """Where the infection may last. With no `state`, the search was complete and found no such place."""

    state: np.ndarray | None
    doubt: str = ""
    """Why an endemic state could not be ruled out, if `state` is merely a large outbreak."""


def resting_places(question: Question) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
    """Return the equilibria of the pathogens at the start; then, of the endemic ones, the wells and the rest.

    The wells are the stable ones, or else the centres of cycles. Classes that bear on no pathogen have
    their counts there if those are finite, and else their initial ones.
    """
    model = question.model
    start = np.array(list(model.initial.values()))
    absent = {name for name, carriers in model.pathogens.items() if not any(map(model.initial.get, carriers))}
    found = [
        (np.array(list(e.state.values())), e) for e in equilibria(model) if not absent & set(e.pathogens)
    ]
    found = [(np.where(np.isfinite(x), x, start), e) for x, e in found]
    endemic = [(x, e) for x, e in found if all(x[group].any() for group in question.groups)]
    attractors = [x for x, e in endemic if e.stability == "stable"] or [
        x for x, e in endemic if e.eigenvalues and e.eigenvalues[0].imag
    ]
    return (
        [x for x, _ in found],
        attractors,
        [x for x, _ in endemic if not any(x is attractor for attractor in attractors)],
    )


def search(question: Question, span: float = 0.0) -> Search:
    """Seek a state at which the ODE keeps the infection. A drifting total has `span` in which to wander."""
    model = question.model
    form = lower(model, "ode")
    part = replace(question, model=bearing_on_pathogens(form.flat))
    field = VectorField(part.model)
    with collecting():
        try:
            state, doubt = _search(part, field, span)
        except StochcoError as error:
            state, doubt = _large_outbreak(part, field), f"the search failed ({error})"
    if state is None and model.network.events:
        state, doubt = _large_outbreak(part, field), "the search leaves out the model's events"
    if state is None:
        return Search(None)
    wide = widened(state, part.model, form.flat, VectorField(form.flat).start)
    return Search(form.counts(wide), doubt)


def _search(question: Question, field: VectorField, span: float) -> Search:
    if field.size <= _SEARCHABLE and (attractors := resting_places(question)[1]):
        return Search(attractors[-1])
    whole, outbreak = whole_space(field), _large_outbreak(question, field)
    rest = whole.settle(outbreak)
    if rest is not None and all(rest[group].sum() >= 1 for group in question.groups):
        return Search(rest)
    if (laws := drifting(whole)).size:
        variance = (laws @ field.changes) ** 2 @ field.rates(field.start).clip(0) * span
        growth = _DEVIATIONS * np.sqrt(variance) / np.maximum(np.abs(laws) @ field.start, 1)
        return Search(outbreak * (1 + np.abs(laws).T.astype(bool) @ growth), "a total drifts by chance")
    if field.system.timed:
        return Search(outbreak, "the search holds the rates at their values at t = 0")
    if field.size > _SEARCHABLE or not supports(field)[1]:
        return Search(outbreak, "the model is too large to search in full")
    if rest is None:
        return Search(outbreak, "the ODE does not come to rest after a large outbreak")
    return Search(None)


def _large_outbreak(question: Question, field: VectorField) -> np.ndarray:
    """Return the start with half of the hosts infected, or with as many more as leaves no rate negative."""
    carriers = sorted(
        set(field.network.carriers(*question.pathogens)) & set(closure(field, np.flatnonzero(field.start)))
    )
    sources, change = origins(field.network, carriers), np.zeros(field.size)
    for compartment, origin in sources.items():
        moved = field.start[origin] / (2 * list(sources.values()).count(origin))
        change[[compartment, origin]] += moved, -moved
    if not change.any():
        change[carriers] = _MANY * max(field.start.max(), field.model.scale)
    # Where the susceptibles are a remainder such as N - I, too many cases make a rate negative.
    while change.max() > 1 and not np.all(field.rates(field.start + 1.5 * change) >= 0):
        change /= 2
    return field.start + change


def drift(model: Model) -> str:
    """Name any total that bears on a pathogen and drifts by chance, with the edit that holds it."""
    form = lower(model, "ode").flat
    field = VectorField(bearing_on_pathogens(form))
    filled = closure(field, {*np.flatnonzero(field.start), *field.network.carriers(*model.pathogens)})
    return drift_advice(form, Face(field, field.start, sorted(set(range(field.size)) - set(filled))))
