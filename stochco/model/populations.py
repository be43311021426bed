"""The separate populations of a model, such as people and mosquitoes, and the units that they are in."""

from __future__ import annotations

import math
from collections.abc import Collection, Container, Iterator

from ..errors import Key, Kind, Note, shorten
from .core import Model
from .expressions.tree import Expr, number
from .network import Network

_ROUNDED_SHARES = 0.02
"""Papers start from shares such as s = 1 and i = 0.01, which add up to about 1."""


def populations(network: Network) -> list[tuple[str, ...]]:
    """Group the compartments between which individuals move."""
    group_of = {name: {name} for name in network.compartments}
    for reaction in network.reactions:
        change = reaction.change
        if min(change.values(), default=0) < 0 < max(change.values(), default=0):
            joined, *others = sorted((group_of[name] for name in change), key=len, reverse=True)
            for other in others:
                if other is not joined:
                    joined |= other
                    group_of.update(dict.fromkeys(other, joined))
    groups = {id(group): group for group in group_of.values()}.values()
    return [tuple(sorted(group, key=network.index.__getitem__)) for group in groups]


def unlike_shares(model: Model, sized: Collection[str] = ()) -> Iterator[tuple[str, Key]]:
    """Yield a caution if a population is in shares with no size, beside another in shares or with a size."""
    start = {name: count / model.scale for name, count in model.initial.items()}
    if not sized and not any(0 < value < 1 for value in start.values()):
        return
    network = model.network
    complements = list(_complements(network))
    shares: list[tuple[str, ...]] = []
    for group in populations(network):
        if any(name in sized for name in group):
            continue
        whole = sum(start[name] for name in group)
        # Classes that share a remainder, as in 1 - i - r, are one population.
        related = {name for names in complements if not names.isdisjoint(group) for name in names}
        adds_up_to_one = len(group) > 1 and math.isclose(whole, 1, rel_tol=_ROUNDED_SHARES)
        in_shares = whole <= 1 if related else adds_up_to_one
        if in_shares and not any(name in related for other in shares for name in other):
            shares.append(group)
    if len(shares) > 1:
        name, listed = shares[-1][0], "; ".join(", ".join(group) for group in shares)
        problem = (
            f"These look like shares of {len(shares)} populations: {shorten(listed)}. With no sizes, each "
            "species is taken to be equally many, which changes the noise and the chance of extinction."
        )
    elif shares and sized and model.scale == 1:
        name = shares[0][0]
        problem = (
            f"{shorten(', '.join(shares[0]))} looks like a share of a population, but has no size while "
            "others do, so all of it counts as one individual."
        )
    else:
        return
    advice = f"Give each compartment the size of its population, as in {with_size(model, name, '10000')}."
    yield Note(f"{problem} {advice}", Kind.MODEL_FILE_EDIT), ("compartments", name)


def reservoirs(model: Model, sized: Container[str]) -> Iterator[tuple[str, Key]]:
    """Yield a caution for each quantity with no size that others shed, and that acts back on them."""
    network = model.network
    groups = populations(network)
    group_of = {name: k for k, group in enumerate(groups) for name in group}
    sheds: dict[int, list[str]] = {}
    acting: set[int] = set()
    for reaction in network.reactions:
        read = {group_of[name] for name in network.uses(reaction.rate) if name in group_of}
        changed = {group_of[name] for name in reaction.change}
        acting |= read - changed
        for k in changed - read if read and not reaction.reactants else ():
            sheds.setdefault(k, []).extend(name for name in reaction.products if name not in sized)
    for k in sorted(acting):
        if shed := sheds.get(k):
            text = (
                f"{shed[0]} looks like a concentration, and one unit of it counts as one individual. Its "
                "unit leaves the ODE as it is, but decides the noise and the chance of extinction. Say how "
                f"many individuals one unit holds, as in {with_size(model, shed[0], '1e6')}, or size = 1."
            )
            yield Note(text, Kind.MODEL_FILE_EDIT), ("compartments", shed[0])


def with_size(model: Model, name: str, size: str) -> str:
    """Return the line of a model file that gives a compartment a size."""
    start = model.starts[model.network.index[name]]
    return f"{name} = {{ value = {as_toml(start)}, size = {size} }}"


def as_toml(tree: Expr) -> str:
    """Return a number bare, and a formula in quotes."""
    return str(tree) if tree.op == "number" else f'"{shorten(tree)}"'


def _complements(network: Network) -> Iterator[set[str]]:
    """Yield the compartments in each difference such as 1 - x or 1 - (i + r)."""
    for tree in (*network.expressions.values(), *(reaction.rate for reaction in network.reactions)):
        for node in tree.walk():
            if node.op == "+" and node.args[0] == number(1) and all(x.op == "neg" for x in node.args[1:]):
                parts = [summed_compartments(network, x.args[0]) for x in node.args[1:]]
                if all(parts):
                    yield {name for part in parts for name in part}


def summed_compartments(network: Network, tree: Expr) -> list[str]:
    """Return the compartments of a plain sum, through named expressions; none if it is anything else."""
    found, stack = dict[str, None](), [tree]
    while stack:
        node = stack.pop()
        if node.op == "+":
            stack += reversed(node.args)
        elif node.name in network.expressions:
            stack.append(network.expressions[node.name])
        elif node.name in network.index and node.name not in found:
            found[node.name] = None
        else:
            return []
    return list(found)
