"""The part of a model that a question depends on."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...deterministic.equilibria.relevance import fixed_by, untallied, upstream
from ...engine.runtime import schedule
from ...errors import ModelError
from ...model.expressions.graph import STATE, TIME
from ...model.system import System
from ..question import Question


class Subsystem:
    """The compartments that the stop conditions read, the reactions that change those, and so on."""

    def __init__(
        self, question: Question, method: str, whole_state: bool = False, follows_time: bool = False
    ) -> None:
        """Refuse, in the name of `method`, whatever changes that part in time before ``question.by``.

        With `follows_time`, only what time alone does not decide is refused.
        With `whole_state`, only tallies are left out, and only those that the other counts do not give.
        """
        self.question, network = question, question.model.network
        system = self.system = System(network)
        self.stops = [system.counted.condition(tree) for tree in question.stops]
        self.read = self.inputs_of(self.stops)
        """The inputs of the system that bear on the question."""
        if system.time in self.read:
            raise ModelError(f"Method '{method}' cannot read t in before. Use by, or method 'ensemble'.")
        self.read |= set(untallied(question.model) if whole_state else [])
        self.events: dict[int, dict[int, int]] = {}
        """By event that bears on the question, the node that it assigns to each input that is read."""
        self.kept: list[int] = []
        self.reactions: list[int] = []
        while self._extend():
            pass
        if whole_state:
            self.kept = fixed_by(network, self.kept)
        self._timed_reactions = [
            r for r in self.reactions if system.graph.varies[system.propensities[r]] & TIME
        ]
        if follows_time:
            self._require_schedule(method)
        else:
            self._require_constant(method)

    @property
    def timed(self) -> bool:
        """Whether a rate in t or an event bears on the question."""
        return bool(self._timed_reactions or self.events)

    def inputs_of(self, roots: Iterable[int]) -> set[int]:
        """Return the inputs that some nodes are computed from."""
        graph = self.system.graph
        return {i for i in graph.needed(roots) if graph.nodes[i].op == "input"}

    def refusal(self, method: str, event: int, reason: str) -> ModelError:
        """Return the error for an event that cannot be followed."""
        return ModelError(
            f"Method '{method}' cannot follow event {event + 1}, {reason} Use method 'ensemble'."
        )

    def _extend(self) -> bool:
        """Add what the reactions and events that change the part read. Return whether there was any."""
        system, model = self.system, self.question.model
        self.kept = upstream(model.network, [i for i in self.read if i < system.size])
        self.reactions = np.unique(model.network.sparse_stoichiometry[self.kept].indices).tolist()
        self.read |= {*self.kept, *self.inputs_of(system.propensities[r] for r in self.reactions)}
        inputs = np.array(model.inputs(list(model.initial.values())))
        for i, event in enumerate(model.network.events):
            slots = [system.inputs[name] for name in event.assignments]
            if self.read.intersection(slots) and not schedule.is_later(
                model.network, inputs, i, self.question.by
            ):
                pairs = zip(slots, system.assignments(i), strict=True)
                self.events[i] = {slot: node for slot, node in pairs if slot in self.read}
        more = self.inputs_of(node for nodes in self.events.values() for node in nodes.values()) - self.read
        self.read |= more
        self.events = dict(sorted(self.events.items()))
        return bool(more)

    def _require_constant(self, method: str) -> None:
        for r in self._timed_reactions:
            raise ModelError(
                f"Method '{method}' needs rates that are constant in time, but that of reaction "
                f"'{self.question.model.reactions[r].name}' depends on t. Use method 'ensemble'."
            )
        for i, nodes in self.events.items():
            raise self.refusal(method, i, f"which sets '{self.name(next(iter(nodes)))}'.")

    def _require_schedule(self, method: str) -> None:
        system, watched = self.system, self.inputs_of(self.stops)
        for i, nodes in self.events.items():
            event = system.network.events[i]
            if event.when and i not in system.timed_triggers:
                raise self.refusal(method, i, f"since time alone does not decide when {event.when}.")
            for slot, node in nodes.items():
                if slot >= system.size and system.graph.varies[node] & STATE:
                    raise self.refusal(method, i, f"which sets '{self.name(slot)}' from the counts.")
                if slot >= system.size and slot in watched:
                    raise self.refusal(method, i, f"which sets '{self.name(slot)}', since before reads that.")

    def name(self, slot: int) -> str:
        """Return the name of an input."""
        return next(name for name, i in self.system.inputs.items() if i == slot)
