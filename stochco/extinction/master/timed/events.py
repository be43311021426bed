"""The distribution of the counts after an event, as `engine/runtime/firing.py` draws it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ....engine.runtime import failures
from ....model.counts import MAX_COUNT
from ...timeline import Firing
from ..kernels import TINY
from ..relevance import Subsystem
from ..space import TooLarge

MOST_OUTCOMES = 6_000_000
"""Listing this many takes about a second, and some hundreds of megabytes."""


class Outcomes(NamedTuple):
    """A row for each way in which an event can turn out, from each of some states."""

    sources: np.ndarray
    states: np.ndarray
    chances: np.ndarray

    def split(self, ways: np.ndarray) -> tuple[Outcomes, np.ndarray, np.ndarray]:
        """Repeat each row so many times. Add the row that each copy is of, and its number from 0."""
        if ways.sum(dtype=float) > MOST_OUTCOMES:
            raise TooLarge
        rows = np.repeat(np.arange(ways.size), ways)
        return self.chosen(rows), rows, np.arange(rows.size) - (np.cumsum(ways) - ways)[rows]

    def chosen(self, rows: np.ndarray) -> Outcomes:
        """Return a copy of some rows."""
        return Outcomes(self.sources[rows], self.states[rows], self.chances[rows])


class Effect:
    """What one firing does to some states, which hold the part's kept counts."""

    def __init__(self, part: Subsystem, firing: Firing, states: np.ndarray) -> None:
        self.part, self.number, self.states = part, firing.event, states
        self._inputs = list(firing.inputs)
        for slot, counts in zip(part.kept, states.T, strict=True):
            self._inputs[slot] = counts.astype(float)
        self.faults: dict[int, str] = {}
        """By state, the error if the event finds a run there. ``{place}`` stands for the state."""
        self._unchanged = Outcomes(np.arange(len(states)), states, np.ones(len(states)))

    def outcomes(self) -> Outcomes:
        """Return all that can follow, except from the states with `faults`."""
        event = self.part.system.network.events[self.number]
        found = self._moved() if event.move else self._rounded()
        return found.chosen((found.chances > TINY) & ~np.isin(found.sources, list(self.faults)))

    def _values(self, node: int) -> np.ndarray:
        return np.broadcast_to(self.part.system.graph.evaluate([node], self._inputs)[0], len(self.states))

    def _moved(self) -> Outcomes:
        """A share is binomial in each source. A count is rounded at random, and then hypergeometric."""
        network, kept = self.part.system.network, self.part.kept
        move = network.events[self.number].move
        assert move is not None
        columns = {network.compartments[slot]: column for column, slot in enumerate(kept)}
        sources = [columns[name] for name in move.sources if name in columns]
        amounts = self._values(self.part.system.move_amount(self.number))
        valid = (amounts >= 0) & (amounts <= (1 if move.by_share else MAX_COUNT))
        for i in np.flatnonzero(~valid).tolist():
            self.faults[i] = failures.bad_move(network, self.number, amounts[i], "{place}")
        amounts, found = np.where(valid, amounts, 0.0), self._unchanged
        if move.by_share:
            moved = np.zeros(len(self.states), np.int64)
            for column in sources:
                found, rows, taken = found.split(found.states[:, column] + 1)
                found.chances[:] *= _binomial(taken, found.states[:, column], amounts[found.sources])
                found.states[:, column] -= taken
                moved = moved[rows] + taken
        else:
            found, rows, up = found.split(1 + (amounts % 1 > 0))
            found.chances[:] = np.where(up, amounts[rows] % 1, 1 - amounts[rows] % 1)
            moved = amounts[rows].astype(np.int64) + up
            if sources:
                found, moved = _drawn(found, sources, np.minimum(moved, found.states[:, sources].sum(axis=1)))
        if move.target in columns:
            found.states[:, columns[move.target]] += moved
        return found

    def _rounded(self) -> Outcomes:
        """One fraction is rounded up with its own chance. Two that share a total go opposite ways."""
        part = self.part
        nodes = {slot: node for slot, node in part.events[self.number].items() if slot < part.system.size}
        values = self.states.astype(float)
        for slot, node in nodes.items():
            column = part.kept.index(slot)
            new, old = self._values(node), self.states[:, column]
            valid = (new >= -1e-9 * np.maximum(old, 1)) & (new < MAX_COUNT)
            for i in np.flatnonzero(~valid).tolist():
                self.faults[i] = failures.bad_event(self.number, part.name(slot), new[i], "{place}")
            values[:, column] = np.where(valid, np.maximum(new, 0), old)
        values[list(self.faults)] = self.states[list(self.faults)]
        slack = 1e-15 * np.maximum(values, self.states).sum(axis=1, keepdims=True) + 1e-12
        whole = np.floor(values + slack)
        fractions = np.where(values - whole > slack, values - whole, 0.0)
        uneven = np.count_nonzero(fractions, axis=1)
        keeps_total = np.allclose(values.sum(axis=1), self.states.sum(axis=1), rtol=1e-12, atol=0)
        if uneven.max(initial=0) > (2 if keeps_total else 1):
            reason = "which rounds several counts together at random. It can if that is written with move."
            raise part.refusal("master", self.number, reason)
        found, rows, up = self._unchanged._replace(states=whole.astype(np.int64)).split(1 + (uneven > 0))
        first = (fractions > 0).argmax(axis=1)[rows]
        last = fractions.shape[1] - 1 - (fractions[:, ::-1] > 0).argmax(axis=1)[rows]
        found.chances[:] = np.where(up, fractions[rows, first], 1 - fractions[rows, first])
        found.states[np.arange(rows.size), first] += up
        found.states[np.arange(rows.size), last] += (uneven[rows] == 2) & (up == 0)
        return found


def _drawn(found: Outcomes, sources: list[int], moved: np.ndarray) -> tuple[Outcomes, np.ndarray]:
    """Take `moved` individuals from the sources without replacement. Return `moved` for the new rows too."""
    wanted = moved
    for k, column in enumerate(sources):
        own, others = found.states[:, column], found.states[:, sources[k + 1 :]].sum(axis=1)
        least = np.maximum(wanted - others, 0)
        found, rows, extra = found.split(np.minimum(wanted, own) - least + 1)
        own, others, wanted, moved = own[rows], others[rows], wanted[rows], moved[rows]
        taken = least[rows] + extra
        ways = _log_choose(own, taken) + _log_choose(others, wanted - taken)
        found.chances[:] *= np.exp(ways - _log_choose(own + others, wanted))
        found.states[:, column] -= taken
        wanted = wanted - taken
    return found, moved


def _binomial(taken: np.ndarray, count: np.ndarray, share: np.ndarray) -> np.ndarray:
    return np.exp(
        _log_choose(count, taken) + special.xlogy(taken, share) + special.xlog1py(count - taken, -share)
    )


def _log_choose(n: np.ndarray, k: np.ndarray) -> np.ndarray:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
