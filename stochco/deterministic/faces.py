"""The faces of the state space that the ODE cannot leave, and what it conserves on each.

A face of the non-negative orthant is the set of states in which certain compartments are empty. Its support
is the other compartments.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import linalg

from ..model.caching import cached
from ..model.probe import Probe
from ..model.system import System
from .vector_field import VectorField

_MOST_SUPPORTS = 256
"""Each pathogen that can be absent doubles the faces, so this is all of them for eight pathogens."""
_DECADES = 1.3
"""Probes lie within a factor of 20 of the model's size, where its rates neither vanish nor saturate."""
_KEEP_ZERO = ("add", "sub", "neg", "min", "max", "abs", "floor", "sqrt", "sin", "tanh", "atan")
"""Operations whose result is 0 if every argument is."""


def probes(field: VectorField, occupied: np.ndarray, count: int) -> np.ndarray:
    """Return fixed, scattered states of about the model's size, in which only `occupied` are not empty."""
    size = max(field.start.mean(), 1e-3)
    states = np.zeros((count, field.size))
    states[:, occupied] = Probe(field.model, count, (size, size), _DECADES).states[occupied].T
    return states


def running(field: VectorField, occupied: np.ndarray, count: int = 16) -> np.ndarray:
    """Return a mask of the reactions that can fire while only `occupied` are not empty."""
    return np.any(np.abs(field.rates(probes(field, occupied, count))) > 0, axis=0)


def conservation_laws(field: VectorField, free: np.ndarray) -> np.ndarray:
    """Return rows of weights whose sums of the `free` counts the ODE keeps constant, in echelon form.

    The ODE can conserve more than the reactions do, as when births at mu N balance deaths. So
    reactions whose rates are linearly dependent are merged first.
    """
    changes = field.changes[free]
    rates = field.rates(probes(field, free, changes.shape[1] + 8))
    rates = rates[np.isfinite(rates).all(axis=1)]
    norms = np.linalg.norm(rates, axis=0)
    if not norms.any():
        return np.eye(free.size)
    changes, rates = (changes * norms)[:, norms > 0], rates[:, norms > 0] / norms[norms > 0]
    triangle, order = linalg.qr(rates, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(triangle)) > 1e-11))
    mixture = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    mixture[np.abs(mixture) < 1e-10] = 0.0
    merged = changes[:, order] @ mixture
    merged[np.abs(merged) < 1e-10 * (np.abs(changes[:, order]) @ np.abs(mixture))] = 0.0
    merged = merged[:, merged.any(axis=0)]
    if not merged.size:
        return np.eye(free.size)
    return row_echelon(linalg.null_space((merged / np.abs(merged).max(axis=0)).T, rcond=1e-10).T)


def row_echelon(rows: np.ndarray) -> np.ndarray:
    """Return the reduced row echelon form, in which unrelated conservation laws do not mix."""
    rows = rows.copy()
    for i in range(len(rows)):
        column = np.flatnonzero(np.abs(rows[i:]).max(axis=0) > 1e-7)[0]
        pivot = i + np.abs(rows[i:, column]).argmax()
        rows[[i, pivot]] = rows[[pivot, i]]
        rows[i] /= rows[i, column]
        others = np.arange(len(rows)) != i
        rows[others] -= np.outer(rows[others, column], rows[i])
    return np.where(np.abs(rows - np.rint(rows)) < 1e-7, np.rint(rows), rows)


def closure(
    field: VectorField, occupied: Iterable[int], known: Mapping[int, tuple[int, ...]] | None = None
) -> tuple[int, ...]:
    """Return the compartments that the ODE fills, starting from the `occupied` ones.

    What some compartments fill may be `known`, which saves walking down a long chain again.
    """
    filled, sizes = np.zeros(field.size, bool), abs(field.stoichiometry)
    filled[list(occupied)] = True
    while True:
        reached = filled | (sizes @ running(field, np.flatnonzero(filled), 8) > 0)
        if known:
            reached[[j for i in np.flatnonzero(reached & ~filled).tolist() for j in known.get(i, ())]] = True
        if (reached == filled).all():
            return tuple(np.flatnonzero(filled).tolist())
        filled = reached


def supports(field: VectorField, held: Iterable[int] = ()) -> tuple[list[tuple[int, ...]], bool]:
    """Return the sets of occupied compartments that stay so, smallest first, and whether those are all.

    Only those that include `held` are sought.
    """
    found = [closure(field, held), closure(field, range(field.size))]
    for support in found:
        known: dict[int, tuple[int, ...]] = {}
        for i in sorted(set(range(field.size)) - set(support), reverse=True):
            if len(found) < _MOST_SUPPORTS:
                known[i] = closure(field, (*support, i), known)
                if known[i] not in found:
                    found.append(known[i])
    return sorted(set(found), key=lambda support: (len(support), support)), len(found) < _MOST_SUPPORTS


def reachable(field: VectorField, x: np.ndarray) -> np.ndarray:
    """Return 0 for each compartment that is empty in `x` and stays so by the form of the rates, else 1."""
    zero = field.inputs == 0
    zero[: field.size], zero[field.size] = x == 0, False
    return _reachable(field.system, zero.tobytes())


@cached
def _reachable(system: System, zero_inputs: bytes) -> np.ndarray:
    """Spread "may be other than 0" from arguments to results, and from rates to what they change."""
    graph, zero = system.graph, np.frombuffer(zero_inputs, bool)
    if not zero[: system.size].any():
        return np.ones(system.size)
    leads_to, needs = _dependence(system)
    missing = needs | dict.fromkeys(np.flatnonzero(~zero).tolist(), 0)
    stack = [i for i, count in missing.items() if count == 0 and i != graph.zero]
    while stack:
        for i in leads_to.get(stack.pop(), ()):
            missing[i] -= 1
            if missing[i] == 0:
                stack.append(i)
    return np.array([float(missing[i] <= 0) for i in range(system.size)])


@cached
def _dependence(system: System) -> tuple[dict[int, list[int]], dict[int, int]]:
    """Return the nodes that each can make other than 0, and how many such causes each needs."""
    graph, network = system.graph, system.network
    leads_to: dict[int, list[int]] = {}
    needs = dict.fromkeys(range(system.size), 1)
    for i in graph.needed(system.rates):
        op, args, _ = graph.nodes[i]
        if op == "mul":
            needs[i] = 2
        else:
            needs[i] = int(op in ("input", "div", "where", *_KEEP_ZERO))
        for arg in {"div": args[:1], "where": args[1:]}.get(op, args):
            leads_to.setdefault(arg, []).append(i)
    for reaction, rate in zip(network.reactions, system.rates, strict=True):
        leads_to.setdefault(rate, []).extend(network.index[name] for name in reaction.change)
    return leads_to, needs
