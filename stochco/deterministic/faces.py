"""The faces of the state space that the ODE cannot leave, and what it conserves on each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import linalg

from .vector_field import VectorField

_MOST_SUPPORTS = 256
_KEEP_ZERO = ("add", "sub", "neg", "min", "max", "abs", "floor", "sqrt", "sin", "tanh", "atan")


def probes(field: VectorField, occupied: np.ndarray, count: int) -> np.ndarray:
    """Return fixed, scattered states of about the model's size, in which only `occupied` are not empty."""
    states = np.zeros((count, field.size))
    scatter = np.random.default_rng(0).uniform(-3, 3, (count, len(occupied)))
    states[:, occupied] = np.exp(scatter) * max(field.start.mean(), 1e-3)
    return states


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
    return _reduced(linalg.null_space((merged / np.abs(merged).max(axis=0)).T, rcond=1e-10).T)


def _reduced(rows: np.ndarray) -> np.ndarray:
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
    filled = np.zeros(field.size, bool)
    filled[list(occupied)] = True
    while True:
        running = np.any(np.abs(field.rates(probes(field, np.flatnonzero(filled), 8))) > 0, axis=0)
        reached = filled | field.changes[:, running].any(axis=1)
        if known:
            reached[[j for i in np.flatnonzero(reached & ~filled).tolist() for j in known.get(i, ())]] = True
        if (reached == filled).all():
            return tuple(np.flatnonzero(filled).tolist())
        filled = reached


def supports(field: VectorField) -> tuple[list[tuple[int, ...]], bool]:
    """Return the sets of occupied compartments that stay so, smallest first, and whether those are all."""
    found = [closure(field, ()), closure(field, range(field.size))]
    for support in found:
        known: dict[int, tuple[int, ...]] = {}
        for i in sorted(set(range(field.size)) - set(support), reverse=True):
            if len(found) < _MOST_SUPPORTS:
                known[i] = closure(field, (*support, i), known)
                found += [known[i]] * (known[i] not in found)
    return sorted(set(found), key=lambda support: (len(support), support)), len(found) < _MOST_SUPPORTS


def reachable(field: VectorField, x: np.ndarray) -> np.ndarray:
    """Return 0 for each compartment that is empty in `x` and stays so by the form of the rates, else 1."""
    zero = field.inputs == 0
    zero[: field.size], zero[field.size] = x == 0, False
    known = field.network.memo.setdefault(reachable, {})
    if (key := zero.tobytes()) not in known:
        graph, rates = field.system.graph, field.system.rates
        while zero[: field.size].any():
            nought: dict[int, bool] = {}
            for i in graph.needed(rates):
                op, args, _ = graph.nodes[i]
                flags = [nought[arg] for arg in args]
                if op in ("mul", "div", "where"):
                    nought[i] = {"mul": any(flags), "div": flags[0], "where": all(flags[1:])}[op]
                else:
                    nought[i] = (
                        zero[i] if op == "input" else i == graph.zero or (op in _KEEP_ZERO and all(flags))
                    )
            fed = field.changes[:, [not nought[rate] for rate in rates]].any(axis=1) & zero[: field.size]
            if not fed.any():
                break
            zero[: field.size] &= ~fed
        known[key] = 1.0 - zero[: field.size]
    return known[key]
