"""The bifurcation diagram behind a view, kept while only the point on it moves."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..deterministic.continuation.bifurcation import Bifurcation, bifurcation
from ..deterministic.reproduction.threshold import Response
from ..errors import StochcoError, collecting
from ..model.core import Model
from .view import Choice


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


def leading_parameter(model: Model, pathogen: str) -> str | None:
    """Return the parameter that raises R0 most, or failing that the first."""
    try:
        with collecting():
            response = Response(model)
            indices = {name: response.indices(name).get(pathogen, 0.0) for name in model.parameters}
    except StochcoError:
        indices = dict.fromkeys(model.parameters, 0.0)
    return max(indices, key=lambda name: round(np.nan_to_num(indices[name]), 5), default=None)


def diagram(choice: Choice, parameter: str) -> Diagram:
    """Return the diagram. Its own parameter, the scale and the infections reuse the one computed before."""
    base, (name, carriers) = choice.base(), choice.followed()
    value = base.set(choice.changes).parameters[parameter]
    others = tuple(sorted(pair for pair in choice.changes.items() if pair[0] != parameter))
    key = (_Same(base), others, parameter, name if base.pathogens else None)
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
    branch, x, _, stability = frame.iloc[:, :4].T.to_numpy()
    y = frame[list(carriers)].sum(axis=1).to_numpy() * choice.scale

    def look(k: int) -> tuple[int, str] | None:
        ends = {stability[k], stability[k + 1]}
        kind = "unstable" if "unstable" in ends else "stable" if "stable" in ends else "marginal"
        return (branch[k], kind) if branch[k] == branch[k + 1] else None

    stretches = []
    for kind, group in groupby(range(len(x) - 1), look):
        if kind:
            steps = list(group)
            part = slice(steps[0], steps[-1] + 2)
            stretches.append(Stretch(kind[1], x[part].astype(float), y[part]))
    return Diagram(parameter, value, stretches, found.window, notes)


@dataclass(frozen=True, eq=False)
class _Same:
    """A model as a cache key, by identity."""

    model: Model

    def __hash__(self) -> int:
        return id(self.model)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.model is self.model


@functools.lru_cache(64)
def _continued(
    base: _Same,
    others: tuple[tuple[str, str], ...],
    parameter: str,
    pathogen: str | None,
    span: tuple[float, float] | None,
) -> tuple[Bifurcation, tuple[str, ...]]:
    with collecting() as notes:
        found = bifurcation(base.model.set(dict(others)), parameter, span, pathogen=pathogen)
    return found, tuple(dict.fromkeys([*notes, *found.notes]))
