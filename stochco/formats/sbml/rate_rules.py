"""What SBML gives only as differential equations, such as rate rules for counts, as channels."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from ...errors import ModelError
from ...model.core import Model, with_reactions
from ...model.expressions.tree import Expr, number, total
from ...model.populations import unlike_shares
from ...model.reaction import Reaction
from .document import advised
from .rate_of import summands
from .symbols import Symbols


def with_rate_rules(model: Model, terms: dict[str, list[Expr]], symbols: Symbols) -> Model:
    """Add the rate rules, and further `terms` of the ODE, to a model that has its reactions."""
    rules = {own: rule for own, rule in symbols.derivatives.items() if own in symbols.starts}
    if not rules and not terms:
        return model
    from ...model.transforms.odes import with_channels

    reactions, equations = _joined(model, rules)
    equations |= {own: total(parts) for own, parts in terms.items()}
    draft = with_reactions(model, ())
    try:
        converted, doubts = with_channels(draft, dict.fromkeys(model.compartments, number(0)) | equations)
    except ModelError as error:
        raise ModelError(f"Its equations cannot be converted to channels. {error}") from None
    said_later = set(unlike_shares(converted))
    texts = [advised(text) for text, key in doubts if (text, key) not in said_later]
    symbols.cautions.extend(f"In the conversion to channels: {text}" for text in texts)
    symbols.cautions.extend(_cautions(converted, rules, bool(reactions), symbols))
    reactions += [replace(x, name=symbols.names.fresh(x.name)) for x in converted.reactions]
    return with_reactions(converted, reactions)


def _joined(model: Model, rules: dict[str, Expr]) -> tuple[list[Reaction], dict[str, Expr]]:
    """Make each term that repeats a reaction's rate a part of that reaction. Also return what is left.

    So a tally of cases rises when a case occurs, and not at random times of its own.
    """
    from ...model.transforms.odes.fingerprints import Fingerprints

    reactions, prints = list(model.reactions), Fingerprints(model.network)
    rates = [prints.of(reaction.rate) for reaction in reactions]
    read = model.network.uses(total([*(reaction.rate for reaction in reactions), *rules.values()]))

    def join(name: str, term: Expr) -> bool:
        for sign, rate in ((1, prints.of(term)), (-1, prints.of(-term))):
            if rates.count(rate) != 1 or not any(rate):
                continue
            reaction = reactions[r := rates.index(rate)]
            # Anything but a tally must supply the end that the reaction lacks.
            lacking = all(sign * step < 0 for step in reaction.change.values())
            if name not in reaction.change and (lacking or (sign > 0 and name not in read)):
                reactants, products = dict(reaction.reactants), dict(reaction.products)
                (products if sign > 0 else reactants)[name] = 1
                reactions[r] = replace(reaction, reactants=reactants, products=products)
                return True
        return False

    left = {}
    for name, rule in rules.items():
        left[name] = total([] if join(name, rule) else [x for x in summands(rule) if not join(name, x)])
    return reactions, left


def _cautions(converted: Model, ruled: Iterable[str], mixed: bool, symbols: Symbols) -> Iterator[str]:
    """Warn of what is counted although nothing shows that it is made of individuals."""
    for own in ruled:
        name = symbols.ids[own]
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
