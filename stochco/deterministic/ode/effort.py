"""Counting an ODE solver's work, and naming what holds it up. No clock is read, so results are repeatable."""

from __future__ import annotations

from collections import Counter, defaultdict, deque

import numpy as np

from ...errors import shorten
from ...model.network import Network
from ..vector_field import VectorField

RESTART, SEARCH, SLIDING_STEP = 10, 30, 15
"""The work of restarting the solver, of finding when a condition changes, and of a step along a switch, in
plain steps."""
_GRACE = 80_000
"""The work, of a few seconds, after which the pace is judged. A fast transient is over by then."""
_WINDOW = 10_000
"""The work over which the pace is measured."""
_REMEMBERED = 64
_ZENO_FIRINGS, _ZENO_SPAN = 6, 1e-10
"""An event that fires at this many different times within this share of the time is piling up."""


class WorkCounter:
    """The work of one solution, in plain steps."""

    def __init__(self, field: VectorField, horizon: float, limit: int) -> None:
        self.field, self.horizon, self.limit = field, horizon, limit
        self.work = 0.0
        self.mark = 0.0, 0.0
        """The work and the time at the start of the window."""
        self.rates: deque[np.ndarray] = deque(maxlen=_REMEMBERED)
        self.stops: deque[int | str] = deque(maxlen=_REMEMBERED)
        """Why the solver lately stopped or was reviewed: an event's number, or "time", or "steps"."""
        self.firings: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=_ZENO_FIRINGS))

    def spend(self, work: float, t: float, transients: int) -> bool:
        """Count work done by time `t`. Return whether the horizon can still be reached within the limit.

        Each of the known `transients` puts off the judgement of the pace.
        """
        self.work += work
        spent, covered = self.work - self.mark[0], t - self.mark[1]
        if spent >= _WINDOW:
            self.mark = self.work, t
            judged = self.work >= _GRACE * (1 + transients)
            if judged and spent * (self.horizon - t) > covered * (self.limit - self.work):
                return False
        return self.work <= self.limit

    def fired(self, event: int, t: float) -> bool:
        """Note a firing. Return whether the event's firings pile up at one time (Zeno behaviour)."""
        self.stops.append(event)
        times = self.firings[event]
        if t not in times:
            times.append(t)
        return len(times) == _ZENO_FIRINGS and t - times[0] <= _ZENO_SPAN * t

    def frequent_event(self) -> int | None:
        """Return the event that most of the recent work went on, if there is one."""
        fired = Counter(stop for stop in self.stops if isinstance(stop, int))
        if fired.total() < max(_REMEMBERED / 4, self.stops.count("time") / 2):
            return None
        return fired.most_common(1)[0][0]

    def fastest_reaction(self, counts: np.ndarray) -> int:
        """Return the reaction whose rate has lately varied most, for the size of what it changes."""
        variation = np.abs(np.diff(self.rates, axis=0)).sum(axis=0)
        if not variation.any():
            variation = np.abs(self.rates[-1])
        shares = abs(self.field.network.sparse_stoichiometry).T / (counts + self.field.model.scale)
        weight = shares.max(axis=1).toarray()
        return int(np.argmax(variation * weight))


def name_reaction(network: Network, r: int) -> str:
    """Quote a reaction."""
    return f"reaction '{network.reactions[r].name}' ({shorten(network.reactions[r])})"


def name_event(network: Network, event: int) -> str:
    """Quote an event, with its condition if it has one."""
    when = network.events[event].when
    return f"event {event + 1} (when {shorten(when)})" if when else f"event {event + 1}"
