"""Parse trees to graph nodes, with the population scale worked in."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from .derivative import steepness
from .graph import STATE, TIME, Graph
from .tree import COMPARISONS, Expr, number

_MAX_FACTORS = 32
"""Named products that hold each other can have exponentially many factors."""
_LONG_SUM = 4
_MAX_DEGREE = 8
"""A higher power of a large count could overflow before it is divided by the scale."""
_ROUNDING = 2.0**-50
"""A few units in the last place."""


class ScaledNode(NamedTuple):
    """The value ``node / scale**degree``."""

    node: int
    degree: int = 0


class Lowering:
    """Builds nodes for expressions in which each compartment X stands for X / scale.

    Dividing every count by the scale would cost time in the kernels and round whole numbers.
    Instead each term carries its degree in the counts, and the powers of the scale end up in
    constants: ``beta * S * I / N`` needs none at all.
    """

    def __init__(self, graph: Graph, inputs: Mapping[str, ScaledNode], named: Mapping[str, Expr], scale: int):
        """`named` must list each expression after the ones that it uses."""
        self.graph, self.scale = graph, scale
        self.terms = {"pi": ScaledNode(graph.number(math.pi)), **inputs}
        for name, tree in named.items():
            self.terms[name] = self.term(tree)

    def value(self, tree: Expr, degree: int = 0) -> int:
        """Return the node of ``scale**degree`` times the expression."""
        return self._at(self.term(tree), degree)

    def condition(self, tree: Expr) -> int:
        """Return a node that is 1 where the expression is not zero, and 0 elsewhere."""
        node = self.term(tree).node
        if tree.op in (*COMPARISONS, "and", "or", "not"):
            return node
        return self._not(self._not(node))

    def term(self, tree: Expr) -> ScaledNode:
        op, args, graph = tree.op, tree.args, self.graph
        if op == "number":
            return ScaledNode(graph.number(tree.value))
        if op == "name":
            return self.terms[tree.name]
        if op == "*":
            return self._product(args)
        if op == "^":
            return self._power(*args)
        if op in ("and", "or"):
            return ScaledNode(graph.fold("min" if op == "and" else "max", map(self.condition, args)))
        if op == "not":
            return ScaledNode(self._not(self.term(args[0]).node))
        if op == "where":
            nodes, degree = self._at_common_degree(args[1:])
            return ScaledNode(graph.apply("where", self.term(args[0]).node, *nodes), degree)
        if op in ("+", "neg", "abs", "min", "max", "mod", *COMPARISONS):
            return self._homogeneous(op, args)
        inner = self.value(args[0])
        if tree.data:
            return ScaledNode(graph.apply("series", inner, graph.table(tree.data)))
        if op == "tan":
            return ScaledNode(graph.apply("div", graph.apply("sin", inner), graph.apply("cos", inner)))
        if op == "ceil":
            return ScaledNode(graph.apply("neg", graph.apply("floor", graph.apply("neg", inner))))
        return ScaledNode(graph.apply(op, inner))

    def _homogeneous(self, op: str, args: Sequence[Expr]) -> ScaledNode:
        """Lower an operation that commutes with multiplying all its operands by the scale."""
        do, zero = self.graph.apply, self.graph.zero
        if op == "+":
            nodes, degree = self._at_common_degree([arg.args[0] if arg.op == "neg" else arg for arg in args])
            if all(arg.op == "name" for arg in args):
                return ScaledNode(self.graph.total(nodes), degree)
            result = zero
            for arg, node in zip(args, nodes, strict=True):
                result = do("sub" if arg.op == "neg" else "add", result, node)
            return ScaledNode(result, degree)
        nodes, degree = self._at_common_degree(args)
        a, b = nodes[0], nodes[-1]
        if op in ("neg", "abs"):
            return ScaledNode(do(op, a), degree)
        if op in ("min", "max"):
            return ScaledNode(self.graph.fold(op, nodes), degree)
        if op == "mod":
            rest = do("sub", a, do("mul", b, do("floor", do("div", a, b))))
            # Rounding must not give the remainder the opposite sign to the divisor.
            signed = do("where", do("lt", b, zero), do("min", rest, zero), do("max", rest, zero))
            return ScaledNode(signed, degree)
        if degree == 1:
            a, b = self._snapped(a), self._snapped(b)
        if op in ("==", "!="):
            return ScaledNode(self._equal(a, b) if op == "==" else self._not(self._equal(a, b)))
        smaller, larger = (a, b) if "<" in op else (b, a)
        return ScaledNode(do("le" if "=" in op else "lt", smaller, larger))

    def _equal(self, a: int, b: int) -> int:
        """Compare. A function of time, as in mod(t, 1) == 0.3, need only be equal but for rounding.

        It passes through the value once a year, but in most years no float gives exactly that.
        """
        graph, do = self.graph, self.graph.apply
        if (graph.varies[a] | graph.varies[b]) & (STATE | TIME) != TIME:
            return do("eq", a, b)
        time = self.terms["t"].node
        if [node for node in (a, b) if graph.varies[node] & TIME] == [time]:
            return do("eq", a, b)
        gap = do("sub", a, b)
        size = graph.fold("add", [do("abs", a), do("abs", b), steepness(graph, gap, time, time)])
        size = do("where", do("lt", size, graph.number(math.inf)), size, graph.zero)
        return do("le", do("abs", gap), do("mul", graph.number(_ROUNDING), size))

    def _snapped(self, node: int) -> int:
        """Make a threshold whole if only rounding keeps it from being so: 50 * 1.1 is 55.00000000000001."""
        graph, do = self.graph, self.graph.apply
        if graph.varies[node] & (STATE | TIME) or node == graph.zero:
            return node
        near = do("floor", do("add", node, graph.number(0.5)))
        close = do("le", do("abs", do("sub", node, near)), do("mul", graph.number(1e-15), do("abs", near)))
        return do("where", close, near, node)

    def _product(self, args: Sequence[Expr]) -> ScaledNode:
        node, degree = self.graph.one, 0
        for arg in args:
            divides = arg.op == "inv"
            factor = self.term(arg.args[0] if divides else arg)
            node = self.graph.apply("div" if divides else "mul", node, factor.node)
            degree += -factor.degree if divides else factor.degree
            if abs(degree) > _MAX_DEGREE:
                node, degree = self._at(ScaledNode(node, degree), 0), 0
        return ScaledNode(node, degree)

    def _power(self, base: Expr, exponent: Expr) -> ScaledNode:
        term = self.term(base)
        if exponent in (number(1), number(2), number(3), number(4)):
            times = int(exponent.value)
            if abs(term.degree) * times <= _MAX_DEGREE:
                return ScaledNode(self.graph.fold("mul", [term.node] * times), term.degree * times)
        return ScaledNode(self.graph.apply("pow", self._at(term, 0), self.value(exponent)))

    def _at_common_degree(self, args: Sequence[Expr]) -> tuple[list[int], int]:
        terms = [self.term(arg) for arg in args]
        degree = max(term.degree for term in terms)
        return [self._at(term, degree) for term in terms], degree

    def _at(self, term: ScaledNode, degree: int) -> int:
        power = self.graph.fold("mul", [self.scale] * abs(degree - term.degree))
        return self.graph.apply("mul" if degree > term.degree else "div", term.node, power)

    def _not(self, node: int) -> int:
        return self.graph.apply("eq", node, self.graph.zero)


def evaluate_constants(trees: Mapping[str, Expr], known: Mapping[str, float]) -> dict[str, float]:
    """Return the values of formulas that read only `known` numbers and the formulas before them."""
    graph = Graph(())
    inputs = {name: ScaledNode(graph.number(value)) for name, value in known.items()}
    terms = Lowering(graph, inputs, trees, graph.one).terms
    return dict(zip(trees, map(float, graph.evaluate([terms[name].node for name in trees], ())), strict=True))


def factors(graph: Graph, node: int) -> tuple[list[int], list[int]]:
    """Split a node into the factors that multiply and the factors that divide."""
    above: list[int] = []
    below: list[int] = []
    stack = [(node, True)]
    while stack:
        at, multiplies = stack.pop()
        op, args, _ = graph.nodes[at]
        room = len(stack) + len(above) + len(below) < _MAX_FACTORS
        # A divisor stays whole: x / (a / b) is not x * b / a where both a and b are zero.
        if op in ("mul", "div") and graph.varies[at] and room and multiplies:
            stack += [(args[1], op == "mul"), (args[0], True)]
        else:
            (above if multiplies else below).append(at)
    return above, below


def terms(graph: Graph, node: int) -> list[int]:
    """Split a node into the terms that it adds. A sum that holds a sum twice stays whole."""
    found, opened, stack = [], set(), [node]
    while stack:
        op, args, _ = graph.nodes[at := stack.pop()]
        if op == "add" and graph.varies[at] & STATE and at not in opened:
            opened.add(at)
            stack += args[::-1]
        else:
            found.append(at)
    return found


def share_factors(graph: Graph, rates: Sequence[int]) -> list[int]:
    """Regroup each rate's outermost product as (varying factors, commonest first) times one constant.

    Forces of infection and 1/N are then computed once. So is each I/N in a factor that is a long sum, as in
    a model with mixing groups. Nothing else inside a sum, a comparison or a function is regrouped, because
    there a change in the last bit can change a sign.
    """

    def product(node: int, inner: Callable[[int], int]) -> tuple[list[int], int]:
        above, below = factors(graph, node)
        varying = [inner(node) for node in above if graph.varies[node]]
        varying += [graph.apply("div", graph.one, node) for node in below if graph.varies[node]]
        constant = graph.fold("mul", [node for node in above if not graph.varies[node]])
        return varying, graph.fold("div", [constant, *[node for node in below if not graph.varies[node]]])

    @functools.cache
    def shared_terms(node: int) -> int:
        parts = terms(graph, node)
        if len(parts) < _LONG_SUM or all(graph.nodes[part].op != "div" for part in parts):
            return node
        products = (product(part, lambda factor: factor) for part in parts)
        return graph.total(
            [graph.fold("mul", [*sorted(varying), constant]) for varying, constant in products]
        )

    split = [product(rate, shared_terms) for rate in rates]
    uses = Counter(node for varying, _ in split if len(varying) > 1 for node in set(varying))
    return [
        graph.fold("mul", [*sorted(varying, key=lambda node: (-uses[node], -node)), constant])
        for varying, constant in split
    ]
