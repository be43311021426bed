"""How far rounding can move the rates. An ODE solver that asks for more accuracy than that crawls.

It matters only to a compartment that starts to fill from nothing, whose tolerance is all but zero.
"""

from __future__ import annotations

import numpy as np

from ...model.expressions.graph import OPERATIONS, SWITCHES
from ..vector_field import VectorField

_LAST_DIGITS = 1e-12
"""The share of a count within which a solver cannot tell on which side of a switch it is."""
_JUMP_SHARE = 1e-9
"""A jump in a rate is uncertain only for a moment, so this share of it counts as lasting error."""


def rate_errors(field: VectorField, x: np.ndarray, t: float) -> np.ndarray:
    """Return the error of each rate."""
    uneven = 2 + np.sin(np.arange(x.size))
    jumps = np.ptp(field.rates(x * (1 + _LAST_DIGITS * np.array([uneven, -uneven])), t), axis=0)
    return np.nan_to_num(_running_errors(field, x, t) + _JUMP_SHARE * jumps, posinf=0)


def _running_errors(field: VectorField, x: np.ndarray, t: float) -> np.ndarray:
    """Carry each operation's rounding forward. It is large where terms cancel, as in 1 - exp(20 - t)."""
    graph, inputs = field.system.graph, field.inputs.copy()
    inputs[: field.size], inputs[field.size] = x, t
    nodes = graph.needed(field.system.rates)
    values = dict(zip(nodes, graph.evaluate(nodes, list(inputs)), strict=True))
    errors = dict.fromkeys(nodes, 0.0)
    for i in nodes:
        op, args, _ = graph.nodes[i]
        if not graph.varies[i] or op in SWITCHES:
            continue
        errors[i] = np.spacing(abs(values[i]))
        for k, arg in enumerate(args):
            if errors[arg] and (op, k) != ("where", 0):
                moved = [values[other] for other in args]
                moved[k] = moved[k] + errors[arg]
                errors[i] += abs(OPERATIONS[op](*moved) - values[i])
    return np.array([errors[rate] for rate in field.system.rates])
