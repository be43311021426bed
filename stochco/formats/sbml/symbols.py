"""The quantities of an SBML model, sorted into counts, parameters and named expressions."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from itertools import chain
from typing import Any

from ...errors import ModelError, shorten
from ...model.expressions.lowering import evaluate_constants
from ...model.expressions.parser import KEYWORDS
from ...model.expressions.tree import Expr, number, product, symbol
from ...model.network import in_order
from .document import unsupported
from .math_reader import MathReader, literal
from .names import Names
from .rate_of import Slopes

_RESERVED = ("t", "time", "run", "pi", *KEYWORDS)


class Symbols:
    """What each SBML id means. A species' name always stands for its amount."""

    def __init__(self, source: Any, cautions: list[str], series: Mapping[str, Expr]) -> None:
        self.cautions = cautions
        self.series = series
        """By id, the series whose rules are known to be as stochco wrote them, and need no translation."""
        groups = (source.getListOfSpecies(), source.getListOfCompartments(), source.getListOfParameters())
        self.species, self.volumes, parameters = ({x.getId(): x for x in group} for group in groups)
        self.quantities = {**self.species, **self.volumes, **parameters}
        self.reactions = {x.getId(): x for x in source.getListOfReactions()}
        references = [x for r in self.reactions.values() for x in chain(*sides(r)) if x.isSetId()]
        self.references = {x.getId(): x for x in references}
        functions = source.getListOfFunctionDefinitions()
        ids = [x.getId() for group in (*groups, source.getListOfReactions(), references) for x in group]
        rules = [(x.getVariable(), x.getMath()) for x in source.getListOfRules() if x.isAssignment()]
        initial = [(x.getSymbol(), x.getMath()) for x in source.getListOfInitialAssignments()]
        rates = [(x.getVariable(), x.getMath()) for x in source.getListOfRules() if x.isRate()]
        targets = ([name for name, _ in (*rules, *others)] for others in (initial, rates))
        for listed in ([*ids, *(x.getId() for x in functions)], *targets):
            for name, count in Counter(listed).items():
                if count > 1:
                    raise ModelError(f"'{shorten(name)}' is defined twice.")
        self.rules, self.rate_rules, self.initial = (
            {k: m for k, m in x if m is not None} for x in (rules, rates, initial)
        )
        assignments = [x for event in source.getListOfEvents() for x in event.getListOfEventAssignments()]
        self.assigned = {x.getVariable() for x in assignments}
        changing = {*self.rules, *self.rate_rules, *self.assigned}
        for name in sorted({*changing, *self.initial}):
            if name in self.references and name in changing:
                raise unsupported(f"variable stoichiometry ('{name}')")
            if name not in self.quantities and name not in self.references:
                raise ModelError(f"'{shorten(name)}' is assigned to, but it is not defined.")
        self.names = Names(ids, _RESERVED)
        self.ids = {self.names[name]: name for name in ids}
        self.slopes = Slopes(self)
        self.math = MathReader({x.getId(): x for x in functions}, self.slopes.of)
        self.used: dict[str, None] = {}
        self.starts: dict[str, Expr] = {}
        self.parameters: dict[str, float] = {}
        self.expressions: dict[str, Expr] = {}
        self.outputs = [self.names[name] for name in self.rules]
        self.slots: dict[str, str] = {}
        """For an id that an event may assign to, the count or parameter that holds it."""
        self.varying = {"t"}
        self.continuous = {"t"}
        """The part of `varying` that can change between events."""
        self.laws = {name: self._law(name, reaction) for name, reaction in self.reactions.items()}
        self._at_start: dict[str, float] = {}

    def meaning(self, name: str) -> Expr:
        """Return what an id stands for in a formula."""
        if not (name in self.quantities or name in self.reactions or name in self.references):
            raise ModelError(f"'{shorten(name)}' is not defined.")
        self.used[name] = None
        own, volume = symbol(self.names[name]), self.volume(name)
        return product([own, self.meaning(volume).inverted()]) if volume else own

    def volume(self, name: str) -> str | None:
        """Return the compartment of a species whose id stands for its concentration."""
        species = self.species.get(name)
        if species is None:
            return None
        if (home := species.getCompartment()) not in self.volumes:
            raise ModelError(f"The compartment '{shorten(home)}' of species '{name}' is not defined.")
        point = self.volumes[home].getSpatialDimensionsAsDouble() == 0
        return None if species.getHasOnlySubstanceUnits() or point else home

    def formula(self, node: Any, place: str, target: str = "") -> Expr:
        """Translate a formula. One that gives the concentration of `target` is turned into an amount."""
        tree, volume = self.math.read(node, self.meaning, place), self.volume(target)
        return product([tree, self.meaning(volume)]) if volume else tree

    def settle(self) -> None:
        """Sort the quantities. Call this after the events have been translated."""
        # Translating a formula marks what it reads as used.
        for name, reaction in self.reactions.items():
            for reference in chain(*sides(reaction)):
                if reference.isSetStoichiometryMath():
                    self.stoichiometry(name, reference)
        for factor in filter(None, map(self.conversion_factor, self.species)):
            self.meaning(factor)
        self.derivatives = {self.names[x]: self.slopes.of(symbol(self.names[x])) for x in self.rate_rules}
        """The rate rules, for amounts and in the model's names."""
        defined = {name: tree for name in self.quantities if (tree := self._definition(name))}
        defined |= {name: self._stoichiometry(name) for name in self.references if name in self.initial}
        for name in self.used:
            if name in self.reactions:
                defined[name] = self.laws[name]
            elif name in self.references and name not in defined:
                defined[name] = self._stoichiometry(name)
            elif name in self.volumes and name not in defined:
                self.cautions.append(f"The compartment '{name}' has no size; it is taken to be 1.")
                defined[name] = number(1)
        for name in (*self.species, *self.used, *self.rate_rules, *sorted(self.assigned)):
            if name not in defined:
                raise ModelError(f"'{name}' has no initial value.")
        local = {name: literal(value) for name, value in self.parameters.items()}
        trees = in_order({**local, **{self.names[name]: tree for name, tree in defined.items()}}, "SBML")
        self._at_start = {"t": 0.0, **evaluate_constants(trees, {"t": 0.0})}
        for own, tree in trees.items():
            name = self.ids.get(own, "")
            follows = name in self.rules or name in self.reactions
            moves = not follows and (name in self.species or name in self.rate_rules)
            if moves or (follows and not self.continuous.isdisjoint(tree.names())):
                self.continuous.add(own)
            if moves or name in self.assigned or (follows and not self.fixed(tree)):
                self.varying.add(own)
        for name, tree in defined.items():
            self._place(name, tree)

    def fixed(self, tree: Expr) -> bool:
        """Whether a formula keeps its value throughout a run."""
        return self.varying.isdisjoint(tree.names())

    def add_parameter(self, hint: str, value: float = 0.0) -> str:
        """Add a parameter for events to set, and return its name."""
        name = self.names.fresh(hint)
        self.parameters[name] = self._at_start[name] = value
        self.varying.add(name)
        return name

    def at_start(self, tree: Expr) -> float:
        """Return the value of a formula at time 0."""
        known = {name: self._at_start[name] for name in tree.names() if name != "pi"}
        return evaluate_constants({"": tree}, known)[""]

    def _place(self, name: str, tree: Expr) -> None:
        own = self.slots[name] = self.names[name]
        value = self._at_start[own]
        whole = name not in self.assigned and abs(value - round(value, 0)) <= 1e-12 * value
        derived = set(tree.names()) - {"pi"} or math.isinf(value)
        if name in self.rules or name in self.reactions:
            self.expressions[own] = tree
        elif name in self.rate_rules or (name in self.species and (whole or not self.held(name))):
            self.starts[own] = tree
        else:
            if name in self.species:
                # As a count, a fractional amount that reactions leave alone would be rounded.
                self.outputs.append(own)
                self.slots[name] = self.names.fresh(f"{own}_amount")
                self.expressions[own] = symbol(self.slots[name])
            elif name in self.assigned and name not in self.used:
                # What events set and nothing reads, such as the time of a peak, is meant as a result.
                self.outputs.append(own)
            if derived and self.fixed(tree) and name not in self.assigned:
                self.expressions[self.slots[name]] = tree
            else:
                self.parameters[self.slots[name]] = value
                if not math.isfinite(value):
                    raise ModelError(f"The initial value of '{name}' is {value}.")

    def held(self, name: str) -> bool:
        """Whether reactions leave a species as it is."""
        return self.species[name].getBoundaryCondition() or self.species[name].getConstant()

    def conversion_factor(self, name: str) -> str:
        """Return the id of the parameter that multiplies a species' stoichiometry, if there is one."""
        return self.species[name].getConversionFactor() or self.species[name].getModel().getConversionFactor()

    def stoichiometry(self, reaction: str, reference: Any) -> Expr:
        """Return the formula for how many of a species one side of a reaction has."""
        if reference.isSetStoichiometryMath():
            node = reference.getStoichiometryMath().getMath()
            return self.formula(node, f"the stoichiometry of '{reaction}'")
        if reference.getId() in self.initial:
            return self.meaning(reference.getId())
        if reference.getLevel() > 2 and not reference.isSetStoichiometry():
            self.cautions.append(f"A stoichiometry in reaction '{reaction}' is missing; it is taken to be 1.")
            return number(1)
        return literal(reference.getStoichiometry())

    def _definition(self, name: str) -> Expr | None:
        item = self.quantities[name]
        if name in self.rules:
            if name in self.assigned:
                raise ModelError(f"'{name}' is set by both an assignment rule and an event.")
            if name in self.series:
                return self.series[name]
            return self.formula(self.rules[name], f"the assignment rule for '{name}'", name)
        if name in self.initial:
            return self.formula(self.initial[name], f"the initial assignment to '{name}'", name)
        if name in self.volumes:
            return _given(item.getSize()) if item.isSetSize() else None
        if name not in self.species:
            return _given(item.getValue()) if item.isSetValue() else None
        if item.isSetInitialConcentration():
            concentration = _finite(name, item.getInitialConcentration())
            return product([concentration, self.meaning(item.getCompartment())])
        return _finite(name, item.getInitialAmount()) if item.isSetInitialAmount() else None

    def _stoichiometry(self, name: str) -> Expr:
        if name in self.initial:
            return self.formula(self.initial[name], f"the initial assignment to '{name}'")
        return _finite(name, self.references[name].getStoichiometry())

    def _law(self, name: str, reaction: Any) -> Expr:
        law = reaction.getKineticLaw()
        if law is None:
            raise ModelError(f"Reaction '{name}' has no kinetic law.")
        local: dict[str, Expr] = {}
        for item in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
            if not item.isSetValue() or item.getId() in local:
                raise ModelError(f"The local parameter '{item.getId()}' of '{name}' needs exactly one value.")
            own = self.names.fresh(f"{name}_{item.getId()}")
            self.parameters[own], local[item.getId()] = item.getValue(), symbol(own)
            _finite(own, item.getValue())
        place = f"the kinetic law of '{name}'"
        return self.math.read(law.getMath(), lambda used: local.get(used) or self.meaning(used), place)


def sides(reaction: Any) -> tuple[Any, Any]:
    """Return the references to a reaction's reactants, and those to its products."""
    return reaction.getListOfReactants(), reaction.getListOfProducts()


def _given(value: float) -> Expr | None:
    """COPASI writes NaN for a value that was never given."""
    return None if math.isnan(value) else literal(value)


def _finite(name: str, value: float) -> Expr:
    if not math.isfinite(value):
        raise ModelError(f"The value of '{name}' is {value}; it must be finite.")
    return literal(value)
