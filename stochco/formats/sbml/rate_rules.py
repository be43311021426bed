"""What SBML gives only as differential equations, such as rate rules for counts, as channels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...errors import ModelError
from ...model.core import Model
from ...model.expressions.tree import Expr, number, symbol, total
from ...model.network import Network
from ...model.populations import unlike_shares
from ...model.reaction import Reaction
from .advice import reworded
from .rate_of import summands
from .samples import Scatter
from .symbols import Symbols


def with_rate_rules(model: Model, terms: dict[str, list[Expr]], symbols: Symbols) -> Model:
    """Add the rate rules, and further `terms` of the ODE, to a model that has its reactions."""
    ids = {symbols.names[name]: name for name in symbols.rate_rules if symbols.names[name] in symbols.starts}
    if not ids and not terms:
        return model
    from ...model.transforms.odes import with_channels

    rules = {own: symbols.slopes.of(symbol(own)) for own in ids}
    reactions, equations = _joined(model, rules)
    equations |= {own: total(parts) for own, parts in terms.items()}
    draft = replace(model, network=replace(model.network, reactions=()))
    try:
        converted, doubts = with_channels(draft, dict.fromkeys(model.compartments, number(0)) | equations)
    except ModelError as error:
        raise ModelError(f"Its equations cannot be converted to channels. {reworded(str(error))}") from None
    said_later = set(unlike_shares(converted))
    symbols.cautions.extend(f"In the conversion to channels: {x[0]}" for x in doubts if x not in said_later)
    symbols.cautions.extend(_cautions(converted, ids, bool(reactions), symbols))
    reactions += [replace(x, name=symbols.names.fresh(x.name)) for x in converted.reactions]
    return replace(converted, network=replace(converted.network, reactions=tuple(reactions)))


def _joined(model: Model, rules: dict[str, Expr]) -> tuple[list[Reaction], dict[str, Expr]]:
    """Make each term that repeats a reaction's rate a part of that reaction. Also return what is left.

    So a tally of cases rises when a case occurs, and not at random times of its own.
    """
    network, reactions = model.network, list(model.reactions)
    if not reactions:
        return reactions, rules
    scatter = Scatter(model, network.parameters)
    rates = np.array([scatter.values(reaction.rate) for reaction in reactions])
    read = network.uses(total([*(reaction.rate for reaction in reactions), *rules.values()]))

    def join(name: str, term: Expr) -> bool:
        values = scatter.values(term)
        for sign, side in ((1, "products"), (-1, "reactants")):
            equal = np.flatnonzero(np.isclose(rates, sign * values, 1e-12, 0, equal_nan=True).all(axis=1))
            if len(equal) != 1 or not np.nan_to_num(values).any():
                continue
            reaction = reactions[equal[0]]
            # Anything but a tally must supply the end that the reaction lacks.
            lacking = all(sign * step < 0 for step in reaction.change.values())
            fits = name not in reaction.change and (lacking or (sign > 0 and name not in read))
            if fits and _identical(term if sign > 0 else Expr("neg", (term,)), reaction.rate, network):
                reactions[equal[0]] = replace(reaction, **{side: {**getattr(reaction, side), name: 1}})
                return True
        return False

    left = {}
    for name, rule in rules.items():
        left[name] = total([] if join(name, rule) else [x for x in summands(rule) if not join(name, x)])
    return reactions, left


def _identical(term: Expr, rate: Expr, network: Network) -> bool:
    """Whether two formulas are provably equal. Samples can miss a switch, as in ``where(off == 1, 0, x)``."""
    from ...model.transforms.odes.proof import prove

    name = network.compartments[0]
    try:
        prove(replace(network, reactions=(Reaction("birth", {}, {name: 1}, rate),)), {name: term})
    except ModelError:
        return False
    return True


def _cautions(converted: Model, ids: dict[str, str], mixed: bool, symbols: Symbols) -> Iterator[str]:
    """Warn of what is counted although nothing shows that it is made of individuals."""
    for own, name in ids.items():
        channels = [reaction for reaction in converted.reactions if own in reaction.change]
        if not channels or any(len(reaction.change) > 1 for reaction in channels):
            continue
        if name not in symbols.species:
            yield (
                f"'{name}' has a rate rule with no simple solution, so runs count it in whole units that "
                "come and go at random. Its ODE is right unless it falls below 0. If it is a count, make it "
                "a species; if it is a smooth quantity, give it an assignment rule, or trust only the ODE."
            )
        elif all(symbols.fixed(reaction.rate) for reaction in channels):
            yield (
                f"The species '{name}' changes at a constant rate, by whole individuals at random times. If "
                "it is a clock or another smooth quantity, make it a parameter."
            )
        elif mixed:
            yield (
                f"The rate rule for '{name}' matches no reaction, so it has random events of its own. If it "
                "tallies a reaction, make it a product of that reaction."
            )
