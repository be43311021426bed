"""A few infections, each taken to spread on its own in surroundings that stay the same."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import combinations

import numpy as np
from scipy import sparse

from ...deterministic.equilibria.relevance import bearing_on_pathogens, reached
from ...deterministic.equilibria.search import equilibria, present
from ...deterministic.equilibria.steady import (
    Face,
    autonomous,
    disease_free,
    steady_state,
    uninfected_start,
    without_infection,
)
from ...deterministic.reproduction.next_generation import jumping, unlike_start
from ...deterministic.stability import is_stable
from ...deterministic.vector_field import VectorField
from ...engine.runtime import failures
from ...errors import Kind, ModelError, Note, SimulationError, warn
from ...model import validate
from ...model.network import Network
from ..estimate import Estimate
from ..question import Question
from .offspring import BranchingProcess, evolve

INSTEAD = "Use method 'master' or 'ensemble'."


class Invasion:
    """The processes behind a question. For ``any``, inclusion and exclusion needs one per subset."""

    def __init__(self, question: Question) -> None:
        self.question = question
        self.field = autonomous(bearing_on_pathogens(question.model))
        self.field.network.require_small("Method 'branching'")
        self._label(self.field.network)
        self.state = background(question, self.field)
        self._require_lines(self.field, self.state)
        self.processes = [linearise(self.field, self.state, types) for types in self.subsets]
        self._require_no_return()
        self.notes = (*self._cautions(), *self._missed_endemic_states())

    def _label(self, network: Network) -> None:
        names = self.question.pathogens
        self.infected = network.carriers(*names)
        sizes = range(1, len(names) + 1) if self.question.pathogen == "any" else [len(names)]
        subsets = [subset for size in sizes for subset in combinations(names, size)]
        self.signs = np.array([(-1.0) ** (len(subset) - sizes[0]) for subset in subsets])
        self.subsets = [network.carriers(*subset) for subset in subsets]
        """The types of each process."""

    def by(self, times: np.ndarray) -> np.ndarray:
        """Return the probabilities of extinction and of survival at each of the ascending, finite times."""
        return np.array([self.combine(outcomes) for outcomes, _ in evolve(self.processes, times)])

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

    def _require_lines(self, field: VectorField, state: np.ndarray) -> None:
        """Refuse what keeps the cases from founding lines of their own."""
        self._require_no_reservoir(field, state)
        for reaction in (r for name in self.question.pathogens for r in jumping(field, state, name)):
            raise ModelError(
                f"The rate of '{reaction}' jumps as infection appears, so it does not act per head. {INSTEAD}"
            )

    def _require_no_reservoir(self, field: VectorField, state: np.ndarray) -> None:
        """Refuse infection from a compartment that is held empty, but that the start or the cases fill."""
        empty, slopes = state <= 0, field.sparse_rate_jacobian(state, np.arange(field.size))
        # Whether a member of one compartment (column) adds to another (row).
        feeds = (field.network.sparse_stoichiometry > 0) @ (slopes != 0)
        listed = np.isin(np.arange(field.size), self.infected)
        sources = listed | (empty & (field.start > 0))
        filled = reached((feeds * empty[:, None]).T, np.flatnonzero(sources))
        for i in np.flatnonzero(filled & ~listed & (feeds[listed].sum(axis=0) > 0)):
            raise ModelError(
                f"'{field.model.compartments[i]}' gives rise to infections, but is not listed among the "
                f"compartments of {self.question.subject}, so a branching process would leave them out. Add "
                f"it under [pathogens]. {INSTEAD}"
            )

    def _require_no_return(self) -> None:
        for name in self.question.pathogens if self.question.pathogen == "any" else ():
            joint, inside = self.processes[-1], np.isin(self.infected, self.field.network.carriers(name))
            if (abs(joint.children) @ inside)[~inside[joint.parents]].any():
                raise ModelError(
                    f"'{name}' can arise from another pathogen, so 'any' does not branch. {INSTEAD}"
                )

    def _place(self) -> str:
        """Name the state that the first cases meet."""
        if self.question.at_start:
            return "the model's start"
        residents = " and ".join(present(self.field.model, self.state))
        return f"the stable equilibrium of {residents}" if residents else "the disease-free state"

    def _cautions(self) -> Iterator[Note]:
        field, state = self.field, self.state
        held = f"each infection spreads on its own, with all else held at {self._place()}"
        yield Note(f"An approximation: {held}.", Kind.APPROXIMATION)
        if not (self.question.at_start or present(field.model, state)):
            for name in self.question.pathogens:
                if caution := unlike_start(field, state, name, either_way=True):
                    warn(caution)
                    yield Note(caution)
        yield from self._far_start()
        yield from self._crowding()

    def _differs(self, x: np.ndarray) -> bool:
        """Return whether the rates per head at `x` are unlike those that are used."""
        acting = self.field.changes[self.infected].any(axis=0)
        used, other = (self.field.sparse_rate_jacobian(y, self.infected)[acting] for y in (self.state, x))
        return not np.all(abs(other - used).sum(axis=0) <= 0.05 * abs(used).sum(axis=0))

    def _far_start(self) -> Iterator[Note]:
        cured = without_infection(self.field, self.field.start, self.infected)
        if not self.question.at_start and self._differs(cured):
            yield Note(
                f"The model's start is far from {self._place()}, so the approximation may be poor. "
                "at_start=True (--at-start) holds all else at the start."
            )

    def _crowding(self) -> Iterator[Note]:
        field, state = self.field, self.state
        start = without_infection(field, field.start, self.infected)
        crowded = state.copy()
        crowded[self.infected] = field.start[self.infected]
        sources = np.flatnonzero(start > field.start)
        if self._differs(crowded) or np.any((start - field.start)[sources] > 0.05 * start[sources]):
            count = field.start[self.infected].sum()
            yield Note(
                f"The initial infections ({count:,.0f}) are not few for this model, so it may be poor."
            )

    def _missed_endemic_states(self) -> Iterator[Note]:
        field, model = self.field, self.field.model
        around = {*present(model, field.start), *present(model, self.state)}
        fading = []
        for name in self.question.pathogens:
            alone = linearise(field, self.state, field.network.carriers(name))
            if alone.start.any() and alone.outcome(alone.limit)[1] == 0:
                fading.append(name)
        try:
            steady = equilibria(model) if fading else []
        except ModelError:
            yield Note(
                "The model is too large to search for a stable endemic state. If it has one although its "
                "reproduction number is not above 1, extinction is less certain than this says."
            )
            return
        cause = "The start differs from the long run" if self.question.at_start else "The model is bistable"
        for equilibrium in steady:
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


def rivals(question: Question, field: VectorField) -> list[str]:
    """Return the pathogens that the question is not about, and that are there or can arrive."""
    model, carriers = field.model, field.network.carriers
    return [
        name
        for name in model.pathogens
        if name not in question.pathogens
        and (field.start[carriers(name)].any() or validate.reintroductions(model, carriers(name)))
    ]


def background(question: Question, field: VectorField) -> np.ndarray:
    """Return the state that the start settles to without the pathogens in question, or that start."""
    model, carriers = field.model, field.network.carriers
    if question.at_start:
        return uninfected_start(field, carriers(*question.pathogens))
    if not (others := rivals(question, field)):
        return disease_free(field)
    empty = carriers(*(name for name in model.pathogens if name not in others))
    state = steady_state(field, without_infection(field, field.start, empty), empty)
    if state is None or ((held := present(model, state)) and not _stable_among(field, state, held)):
        raise ModelError(
            f"Method 'branching' needs {' and '.join(others)} at a stable equilibrium, and the model's "
            f"start does not settle to one. {INSTEAD}"
        )
    return state


def _stable_among(field: VectorField, x: np.ndarray, pathogens: Collection[str]) -> bool:
    """Return whether `x` is stable as long as no other pathogens arrive."""
    absent = field.network.carriers(*(name for name in field.model.pathogens if name not in pathogens))
    return is_stable(Face(field, x, absent), x)


def linearise(field: VectorField, state: np.ndarray, types: list[int]) -> BranchingProcess:
    """Linearise each channel in the counts of `types`: its slope by one of them is that type's rate."""
    network, rates, slopes = field.network, field.rates(state), field.sparse_rate_jacobian(state, types)
    changes, place_of = network.sparse_stoichiometry[types].T.tocsr(), {i: j for j, i in enumerate(types)}
    parents, speeds, reactions = [], [], []
    slopes.sort_indices()
    for r in np.flatnonzero(np.diff(changes.indptr)).tolist():
        reaction, row = network.reactions[r], slice(*slopes.indptr[r : r + 2])
        reactants = {network.index[name]: count for name, count in reaction.reactants.items()}
        needs = {place_of[i]: count for i, count in reactants.items() if i in place_of}
        if any(state[i] <= 0 for i in reactants if i not in place_of):
            continue
        if rates[r] > 0 and not needs:
            raise ModelError(
                f"Reaction '{reaction.name}' imports infection, so the lines of a branching process would "
                f"not decide extinction. Set its rate to 0 to follow the first cases only. {INSTEAD}"
            )
        per_head = dict(zip(slopes.indices[row].tolist(), slopes.data[row].tolist(), strict=True))
        separate = all(np.isfinite(slope) and needs in ({}, {j: 1}) for j, slope in per_head.items())
        if rates[r] != 0 or not separate:
            raise ModelError(
                f"Reaction '{reaction.name}' does not act on each infected individual separately when "
                f"they are few, so there is no branching process. {INSTEAD}"
            )
        for j, slope in per_head.items():
            if slope < 0:
                place = f"for each {network.compartments[types[j]]} while infections are few"
                raise SimulationError(failures.bad_rate(network, r, slope, place))
            parents.append(j)
            speeds.append(slope)
            reactions.append(r)
    children = sparse.eye_array(len(types), format="csr")[parents] + changes[reactions]
    return BranchingProcess(np.array(parents, int), np.array(speeds), children, field.start[types])
