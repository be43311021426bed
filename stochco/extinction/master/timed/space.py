"""The states that reactions and events can reach at any time, within a box."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from ....engine.backend.tape import Function
from ....errors import ModelError, SimulationError
from ....model.expressions.graph import EVENTS, SWITCHES, TIME, Graph
from ...timeline import Firing, Timeline
from ..box import Box
from ..kernels import LOST
from ..relevance import Subsystem
from ..space import Chain, Listing, StateSpace, TooLarge, among
from .events import MOST_OUTCOMES, Effect, Outcomes

_RELISTINGS = 30
"""The states are listed again after each event that adds some. In all, so many times the limit may be."""
_ZERO_WITH_FIRST = ("div", "neg", "abs", "sqrt")
_ZERO_WITH_ALL = ("add", "sub", "min", "max")

Key = tuple[int, bytes]
"""An event and the values that it reads. Firings with the same key do the same to the counts."""


@dataclass
class _Transitions:
    """The outcomes of a firing from the first `covered` listed states, as sources, targets and chances."""

    covered: int = 0
    parts: list[tuple[np.ndarray, ...]] = field(default_factory=list)
    faults: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class TimedChain(Chain):
    """Its moves and exits only say which jumps are possible. A vector holds the states, then the ways out."""

    targets: np.ndarray
    """By state and reaction, the place in a vector that it leads to."""
    start: np.ndarray
    """The vector after any events at time 0."""
    firings: dict[Key, sparse.csr_array]
    """From each state (column) to each place (row)."""
    faults: dict[Key, dict[int, str]]


class TimedSpace(StateSpace):
    """Builds the chains of a question that depends on time."""

    def __init__(self, part: Subsystem, period: float | None) -> None:
        super().__init__(part.question, part=part)
        self.timeline = Timeline(part, "master", period)
        graph = part.system.graph
        self.rates = self.function.roots[2:]
        self._require_known_jumps()
        active = dict(zip(self.timeline.terms, self.timeline.active, strict=True))
        possible = _possible(graph, self.rates.tolist(), active)
        self.function = Function(graph, [*self.function.roots[:2].tolist(), *possible])
        self._read = {
            event: sorted(part.inputs_of(counts) - set(part.kept))
            for event, nodes in part.events.items()
            if (counts := [node for slot, node in nodes.items() if slot < part.system.size])
        }
        """By event that changes counts, the other inputs that it reads."""
        if any(map(self.key, self.timeline.opening)):
            self.decided = None

    def _require_known_jumps(self) -> None:
        """Refuse a rate that jumps at a different time in each state. Steps could agree and all miss that."""
        system = self.part.system
        if self.timeline.flat:
            return
        for r in self.part.reactions:
            for i, op, args in system.graph.state_operations([system.rates[r]]):
                negation = op == "eq" and system.graph.zero in args
                if op in SWITCHES and system.graph.varies[i] & TIME and not negation:
                    raise ModelError(
                        f"Method 'master' cannot follow the rate of '{self.network.reactions[r].name}', "
                        "which jumps at times that depend on the counts. Use method 'ensemble'."
                    )

    def key(self, firing: Firing) -> Key | None:
        """Return the key of a firing; None if it changes no count."""
        read = self._read.get(firing.event)
        return None if read is None else (firing.event, firing.inputs[read].tobytes())

    @cached_property
    def _opening(self) -> Outcomes:
        """The states after the events at time 0. Nothing is decided until all of those have fired."""
        found = Outcomes(np.zeros(1, int), self.start[None, self.kept].astype(np.int64), np.ones(1))
        for firing in filter(self.key, self.timeline.opening):
            effect = Effect(self.part, firing, found.states)
            after = effect.outcomes()
            for state, fault in effect.faults.items():
                raise SimulationError(fault.replace("{place}", self.place(found.states[state])))
            found = after._replace(chances=after.chances * found.chances[after.sources])
        return found

    def chain(self, box: Box, limit: int, stride: int = 1, lingering: bool = False) -> TimedChain:
        """Return the chain within the box; `TooLarge` if it has over `limit` states. It is never coarse."""
        listing = self.explore(self._opening.states, box, limit)
        seeds = listing.seeds
        listing, transitions = self._through_events(listing, box, limit)
        live, ways = listing.ways < 0, LOST + 1 + box.limits.size
        size = int(live.sum())
        places = np.where(live, np.cumsum(live) - 1, size + listing.ways)
        targets = np.where(listing.targets < 0, size - 1 - listing.targets, places[listing.targets.clip(0)])
        source, reaction = np.nonzero(listing.rates)
        pairs = [(source, listing.targets[source, reaction])]
        firings, faults = {}, {}
        for key, found in transitions.items():
            source, target, chance = map(np.concatenate, zip(*found.parts, strict=True))
            firings[key] = sparse.csr_array((chance, (places[target], places[source])), (size + ways, size))
            faults[key] = {int(places[state]): fault for state, fault in found.faults.items()}
            pairs.append((source[~live[target]], -1 - listing.ways[target[~live[target]]]))
        source, target = map(np.concatenate, zip(*pairs, strict=True))
        return TimedChain(
            listing.states[live],
            *among(live, source, target, np.ones(source.size), ways),
            self.steps,
            targets=targets[live],
            start=np.bincount(places[seeds], self._opening.chances, size + ways),
            firings=firings,
            faults=faults,
        )

    def _through_events(
        self, listing: Listing, box: Box, limit: int
    ) -> tuple[Listing, dict[Key, _Transitions]]:
        """Add what each firing leads to, in order, and go round the cycle until it adds nothing."""
        transitions: dict[Key, _Transitions] = {}
        listed = outcomes = 0
        epochs = [*self.timeline.lead, *self.timeline.cycle]
        while epochs:
            before = len(listing.states)
            for firing in (firing for epoch in epochs for firing in epoch.firings):
                if (key := self.key(firing)) is None:
                    continue
                found, size = transitions.setdefault(key, _Transitions()), len(listing.states)
                if found.covered == size:
                    continue
                fresh = found.covered + np.flatnonzero(listing.ways[found.covered :] < 0)
                effect = Effect(self.part, firing, listing.states[fresh])
                after = effect.outcomes()
                listed, outcomes = listed + size, outcomes + after.chances.size
                if listed > _RELISTINGS * max(limit, 100_000) or outcomes > 2 * MOST_OUTCOMES:
                    raise TooLarge
                listing = self.explore(np.vstack([listing.states, after.states]), box, limit)
                found.covered = size
                found.parts.append((fresh[after.sources], listing.seeds[size:], after.chances))
                found.faults |= {int(fresh[i]): fault for i, fault in effect.faults.items()}
            epochs = self.timeline.cycle if len(listing.states) > before else []
        return listing, transitions


def _possible(graph: Graph, rates: list[int], active: dict[int, bool]) -> list[int]:
    """Return conditions on the counts that hold wherever each rate is ever other than 0."""
    do, found = graph.apply, dict[int, int]()
    for i in graph.needed(rates):
        op, args, _ = graph.nodes[i]
        if not graph.varies[i] & (TIME | EVENTS):
            found[i] = do("eq", do("eq", i, graph.zero), graph.zero)
        elif i in active:
            found[i] = graph.one if active[i] else graph.zero
        elif op == "mul":
            found[i] = do("mul", found[args[0]], found[args[1]])
        elif op in _ZERO_WITH_FIRST:
            found[i] = found[args[0]]
        elif op == "where" and not graph.varies[args[0]] & (TIME | EVENTS):
            found[i] = do("where", args[0], found[args[1]], found[args[2]])
        elif op == "where" or op in _ZERO_WITH_ALL:
            found[i] = do("max", found[args[-2]], found[args[-1]])
        else:
            found[i] = graph.one
    return [found[rate] for rate in rates]
