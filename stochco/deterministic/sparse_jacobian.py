"""The Jacobian of a large model's rates at one state, by forward accumulation of sparse gradients.

Only each operation's own partial derivatives are nodes of the graph. The chain rule is applied to their
values, so an entry that is 0 at this state costs nothing. That matters: a rate that divides by the whole
population reads every count, but has a slope by few of them while there is no infection.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..errors import ModelError
from ..model.expressions.derivative import partial
from ..model.expressions.graph import STATE
from ..model.system import System

MAX_ENTRIES = 20_000_000
"""The most slopes to work out for one Jacobian, those of the rates' parts included: about a gigabyte."""
_MOST_PASSED = 5_000_000
"""Each of `independent_groups` costs a pass over the graph. So many operations take ten seconds."""
_EXTREMES = {"min": min, "max": max}

Gradient = dict[int, float]


class ChainRule:
    """The operations that lead from the counts to the rates, with the nodes of their `partials`."""

    def __init__(self, system: System) -> None:
        graph, self.rates, self.size = system.graph, system.rates, system.size
        self.partials: list[int] = []
        self.steps: list[tuple[int, str, list[int], int]] = []
        """Each operation's node, its name, its varying arguments, and the place of their partials."""
        self.last_use: dict[int, int] = {}
        for i, op, args in graph.state_operations(system.rates):
            places = [k for k, arg in enumerate(args) if graph.varies[arg] & STATE]
            if not places:
                continue
            self.steps.append((i, op, [args[k] for k in places], len(self.partials)))
            self.last_use.update(dict.fromkeys(args, i))
            self.partials += [partial(graph, i, k) for k in places]
            if op in _EXTREMES:
                self.partials.append(graph.apply("eq", *args))
        self.last_use.update(dict.fromkeys(system.rates, -1))

    def slopes(
        self, partials: np.ndarray, columns: Sequence[int] | np.ndarray, widest: int | None = None
    ) -> sparse.csr_array:
        """Return each rate's slope by the counts in `columns`, given the values of the `partials`.

        A term that has a slope by more than `widest` counts is taken to be constant.
        """
        values, work = partials.tolist(), 0
        known: dict[int, Gradient] = {i: {i: 1.0} for i in np.asarray(columns).tolist()}
        for i, op, args, at in self.steps:
            if op in _EXTREMES and values[at + len(args)]:
                # At a tie, take the one-sided derivative: counts can only grow from zero.
                a, b = known.get(args[0], {}), known.get(args[1], {}) if len(args) > 1 else {}
                total = {j: _EXTREMES[op](a.get(j, 0.0), b.get(j, 0.0)) for j in a | b}
            else:
                terms = [(arg, values[k]) for k, arg in enumerate(args, at) if values[k] and arg in known]
                terms.sort(key=lambda term: len(known[term[0]]))
                total = {}
                # A long sum grows in place.
                if (
                    terms
                    and terms[-1][1] == 1
                    and self.last_use[terms[-1][0]] == i
                    and len({*args}) == len(args)
                ):
                    total = known.pop(terms.pop()[0])
                for arg, factor in terms:
                    work += len(known[arg])
                    for j, slope in known[arg].items():
                        if slope:
                            total[j] = total.get(j, 0.0) + factor * slope
            for arg in args:
                if self.last_use[arg] == i:
                    known.pop(arg, None)
            if total and len(total) <= (widest or self.size):
                known[i] = total
            if work > MAX_ENTRIES:
                raise ModelError(
                    f"So many rates read so many compartments that their slopes take over {MAX_ENTRIES:,} "
                    "terms. Use fewer groups, or let each mix with fewer others."
                )
        rows = [known.get(rate, {}) for rate in self.rates]
        starts = np.cumsum([0, *map(len, rows)])
        places = np.fromiter((j for row in rows for j in row), int, starts[-1])
        slopes = np.fromiter((slope for row in rows for slope in row.values()), float, starts[-1])
        matrix = sparse.csr_array((slopes, places, starts), (len(rows), self.size))
        matrix.eliminate_zeros()
        return matrix

    def independent_groups(self, columns: np.ndarray) -> list[list[int]]:
        """Colour `columns` so that no rate reads two of a colour (Curtis, Powell and Reid 1974)."""
        ones = np.ones(len(self.partials))
        ones[[at + len(args) for _, op, args, at in self.steps if op in _EXTREMES]] = 0.0
        readers = self.slopes(ones, columns).tocsc()
        groups: list[list[int]] = []
        taken: list[set[int]] = []
        for j in columns.tolist():
            rates = readers.indices[readers.indptr[j] : readers.indptr[j + 1]].tolist()
            colour = next((k for k, used in enumerate(taken) if used.isdisjoint(rates)), len(groups))
            if colour == len(groups):
                groups.append([])
                taken.append(set())
            groups[colour].append(j)
            taken[colour].update(rates)
            if len(groups) * len(self.steps) > _MOST_PASSED:
                raise ModelError(
                    "Too many rates divide by 0, or switch, just where compartments are empty, so their "
                    "slopes there cannot be found promptly. Leave out empty groups, and tests like I > 0."
                )
        return groups
