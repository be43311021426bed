"""The parts of the state space that a run passes through, and the ways out of each.

A domain holds one set of pathogens, and at most one of the ODE's attractors. A run leaves it by losing a
pathogen, or by reaching the level of infection of a neighbouring attractor.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...deterministic.equilibria.relevance import bearing_on_pathogens, restricted, upstream
from ...deterministic.equilibria.search import whole_space
from ...deterministic.equilibria.starts import rounded_state
from ...deterministic.equilibria.steady import without_infection
from ...deterministic.faces import running
from ...deterministic.vector_field import VectorField
from ...errors import ModelError
from ...model.caching import cached
from ...model.core import Model, started_at, with_reactions
from ...model.expressions.tree import Expr, number, symbol, total
from ...model.validate import reintroductions
from ..endemic import classify_equilibria
from ..question import Question

MOST_PATHOGENS = 3
"""Each order of loss is followed, so the work grows as the factorial."""
_RARELY = 0.05
"""A pathogen returns rarely if at less than this share of the rate of events per head."""
_CLOSEST = 4
"""The fewest cases by which two attractors must differ to be told apart."""


@dataclass(frozen=True)
class Leaving(Question):
    """A question whose runs stop at any way out of a domain. It asks about the first of `conditions`."""

    conditions: tuple[Expr, ...] = ()

    @property
    def stops(self) -> tuple[Expr, ...]:
        """The way out that is asked about, then any other."""
        return self.conditions

    def centres(self, attractors: list[np.ndarray]) -> list[np.ndarray]:
        """Keep the domain's own attractor, at which its model starts."""
        start = np.array(list(self.model.initial.values()))
        return sorted(attractors, key=lambda x: np.abs(x - start).sum())[:1]


@dataclass(frozen=True, eq=False)
class Way:
    """A way out of a domain: the cases of a pathogen fall to `level`, or rise to it."""

    domain: Domain = field(repr=False)
    pathogen: str
    level: float = 0.0
    rising: bool = False

    @property
    def condition(self) -> Expr:
        """When it is taken."""
        cases = total(symbol(name) for name in self.domain.model.pathogens[self.pathogen])
        return Expr(">=" if self.rising else "<=", (cases, number(self.level)))

    def holds(self, states: np.ndarray) -> np.ndarray:
        """Return which of the states meet the condition."""
        cases = load(self.domain.model, self.pathogen, states)
        return cases >= self.level if self.rising else cases <= self.level

    def taken(self, states: np.ndarray) -> np.ndarray:
        """Return which of the states left by this way. If two ways hold at once, the first listed counts."""
        ways = self.domain.ways
        return self.holds(states) & ~np.any([w.holds(states) for w in ways[: ways.index(self)]], axis=0)

    def question(self, model: Model) -> Leaving:
        """Return the question of leaving by this way, for the domain's model with any start."""
        ways, place = self.domain.ways, self.domain.ways.index(self)
        rivals = [way.condition for way in ways[:place]]
        rivals += [Expr("and", (way.condition, Expr("not", (self.condition,)))) for way in ways[place + 1 :]]
        return Leaving(model, self.pathogen, conditions=(self.condition, *rivals))


@dataclass(frozen=True, eq=False)
class Domain:
    """`model` has only the domain's pathogens. If the domain is `lasting`, it starts at the attractor."""

    model: Model
    lasting: bool = False
    marker: str = ""
    """Where these pathogens have several attractors, the one whose cases tell them apart."""
    band: tuple[float, float] = (0.0, math.inf)
    """The marker's cases at the attractors below and above."""

    @property
    def pathogens(self) -> tuple[str, ...]:
        """Those that are present."""
        return tuple(self.model.pathogens)

    @property
    def start(self) -> np.ndarray:
        """The counts at the attractor."""
        return np.array(list(self.model.initial.values()))

    @property
    def name(self) -> str:
        """In words."""
        cases = f" ({load(self.model, self.marker, self.start):,.0f} cases)" if self.marker else ""
        return " + ".join(self.pathogens) + cases

    @cached_property
    def _laws(self) -> np.ndarray:
        return whole_space(VectorField(self.model)).laws

    def shares_totals(self, states: np.ndarray) -> bool:
        """Return whether these states have the same conserved totals as the attractor."""
        return np.allclose(states @ self._laws.T, self._laws @ self.start, rtol=1e-9, atol=1e-6)

    @cached_property
    def ways(self) -> list[Way]:
        """The losses, then the moves to a neighbouring attractor."""
        low, high = self.band
        ways = [Way(self, name) for name in self.pathogens if not (low and name == self.marker)]
        if low:
            ways.append(Way(self, self.marker, low))
        if high < math.inf:
            ways.append(Way(self, self.marker, high, rising=True))
        return ways

    def inside(self, states: np.ndarray, model: Model) -> np.ndarray:
        """Return states of a larger `model` as states of the domain's."""
        return states[:, [model.network.index[name] for name in self.model.compartments]]


