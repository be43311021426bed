"""Likely mistakes in the equations, found from what the pairing left over."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from difflib import SequenceMatcher

from ....errors import Key, shorten
from ...core import Model
from ...expressions.tree import Expr, number, symbol
from ...populations import as_toml, with_size
from .expansion import Expansion
from .pairing import Channel, End, Pairing
from .signs import Signs
from .terms import Term

_MOST_COMPARED = 300


def diagnose(pairing: Pairing) -> Iterator[tuple[str, str]]:
    """Yield messages, each with the compartment whose equation it is about."""
    signs, prints, ends = pairing.signs, pairing.expansion.prints, pairing.ends
    kinds = {end: prints.kind(end.term) for end in ends}
    drains = []
    for flow in pairing.flows:
        if not flow.source or signs.vanishes(flow.term, flow.source):
            continue
        if _diverts_births(flow, pairing):
            yield (
                f"Ambiguous: {flow.term} was read as a move from {flow.source} to {flow.target}, which stops "
                f"when {flow.source} is 0. If it stands for infected births, write the other births as one "
                "product, as in mu * (N - q * I), with N defined as the sum of the compartments.",
                flow.source,
            )
        else:
            drains.append((flow.source, flow.term))
    for owner, term in drains:
        kind = prints.kind(term)
        twins = [e for e in ends if e.out and kinds[e] == kind and signs.vanishes(e.term, e.owner)]
        yield _drain(owner, term, twins, [t for name, t in drains if name == owner], signs), owner
    outs = [end for end in ends if end.out][:_MOST_COMPARED]
    ins = [end for end in ends if not end.out and not signs.fixed(end.term.tree)][:_MOST_COMPARED]
    for out in outs:
        inside = {prints.kind(part) for part in pairing.expansion.positive_parts(out.owner, out.term)}
        for end in (end for end in ins if end.owner != out.owner and kinds[end] in inside):
            yield (
                f"Ambiguous: {end.term} enters {end.owner}, and was read as births. It could be part of the "
                f"{out.term} that leaves {out.owner}; if so, write it as a term of its own there.",
                out.owner,
            )
    yield from _expanded_remainders(ins, outs, signs)
    for end in ins:
        twins = [other for other in ins if other is not end and kinds[other] == kinds[end]]
        if twins and signs.vanishes(end.term, end.owner):
            yield (
                f"Likely sign slip: {end.term} enters both {end.owner} and {twins[0].owner}, and leaves "
                f"nothing. Should it be -{end.term} in the equation of {end.owner}?",
                end.owner,
            )
        elif not twins and (near := [o for o in outs if o.owner != end.owner and _near(end, o, signs)]):
            yield (
                f"Near miss: {end.term} enters {end.owner} and {near[0].term} leaves {near[0].owner}. They "
                "differ, so they were read as a birth and a death. If they are one flow, write them alike.",
                end.owner,
            )


def missing_sizes(
    draft: Model, equations: Mapping[str, Expr], sizes: Mapping[str, Expr]
) -> Iterator[tuple[str, Key]]:
    """Yield a caution for each compartment with no size that shares a term with one that has a size."""
    if not 0 < len(sizes) < len(equations):
        return
    expansion, terms = Expansion(Signs(draft)), {}
    for name, tree in equations.items():
        varying = [term for term in expansion.equation(name, tree) if not expansion.signs.fixed(term.tree)]
        terms[name] = {expansion.prints.of(term.tree): term for term in varying}
    owners = {key: name for name, size in sizes.items() if size != number(1) for key in terms[name]}
    for name in equations:
        if name not in sizes and (key := next((key for key in terms[name] if key in owners), None)):
            line = with_size(draft, name, as_toml(sizes[owners[key]]))
            yield (
                f"{terms[name][key]} changes both {owners[key]} and {name}, but only {owners[key]} has a "
                f"size, so one unit of {name} counts as one individual. If they have one unit, write {line}.",
                ("compartments", name),
            )


def _diverts_births(flow: Channel, pairing: Pairing) -> bool:
    """Whether a move is taken out of its source's births, as q * mu * I is in mu - q * mu * I."""
    signs, infected = pairing.signs, pairing.signs.network.infected
    if flow.target not in infected or flow.source in infected or not signs.vanishes(flow.term, *infected):
        return False
    births = [other.term for other in pairing.flows if not other.source and other.target == flow.source]
    return any(signs.fixed(x) and x in flow.term.factors for birth in births for x in birth.factors)


def _expanded_remainders(ins: list[End], outs: list[End], signs: Signs) -> Iterator[tuple[str, str]]:
    """Yield a caution for each infection that is printed multiplied out, as beta * I - beta * I^2 / N."""
    infected = signs.network.infected
    for end, out in itertools.product(ins, outs):
        # Two terms of one product have had their warning when it was multiplied out.
        if end.owner != out.owner or end.owner not in infected or end.term.origin == out.term.origin:
            continue
        ratio = out.term * end.term**-1
        varying = {x: power for x, power in ratio.factors.items() if not signs.fixed(x)}
        share_a_rate = any(signs.fixed(x) and x in out.term.factors for x in end.term.factors)
        if share_a_rate and varying == {symbol(end.owner): 1}:
            yield (
                f"Ambiguous: {out.term} was read as deaths of {end.owner}, beside births at {end.term}. If "
                "they are one infection, with the susceptibles eliminated, write it as a product, as in "
                "beta * I * (N - I) / N: that has less noise.",
                end.owner,
            )


def _drain(owner: str, term: Term, twins: list[End], all_drains: list[Term], signs: Signs) -> str:
    """Describe an outflow that goes on when its compartment is empty."""
    quoted, origin = term.tree, term.origin
    if origin and origin.op == "neg" and sum(other.origin == origin for other in all_drains) > 1:
        quoted = origin.args[0]
    text = shorten(f"({quoted})" if quoted.op == "+" else quoted)
    others = [x.name for x, n in term.factors.items() if n > 0 and x.name in signs.network.index]
    if twins:
        advice = f"It also leaves {twins[0].owner}, and enters nothing. Should its sign be + here?"
    elif others:
        advice = f"Should it be {shorten(quoted.substitute({others[-1]: symbol(owner)}))}?"
    else:
        advice = f"Should it be {text} * {owner}?"
    return (
        f"The outflow {text} in the equation of {owner} does not vanish when {owner} is 0, so the ODE can go "
        f"negative; simulations stop it there. {advice}"
    )


def _near(into: End, out: End, signs: Signs) -> bool:
    """Whether two terms differ by one factor, in a way that a slip of the pen would explain."""
    ours, theirs = into.term.factors, out.term.factors
    extra, missing = [x for x in ours if x not in theirs], [x for x in theirs if x not in ours]
    common = [x for x in ours if x in theirs]
    if not common or len(extra) > 1 or len(missing) > 1:
        return False
    if not (extra and missing):
        return len(common) > 1
    compartments = signs.network.index
    if extra[0].name in compartments and missing[0].name in compartments:
        return True
    return not all(map(signs.fixed, common)) and _alike(extra[0], missing[0])


def _alike(one: Expr, other: Expr) -> bool:
    stems = {name.partition("_")[0].rstrip("0123456789") for name in (one.name, other.name)}
    named = bool(one.name and other.name)
    return named and (len(stems) == 1 or SequenceMatcher(None, one.name, other.name).ratio() > 0.75)
