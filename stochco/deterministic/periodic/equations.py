"""The ODE on a face with its linearisations, as nodes for the compiled solver."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ...engine.backend.tape import Function
from ...model.caching import cached
from ...model.expressions.derivative import differentiate
from ...model.expressions.graph import Graph
from ...model.network import Network
from ...model.system import System
from ..ode.compiled import CompiledOde, net_flows

Classes = tuple[int, ...]

_NUDGE = 2.0**-200
"""A count just above zero, at which where(I > 0, k * I, 0) has the slope k."""


@cached
def _system(network: Network) -> System:
    """Return a system apart from the shared one, whose graph the tangents would swell."""
    return System(network)


@cached
def tangent_ode(network: Network, free: Classes, width: int) -> CompiledOde:
    """Return the ODE of the `free` counts, then of `width` tangent vectors. All other counts are 0."""
    system = _system(network)
    graph, changes = system.graph, network.stoichiometry[list(free)]
    variables, slopes = list(free), net_flows(system, changes, _on_face(system, system.rates, free))
    columns = [net_flows(system, changes, _slopes(system, system.rates, free, j)) for j in free if width]
    for _ in range(width):
        vector = [graph.variable() for _ in free]
        variables += vector
        slopes += _product(graph, columns, vector)
    return CompiledOde(system, variables, slopes, len(free))


@cached
def invasion_ode(
    network: Network, free: Classes, invaders: Classes, pathogen: str | None, held: bool
) -> CompiledOde:
    """Return the ODE of the `free` counts, and of a few `invaders` among them, who change nothing.

    The variables are the counts, the invaders' shares of their total, the logarithm of that total, and a
    constant factor on the new infections by `pathogen`. In that form the total may grow or fall by any factor
    within a period. If `held`, the counts stay as they are.
    """
    system = _system(network)
    graph, changes = system.graph, network.stoichiometry[list(invaders)]
    do, shares = graph.apply, [graph.variable() for _ in invaders]
    logarithm, factor = graph.variable(), graph.variable()
    new = np.maximum(changes, 0) * (network.infections(pathogen) if pathogen else 0)
    rates = _product(graph, [_slopes(system, system.rates, free, j) for j in invaders], shares)
    parts = zip(net_flows(system, new, rates), net_flows(system, changes - new, rates), strict=True)
    flows = [do("add", do("mul", factor, infections), moves) for infections, moves in parts]
    growth = do("div", graph.total(flows), graph.total(shares))
    slopes = [graph.zero for _ in free] if held else list(tangent_ode(network, free, 0).slopes)
    slopes += [do("sub", flow, do("mul", growth, share)) for flow, share in zip(flows, shares, strict=True)]
    variables = [*free, *shares, logarithm, factor]
    return CompiledOde(system, variables, [*slopes, growth, graph.zero], len(free) + len(shares))


@cached
def event_slopes(network: Network, event: int, free: Classes, by: Classes) -> Function:
    """Return the derivatives of the counts `by` after an event (rows) by the same before it, flat."""
    system = _system(network)
    assigned = dict(zip(network.events[event].assignments, system.assignments(event), strict=True))
    after = [assigned.get(network.compartments[i], i) for i in by]
    columns = [_slopes(system, after, free, j) for j in by]
    return Function(system.graph, [node for row in zip(*columns, strict=True) for node in row])


def _product(graph: Graph, columns: list[list[int]], vector: list[int]) -> list[int]:
    """Return a matrix, given by its columns, times a vector."""
    return [
        graph.fold("add", (graph.apply("mul", a, b) for a, b in zip(row, vector, strict=True)))
        for row in zip(*columns, strict=True)
    ]


def _slopes(system: System, roots: Sequence[int], free: Classes, by: int) -> list[int]:
    """Return derivatives by one count on a face; from above zero, if it is not `free`."""
    slopes = differentiate(system.graph, roots, {by: system.graph.one})
    return _on_face(system, slopes, free, {} if by in free else {by: system.graph.number(_NUDGE)})


def _on_face(
    system: System, roots: Sequence[int], free: Classes, given: Mapping[int, int] | None = None
) -> list[int]:
    """Return `roots` with 0, or else the node `given`, for each count that is not `free`."""
    graph = system.graph
    new = {i: graph.zero for i in range(system.size) if i not in free} | dict(given or {})
    for i in graph.needed(roots):
        op, args, _ = graph.nodes[i]
        if not new.keys().isdisjoint(args):
            new[i] = graph.apply(op, *(new.get(arg, arg) for arg in args))
    return [new.get(root, root) for root in roots]
