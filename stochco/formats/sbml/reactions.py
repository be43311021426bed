"""SBML reactions to one-way channels."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ...errors import ModelError
from ...model.expression import Expr, product, total
from ...model.network import Network
from ...model.reaction import MAX_COEFFICIENT, Reaction
from .document import unsupported
from .symbols import Symbols


def conversion_factor(species: Any) -> str:
    """Return the id of the parameter that multiplies a species' stoichiometry, if there is one."""
    return species.getConversionFactor() or species.getModel().getConversionFactor()


def channels(name: str, symbols: Symbols, network: Network) -> Iterator[Reaction]:
    """Yield the channel of a reaction, or two for a reversible one. `network` has the expressions."""
    reaction, law, own = symbols.reactions[name], symbols.laws[name], symbols.names[name]
    sides = (reaction.getListOfReactants(), reaction.getListOfProducts())
    taken, given = (_side(name, side, symbols) for side in sides)
    left, right = _converted(name, taken, given, symbols), _converted(name, given, taken, symbols)
    if reaction.getReversible() and _subtracts(law, network):
        species = {symbols.names[x] for x in symbols.species}
        before, after = ({symbols.names[x.getSpecies()] for x in side} for side in sides)
        for common, forward, backward in _differences(law):
            ahead, back = (network.uses(term) & species for term in (forward, backward))
            if ahead & (before | after) == before and back & (before | after) == after:
                yield Reaction(own, left, right, product([*common, forward]))
                yield Reaction(
                    symbols.names.fresh(f"{own}_reverse"),
                    *_undoing(left, right),
                    product([*common, backward]),
                )
                return
        symbols.cautions.append(
            f"Reaction '{name}' is marked reversible, but its law is not plainly forward minus backward. It "
            "is read as one forward channel, and a negative rate stops the run. If the law is a net rate, "
            "write a reaction for each direction: the noise depends on both."
        )
    yield Reaction(own, left, right, law)


def _undoing(left: dict[str, int], right: dict[str, int]) -> tuple[dict[str, int], dict[str, int]]:
    """Swap the sides, without surplus reactants: 2 I -> S + I could never cure the last case."""
    spare = {name: min(count - 1, left.get(name, 0)) for name, count in right.items()}
    taken, given = (
        {name: rest for name, count in side.items() if (rest := count - spare.get(name, 0))}
        for side in (right, left)
    )
    return taken, given


def _subtracts(law: Expr, network: Network) -> bool:
    trees = [law, *(network.expressions[x] for x in network.uses(law) if x in network.expressions)]
    return any(node.op == "neg" for tree in trees for node in tree.walk())


def _differences(law: Expr) -> Iterator[tuple[list[Expr], Expr, Expr]]:
    """Yield each way to read a law as common factors times (forward - backward)."""
    if law.op == "+":
        forward = [term for term in law.args if term.op != "neg"]
        backward = [term.args[0] for term in law.args if term.op == "neg"]
        if len(forward) == len(backward) == 1:
            yield [], total(forward), total(backward)
    elif law.op == "*":
        for i, factor in enumerate(law.args):
            for common, ahead, back in _differences(factor):
                yield [*law.args[:i], *common, *law.args[i + 1 :]], ahead, back


def _side(reaction: str, references: Any, symbols: Symbols) -> dict[str, float]:
    side: dict[str, float] = {}
    for reference in references:
        name = reference.getSpecies()
        if name not in symbols.species:
            raise ModelError(f"The species '{name}' of reaction '{reaction}' is not defined.")
        if symbols.held(name):
            continue
        if name in symbols.rules:
            raise ModelError(f"'{name}' is set by both an assignment rule and reaction '{reaction}'.")
        side[name] = side.get(name, 0) + _stoichiometry(reaction, reference, symbols)
    return side


def _converted(
    reaction: str, given: dict[str, float], other: dict[str, float], symbols: Symbols
) -> dict[str, int]:
    """Apply conversion factors to one side, leaving out what is on the `other` too: a catalyst stays one."""
    side = dict(given)
    for name, count in given.items():
        if factor := conversion_factor(symbols.species[name]):
            shared = max(min(count, other.get(name, 0)), 0) // 1
            side[name] = shared + (count - shared) * _constant(symbols.meaning(factor), reaction, symbols)
    for name, count in side.items():
        if not 0 <= count <= MAX_COEFFICIENT or abs(count - round(count)) > 1e-12 * count:
            raise unsupported(
                f"the stoichiometry {count:.12g} of '{name}' in reaction '{reaction}'",
                f"With any conversion factor, it must be a whole number from 0 to {MAX_COEFFICIENT:,}.",
            )
    return {symbols.names[name]: round(count) for name, count in side.items() if count}


def _stoichiometry(reaction: str, reference: Any, symbols: Symbols) -> float:
    if reference.isSetStoichiometryMath():
        node = reference.getStoichiometryMath().getMath()
        return _constant(symbols.formula(node, f"the stoichiometry of '{reaction}'"), reaction, symbols)
    if reference.getId() in symbols.initial:
        return _constant(symbols.meaning(reference.getId()), reaction, symbols)
    if reference.getLevel() > 2 and not reference.isSetStoichiometry():
        symbols.cautions.append(f"A stoichiometry in reaction '{reaction}' is missing; it is taken to be 1.")
        return 1.0
    return reference.getStoichiometry()


def _constant(tree: Expr, reaction: str, symbols: Symbols) -> float:
    if not symbols.fixed(tree):
        raise unsupported(f"variable stoichiometry (in reaction '{reaction}')")
    if tree.names():
        symbols.cautions.append(
            f"The stoichiometry of '{reaction}' is fixed at the present value of {tree}; "
            "changing a parameter later does not change it."
        )
    return symbols.at_start(tree)
