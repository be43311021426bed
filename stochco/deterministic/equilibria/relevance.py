"""Which classes bear on which, and a model without those that do not matter.

A tally, such as the cumulative cases or the dead, grows for as long as there is infection. The ODE as a whole
then has no endemic equilibrium although the epidemic is steady, so every analysis works without the tallies.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from ...model.caching import cached
from ...model.core import Model
from ...model.expressions.tree import Expr, number
from ...model.network import Network
from ...model.system import system_of
from ..faces import probes
from ..vector_field import VectorField

_PROBES = 16
"""A rate that is 0 at this many scattered states is taken to be switched off."""
HUGE = 1e12
"""A count this many times the model's size stands for one that has grown without bound."""


@cached
def reads(network: Network) -> np.ndarray:
    """Return which classes (columns) each reaction (row) reads, in its rate or by needing a reactant."""
    system = system_of(network)
    mask = np.zeros((len(network.reactions), system.size), bool)
    for row, propensity in zip(mask, system.propensities, strict=True):
        row[[i for i in system.graph.needed([propensity]) if i < system.size]] = True
    return mask


def upstream(network: Network, classes: Iterable[int]) -> list[int]:
    """Return `classes`, those read by the reactions that change them, and so on."""
    found = np.isin(np.arange(len(network.compartments)), list(classes))
    while True:
        more = found | reads(network)[network.stoichiometry[found].any(axis=0)].any(axis=0)
        if np.array_equal(more, found):
            return np.flatnonzero(found).tolist()
        found = more


def strong_groups(links: np.ndarray) -> list[list[int]]:
    """Return the strongly connected components of a graph, given its adjacency matrix."""
    count, labels = connected_components(links, connection="strong")
    return [np.flatnonzero(labels == label).tolist() for label in range(count)]


def feedback_groups(network: Network) -> list[list[int]]:
    """Return the groups of classes in which each bears on all the others."""
    return strong_groups(reads(network).T @ (network.stoichiometry != 0).T)


def tallies(model: Model, field: VectorField | None = None) -> list[int]:
    """Return the classes that may grow for ever at a steady inflow, and bear on no pathogen.

    Nothing drains them, or only an exit of limited capacity. Classes that pass their members only among
    themselves are a tally together. So is whatever follows from a tally, unless it feeds back on itself.
    The rates are those of `field`, and by default those at t = 0.
    """
    network = model.network
    changes, read = network.stoichiometry, reads(network)
    size, needed = len(changes), upstream(network, network.carriers(*network.pathogens))
    if len(needed) == size:
        return []
    field = field or VectorField(model)
    states = probes(field, np.arange(size), _PROBES)
    # An exit whose parameter is 0 drains nothing.
    running = (field.rates(states) != 0).any(axis=0)
    accumulates, drains = np.zeros(size, bool), np.zeros(size, bool)
    for group in filter(set(needed).isdisjoint, feedback_groups(network)):
        gain = changes[group].sum(axis=0)
        own = running & read[:, group].any(axis=1) & (gain != 0)
        if not own.any():
            accumulates[group] = gain.any() or len(group) == 1
        elif len(group) == 1 and np.all(gain[own] < 0):
            inside = np.isin(range(size), group)
            full, fuller = (field.rates(states * np.where(inside, k, 1))[:, own] for k in (HUGE, 2 * HUGE))
            accumulates[group] = np.allclose(full, fuller, rtol=1e-3, atol=0) and np.any(gain > 0)
            drains[group] = True
    for i in np.flatnonzero(drains).tolist():
        accumulates[i] |= accumulates[upstream(network, [i])].any()
    kept = upstream(network, np.flatnonzero(~accumulates))
    return [i for i in range(size) if i not in kept] if kept else []


def fixed_by(network: Network, classes: list[int]) -> list[int]:
    """Return `classes` and those whose counts follow from theirs, as R does from S and I in a closed SIR."""
    changes = network.stoichiometry
    unseen = changes @ linalg.null_space(changes[classes])
    return np.flatnonzero(np.abs(unseen).max(axis=1, initial=0) < 1e-9).tolist()


def restricted(model: Model, kept: Collection[int]) -> Model:
    """Return the model without its events, and with only the classes `kept`, which must read no others."""
    network = model.network
    starts = {name: model.starts[i] for name, i in network.index.items() if i in kept}
    if len(starts) == len(model.compartments) and not network.events:
        return model
    # A class that is left out stays as an expression, since an initial count may be written with it.
    gone = {name: model.starts[i] for name, i in network.index.items() if i not in kept}
    if all(network.uses(start).isdisjoint(gone) for start in starts.values()):
        gone = dict.fromkeys(gone, number(0))
    return replace(model, network=_without(network, *gone.items()), starts=tuple(starts.values()))


@cached
def _without(network: Network, *constants: tuple[str, Expr]) -> Network:
    """Return the network without events and outputs, and with these classes turned into expressions."""
    gone = dict(constants)
    reactions = tuple(
        replace(
            reaction,
            reactants={name: n for name, n in reaction.reactants.items() if name not in gone},
            products={name: n for name, n in reaction.products.items() if name not in gone},
        )
        for reaction in network.reactions
        if reaction.change.keys() - gone.keys() or not gone
    )
    kept = tuple(name for name in network.compartments if name not in gone)
    expressions = {**network.expressions, **gone}
    return replace(
        network, compartments=kept, expressions=expressions, reactions=reactions, events=(), outputs=()
    )


def untallied(model: Model, field: VectorField | None = None) -> list[int]:
    """Return the classes that are not `tallies`."""
    return sorted(set(range(len(model.compartments))) - set(tallies(model, field)))


def bearing_on_pathogens(model: Model, also: Iterable[str] = ()) -> Model:
    """Return the part of the model that the pathogens, and any classes `also` named, depend on."""
    network = model.network
    named = [network.index[name] for name in also if name in network.index]
    return restricted(model, upstream(network, [*network.carriers(*network.pathogens), *named]))


def widened(states: np.ndarray, part: Model, model: Model, fill: float | np.ndarray) -> np.ndarray:
    """Return states of `part` as states of `model`, with `fill` for the classes that `part` leaves out."""
    wide = np.full((*states.shape[:-1], len(model.compartments)), fill, float)
    wide[..., [model.network.index[name] for name in part.compartments]] = states
    return wide
