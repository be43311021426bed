"""SBML reactions with their stoichiometry worked out, and their laws as they stand."""

from __future__ import annotations

from typing import Any

from ...errors import ModelError
from ...model.expressions.tree import Expr, number, product
from ...model.reaction import MAX_COEFFICIENT, Reaction
from .document import unsupported
from .symbols import Symbols, sides


def read_reactions(symbols: Symbols) -> tuple[tuple[Reaction, ...], dict[str, list[Expr]]]:
    """Return a channel for each reaction, whose rate may yet be of either sign.

    A reaction that moves fractions of an individual is returned as terms of the ODE, by compartment.
    """
    channels: list[Reaction] = []
    terms: dict[str, list[Expr]] = {}
    for name, reaction in symbols.reactions.items():
        taken, given = (_side(name, side, symbols) for side in sides(reaction))
        left, right = _converted(name, taken, given, symbols), _converted(name, given, taken, symbols)
        if all(abs(x - round(x)) <= 1e-12 * x for x in (*left.values(), *right.values())):
            reactants, products = ({own: round(x) for own, x in side.items()} for side in (left, right))
            channels.append(Reaction(symbols.names[name], reactants, products, symbols.laws[name]))
            continue
        symbols.cautions.append(
            f"Reaction '{name}' has a fractional stoichiometry, so it is read from its ODE, one at a "
            "time: E -> 0.3 A + 0.7 I would send each to A or I. For other noise, write whole reactions."
        )
        for own in left | right:
            # To 15 digits, 1.3 - 1 is the 0.3 that another species may lose.
            if change := float(f"{right.get(own, 0) - left.get(own, 0):.15g}"):
                term = product([number(abs(change)), symbols.laws[name]])
                terms.setdefault(own, []).append(term if change > 0 else -term)
    return tuple(channels), terms


def _side(reaction: str, references: Any, symbols: Symbols) -> dict[str, float]:
    side: dict[str, float] = {}
    for reference in references:
        name = reference.getSpecies()
        if name not in symbols.species:
            raise ModelError(f"The species '{name}' of reaction '{reaction}' is not defined.")
        if symbols.held(name):
            continue
        if name in symbols.rules or name in symbols.rate_rules:
            raise ModelError(f"'{name}' is set by both a rule and reaction '{reaction}'.")
        count = _constant(symbols.stoichiometry(reaction, reference), reaction, symbols)
        side[name] = side.get(name, 0) + count
    return side


def _converted(
    reaction: str, given: dict[str, float], other: dict[str, float], symbols: Symbols
) -> dict[str, float]:
    """Apply conversion factors to one side, leaving out what is on the `other` too: a catalyst stays one."""
    side = dict(given)
    for name, count in given.items():
        if factor := symbols.conversion_factor(name):
            shared = max(min(count, other.get(name, 0)), 0) // 1
            side[name] = shared + (count - shared) * _constant(symbols.meaning(factor), reaction, symbols)
    for name, count in side.items():
        if not 0 <= count <= MAX_COEFFICIENT:
            raise unsupported(
                f"the stoichiometry {count:.12g} of '{name}' in reaction '{reaction}'",
                f"With any conversion factor, it must be from 0 to {MAX_COEFFICIENT:,}.",
            )
    return {symbols.names[name]: count for name, count in side.items() if count}


def _constant(tree: Expr, reaction: str, symbols: Symbols) -> float:
    if not symbols.fixed(tree):
        raise unsupported(f"variable stoichiometry (in reaction '{reaction}')")
    if tree.names():
        symbols.cautions.append(
            f"The stoichiometry of '{reaction}' is fixed at the present value of {tree}; "
            "changing a parameter later does not change it."
        )
    return tree.value if tree.op == "number" else symbols.at_start(tree)
