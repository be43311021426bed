"""Long-lived states that a sample of runs may never have seen."""

from __future__ import annotations

import numpy as np

from ..deterministic.equilibria import whole_space
from ..deterministic.steady import autonomous, origins
from .question import Question
from .splitting.landscape import Landscape

_SEARCHABLE = 16
"""With more compartments, a search for all equilibria takes longer than an ensemble."""


def endemic_state(question: Question) -> np.ndarray | None:
    """Return a state at which the ODE keeps the infection, if one is found."""
    field = autonomous(question.model)
    if field.size <= _SEARCHABLE:
        land = Landscape(question)
        return land.centre if land.wells else None
    state = field.start.copy()
    sources = origins(field.network, field.network.carriers(*question.pathogens))
    for compartment, origin in sources.items():
        moved = field.start[origin] / (2 * list(sources.values()).count(origin))
        state[[compartment, origin]] += moved, -moved
    rest = whole_space(field).settle(state)
    return rest if rest is not None and all(rest[group].sum() >= 1 for group in question.groups) else None
