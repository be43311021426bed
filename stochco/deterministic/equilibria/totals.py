"""What conserved totals tell: the tallies at an equilibrium, and which totals drift by chance."""

from __future__ import annotations

import re

import numpy as np
from scipy import linalg, optimize

from ...model.core import Model
from ...model.expressions.tree import symbol
from ...model.system import System
from ..faces import closure, probes, running
from ..vector_field import VectorField
from .relevance import HUGE, feedback_groups, widened
from .steady import Face, without_infection

_ROUNDING = 1e-9


def original_counts(field: VectorField, x: np.ndarray, settled: bool = True) -> np.ndarray:
    """Return the counts of the user's model at an equilibrium `x` of a field from `autonomous`.

    Stages are added up. A tally is infinite if it is still growing, has the count that its exits or conserved
    totals give it, or else is NaN. If `x` is not `settled`, it has its initial count.
    """
    whole = VectorField(field.lowered.flat)
    state = widened(x, field.model, whole.model, whole.start)
    left_out = ~np.isin(whole.model.compartments, field.model.compartments)
    if settled and left_out.any():
        state[left_out] = tally_counts(whole, state, left_out)
    return field.lowered.counts(state)


def tally_counts(field: VectorField, state: np.ndarray, tallies: np.ndarray) -> np.ndarray:
    """Return the counts of the classes in the mask `tallies`, when the others stay as in `state`."""
    state, huge = state.copy(), HUGE * max(state.max(), 1.0)
    groups = {i: group for group in feedback_groups(field.network) for i in group}
    counts = np.full(field.size, np.nan)
    # Each round passes the counts one step down a chain of tallies.
    for _ in range(tallies.sum()):
        before = state.copy()
        for i in np.flatnonzero(tallies).tolist():
            counts[i] = _balancing_count(field, state, i, groups[i], huge)
            state[i] = field.start[i] if np.isnan(counts[i]) else min(counts[i], huge)
        if np.array_equal(before, state):
            break
    if (idle := tallies & np.isnan(counts)).any():
        counts[idle] = _conserved_counts(field, state, tallies)[idle]
    return counts[tallies]


def _balancing_count(field: VectorField, state: np.ndarray, i: int, group: list[int], huge: float) -> float:
    """Return the count at which a tally's exits match its inflow: infinite if none does, NaN if any does."""

    def growth(count: float) -> float:
        return float(field.drift(np.where(np.arange(field.size) == i, count, state))[group].sum())

    if len(group) > 1:
        return np.inf if field.changes[group].sum(axis=0) @ field.rates(state) > 0 else np.nan
    if (at_most := growth(huge)) >= 0:
        return np.inf if at_most else np.nan
    return optimize.brentq(growth, 0, huge, xtol=1e-300, maxiter=500) if growth(0) > 0 else 0.0


def _conserved_counts(field: VectorField, state: np.ndarray, tallies: np.ndarray) -> np.ndarray:
    """Return what conserved totals leave to the tallies, once the start is cured of what `state` lacks."""
    network, counts = field.network, np.zeros(field.size)
    absent = network.carriers(
        *(name for name in network.pathogens if not state[network.carriers(name)].any())
    )
    start = without_infection(field, field.start, absent)
    filled = closure(field, np.flatnonzero(start + np.where(tallies, 0, state)))
    face = Face.spanning(field, start, filled)
    sought = face.free[tallies[face.free]]
    counts[sought], weights = np.nan, face.laws[:, tallies[face.free]]
    if weights.size:
        remaining = face.totals - face.laws @ np.where(tallies, 0, state)[face.free]
        solution = np.linalg.lstsq(weights, remaining, rcond=_ROUNDING)[0]
        known = np.abs(linalg.null_space(weights, _ROUNDING)).max(axis=1, initial=0) < _ROUNDING
        unmoved = np.abs(solution - start[sought]) < 1e-11 * start.max()
        solution[unmoved] = start[sought][unmoved]
        counts[sought] = np.where(known & (solution >= 0), solution, np.nan)
    return counts


def drifting(face: Face) -> np.ndarray:
    """Return rows of weights of the totals that the ODE conserves on a face, and chance moves for ever."""
    changes, found = face.changes[:, running(face.field, face.free)], []
    for law in face.laws:
        moves = np.abs(law @ changes) > _ROUNDING
        if moves.any():
            # Only reactions that can go on in a steady state count: the others move a total just once.
            flux = optimize.linprog(-1.0 * moves, A_eq=changes, b_eq=np.zeros(len(changes)), bounds=(0, 1))
            if -flux.fun > _ROUNDING:
                found.append(law)
    return face.full(np.reshape(found, (len(found), face.free.size)))


def drift_advice(model: Model, face: Face) -> str:
    """Name any totals that drift on a face of a part of `model`, and the edit that holds them."""
    laws = widened(drifting(face), face.field.model, model, 0.0)
    if not laws.size:
        return ""
    names = [_name(model, law) for law in laws]
    cause = f"The ODE conserves {' and '.join(names)}, but the reactions let it drift by chance."
    if not np.isin(laws, (0, 1)).all():
        return f"{cause} Give births a constant rate, or replace each death by a birth in the same reaction."
    listed = ", ".join(f'"{name}"' for name in names)
    return f"{cause} To hold it fixed, add constant = [{listed}] under [model]."


def _name(model: Model, law: np.ndarray) -> str:
    """Return the model's own name for a weighted sum of its counts, or else the sum written out."""
    system, states = System(model.network), probes(VectorField(model), np.arange(law.size), 4)
    for name in model.network.expressions:
        (values,) = system.graph.evaluate([system.counted.value(symbol(name))], model.inputs(states.T))
        if np.allclose(values, states @ law, rtol=_ROUNDING, atol=0):
            return name
    terms = {}
    for name, weight in zip(model.compartments, law.tolist(), strict=True):
        whole = re.sub(r"_stage_*\d+$", "", name)
        if weight:
            terms[whole if whole in model.network.expressions else name] = weight
    written = (name if weight == 1 else f"{weight:.6g} * {name}" for name, weight in terms.items())
    return " + ".join(written).replace("+ -", "- ")
