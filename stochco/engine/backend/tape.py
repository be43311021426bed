"""Graph nodes as a tape of instructions, and the compiled machine that runs it.

Node i lives in register i. The machine is compiled once for all models, so everything but the
innermost loop of exact simulation needs no compilation for a new model.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ...model.expressions.graph import OPERATIONS, STATE, TIME, Graph
from .jit import entry, inline, kernel
from .series import value_at

CODES = {name: code for code, name in enumerate(OPERATIONS)}
ADD, SUB, MUL, DIV, NEG, LT, LE, EQ, WHERE, MIN, MAX, ABS, FLOOR, *_OTHERS = CODES.values()
SQRT, POW, EXP, LOG, SIN, COS, ATAN, TANH, SERIES = _OTHERS


def assemble(graph: Graph, nodes: Iterable[int]) -> np.ndarray:
    """Return a row (operation, target, three sources) for each of `nodes` that is computed."""
    rows = []
    for i in nodes:
        op, args, _ = graph.nodes[i]
        if args:
            rows.append((CODES[op], i, *(args * 3)[:3]))
    return np.array(rows, np.uint32).reshape(-1, 5)


def moving(graph: Graph, roots: Iterable[int], bits: int = STATE | TIME) -> np.ndarray:
    """Return the tape that brings `roots` up to date after a change in what `bits` stand for."""
    return assemble(graph, [i for i in graph.needed(roots) if graph.varies[i] & bits])


def fixed(graph: Graph, roots: Iterable[int]) -> np.ndarray:
    """Return the tape of what `roots` need that depends on neither the counts nor the time."""
    return assemble(graph, [i for i in graph.needed(roots) if not graph.varies[i] & (STATE | TIME)])


def literals(graph: Graph) -> np.ndarray:
    """Return registers that hold the graph's numbers, and the addresses of its tables. Keep the graph."""
    registers = np.array([node.value if node.op == "number" else 0.0 for node in graph.nodes])
    for i, series in graph.tables.items():
        registers[i : i + 1] = series.packed.ctypes.data  # Another thread may have added it since.
    return registers


@inline
def times(a: float, b: float) -> float:
    """Multiply, with zero times anything being zero."""
    product = a * b
    return 0.0 if product != product and (a == 0.0 or b == 0.0) else product


@kernel
def operate(op: int, a: float, b: float, c: float) -> float:
    """Return the result of one instruction."""
    if op == ADD:
        return a + b
    if op == SUB:
        return a - b
    if op == MUL:
        return times(a, b)
    if op == DIV:
        return 0.0 if a == 0.0 else a / b
    if op == NEG:
        return -a
    if op == LT:
        return 1.0 if a < b else 0.0
    if op == LE:
        return 1.0 if a <= b else 0.0
    if op == EQ:
        return 1.0 if a == b else 0.0
    if op == WHERE:
        return b if a != 0.0 else c
    if op == MIN:
        return a if a < b or a != a else b
    if op == MAX:
        return a if b < a or a != a else b
    if op == ABS:
        return abs(a)
    if op == FLOOR:
        return np.floor(a)
    if op == SQRT:
        return math.sqrt(a)
    if op == POW:
        return math.pow(a, b)
    if op == EXP:
        return math.exp(a)
    if op == LOG:
        return math.log(a)
    if op == SIN:
        return math.sin(a)
    if op == COS:
        return math.cos(a)
    if op == ATAN:
        return math.atan(a)
    if op == TANH:
        return math.tanh(a)
    return value_at(b, a)


@kernel
def execute(tape: np.ndarray, registers: np.ndarray) -> None:
    """Run a tape."""
    for i in range(tape.shape[0]):
        op, a, b = tape[i, 0], registers[tape[i, 2]], registers[tape[i, 3]]
        if op == MUL:
            result = times(a, b)
        elif op == ADD:
            result = a + b
        else:
            result = operate(op, a, b, registers[tape[i, 4]])
        registers[tape[i, 1]] = result


@entry
def evaluate_rows(
    tape: np.ndarray, registers: np.ndarray, inputs: np.ndarray, roots: np.ndarray, out: np.ndarray
) -> None:
    """For each row of `inputs`, load it into the first registers, run the tape and read `roots`."""
    for row in range(inputs.shape[0]):
        for i in range(inputs.shape[1]):
            registers[i] = inputs[row, i]
        execute(tape, registers)
        for i in range(roots.size):
            out[row, i] = registers[roots[i]]


class Function:
    """Some nodes of a graph, as a compiled function of all its inputs."""

    def __init__(self, graph: Graph, roots: Sequence[int]) -> None:
        self.tape = assemble(graph, graph.needed(roots))
        self.roots = np.array(roots, np.uint32)
        self.registers, self._tables = literals(graph), graph.tables

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Map the last axis of `inputs` to the values of the roots."""
        rows = np.ascontiguousarray(inputs, float).reshape(-1, inputs.shape[-1])
        out = np.empty((len(rows), self.roots.size))
        evaluate_rows(self.tape, self.registers.copy(), rows, self.roots, out)
        return out.reshape(*inputs.shape[:-1], self.roots.size)
