"""SBML text to `Model`."""

from __future__ import annotations

import re
from collections.abc import Container
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...errors import Key, ModelError, warn
from ...model import validate
from ...model.core import Model
from ...model.labels import MAX_NAME
from ...model.network import Network
from ..toml_reader import read_model
from ..toml_writer import dumps
from . import annotation, closed_form, comp, events, units
from .advice import reworded
from .document import parse_document, unsupported
from .net_rates import one_way
from .rate_rules import with_rate_rules
from .reactions import read_reactions
from .symbols import Symbols
from .writer import Writer


def read_sbml(text: str, origin: str, default_name: str = "model", folder: Path | None = None) -> Model:
    """Parse and validate a model. `origin` names the text in messages, and `folder` holds its file."""
    try:
        document, cautions = parse_document(text)
        comp.flatten(document, folder, cautions)
        model = _translate(document.getModel(), default_name, cautions)
        if (stored := annotation.stored(document.getModel())) is not None:
            original = read_model(stored, "its stochco annotation", default_name)
            writer = Writer(original)
            again, _ = parse_document(writer.text())
            # The annotation counts only while the SBML beside it still says the same.
            if dumps(_translate(again.getModel(), default_name, [])) == dumps(model):
                return original
            model = _salvage(model, original, writer, cautions)
    except RecursionError:
        raise ModelError(f"{origin}: Its rules depend on one another too deeply.") from None
    except ModelError as error:
        raise ModelError(f"{origin}: {error}") from None
    for message in dict.fromkeys([*cautions, *(message for message, _ in validate.cautions(model))]):
        warn(f"{origin}: {reworded(message)}")
    return model


def _translate(source: Any, default_name: str, cautions: list[str]) -> Model:
    _refuse_unsupported(source)
    symbols = Symbols(source, cautions)
    drafts = events.drafts(source, symbols)
    for name, reaction in symbols.reactions.items():
        for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            if reference.isSetStoichiometryMath():
                symbols.stoichiometry(name, reference)
    for name in symbols.species:
        if factor := symbols.conversion_factor(name):
            symbols.meaning(factor)
    symbols.settle()
    solutions, switches = closed_form.solve(symbols)
    if not symbols.starts:
        raise ModelError("The model has no species to count.")
    network = Network(tuple(symbols.starts), (), symbols.expressions, (), outputs=tuple(symbols.outputs))
    reactions, terms = read_reactions(symbols)
    arranged = (*switches, *events.arrange(drafts, symbols, network))
    network = replace(
        network,
        reactions=reactions,
        events=tuple(closed_form.restarted(event, solutions, network) for event in arranged),
    )
    model = Model(
        name=re.sub(r"^\W+", "", source.getId())[:MAX_NAME] or default_name,
        network=replace(network, parameters=tuple(symbols.parameters)),
        values=tuple(symbols.parameters.values()),
        starts=tuple(symbols.starts.values()),
        time_unit=units.time_unit(source),
        notes=_notes(source, symbols),
    )
    validate.check(model)
    model = one_way(with_rate_rules(model, terms, symbols), symbols)
    validate.check(model)
    cautions.extend(units.cautions(source))
    if any(constraint.isSetMath() for constraint in source.getListOfConstraints()):
        cautions.append("Its constraints are not checked. They change no result, but say where it is valid.")
    return model


def _refuse_unsupported(source: Any) -> None:
    for rule in source.getListOfRules():
        if rule.isAlgebraic():
            raise unsupported("algebraic rules")
    if (
        source.getNumSpecies() > validate.MAX_COMPARTMENTS
        or source.getNumReactions() > validate.MAX_REACTIONS
    ):
        raise ModelError(
            f"The limit is {validate.MAX_COMPARTMENTS:,} species and {validate.MAX_REACTIONS:,} reactions."
        )
    for reaction in source.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(f"the fast reaction '{reaction.getId()}'")


def _notes(source: Any, symbols: Symbols) -> dict[Key, dict[str, str]]:
    """Keep SBML's display names as documentation."""
    notes: dict[Key, dict[str, str]] = (
        {("model",): {"description": source.getName()}} if source.getName() else {}
    )
    tables: dict[str, Container[str]] = {
        "compartments": symbols.starts,
        "parameters": symbols.parameters,
        "expressions": symbols.expressions,
    }
    for name, item in {**symbols.quantities, **symbols.reactions}.items():
        own = symbols.names[name]
        if item.getName() not in ("", own):
            places = ["reactions"] if name in symbols.reactions else [x for x in tables if own in tables[x]]
            notes.update({(place, own): {"doc": item.getName()} for place in places})
    return notes


def _salvage(model: Model, original: Model, writer: Writer, cautions: list[str]) -> Model:
    """Add to an edited export those parts of its annotation that still apply."""
    pathogens = {
        name: ids
        for name, carriers in original.pathogens.items()
        if set(ids := tuple(writer.names[x] for x in carriers)) <= set(model.compartments)
    }
    cautions.append(
        "The SBML has changed since stochco wrote it, so it is read as it stands. Of its annotation, the "
        f"horizon, the time unit and the pathogens ({', '.join(pathogens) or 'none'}) are kept; scenarios, "
        "notes and original spellings are not."
    )
    if lost := [*original.network.waiting, *original.network.dispersion]:
        cautions.append(
            f"The waiting times and dispersion ({', '.join(lost)}) are dropped with the annotation: every "
            "wait is exponential, and all cases are equally infectious."
        )
    if any(event.move for event in original.network.events):
        cautions.append(
            "The random moves are dropped with the annotation: each moves its mean, with next to no noise."
        )
    network = replace(model.network, pathogens=pathogens)
    return replace(
        model, network=network, until=original.until, time_unit=model.time_unit or original.time_unit
    )
