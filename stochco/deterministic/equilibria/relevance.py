"""Which classes bear on which, and a model without those that do not matter.

A tally, such as the cumulative cases or the dead, grows for as long as there is infection. The ODE as a whole
then has no endemic equilibrium although the epidemic is steady, so every analysis works without the tallies.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ...model.caching import cached
from ...model.core import Model
from ...model.expressions.graph import STATE
from ...model.expressions.lowering import factors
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
def _influences(network: Network) -> sparse.csr_array:
    """Return links from each class to the rates that change it, and from each node to its arguments.

    The paths between classes then say which bears on which, with no entry for each such pair.
    """
    system, (classes, reactions) = system_of(network), network.sparse_stoichiometry.nonzero()
    nodes = system.graph.needed([*range(system.size), *system.propensities])
    links = [(i, arg) for i in nodes for arg in system.graph.nodes[i].args]
    links += [(i, system.propensities[r]) for i, r in zip(classes.tolist(), reactions.tolist(), strict=True)]
    return sparse.csr_array(
        (np.ones(len(links)), np.array(links, int).reshape(-1, 2).T), (nodes[-1] + 1,) * 2
    )


def reached(links: np.ndarray | sparse.sparray, starts: Iterable[int]) -> np.ndarray:
    """Return a mask of `starts` and of all that they lead to, where a row leads to its columns."""
    size, first = links.shape[0], np.fromiter(starts, int)
    rows, columns = links.nonzero()
    # One more vertex leads to all the starts.
    ends = np.append(rows, np.full(first.size, size)), np.append(columns, first)
    joined = sparse.csr_array((np.ones(ends[0].size), ends), (size + 1, size + 1))
    found = np.zeros(size + 1, bool)
    found[breadth_first_order(joined, size, return_predecessors=False)] = True
    return found[:size]


def upstream(network: Network, classes: Iterable[int]) -> list[int]:
    """Return `classes`, those read by the reactions that change them, and so on."""
    return np.flatnonzero(reached(_influences(network), classes)[: len(network.compartments)]).tolist()


def strong_groups(links: np.ndarray) -> list[list[int]]:
    """Return the strongly connected components of a graph, given its adjacency matrix."""
    return _grouped(connected_components(links, connection="strong")[1])


def _grouped(labels: np.ndarray) -> list[list[int]]:
    groups: dict[int, list[int]] = {}
    for i, label in enumerate(labels.tolist()):
        groups.setdefault(label, []).append(i)
    return [groups[label] for label in sorted(groups)]


@cached
def _loops(network: Network) -> np.ndarray:
    """Return a label for each node of the graph, which those that bear on each other share."""
    return np.asarray(connected_components(_influences(network), connection="strong")[1])


def feedback_groups(network: Network) -> list[list[int]]:
    """Return the groups of classes in which each bears on all the others."""
    return _grouped(_loops(network)[: len(network.compartments)])


def tallies(model: Model, field: VectorField | None = None) -> list[int]:
    """Return the classes that may grow for ever at a steady inflow, and bear on no pathogen.

    Nothing drains them, or only an exit of limited capacity. Classes that pass their members only among
    themselves are a tally together. So is whatever follows from a tally, unless it feeds back on itself.
    The rates are those of `field`, and by default those at t = 0.
    """
    network, system = model.network, system_of(model.network)
    size, needed = system.size, upstream(network, network.carriers(*network.pathogens))
    if len(needed) == size:
        return []
    field = field or VectorField(model)
    states = probes(field, np.arange(size), _PROBES)
    # An exit whose parameter is 0 drains nothing.
    running = (field.rates(states) != 0).any(axis=0)
    loops = _loops(network)
    gains = sparse.csr_array((np.ones(size), (loops[:size], range(size)))) @ network.sparse_stoichiometry
    rate_loops = loops[system.propensities]
    accumulates, drains = np.zeros(size, bool), np.zeros(size, bool)
    for group in filter(set(needed).isdisjoint, feedback_groups(network)):
        loop = loops[group[0]]
        row = slice(*gains.indptr[loop : loop + 2])
        reactions, gain = gains.indices[row], gains.data[row]
        # A reaction that changes the group is in its loop just if it reads the group too.
        own = running[reactions] & (rate_loops[reactions] == loop) & (gain != 0)
        if not own.any():
            accumulates[group] = gain.any() or len(group) == 1
        elif len(group) == 1 and np.all(gain[own] < 0):
            accumulates[group] = np.any(gain > 0) and _saturate(field, states, group[0], reactions[own])
            drains[group] = True
    accumulates |= drains & reached(_influences(network).T, np.flatnonzero(accumulates))[:size]
    kept = set(upstream(network, np.flatnonzero(~accumulates)))
    return [i for i in range(size) if i not in kept] if kept else []


def _saturate(field: VectorField, states: np.ndarray, i: int, exits: np.ndarray) -> bool:
    """Return whether the rates of all the `exits` level off as class `i` grows."""
    graph = field.system.graph
    for r in exits:
        above, below = factors(graph, field.system.rates[r])
        if i in above and sum(graph.varies[node] & STATE for node in (*above, *below)) == 1:
            return False  # It is a rate per head, which spares a large model the trial.
    inside = np.arange(field.size) == i
    full, fuller = (field.rates(states * np.where(inside, k, 1))[:, exits] for k in (HUGE, 2 * HUGE))
    return bool(np.allclose(full, fuller, rtol=1e-3, atol=0))


def fixed_by(network: Network, classes: list[int]) -> list[int]:
    """Return `classes` and those whose counts follow from theirs, as R does from S and I in a closed SIR."""
    changes = network.stoichiometry
    unseen = changes @ linalg.null_space(changes[classes])
    return np.flatnonzero(np.abs(unseen).max(axis=1, initial=0) < 1e-9).tolist()


def restricted(model: Model, kept: Collection[int]) -> Model:
    """Return the model without its events, and with only the classes `kept`, which must read no others."""
    network, kept = model.network, set(kept)
    starts = {name: model.starts[i] for name, i in network.index.items() if i in kept}
    if len(starts) == len(model.compartments) and not network.events:
        return model
    # A class that is left out stays as an expression, since an initial count may be written with it.
    gone = {name: model.starts[i] for name, i in network.index.items() if i not in kept}
    if network.uses(*starts.values()).isdisjoint(gone):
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
        if not gone or any(name not in gone for name in reaction.change)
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
