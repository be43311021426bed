"""The sums in a graph that can be kept up to date term by term, as the counts change."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from .graph import STATE, SWITCHES, TIME, Graph
from .lowering import factors, terms

_FEWEST_TERMS, _MANY_USERS = 3, 8
_SWITCHES = (*SWITCHES, "min", "max", "abs")


def _plain_sums(graph: Graph, roots: Iterable[int], size: int) -> set[int]:
    """Return the nodes that only add and subtract the first `size` inputs, those included."""
    found = set(range(size))
    for i in graph.needed(roots):
        op, args, _ = graph.nodes[i]
        if op in ("add", "sub") and found.issuperset(args):
            found.add(i)
    return found


def totals(graph: Graph, roots: Sequence[int], size: int) -> dict[int, Counter[int]]:
    """Return the largest plain sums of counts, such as N, with the weight of each count in them."""
    plain = _plain_sums(graph, roots, size)
    return {i: _weights(graph, i) for i in graph.needed(roots, plain) if i in plain and i >= size}


def _weights(graph: Graph, total: int) -> Counter[int]:
    weights = Counter({total: 1})
    for i in reversed(graph.needed([total])):
        op, args, _ = graph.nodes[i]
        if args:
            weight = weights.pop(i)
            weights[args[0]] += weight
            weights[args[1]] += weight if op == "add" else -weight
    return weights


def _switching(graph: Graph, rates: Sequence[int]) -> set[int]:
    """Return the nodes that a switch reads, which must not be pools.

    A pool's rounding could tip the switch. And over a pool's range, a rate that is switched off can have a
    positive bound, which would hide that the run is absorbed.
    """
    read: list[int] = []
    for _, op, args in graph.state_operations(rates):
        if op == "where":
            read.append(args[0])
        elif op in _SWITCHES:
            read += args
    return set(graph.needed(read))


def pools(graph: Graph, rates: Sequence[int], size: int) -> dict[int, list[tuple[int, int]]]:
    """Return the outermost nodes through which one jump would change many rates, as sums of terms.

    These are the weighted sums, such as a force of infection, and anything else that has many users. A term
    is a coefficient, which reads no count, and the node that it multiplies.
    """
    plain, switching = _plain_sums(graph, rates, size), _switching(graph, rates)
    users = Counter(arg for i in graph.needed(rates, plain) if i not in plain for arg in graph.nodes[i].args)
    found, seen, stack = {}, set(rates), list(rates)
    while stack:
        op, args, _ = graph.nodes[i := stack.pop()]
        if not graph.varies[i] & STATE:
            continue
        steady = not graph.varies[i] & TIME and i not in switching
        parts = terms(graph, i) if steady and op == "add" and i not in plain else [i]
        if len(parts) >= _FEWEST_TERMS or (steady and users[i] >= _MANY_USERS):
            found[i] = [_split(graph, part) for part in parts]
        elif i not in plain:
            stack += [arg for arg in args if arg not in seen]
            seen.update(args)
    return dict(sorted(found.items()))


def _split(graph: Graph, term: int) -> tuple[int, int]:
    multiplying, dividing = factors(graph, term)
    every = [*multiplying, *(graph.apply("div", graph.one, node) for node in dividing)]
    return (
        graph.fold("mul", [node for node in every if not graph.varies[node] & STATE]),
        graph.fold("mul", sorted(node for node in every if graph.varies[node] & STATE)),
    )


def substituted(graph: Graph, roots: Sequence[int], replacements: Mapping[int, int]) -> Iterator[int]:
    """Yield the roots with some nodes replaced."""
    new = dict(replacements)
    for i in graph.needed(roots, replacements):
        op, args, _ = graph.nodes[i]
        if i not in new and any(arg in new for arg in args):
            new[i] = graph.apply(op, *(new.get(arg, arg) for arg in args))
    return (new.get(root, root) for root in roots)
