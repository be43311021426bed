"""The bifurcation diagram behind a view, kept while only the point on it moves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..deterministic.continuation.bifurcation import Bifurcation, bifurcation
from ..deterministic.reproduction.threshold import r0_function
from ..errors import StochcoError, collecting
from ..model.caching import cached
from ..model.core import Model
from .view import Choice, dialled


class Stretch(NamedTuple):
    """Part of a branch, of one stability."""

    stability: str
    x: np.ndarray
    y: np.ndarray


@dataclass(frozen=True)
class Diagram:
    """Equilibria against one parameter, in counts at the chosen scale."""

    parameter: str
    value: float
    stretches: list[Stretch]
    window: tuple[float, float] | None
    notes: tuple[str, ...]
    cycles: bool = False
    """Whether the branches are the means of seasonal cycles."""


def leading_parameter(model: Model, pathogen: str) -> str | None:
    """Return the parameter that raises R0 most, or failing that the first."""
    try:
        with collecting():
            response = r0_function(model)
            indices = {name: response.indices(name).get(pathogen, 0.0) for name in dialled(model)}
    except StochcoError:
        indices = dict.fromkeys(dialled(model), 0.0)
    return max(indices, key=lambda name: round(np.nan_to_num(indices[name]), 5), default=None)


def diagram(choice: Choice, parameter: str) -> Diagram:
    """Return the diagram. Its own parameter, the scale and the infections reuse the one computed before."""
    base, (name, carriers) = choice.base(), choice.followed()
    value = base.set(choice.changes).parameters[parameter]
    others = tuple(sorted(pair for pair in choice.changes.items() if pair[0] != parameter))
    key = (base, others, parameter, name if base.pathogens else None)
    found, notes = _continued(*key, None)
    low, high = found.span
    if not low <= value <= high:
        # Doubling the span lets the next values of a slider share it.
        while value > high:
            high += high - low
        while value < low:
            low = 0.0 if value >= 0 else low - (high - low)
        found, notes = _continued(*key, (low, high))
    frame = found.to_frame()
    x, y = frame[parameter].to_numpy(), frame[list(carriers)].sum(axis=1).to_numpy() * choice.scale
    stretches = [Stretch(stability, x[part], y[part]) for part, _, stability in found._stretches()]
    return Diagram(parameter, value, stretches, found.window, notes, found._seasonal)


@cached
def _continued(
    base: Model,
    others: tuple[tuple[str, str], ...],
    parameter: str,
    pathogen: str | None,
    span: tuple[float, float] | None,
) -> tuple[Bifurcation, tuple[str, ...]]:
    with collecting() as notes:
        found = bifurcation(base.set(dict(others)), parameter, span, pathogen=pathogen)
    return found, tuple(dict.fromkeys([*notes, *found.notes]))
