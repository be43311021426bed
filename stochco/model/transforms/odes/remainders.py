"""Classes that a paper has eliminated, as when it writes N - I for the susceptibles.

Multiplied out, beta * (N - I) * I / N is a birth and a death. That has the same ODE as one infection
channel, but more noise, and lets I pass N. So a remainder that stands for a class is kept whole.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ....errors import Kind, Note, shorten
from ...core import Model
from ...expressions.tree import Expr, number, symbol
from ...system import system_of
from .expansion import Expansion
from .pairing import Channel, Pairing
from .signs import Signs
from .terms import Term

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Remainder:
    """A fixed total less some compartments."""

    tree: Expr
    name: str
    """Its name under [expressions], if it has one."""
    slopes: Mapping[str, float]
    """What one individual of each compartment adds to it."""
    plain: bool
    """Whether it subtracts the compartments as they are, as N - I does and 1 - X / K does not."""


def paired(draft: Model, equations: Mapping[str, Expr], sizes: Mapping[str, float], in_toml: bool) -> Pairing:
    """Pair the equations' terms, keeping whole each remainder that stands for a class."""
    remainders = list(_candidates(draft, equations, sizes))
    while True:
        pairing = Pairing(Expansion(Signs(draft, [x.tree for x in remainders]), in_toml), equations)
        classes = [x for x in remainders if _is_class(x, pairing) and _stays_positive(x, pairing)]
        if len(classes) == len(remainders):
            break
        remainders = classes
    for remainder in remainders:
        _allow_below_zero(remainder, pairing)
    return pairing


def _candidates(
    draft: Model, equations: Mapping[str, Expr], sizes: Mapping[str, float]
) -> Iterator[Remainder]:
    """Yield the named sums and the factors that have a remainder's form, and do not start below zero."""
    network, system = draft.network, system_of(draft.network)
    trees = {tree: name for name, tree in network.expressions.items()}
    for tree in (*network.expressions.values(), *equations.values()):
        for node in tree.walk():
            if node.op in ("*", "^"):
                for factor in node.args:
                    trees.setdefault(factor.args[0] if factor.op == "neg" else factor, "")
    start = np.array(list(draft.initial.values())) / draft.scale
    unit = replace(draft, scale=1.0)
    for tree, name in trees.items():
        # Two fixed terms, as in beta - gamma - beta * x, make a net rate of growth.
        fixed = [x for x in tree.args if network.uses(x).isdisjoint(network.index)]
        if tree.op != "+" or len(fixed) != 1:
            continue
        value, total = system.scaled.term(tree).node, system.scaled.value(fixed[0])
        if not (nodes := system.remainder_slopes(value)):
            continue
        first, whole, *values = system.graph.evaluate([value, total, *nodes.values()], unit.inputs(start))
        slopes = {network.compartments[i]: float(slope) for i, slope in zip(nodes, values, strict=True)}
        plain = _is_plain(slopes, sizes)
        subtracts_only_counts = np.isclose(first, whole + np.dot(values, start[list(nodes)]))
        if (plain or fixed[0] == number(1)) and subtracts_only_counts and first >= -_ROUNDING * whole:
            yield Remainder(tree, name, slopes, plain)


def _is_plain(slopes: Mapping[str, float], sizes: Mapping[str, float]) -> bool:
    """Return whether each compartment is subtracted in its own unit, or all of them in one."""
    values, own = np.array(list(slopes.values())), [sizes.get(name, 1.0) for name in slopes]
    return any(np.allclose(values * unit, -1) for unit in (own, 1.0, *own))


def _reads(flow: Channel, remainder: Remainder, signs: Signs) -> bool:
    network = signs.network
    named = [network.expressions[x] for x in network.uses(flow.term.tree) if x in network.expressions]
    return any(node == remainder.tree for tree in (flow.term.tree, *named) for node in tree.walk())


def _is_class(remainder: Remainder, pairing: Pairing) -> bool:
    """Tell a class from logistic growth, r * X * (1 - X / K), and from turnover, mu * (N - S)."""
    signs, network = pairing.signs, pairing.signs.network
    reading = [flow for flow in pairing.flows if _reads(flow, remainder, signs)]
    if not remainder.plain:
        exits = [flow for flow in pairing.flows if flow.source in remainder.slopes and flow not in reading]
        return bool(exits) and any(flow.target in network.infected for flow in reading)
    more_than_turnover = bool(remainder.name) or len(remainder.slopes) > 1
    for flow in reading:
        if flow.source or flow.target in network.infected:
            return True
        if signs.vanishes(flow.term, *remainder.slopes):
            # Growth in proportion to those counted. Only [pathogens] can say for sure that it is infection.
            if not network.infected and more_than_turnover:
                return True
        elif more_than_turnover or network.uses(flow.term.tree) & network.index.keys() > {*remainder.slopes}:
            return True
    return False


def _gains(remainder: Remainder, pairing: Pairing) -> np.ndarray:
    """Return what each flow (row) adds to the remainder per unit of time, at states where it is 0."""
    empty, half_empty = (pairing.signs.exhausting(remainder.tree, share) for share in (1.0, 0.5))
    rows = []
    for flow in pairing.flows:
        gain, loss = (remainder.slopes.get(name or "", 0.0) for name in (flow.target, flow.source))
        step = 0.0 if math.isclose(gain, loss) else gain - loss
        # A rate that has the remainder as a factor is 0 but for rounding.
        rate, typical = empty.values(flow.term.tree), half_empty.values(flow.term.tree)
        rows.append(np.where(np.abs(rate) > _ROUNDING * np.abs(typical), step * rate, 0.0))
    return np.array(rows)


def _stays_positive(remainder: Remainder, pairing: Pairing) -> bool:
    """Return whether the ODE cannot take the remainder below zero."""
    gains = _gains(remainder, pairing)
    return not np.any(gains.sum(axis=0) < -_ROUNDING * np.abs(gains).sum(axis=0))


def _allow_below_zero(remainder: Remainder, pairing: Pairing) -> None:
    """Where single events can take the remainder below zero, let the flows that read it run backwards."""
    drawing = np.flatnonzero((_gains(remainder, pairing) < 0).any(axis=1))
    if not drawing.size:
        return
    cause, flows = pairing.flows[drawing[0]], []
    for flow in pairing.flows:
        if not _reads(flow, remainder, pairing.signs):
            flows.append(flow)
            continue
        forms = (remainder.tree, symbol(remainder.name))
        signed = next((x for x in forms if flow.term.factors.get(x) == 1), None)
        rest = flow.term.without(signed) if signed else Term()
        signed = signed or flow.term.tree
        backward = rest * Term(factors={(-signed).positive_part(): 1})
        flows.append(replace(flow, term=rest * Term(factors={signed.positive_part(): 1})))
        flows.append(Channel(flow.target, flow.source, backward))
        flows += [Channel(tally, None, backward) for tally in flow.tallies]
    pairing.flows = flows
    doubt = (
        f"Ambiguous: ({shorten(remainder.tree)}) was read as a class that has been eliminated, but "
        f"{cause.term} enters {cause.target} even when that class is empty. Its flows run backwards "
        "while it is below zero. For a population of fixed size, give the class its own compartment "
        'and equation, and name the total under [model], as in constant = ["S + I + R"].'
    )
    pairing.doubts.append((Note(doubt, Kind.MODEL_FILE_EDIT), str(cause.target)))
