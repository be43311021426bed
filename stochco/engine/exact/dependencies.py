"""What must be computed again after each jump of a large network, and after a pool gets a new range."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ...model.caching import cached
from ...model.expressions.graph import STATE
from ...model.expressions.sums import totals
from ..backend import tape
from ..runtime.plan import Plan, offsets
from .pools import sources_of

CHANGES, TAPE, RATES, WATCHED, ASSUMED, COLUMNS = range(0, 12, 2)
"""Columns of the table ``lists``: where each list of a cause begins. It ends where the next column says."""
_MOST_NODES = 2000
"""A cause that reaches more nodes shares one entry, which computes them all. That bounds the tables."""


@cached
def dependencies(plan: Plan) -> dict[str, np.ndarray]:
    """Return the tables. The causes are the reactions, then the pools.

    A plain total, such as N, is changed by each reaction as a count is. So a jump that leaves it alone
    reaches nothing through it.
    """
    graph, envelope, sources = plan.graph, plan.envelope, sources_of(plan)
    assumed = envelope.assumed if envelope else []
    roots = [
        *plan.candidates,
        *plan.watched,
        *assumed,
        *sources,
        *(envelope.steady_parts if envelope else ()),
    ]
    sums = totals(graph, roots, plan.system.size)
    changes = _with_totals(plan.changes, sums)
    moving = [i for i in graph.needed(roots, sums) if graph.varies[i] & STATE]
    computed = {i for i in moving if graph.nodes[i].args} - sums.keys()
    users = defaultdict(list)
    for i in computed:
        for arg in graph.nodes[i].args:
            users[arg].append(i)
    causes = [*changes, *(zip(envelope.lows, envelope.highs, strict=True) if envelope else ())]
    reached = [_reached(cause, users) for cause in causes]
    entries = [nodes for nodes in reached if nodes is not None] + ([moving] if None in reached else [])
    own = np.cumsum([nodes is not None for nodes in reached]) - 1
    entry = np.where([nodes is None for nodes in reached], len(entries) - 1, own)

    lists = {
        "tape": [[i for i in nodes if i in computed] for nodes in entries],
        "affected": _places(plan.candidates, entries),
        "watched": _places(plan.watched, entries),
        "assumed": [[assumed[k] for k in places] for places in _places(assumed, entries)],
        "columns": _places(sources, entries),
    }
    starts = [np.array(offsets(groups)) for groups in lists.values()]
    first_change = np.pad(offsets(changes), (0, len(causes) - len(changes)), "edge")
    ends = [first_change[:-1], first_change[1:], *(start[entry + k] for start in starts for k in (0, 1))]
    flat = {name: [item for group in groups for item in group] for name, groups in lists.items()}
    return {
        **{name: np.array(items, np.uint32) for name, items in flat.items()},
        "tape": tape.assemble(graph, flat["tape"]),
        "lists": np.column_stack(ends).astype(np.uint32),
        "change_slot": np.array([slot for change in changes for slot in change], np.uint32),
        "change_by": np.array([step for change in changes for step in change.values()], float),
        "slots": np.array(plan.candidates, np.uint32),
    }


def _with_totals(changes: Sequence[Mapping[int, int]], sums: Mapping[int, Mapping[int, int]]) -> list[dict]:
    holding = defaultdict(list)
    for node, weights in sums.items():
        for count, weight in weights.items():
            holding[count].append((node, weight))
    found = []
    for change in changes:
        steps = defaultdict(int, change)
        for count, step in change.items():
            for node, weight in holding.get(count, ()):
                steps[node] += weight * step
        found.append({slot: step for slot, step in steps.items() if step})
    return found


def _reached(cause: Iterable[int], users: Mapping[int, list[int]]) -> list[int] | None:
    seen = set(cause)
    stack = list(seen)
    while stack:
        fresh = {user for user in users.get(stack.pop(), ()) if user not in seen}
        seen |= fresh
        stack += fresh
        if len(seen) > _MOST_NODES:
            return None
    return sorted(seen)


def _places(listed: Sequence[int], entries: Sequence[Sequence[int]]) -> list[list[int]]:
    """Return, for each entry, the places in `listed` of its nodes."""
    places = defaultdict(list)
    for place, node in enumerate(listed):
        places[node].append(place)
    return [[place for node in nodes for place in places.get(node, ())] for nodes in entries]
