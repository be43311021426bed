"""Dropping the terms in t that a parameter of 0 switches off, so that such a model is a constant one."""

from __future__ import annotations

from dataclasses import replace

from ..caching import cached
from ..core import Model
from ..expressions.tree import Expr, number
from ..network import Network


@cached
def without_idle_forcing(model: Model) -> Model:
    """Return the model with 0 for each product that reads t and has a factor of 0."""
    zero = frozenset(name for name, value in model.parameters.items() if value == 0)
    network = _pruned(model.network, zero & _amplitudes(model.network))
    return model if network is model.network else replace(model, network=network)


@cached
def _amplitudes(network: Network) -> frozenset[str]:
    """Return the fixed names that multiply something in t."""
    timed = network.dependents(["t"])
    trees = (*network.expressions.values(), *(reaction.rate for reaction in network.reactions))
    products = [
        part for tree in trees if timed.intersection(tree.names()) for part in tree.walk() if part.op == "*"
    ]
    names = {
        _bare(factor).name for part in products if timed.intersection(part.names()) for factor in part.args
    }
    return frozenset(names - network.assigned)


def _bare(factor: Expr) -> Expr:
    return _bare(factor.args[0]) if factor.op == "neg" else factor


@cached
def _pruned(network: Network, zero: frozenset[str]) -> Network:
    if not zero:
        return network
    timed = network.dependents(["t"])

    def prune(tree: Expr) -> Expr:
        if not tree.args or timed.isdisjoint(tree.names()):
            return tree
        if tree.op == "*" and any(_bare(factor).name in zero for factor in tree.args):
            return number(0)
        return replace(tree, args=tuple(map(prune, tree.args)))

    return replace(
        network,
        expressions={name: prune(tree) for name, tree in network.expressions.items()},
        reactions=tuple(replace(reaction, rate=prune(reaction.rate)) for reaction in network.reactions),
    )
