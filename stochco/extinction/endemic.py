"""Long-lived states that a sample of runs may never have seen."""

from __future__ import annotations

import numpy as np

from ..deterministic.equilibria import equilibria, whole_space
from ..deterministic.steady import autonomous, origins
from .question import Question

_SEARCHABLE = 16
"""With more compartments, a search for all equilibria takes longer than an ensemble."""


def resting_places(question: Question) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
    """Return the equilibria of the pathogens at the start; then, of the endemic ones, the wells and the rest.

    The wells are the stable ones, or else the centres of cycles.
    """
    model = question.model
    absent = {name for name, carriers in model.pathogens.items() if not any(map(model.initial.get, carriers))}
    found = [
        (np.array(list(e.state.values())), e) for e in equilibria(model) if not absent & set(e.pathogens)
    ]
    endemic = [(x, e) for x, e in found if all(x[group].any() for group in question.groups)]
    wells = [x for x, e in endemic if e.stability == "stable"] or [
        x for x, e in endemic if e.eigenvalues and e.eigenvalues[0].imag
    ]
    return [x for x, _ in found], wells, [x for x, _ in endemic if not any(x is well for well in wells)]


def endemic_state(question: Question) -> np.ndarray | None:
    """Return a state at which the ODE keeps the infection, if one is found."""
    field = autonomous(question.model)
    if field.size <= _SEARCHABLE:
        wells = resting_places(question)[1]
        return wells[-1] if wells else None
    state = field.start.copy()
    sources = origins(field.network, field.network.carriers(*question.pathogens))
    for compartment, origin in sources.items():
        moved = field.start[origin] / (2 * list(sources.values()).count(origin))
        state[[compartment, origin]] += moved, -moved
    rest = whole_space(field).settle(state)
    return rest if rest is not None and all(rest[group].sum() >= 1 for group in question.groups) else None
