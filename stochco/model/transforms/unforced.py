"""Dropping the terms in t that a parameter of 0 switches off, so that such a model is a constant one."""

from __future__ import annotations

from dataclasses import replace

from ..caching import cached
from ..core import Model
from ..expressions.graph import STATE, TIME, Graph
from ..expressions.lowering import Lowering, ScaledNode
from ..expressions.tree import Expr, number
from ..network import Network


@cached
def without_idle_forcing(model: Model) -> Model:
    """Return the model without the terms in t that its parameters of 0 cancel, as in 1 + a cos(t)."""
    zero = frozenset(name for name in _beside_time(model.network) if model.parameters[name] == 0)
    network = _pruned(model.network, zero) if zero else model.network
    return model if network is model.network else replace(model, network=network)


@cached
def _beside_time(network: Network) -> frozenset[str]:
    """Return the fixed parameters of the formulas that read t."""
    timed = network.dependents(["t"])
    trees = (*network.expressions.values(), *(reaction.rate for reaction in network.reactions))
    used = network.uses(Expr("+", tuple(tree for tree in trees if timed.intersection(tree.names()))))
    return frozenset(used.intersection(network.parameters) - network.assigned)


@cached
def _pruned(network: Network, zero: frozenset[str]) -> Network:
    # A graph drops additions of 0 and products with 0 as it grows, so it shows what the zeros cancel.
    names = ("t", *network.compartments, *network.parameters)
    graph = Graph([TIME] + [STATE] * (len(names) - 1))
    inputs = {name: ScaledNode(graph.zero if name in zero else i) for i, name in enumerate(names)}
    read = Lowering(graph, inputs, network.ordered_expressions, graph.one).value
    timed = network.dependents(["t"])

    def prune(tree: Expr) -> Expr:
        if not tree.args or timed.isdisjoint(tree.names()):
            return tree
        if tree.op == "*" and read(tree) == graph.zero:
            return number(0)
        if tree.op == "^" and (read(tree.args[0]) == graph.one or read(tree.args[1]) == graph.zero):
            return number(1)
        if tree.op == "where" and read(tree.args[1]) == read(tree.args[2]):
            return prune(tree.args[1])
        return replace(tree, args=tuple(map(prune, tree.args)))

    expressions = {name: prune(tree) for name, tree in network.expressions.items()}
    reactions = tuple(replace(reaction, rate=prune(reaction.rate)) for reaction in network.reactions)
    if expressions == network.expressions and reactions == network.reactions:
        return network
    return replace(network, expressions=expressions, reactions=reactions)
