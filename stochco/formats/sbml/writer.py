"""`Model` to SBML Level 3 Version 2."""

from __future__ import annotations

from typing import Any

from ...model.core import Model
from ...model.events import Event
from ...model.expression import Expr, number, product, symbol, total
from ..toml_writer import dumps
from . import annotation, units
from .document import libsbml
from .math_writer import Ids, condition, readable, value
from .names import Names

_RESERVED = ("t", "time", "run", "pi", "and", "or", "not", "avogadro", "true", "false")
"""Valid ids, but ones that simulators, or our own reader, take for something else."""

_ALMOST_ONE = 1 + 1e-14
"""Keeps rounding from losing the last firing of a repeating event."""


class Writer:
    """Writes amounts at the model's scale Ω: each rate is Ω a(X / Ω), with Ω as a parameter."""

    def __init__(self, model: Model) -> None:
        self.model, network = model, model.network
        self.names = names = Names(network.names, _RESERVED)
        self.counted = {name: symbol(names[name]) for name in network.names}
        """The names as outputs read them."""
        self.scaled = dict(self.counted)
        """The names as rates and events read them."""
        self.scale = symbol(names.fresh("scale")) if model.scale != 1 else None
        if self.scale:
            for name in network.compartments:
                self.scaled[name] = product([self.counted[name], Expr("inv", (self.scale,))])
            for name, tree in network.expressions.items():
                if not network.uses(tree).isdisjoint(network.compartments):
                    self.scaled[name] = symbol(names.fresh(f"{name}_unscaled"))
        self.document = libsbml().SBMLDocument(3, 2)
        self.target = self.document.createModel()
        self._quantities()
        self._reactions()
        self._events()
        self.target.setId(names.fresh(model.name))
        self.target.setName(model.name)
        units.declare(self.target, model.time_unit)

    def text(self) -> str:
        """Return the document, with the model's own file in an annotation."""
        annotation.store(self.target, dumps(self.model))
        return libsbml().writeSBMLToString(self.document)

    def _amount(self, tree: Expr) -> Any:
        """Return the MathML of a formula that gives a count, or counts per time, at scale 1."""
        if not self.scale:
            return value(tree, self.scaled)
        self.scaled[""] = self.scale  # no model can use this name
        return value(product([symbol(""), tree]), self.scaled)

    def _quantities(self) -> None:
        model, network, target = self.model, self.model.network, self.target
        home = target.createCompartment()
        home.setId(self.names.fresh("population"))
        home.setSize(1.0)
        home.setConstant(True)
        for name, start in zip(model.compartments, model.starts, strict=True):
            species = _identify(target.createSpecies(), self.names[name], name)
            species.setCompartment(home.getId())
            species.setInitialAmount(readable(model.initial[name]))
            species.setHasOnlySubstanceUnits(True)
            species.setBoundaryCondition(False)
            species.setConstant(False)
            if start.names():
                assignment = target.createInitialAssignment()
                assignment.setSymbol(self.names[name])
                assignment.setMath(self._amount(start))
        for name, given in model.parameters.items():
            self._parameter(self.names[name], name, name not in network.assigned).setValue(readable(given))
        if self.scale:
            self._parameter(self.scale.name, "scale", True).setValue(model.scale)
        shown = set().union(*(network.uses(symbol(name)) for name in network.outputs))
        for name, tree in network.ordered_expressions.items():
            self._rule(name, tree, self.scaled)
            if name in shown and self.scaled[name] != self.counted[name]:
                self._rule(name, tree, self.counted)

    def _parameter(self, identifier: str, name: str, constant: bool) -> Any:
        parameter = _identify(self.target.createParameter(), identifier, name)
        parameter.setConstant(constant)
        return parameter

    def _rule(self, name: str, tree: Expr, ids: Ids) -> None:
        self._parameter(ids[name].name, name, False)
        rule = self.target.createAssignmentRule()
        rule.setVariable(ids[name].name)
        rule.setMath(value(tree, ids))

    def _reactions(self) -> None:
        network = self.model.network
        for channel in network.reactions:
            reaction = _identify(self.target.createReaction(), self.names.fresh(channel.name), channel.name)
            reaction.setReversible(False)
            sides = ((channel.reactants, reaction.createReactant), (channel.products, reaction.createProduct))
            for side, create in sides:
                for name, count in side.items():
                    reference = create()
                    reference.setSpecies(self.names[name])
                    reference.setStoichiometry(count)
                    reference.setConstant(True)
            for name in sorted(set(channel.rate.names()) - {*channel.reactants, *channel.products}):
                if name in network.index:
                    reaction.createModifier().setSpecies(self.names[name])
            reaction.createKineticLaw().setMath(self._amount(channel.rate))

    def _events(self) -> None:
        listed = [(own, time) for own in self.model.network.events for time in own.at or [None]]
        for i, (own, time) in enumerate(listed):
            event = self.target.createEvent()
            event.setId(self.names.fresh(f"event_{i + 1}"))
            event.setUseValuesFromTriggerTime(False)
            if len(listed) > 1:
                event.createPriority().setMath(value(number(len(listed) - i), None))
            for name, tree in own.assignments.items():
                counts = name in self.model.network.index
                _assign(event, self.names[name], self._amount(tree) if counts else value(tree, self.scaled))
            trigger = event.createTrigger()
            trigger.setPersistent(True)
            trigger.setInitialValue(own.when is not None and not own.at_start)
            trigger.setMath(condition(own.when or self._due(event, own, time or number(0)), self.scaled))

    def _due(self, event: Any, own: Event, time: Expr) -> Expr:
        """Return the trigger of a scheduled event. One that repeats counts its firings in a parameter."""
        if not own.every:
            return Expr(">=", (symbol("t"), time))
        counter = self.names.fresh(f"{event.getId()}_firings")
        self._parameter(counter, counter, False).setValue(0.0)
        _assign(event, counter, value(total([symbol(counter), number(1)]), None))
        self.scaled[key := f" {counter}"] = symbol(counter)  # no model can use this name
        time = total([time, product([symbol(key), own.every])])
        due = Expr(">=", (symbol("t"), time))
        if not own.until:
            return due
        return Expr("and", (due, Expr("<=", (time, product([number(_ALMOST_ONE), own.until])))))


def _assign(event: Any, identifier: str, math: Any) -> None:
    assignment = event.createEventAssignment()
    assignment.setVariable(identifier)
    assignment.setMath(math)


def _identify(item: Any, identifier: str, name: str) -> Any:
    item.setId(identifier)
    if name != identifier:
        item.setName(name)
    return item
