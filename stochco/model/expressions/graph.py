"""Expressions as a shared graph of primitive operations.

Every evaluator (NumPy, the compiled tape, the lane kernel, interval bounds) works from this graph,
so they agree on meaning. A node is an integer, its arguments always come before it, and equal
subexpressions are one node. Arithmetic is IEEE, except that zero times anything and zero divided by
anything are zero. A condition is 1 or 0.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .series import Series

STATE, TIME, EVENTS = 1, 2, 4
"""Bits that say what a node varies with: the counts, the time, a value that changes now and then,
as a parameter that an event sets does."""

OPERATIONS: Mapping[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    "div": lambda a, b: np.where(a == 0, 0.0, np.divide(a, b)),
    "neg": np.negative,
    "lt": lambda a, b: 1.0 * (a < b),
    "le": lambda a, b: 1.0 * (a <= b),
    "eq": lambda a, b: 1.0 * (a == b),
    "where": lambda c, a, b: np.where(c != 0, a, b),
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "pow": np.power,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "atan": np.arctan,
    "tanh": np.tanh,
    "series": lambda t, table: table(t),
}
SWITCHES = ("lt", "le", "eq", "floor")
"""The operations whose value jumps."""

_GROWING = threading.Lock()
"""Nodes never change once added, so threads can share a graph if they add them one at a time."""


class Node(NamedTuple):
    op: str
    """A key of `OPERATIONS`, ``input``, ``number`` or ``table``."""
    args: tuple[int, ...] = ()
    value: float = 0.0


class Graph:
    """A growing set of nodes. The first ones are the inputs."""

    def __init__(self, inputs: Sequence[int]) -> None:
        """`inputs` gives the bits that each input varies with."""
        self.nodes = [Node("input", (), i) for i in range(len(inputs))]
        self.varies = list(inputs)
        self.tables: dict[int, Series] = {}
        """The data of each ``table`` node, which is the second argument of a ``series``."""
        self._known: dict[Node | Series, int] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def number(self, value: float) -> int:
        """Return the node of a literal."""
        return self._add(Node("number", (), float(value)), 0)

    def table(self, series: Series) -> int:
        """Return the node of some data."""
        with _GROWING:
            if series not in self._known:
                self.tables = {**self.tables, len(self.nodes): series}
                self._known[series] = self._append(Node("table"), 0)
            return self._known[series]

    def variable(self, varies: int = STATE) -> int:
        """Return a node of its own whose register an algorithm sets, as it does the counts'."""
        with _GROWING:
            return self._append(Node("number"), varies)

    def apply(self, op: str, *args: int) -> int:
        """Return the node of an operation, dropping additions of 0 and multiplications by 0 or 1."""
        first, last = args[0], args[-1]
        if (op == "mul" and self.zero in args) or (op in ("div", "neg") and first == self.zero):
            return self.zero
        if (op in ("add", "sub") and last == self.zero) or (op in ("mul", "div") and last == self.one):
            return first
        if (op, first) in (("add", self.zero), ("mul", self.one)) or (op == "where" and args[1] == last):
            return last
        if op in ("add", "mul"):
            args = (min(args), max(args))
        varies = 0
        for arg in args:
            varies |= self.varies[arg]
        return self._add(Node(op, args), varies)

    def fold(self, op: str, args: Iterable[int]) -> int:
        """Combine `args` from the left; an empty product is 1, and anything else empty is 0."""
        nodes = list(args) or [self.one if op == "mul" else self.zero]
        return functools.reduce(functools.partial(self.apply, op), nodes)

    def total(self, args: Sequence[int]) -> int:
        """Add in pairs, so that a change in one term of a long sum touches few nodes."""
        if len(args) <= 3:
            return self.fold("add", args)
        return self.apply("add", self.total(args[: len(args) // 2]), self.total(args[len(args) // 2 :]))

    def needed(self, roots: Iterable[int], leaves: Container[int] = ()) -> list[int]:
        """Return the nodes that `roots` are computed from, themselves included, in order.

        The search goes no further than any of the `leaves`.
        """
        seen = set(roots)
        stack = list(seen)
        while stack:
            if (node := stack.pop()) in leaves:
                continue
            for arg in self.nodes[node].args:
                if arg not in seen:
                    seen.add(arg)
                    stack.append(arg)
        return sorted(seen)

    def state_operations(self, roots: Iterable[int]) -> list[tuple[int, str, tuple[int, ...]]]:
        """Return the number, operation and arguments of each `needed` node that varies with the counts."""
        return [(i, *self.nodes[i][:2]) for i in self.needed(roots) if self.varies[i] & STATE]

    def evaluate(self, roots: Sequence[int], inputs: Sequence[Any] | np.ndarray) -> list[Any]:
        """Evaluate `roots` with NumPy. Inputs may be arrays, which broadcast."""
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for i in self.needed(roots):
                op, args, value = self.nodes[i]
                if args:
                    values[i] = OPERATIONS[op](*[values[arg] for arg in args])
                elif op == "table":
                    values[i] = self.tables[i]
                else:
                    values[i] = np.asarray(inputs[i] if op == "input" else value, dtype=float)
        return [values[root] for root in roots]

    def _add(self, node: Node, varies: int) -> int:
        with _GROWING:
            if node not in self._known:
                self._known[node] = self._append(node, varies)
            return self._known[node]

    def _append(self, node: Node, varies: int) -> int:
        self.varies.append(varies)
        self.nodes.append(node)
        return len(self.nodes) - 1