def load(model: Model, pathogen: str, states: np.ndarray) -> np.ndarray:
    """Return the cases of a pathogen in each state."""
    return states[..., model.network.carriers(pathogen)].sum(axis=-1)


def _rivals(question: Question) -> dict[str, bool]:
    """Return the other pathogens that bear on the question, and whether each stays away once it is lost.

    One that returns only rarely counts as staying away.
    """
    model, network = question.model, question.model.network
    whole, relevant = VectorField(model), set(upstream(network, network.carriers(*question.pathogens)))
    turnover, found = whole.rates(whole.start).sum() / max(whole.start.sum(), 1), {}
    for name in model.pathogens:
        if name not in question.pathogens and relevant & set(carriers := network.carriers(name)):
            returning = whole.rates(without_infection(whole, whole.start, carriers))[network.infections(name)]
            found[name] = bool(np.nansum(returning) <= _RARELY * turnover)
    return found


def losable(question: Question) -> list[str]:
    """Return the pathogens whose loss decides the question, or changes what happens to those that do."""
    model, rivals = question.model, _rivals(question)
    present = [name for name in model.pathogens if load(model, name, VectorField(model).start) > 0]
    return [name for name in present if name in question.pathogens or rivals.get(name)]


def obstacle(question: Question) -> str:
    """Say why the pathogens of a question cannot be followed from loss to loss, if they cannot."""
    model, names = question.model, losable(question)
    if len(names) > MOST_PATHOGENS:
        return f"The chain follows up to {MOST_PATHOGENS} pathogens, and {len(names)} matter here."
    staying_away = [name for name, stays_away in _rivals(question).items() if stays_away]
    for name in (
        question.pathogens if question.pathogen == "all" and len(model.pathogens) > 1 else staying_away
    ):
        if sources := reintroductions(model, model.network.carriers(name)):
            return f"The chain takes each loss to be for good, but '{name}' can return through {sources[0]}."
    return ""


def domains(question: Question) -> dict[tuple[str, ...], list[Domain]]:
    """Return the domains in which the question is still open, by their pathogens, the fewest first."""
    return _domains(question.model, question.pathogen)


@cached
def _domains(model: Model, pathogen: str) -> dict[tuple[str, ...], list[Domain]]:
    question = Question(model, pathogen)
    names, needed = losable(question), () if pathogen == "all" else question.pathogens
    away = [*question.pathogens, *(name for name, stays_away in _rivals(question).items() if stays_away)]
    return {
        held: _split(_with_only(model, held, [name for name in away if name not in held]))
        for count in range(1, len(names) + 1)
        for held in itertools.combinations(names, count)
        if set(needed) <= set(held)
    }


def _with_only(model: Model, held: tuple[str, ...], lost: list[str]) -> Model:
    """Return the model without the classes of the `lost` pathogens, and whatever then has no effect."""
    whole, empty = VectorField(model), model.network.carriers(*lost)
    kept = [i for i in range(whole.size) if i not in empty]
    start = without_infection(whole, whole.start, empty)
    part = started_at(model, start)
    if empty:
        part = with_reactions(part, itertools.compress(model.reactions, running(whole, np.array(kept), 16)))
    part = restricted(part, kept)
    carriers = {name: tuple(c for c in model.pathogens[name] if c in part.compartments) for name in held}
    return bearing_on_pathogens(replace(part, network=replace(part.network, pathogens=carriers)))


def _split(model: Model) -> list[Domain]:
    """Return a domain for each attractor that holds all the pathogens, or one without an attractor."""
    if not all(model.pathogens.values()):
        return []  # A pathogen is carried only together with one that has been lost.
    laws = whole_space(VectorField(model)).laws
    found = [rounded_state(x, laws) for x in classify_equilibria(Question(model, "any"), seeded=True)[1]]
    found = [x for x in found if all(load(model, name, x) > 0 for name in model.pathogens)]
    if len(found) < 2:
        return [Domain(started_at(model, found[0]), lasting=True) if found else Domain(model)]
    gaps = {name: np.diff(np.sort(load(model, name, np.array(found)))).min() for name in model.pathogens}
    marker = max(gaps, key=lambda name: gaps[name])
    if gaps[marker] < _CLOSEST:
        raise ModelError(
            f"Two stable states with {' + '.join(model.pathogens)} hold nearly the same number of cases, so "
            "splitting cannot tell them apart. Use method 'ensemble' or 'master'."
        )
    found.sort(key=lambda x: load(model, marker, x))
    levels = [0.0, *load(model, marker, np.array(found)).tolist(), math.inf]
    return [
        Domain(started_at(model, x), True, marker, (levels[i], levels[i + 2])) for i, x in enumerate(found)
    ]
