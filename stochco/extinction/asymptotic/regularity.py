"""The conditions for Gaussian fluctuations about one path, which the flux's own check cannot see fail."""

from __future__ import annotations

import numpy as np

from ...deterministic.equilibria.steady import without_infection
from ...model.expressions.graph import SWITCHES
from ...model.system import System
from ..action.routes import Route
from .extrapolation import POWER_DOUBT

_NEARBY = 1e-6
"""Counts that differ by less than this share are the same, for all that the search for equilibria tells."""
_PARTED = 1e-3
"""Counts that differ by more than this share on a path do so beyond its numerical error."""
_FEW = np.array([1e-20, 1e-40])
"""Two shares of the endemic cases, at which a rate goes as its lowest power."""
_STEPS, _STEP_SIZE = np.geomspace(10, 1e4, 4), 0.15
"""The heights about which the log prefactor may take a smooth step, and the standard size of each."""


def is_regular(route: Route) -> bool:
    """Return whether the fluctuations about this one path can give the prefactor."""
    # On a spiral, paths with a turn more or less cost nearly the same.
    return not (route.winds or _meets_a_switch(route) or _has_a_mirror_image(route) or _fades_oddly(route))


def further_terms(route: Route, heights: np.ndarray) -> np.ndarray:
    """Return what else the log prefactor may hold: a row for each height, and a column for each term."""
    terms = [np.zeros((heights.size, 0))]
    if _fades_oddly(route):
        terms.append(POWER_DOUBT * np.log(heights))
    if _meets_a_switch(route) or _has_a_mirror_image(route):
        # These are felt only once the fluctuations are narrow enough, which may be at any height.
        terms.append(_STEP_SIZE * _STEPS / (_STEPS + heights[:, None]))
    return np.column_stack(terms)


def _meets_a_switch(route: Route) -> bool:
    """Return whether a rate has a jump or a kink on the path, or at an equilibrium where it ends."""
    system, path = route.system, route.path
    nudges = 1 + _NEARBY * np.vstack([np.eye(system.kept.size), -np.eye(system.kept.size)])
    ends = np.exp(path.logs[[0] if route.downhill is None else [0, -1]])
    counts = np.vstack([path.counts, *(end * nudges for end in ends)])
    return bool(np.ptp(system.field.compute(_branches, system.states(counts)), axis=0).any())


def _branches(system: System) -> list[int]:
    """Return nodes that are constant wherever the rates are smooth."""
    graph, found = system.graph, []
    for node, op, args in graph.state_operations(system.rates):
        if op in SWITCHES:
            found.append(node)
        elif op in ("min", "max", "abs"):
            found.append(graph.apply("lt", args[0], graph.zero if op == "abs" else args[1]))
    return found


def _has_a_mirror_image(route: Route) -> bool:
    """Return whether the path tells apart two compartments that are alike at the endemic state.

    Swapping them then probably gives another path of the same action, whose flux would be missed.
    """
    states, origin = route.system.states(route.path.counts), route.system.origin
    return any(
        np.abs(states[:, i] - states[:, j]).max() > _PARTED * origin[i] for i, j in route.system.alike()
    )


def _fades_oddly(route: Route) -> bool:
    """Return whether the last cases are no branching process, which changes the power of the scale.

    That is so if one of their rates goes as a power of their number below 1, or if all their losses go as
    a power above 1.
    """
    if route.downhill is not None:
        return False
    field, last = route.system.field, route.end
    carriers = field.network.carriers(route.pathogen)
    states = np.tile(without_infection(field, last, carriers), (2, 1))
    states[:, carriers] = np.outer(_FEW, route.system.origin[carriers])
    with np.errstate(all="ignore"):
        powers = np.log(np.divide(*field.rates(states))) / np.log(_FEW[0] / _FEW[1])
    linear, net = np.isclose(powers, 1), field.changes[carriers].sum(axis=0)
    return bool(np.any((net != 0) & (powers < 1) & ~linear) or not np.any((net < 0) & linear))
