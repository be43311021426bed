"""The part of a model that a question depends on."""

from __future__ import annotations

import numpy as np

from ...deterministic.equilibria.relevance import fixed_by, untallied, upstream
from ...engine.runtime import schedule
from ...errors import ModelError
from ...model.system import System
from ..question import Question


class Subsystem:
    """The compartments that the stop conditions read, the reactions that change those, and so on."""

    def __init__(self, question: Question, method: str, whole_state: bool = False) -> None:
        """Refuse, in the name of `method`, whatever changes that part in time before ``question.by``.

        With `whole_state`, only tallies are left out, and only those that the other counts do not give.
        """
        self.question, network = question, question.model.network
        system = self.system = System(network)
        self.stops = [system.counted.condition(tree) for tree in question.stops]
        read = self._inputs(self.stops)
        if system.time in read:
            raise ModelError(f"Method '{method}' cannot read t in before. Use by, or method 'ensemble'.")
        request = untallied(question.model) if whole_state else []
        self.kept = upstream(network, [*request, *(i for i in read if i < system.size)])
        self.reactions = np.flatnonzero(network.stoichiometry[self.kept].any(axis=0)).tolist()
        read |= {*self.kept, *self._inputs([system.propensities[r] for r in self.reactions])}
        if whole_state:
            self.kept = fixed_by(network, self.kept)
        self._require_constant(read, method)

    def _inputs(self, roots: list[int]) -> set[int]:
        graph = self.system.graph
        return {i for i in graph.needed(roots) if graph.nodes[i].op == "input"}

    def _require_constant(self, read: set[int], method: str) -> None:
        system, model = self.system, self.question.model
        for r in self.reactions:
            if system.time in self._inputs([system.propensities[r]]):
                raise ModelError(
                    f"Method '{method}' needs rates that are constant in time, but that of reaction "
                    f"'{model.reactions[r].name}' depends on t. Use method 'ensemble'."
                )
        inputs = np.array(model.inputs(list(model.initial.values())))
        for i, event in enumerate(model.network.events):
            names = [name for name in event.assignments if system.inputs[name] in read]
            if names and not schedule.is_later(model.network, inputs, i, self.question.by):
                raise ModelError(
                    f"Method '{method}' cannot follow event {i + 1}, which sets '{names[0]}'. "
                    "Use method 'ensemble'."
                )
