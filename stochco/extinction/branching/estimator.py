"""Extinction of a few infections, each taken to spread on its own in surroundings that stay the same."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from ...deterministic.equilibria.relevance import bearing_on_pathogens
from ...deterministic.equilibria.search import equilibria, present
from ...deterministic.equilibria.steady import (
    Face,
    autonomous,
    disease_free,
    uninfected_start,
    without_infection,
)
from ...deterministic.reproduction.next_generation import jumping, reachability, unlike_start
from ...deterministic.stability import is_stable
from ...deterministic.vector_field import VectorField
from ...engine.runtime import failures
from ...errors import Kind, ModelError, Note, SimulationError, warn
from ...model import validate
from ..estimate import Estimate
from ..estimator import Estimator, Survival
from ..master.relevance import Subsystem
from ..question import Question
from .offspring import BranchingProcess, evolve

_INSTEAD = "Use method 'master' or 'ensemble'."


def probability(question: Question) -> Estimate:
    """Return the probability of extinction by ``question.by``, which may be infinite."""
    invasion = _Invasion(question)
    if question.by == math.inf:
        return invasion.estimate(invasion.ultimate()[0])
    return invasion.estimate(invasion.combine(evolve(invasion.processes, np.array([question.by]))[0][0])[0])


def survival(question: Question, times: np.ndarray) -> Survival:
    """Return the probability of no extinction by each time. Its limits equal it, having no known bound."""
    invasion = _Invasion(question)
    values = np.array([invasion.combine(outcomes)[1] for outcomes, _ in evolve(invasion.processes, times)])
    return Survival(values, (values, values), (values, values), invasion.notes)


def mean_time(question: Question) -> Estimate:
    """Return the mean time to extinction, which is infinite unless the process is subcritical."""
    invasion = _Invasion(replace(question, by=math.inf))
    rates = [p.growth for p in invasion.processes[: len(question.groups)]]
    if min(rates) == -math.inf:
        return invasion.estimate(0.0)
    if min(rates) >= 0:
        if len(rates) > 1 and (rates.count(0) > 1 or (min(rates) > 0 and invasion.ultimate()[1] < 1e-12)):
            raise ModelError(f"Method 'branching' needs one pathogen to be subcritical here. {_INSTEAD}")
        return invasion.estimate(
            math.inf, Note("The mean is infinite because the process is not subcritical.")
        )
    # Survival falls like exp(growth * t), times the number of lines and perhaps a power of t.
    fastest = invasion.processes[int(np.argmin(rates))]
    end = (40 + 3 * fastest.size + math.log(fastest.start.sum())) / -fastest.growth
    found = evolve(invasion.processes, np.array([end]), lambda outcomes: invasion.combine(outcomes)[1])
    return invasion.estimate(found[0][1])


ESTIMATOR = Estimator(
    lambda request: probability(request.question),
    lambda request: mean_time(request.question),
    lambda request, times: survival(request.question, times),
    options=("at_start",),
    needs_horizon=False,
)


class _Invasion:
    """The processes behind a question. For ``any``, inclusion and exclusion needs one per subset."""

    def __init__(self, question: Question) -> None:
        if question.before:
            raise ModelError(
                "A branching process cannot answer 'before': it has no limit to growth and follows only the "
                f"infected. Leave before out for the chance that an outbreak fails. {_INSTEAD}"
            )
        Subsystem(question, "branching")
        self.question, self.field = question, autonomous(bearing_on_pathogens(question.model))
        network, names = self.field.network, question.pathogens
        self.infected = network.carriers(*names)
        self.state = self._background()
        self._require_no_reservoir()
        for reaction in (reaction for name in names for reaction in jumping(self.field, self.state, name)):
            raise ModelError(
                f"The rate of '{reaction}' jumps as infection appears, so it does not act per head. "
                f"{_INSTEAD}"
            )
        sizes = range(1, len(names) + 1) if question.pathogen == "any" else [len(names)]
        subsets = [subset for size in sizes for subset in combinations(names, size)]
        self.signs = np.array([(-1.0) ** (len(subset) - sizes[0]) for subset in subsets])
        self.processes = [_linearise(self.field, self.state, network.carriers(*subset)) for subset in subsets]
        if question.pathogen == "any":
            for name in names:
                self._require_no_return(name)
        self.notes = (*self._cautions(), *self._missed_endemic_states())

    def combine(self, outcomes: list[np.ndarray]) -> np.ndarray:
        """Return the probabilities of extinction and of survival, given those of each process."""
        return np.clip(self.signs @ np.array(outcomes), 0, 1)

    def ultimate(self) -> np.ndarray:
        """Return the two probabilities after infinite time."""
        return self.combine([p.outcome(p.limit) for p in self.processes])

    def estimate(self, value: float, *more: Note) -> Estimate:
        """Return `value` with the cautions."""
        value, types = float(value), len(self.infected)
        detail = "1 type" if types == 1 else f"{types} types"
        return Estimate(value, value, value, "branching", "", detail, (*self.notes, *more), "bounds")

    def _background(self) -> np.ndarray:
        """Return the state that the start settles to without the pathogens in question, or that start."""
        field, model = self.field, self.field.model
        if self.question.at_start:
            return uninfected_start(field, self.infected)
        carriers = field.network.carriers
        others = [
            name
            for name in model.pathogens
            if name not in self.question.pathogens
            and (field.start[carriers(name)].any() or validate.reintroductions(model, carriers(name)))
        ]
        if not others:
            return disease_free(field)
        empty = carriers(*(name for name in model.pathogens if name not in others))
        face = Face(field, without_infection(field, field.start, empty), empty)
        state = face.steady_state_from(face.start)
        if state is None or ((held := present(model, state)) and not _stable_among(field, state, held)):
            raise ModelError(
                f"Method 'branching' needs {' and '.join(others)} at a stable equilibrium, and the model's "
                f"start does not settle to one. {_INSTEAD}"
            )
        return state

    def _require_no_reservoir(self) -> None:
        """Refuse infection from a compartment that is held empty, but that the start or the cases fill."""
        field, empty = self.field, self.state <= 0
        # Whether a member of one compartment (column) adds to another (row).
        feeds = (field.changes > 0) @ (field.rate_jacobian(self.state) != 0)
        listed = np.isin(np.arange(field.size), self.infected)
        sources = listed | (empty & (field.start > 0))
        filled = reachability(feeds & empty[:, None])[:, sources].any(axis=1)
        for i in np.flatnonzero(filled & ~listed & feeds[listed].any(axis=0)):
            raise ModelError(
                f"'{field.model.compartments[i]}' gives rise to infections, but is not listed among the "
                f"compartments of {self.question.subject}, so a branching process would leave them out. Add "
                f"it under [pathogens]. {_INSTEAD}"
            )

    def _require_no_return(self, name: str) -> None:
        own = self.field.network.carriers(name)
        joint, inside = self.processes[-1], np.isin(self.infected, own)
        if joint.children[~inside[joint.parents]][:, inside].any():
            raise ModelError(
                f"'{name}' can arise from another pathogen, so 'any' does not branch. {_INSTEAD}"
            )

    def _cautions(self) -> Iterator[Note]:
        field, state = self.field, self.state
        residents = " and ".join(present(field.model, state))
        place = f"the stable equilibrium of {residents}" if residents else "the disease-free state"
        if self.question.at_start:
            place = "the model's start"
        held = f"each infection spreads on its own, with all else held at {place}"
        yield Note(f"An approximation: {held}.", Kind.APPROXIMATION)
        start = without_infection(field, field.start, self.infected)
        slopes = field.rate_jacobian(state)[:, self.infected]
        acting = field.changes[self.infected].any(axis=0)
        gross = np.abs(slopes[acting]).sum(axis=0)

        def differs(x: np.ndarray) -> bool:
            other = field.rate_jacobian(x)[:, self.infected]
            return not np.all(np.abs(other - slopes)[acting].sum(axis=0) <= 0.05 * gross)

        if not self.question.at_start:
            for name in () if residents else self.question.pathogens:
                if caution := unlike_start(field, state, name, either_way=True):
                    warn(caution)
                    yield Note(caution)
            if differs(start):
                yield Note(
                    f"The model's start is far from {place}, so the approximation may be poor. "
                    "at_start=True (--at-start) holds all else at the start."
                )
        crowded = state.copy()
        crowded[self.infected] = field.start[self.infected]
        sources = np.flatnonzero(start > field.start)
        if differs(crowded) or np.any((start - field.start)[sources] > 0.05 * start[sources]):
            count = field.start[self.infected].sum()
            yield Note(
                f"The initial infections ({count:,.0f}) are not few for this model, so it may be poor."
            )

    def _missed_endemic_states(self) -> Iterator[Note]:
        field, model = self.field, self.field.model
        around = {*present(model, field.start), *present(model, self.state)}
        fading = []
        for name in self.question.pathogens:
            alone = _linearise(field, self.state, field.network.carriers(name))
            if alone.start.any() and alone.outcome(alone.limit)[1] == 0:
                fading.append(name)
        cause = "The start differs from the long run" if self.question.at_start else "The model is bistable"
        for equilibrium in equilibria(model) if fading else ():
            held = [name for name in fading if name in equilibrium.pathogens]
            x = np.array(list(equilibrium.state.values()))
            if held and around.issuperset(equilibrium.pathogens) and _stable_among(field, x, around):
                fading = [name for name in fading if name not in held]
                message = Note(
                    f"{cause}: {' and '.join(held)} has a stable endemic state although its "
                    "reproduction number is not above 1. A branching process cannot see that state, and "
                    "calls extinction certain. Use method 'master', 'splitting' or 'ensemble'."
                )
                warn(message)
                yield message


def _stable_among(field: VectorField, x: np.ndarray, pathogens: Collection[str]) -> bool:
    """Return whether `x` is stable as long as no other pathogens arrive."""
    absent = field.network.carriers(*(name for name in field.model.pathogens if name not in pathogens))
    return is_stable(Face(field, x, absent), x)


def _linearise(field: VectorField, state: np.ndarray, types: list[int]) -> BranchingProcess:
    """Linearise each channel in the counts of `types`: its slope by one of them is that type's rate."""
    network, rates, slopes = field.network, field.rates(state), field.rate_jacobian(state)[:, types]
    parents, speeds, children = [], [], []
    for r, reaction in enumerate(network.reactions):
        change = field.changes[types, r]
        needs = np.array([reaction.reactants.get(network.compartments[i], 0) for i in types])
        partners = {network.index[name] for name in reaction.reactants} - set(types)
        if not change.any() or any(state[i] <= 0 for i in partners):
            continue
        if rates[r] > 0 and not needs.any():
            raise ModelError(
                f"Reaction '{reaction.name}' imports infection, so the lines of a branching process would "
                f"not decide extinction. Set its rate to 0 to follow the first cases only. {_INSTEAD}"
            )
        for j in np.flatnonzero((slopes[r] != 0) | (rates[r] != 0)).tolist():
            one = np.eye(len(types))[j]
            if rates[r] != 0 or not np.isfinite(slopes[r, j]) or np.any(needs > one):
                raise ModelError(
                    f"Reaction '{reaction.name}' does not act on each infected individual separately when "
                    f"they are few, so there is no branching process. {_INSTEAD}"
                )
            if slopes[r, j] < 0:
                place = f"for each {network.compartments[types[j]]} while infections are few"
                raise SimulationError(failures.bad_rate(network, r, slopes[r, j], place))
            parents.append(j)
            speeds.append(slopes[r, j])
            children.append(one + change)
    return BranchingProcess(
        np.array(parents, int), np.array(speeds), np.reshape(children, (-1, len(types))), field.start[types]
    )
