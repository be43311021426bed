"""Exact derivatives of graph nodes, as further nodes of the same graph.

Staying in the graph keeps shared terms shared, and lets the compiled tape evaluate Jacobians and
Hessians with nothing to compile. The tests check the rules against SymPy.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from .graph import SWITCHES, Graph


def differentiate(graph: Graph, roots: Sequence[int], direction: Mapping[int, int]) -> list[int]:
    """Return the derivative of each root when each input in `direction` moves at the given node's speed."""
    slope = dict(direction)
    for i in graph.needed(roots):
        slopes = [slope.get(arg, graph.zero) for arg in graph.nodes[i].args]
        if any(s != graph.zero for s in slopes):
            slope[i] = _chain(graph, i, slopes)
    return [slope.get(root, graph.zero) for root in roots]


def gradients(graph: Graph, roots: Sequence[int], inputs: Iterable[int]) -> list[dict[int, int]]:
    """Return each root's derivatives by those of `inputs` that it depends on, in one pass over the graph."""
    wanted = set(inputs)
    slopes: dict[int, dict[int, int]] = {}
    for i in graph.needed(roots):
        op, args, _ = graph.nodes[i]
        below = [slopes[arg] for arg in args]
        slopes[i] = {i: graph.one} if i in wanted else {}
        if op in ("add", "sub"):
            # A long sum passes most of its slopes on as they are.
            slopes[i], moving = below[0].copy(), list(below[1])
        else:
            moving = sorted(set().union(*below))
        for source in moving:
            slopes[i][source] = _chain(graph, i, [part.get(source, graph.zero) for part in below])
            if slopes[i][source] == graph.zero:
                del slopes[i][source]
    return [slopes[root] for root in roots]


def jacobian(graph: Graph, roots: Sequence[int], inputs: Sequence[int]) -> list[int]:
    """Return the derivative of each root by each input, flat, with the input varying fastest."""
    return [row.get(i, graph.zero) for row in gradients(graph, roots, inputs) for i in inputs]


def partial(graph: Graph, node: int, place: int) -> int:
    """Return the derivative of one operation by the argument in this `place`."""
    slopes = [graph.zero] * len(graph.nodes[node].args)
    slopes[place] = graph.one
    return _chain(graph, node, slopes)


def backward(graph: Graph, root: int, inputs: Sequence[int]) -> list[int]:
    """Return one root's derivative by each input, by reverse accumulation. No min or max may be at a tie."""
    nodes, moved = graph.needed([root]), set(inputs)
    for i in nodes:
        if not moved.isdisjoint(graph.nodes[i].args):
            moved.add(i)
    slope = {root: graph.one}
    for i in reversed(nodes):
        for place, arg in enumerate(graph.nodes[i].args):
            if arg in moved:
                term = graph.apply("mul", slope.get(i, graph.zero), partial(graph, i, place))
                slope[arg] = graph.apply("add", slope.get(arg, graph.zero), term)
    return [slope.get(i, graph.zero) for i in inputs]


def steepness(graph: Graph, root: int, source: int, step: int) -> int:
    """Return a bound on how far `root` moves, between its jumps, when the input `source` moves by `step`."""
    reach = {source: graph.apply("abs", step)}
    for i in graph.needed([root]):
        op, args, _ = graph.nodes[i]
        moves = [reach.get(arg, graph.zero) for arg in args]
        if all(move == graph.zero for move in moves):
            continue
        if op in ("where", "min", "max", "abs"):
            reach[i] = graph.fold("max", dict.fromkeys(moves[-2:]))
        elif op not in SWITCHES:
            alone = [moves] if len(moves) == 1 else [[moves[0], graph.zero], [graph.zero, moves[1]]]
            reach[i] = graph.fold("add", [graph.apply("abs", _chain(graph, i, slopes)) for slopes in alone])
    return reach.get(root, graph.zero)


def _chain(graph: Graph, node: int, slopes: list[int]) -> int:
    op, args, _ = graph.nodes[node]
    do, a, b, da, db = graph.apply, args[0], args[-1], slopes[0], slopes[-1]
    if op in SWITCHES:
        return graph.zero
    if op in ("add", "sub", "neg"):
        return do(op, *slopes)
    if op == "mul":
        return do("add", do("mul", da, b), do("mul", a, db))
    if op == "div":
        return do("div", do("sub", da, do("mul", node, db)), b)
    if op == "series":
        return do("mul", da, do("series", a, graph.table(graph.tables[b].slopes)))
    if op == "where":
        return do("where", a, slopes[1], db)
    if op in ("min", "max"):
        # At a tie, take the one-sided derivative: counts can only grow from zero.
        return do("where", do("eq", a, b), do(op, da, db), do("where", do("eq", node, a), da, db))
    if op == "pow":
        by_base = do("mul", b, do("pow", a, do("sub", b, graph.one)))
        return do("add", do("mul", da, by_base), do("mul", db, do("mul", node, do("log", a))))
    outer = {
        "abs": lambda: do("where", do("lt", a, graph.zero), graph.number(-1), graph.one),
        "sqrt": lambda: do("div", graph.number(0.5), node),
        "exp": lambda: node,
        "log": lambda: do("div", graph.one, a),
        "sin": lambda: do("cos", a),
        "cos": lambda: do("neg", do("sin", a)),
        "atan": lambda: do("div", graph.one, do("add", graph.one, do("mul", a, a))),
        "tanh": lambda: do("sub", graph.one, do("mul", node, node)),
    }
    return do("mul", da, outer[op]())
