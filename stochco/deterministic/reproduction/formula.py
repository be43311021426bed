"""R0 as a formula, where it has a simple one."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from ...errors import StochcoError
from ...model.expressions import symbolic
from ..equilibria.relevance import strong_groups
from ..equilibria.steady import Face, without_infection
from ..vector_field import VectorField
from .algebra import TooComplex, check_rates, checked, factored, solve
from .next_generation import next_generation, relevant, reproduction_number
from .threshold import R0Function

_MOST_CLASSES = 12


def r0_formula(response: R0Function, pathogen: str) -> Any:
    """Return a SymPy expression that has been checked against the number, or None.

    A conserved total appears as a symbol such as ``S_0``, which is S at the disease-free state.
    """
    if response.field.large:
        return None
    # A value of 0 or 1 can hide a whole route of infection, so the formula is derived at values nearby.
    nearby = {
        name: 0.999 if value else 1e-6
        for name, value in response.model.parameters.items()
        if value in (0, 1) and name not in response.shapes
    }
    try:
        formula = _derive(*response.at(nearby), pathogen, response.at_start)
    except (StochcoError, TooComplex):
        return None
    counts = zip(response.model.compartments, response.state, strict=True)
    values = {f"{name}_0": x / response.model.scale for name, x in counts} | dict(response.model.parameters)
    if formula is None or not all(symbol.name in values for symbol in formula.free_symbols):
        return None
    value = complex(formula.xreplace({s: sympy.Float(values[s.name]) for s in formula.free_symbols}))
    return formula if math.isclose(abs(value), response.r0(pathogen, {}), rel_tol=1e-7) else None


def _derive(field: VectorField, state: np.ndarray, pathogen: str, at_start: bool) -> Any:
    network, number = field.network, reproduction_number(field, state, pathogen)
    classes = np.array(network.carriers(pathogen))[relevant(*next_generation(field, state, pathogen))]
    if not 0 < number < math.inf or classes.size > _MOST_CLASSES:
        return None
    used = check_rates(network)
    expressions = {name: tree for name, tree in network.expressions.items() if name in used}
    known = symbolic.symbols(replace(network, expressions=expressions))
    counts = [known[name] for name in network.compartments]
    rates = sympy.Matrix([symbolic.to_sympy(r.rate, known) for r in network.reactions]).subs(known["t"], 0)
    signed = {known[n]: sympy.Symbol(n, positive=v > 0 or None) for n, v in field.model.parameters.items()}
    rates, values = rates.xreplace(signed), dict(zip(signed.values(), field.model.values, strict=True))
    rest = _disease_free(field, state, rates, counts, values, at_start)
    changes = sympy.Matrix(field.changes[classes].astype(int))
    gains = sympy.Matrix((np.maximum(field.changes[classes], 0) * network.infections(pathogen)).astype(int))
    acting = sympy.diag(*field.changes[classes].any(axis=0).astype(int).tolist())
    slopes = (acting * rates).jacobian([counts[i] for i in classes]).xreplace(rest)
    new = (gains * slopes).applyfunc(factored)
    moves = ((gains - changes) * slopes).applyfunc(factored)
    born = [i for i in range(classes.size) if any(new[i, :])]
    try:
        generation = (new[born, :] * solve(moves, sympy.eye(classes.size)[:, born])).applyfunc(factored)
        for candidate in map(checked, _radii(generation, values)):
            if math.isclose(abs(complex(candidate.xreplace(values))), number, rel_tol=1e-7):
                return candidate.xreplace({s: sympy.Symbol(s.name) for s in candidate.free_symbols})
    except (ValueError, TypeError, ZeroDivisionError):
        pass
    return None


def _radii(matrix: Any, values: dict[Any, float]) -> list[Any]:
    """Return the forms that the spectral radius may take."""
    links = np.array(matrix.applyfunc(lambda x: int(x != 0)), int)
    radii = []
    for group in strong_groups(links):
        block = matrix[group, group]
        trace = block.trace()
        if trace == 0:
            radii.append(sympy.sqrt(factored((block * block).trace() / 2)))
        elif len(group) == 2 and factored(block[0, 0] * block[1, 1] - block[0, 1] * block[1, 0]) != 0:
            discriminant = (block[0, 0] - block[1, 1]) ** 2 + 4 * block[0, 1] * block[1, 0]
            radii.append((trace + sympy.sqrt(discriminant)) / 2)
        else:
            radii.append(trace)
        if not _is_eigenvalue(radii[-1], block, values):
            return []
    radii = [radius for radius in radii if radius != 0]
    return [sympy.Max(*radii, evaluate=False)] if len(radii) > 1 else radii


def _is_eigenvalue(radius: Any, block: Any, values: dict[Any, float]) -> bool:
    """Check at scattered values, since equal ones, as in like groups, can make a wrong form fit."""
    random = np.random.default_rng(0)
    moved = {symbol: sympy.Float(x * random.uniform(0.8, 1)) for symbol, x in values.items()}
    found = np.linalg.eigvals(np.array(block.xreplace(moved), complex))
    return bool(np.abs(found - complex(radius.xreplace(moved))).min() <= 1e-9 * np.abs(found).max())


def _disease_free(
    field: VectorField,
    state: np.ndarray,
    rates: Any,
    counts: list[Any],
    values: dict[Any, float],
    at_start: bool,
) -> dict[Any, Any]:
    """Solve for the state if its equations are linear, unless it is the one `at_start`.

    What stays unknown gets a symbol, added to `values`.
    """
    infected = field.network.carriers(*field.network.pathogens)
    face = Face(field, without_infection(field, field.start, infected), infected)
    taken = {symbol.name for symbol in (*counts, *values)}
    named = {}
    for i in face.free:
        name = f"{counts[i]}_0"
        while name in taken:
            name += "_"
        named[counts[i]] = sympy.Symbol(name, positive=True) if state[i] else sympy.S.Zero
        values[named[counts[i]]] = state[i] / field.model.scale
    values.pop(sympy.S.Zero, None)
    rest = dict.fromkeys((counts[i] for i in infected), sympy.S.Zero)
    unknown = [counts[i] for i in face.free[face.kept]]
    if at_start or not 0 < len(unknown) <= _MOST_CLASSES:
        return rest | named
    rest |= {count: symbol for count, symbol in named.items() if count not in unknown}
    drift = (sympy.Matrix(field.changes[face.free[face.kept]].astype(int)) * rates).xreplace(rest)
    try:
        # Dividing by a count turns logistic growth into a linear equation.
        linear = [
            factored(f / x) if checked(f).subs(x, 0) == 0 and named[x] != 0 else f
            for f, x in zip(drift, unknown, strict=True)
        ]
        numerators = sympy.Matrix([sympy.fraction(factored(f))[0] for f in linear])
        matrix = numerators.jacobian(unknown).applyfunc(factored)
        if matrix.has(*unknown):
            return rest | named
        solution = solve(matrix, -numerators.xreplace(dict.fromkeys(unknown, sympy.S.Zero)))
        return rest | {x: factored(y.xreplace(named)) for x, y in zip(unknown, solution, strict=True)}
    except (ValueError, TypeError, ZeroDivisionError, TooComplex):
        return rest | named
