"""The sensitivity of R0 to every parameter, for models that have thousands, such as a contact matrix.

With R0's left and right eigenvectors l and r, a change in F and V moves it by l (dF - R0 dV) r / (l V r)
(Caswell 2001, Matrix Population Models, chapter 9). That is a weighted sum of the rates' slopes along r, and
one backward pass over the graph gives its derivative by every parameter.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from ...errors import ModelError
from ...model.expressions.derivative import backward, differentiate
from ...model.network import MAX_DENSE
from ...model.system import System
from ..faces import running
from ..vector_field import VectorField
from .next_generation import relevant, sparse_next_generation
from .threshold import R0Function

_FEW_PARAMETERS = 60
"""With no more, R0 is simply found again on both sides of each."""
_MOST_WORK = 5_000_000
"""The parameters that are treated so, times the operations in the rates: a minute or two."""
_GAP = 1e-7
"""An eigenvalue within this share of R0 leaves its eigenvectors uncertain."""


def all_indices(response: R0Function, groups: Mapping[str, list[str]]) -> dict[str, dict[str, float]]:
    """Return d log R0 / d log factor, by pathogen, for each group of parameters that change by one factor."""
    system, found = response.field.system, {}
    if type(response) is R0Function and len(groups) > _FEW_PARAMETERS:
        single = _at_fixed_state(response)
        found = {
            name: {pathogen: sum(single[x][pathogen] for x in group) for pathogen in response.model.pathogens}
            for name, group in groups.items()
            if all(x in single for x in group)
        }
    rest, size = len(groups) - len(found), len(system.graph.needed(system.rates))
    if rest * size > _MOST_WORK:
        raise ModelError(
            f"The sensitivities would need R0 afresh for each of {rest:,} parameters, and at this model's "
            f"size the limit is {_MOST_WORK // size:,}. Vary those that matter with set or sweep."
        )
    return {name: found.get(name) or response.indices(*group) for name, group in groups.items()}


def _at_fixed_state(response: R0Function) -> dict[str, dict[str, float]]:
    """Return the indices of the parameters that cannot move the disease-free state, if R0 is smooth."""
    field, network = response.field, response.field.network
    healthy = np.setdiff1d(np.arange(field.size), network.carriers(*network.pathogens))
    active = np.flatnonzero(running(field, healthy) | (field.rates(response.state) != 0))
    moving = network.uses(*field.model.starts, *(network.reactions[r].rate for r in active)) | response.shapes
    names = [name for name in network.parameters if name not in moving]
    if field.tied(response.state) or _at_kink(field, response.state):
        return {}
    found: dict[str, dict[str, float]] = {name: {} for name in names}
    for pathogen in network.pathogens:
        if (slopes := _log_slopes(response, pathogen, names)) is None:
            return {}
        for name, slope in zip(names, slopes.tolist(), strict=True):
            index = slope * field.model.parameters[name]
            found[name][pathogen] = 0.0 if abs(index) < response.noise else index
    return found


def _at_kink(field: VectorField, state: np.ndarray) -> bool:
    """Return whether the two sides of some min or max are equal."""
    graph = field.system.graph
    nodes = [graph.nodes[i] for i in graph.needed(field.system.rates)]
    gaps = [graph.apply("sub", *node.args) for node in nodes if node.op in ("min", "max")]
    return not all(graph.evaluate(gaps, field.model.inputs(state)))


def _log_slopes(response: R0Function, pathogen: str, parameters: list[str]) -> np.ndarray | None:
    """Return d log R0 / d parameter; None unless R0 is a simple eigenvalue of a matrix that can be dense."""
    field, network, number = response.field, response.field.network, response.r0(pathogen, {})
    matrices = sparse_next_generation(field, response.state, pathogen)
    matters = np.flatnonzero(relevant(*matrices))
    if matters.size > MAX_DENSE or not 0 < number < np.inf:
        return None
    new, moves = (matrix[matters][:, matters].toarray() for matrix in matrices)
    values, lefts, rights = linalg.eig(np.linalg.solve(moves, new), left=True)
    leading = np.flatnonzero(np.abs(values - number) <= _GAP * number)
    if leading.size != 1:
        return None
    right, left = rights[:, leading[0]].real, np.linalg.solve(moves.T, lefts[:, leading[0]].real)
    classes = np.array(network.carriers(pathogen))[matters]
    changes = network.sparse_stoichiometry[classes]
    gains = changes.maximum(0) * network.infections(pathogen)
    weights = left @ (gains - number * (gains - changes)) / (left @ new @ right)
    system = System(network)
    graph = system.graph
    along = differentiate(
        graph, system.rates, dict(zip(classes.tolist(), map(graph.number, right), strict=True))
    )
    total = graph.total([graph.apply("mul", graph.number(w), x) for w, x in zip(weights, along, strict=True)])
    nodes = backward(graph, total, [system.inputs[name] for name in parameters])
    slopes = np.array(graph.evaluate(nodes, field.model.inputs(response.state)))
    return slopes if np.isfinite(slopes).all() else None
