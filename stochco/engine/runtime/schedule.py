"""When events fire, for those that time alone decides: by ``at`` and ``every``, or by a condition on t."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...errors import ModelError
from ...model.expressions.tree import Expr
from ...model.network import Network
from ...model.system import System, system_of
from ..backend import intervals, tape
from .job import Job

UNKNOWN = -1
"""In place of an event's number: the schedule is known only before this time."""

FIRST_LENGTH, LONGEST = 2**11, 2**20
"""A schedule may have no end. So it is listed this far at first, and further if a run needs it."""

_FIRINGS_PER_SEARCH = 64
"""A search for a condition's next change that gives up costs as much as finding this many."""
_ROUNDING = 2.0**-47
"""The share by which the time of an equality, or the last of a repeating event, may be off."""


class Firing(NamedTuple):
    time: float
    event: int


def firings(
    network: Network, inputs: np.ndarray, length: int = LONGEST, until: float = math.inf
) -> Iterator[Firing]:
    """Yield the firings by time and then by event. After `length` of them, the last is `UNKNOWN`.

    `inputs` begins with those of the network's `System`. Past `until`, a long search is given up at once.
    """
    streams = [_stream(network, inputs, number, length, until) for number in range(len(network.events))]
    length += sum(len(event.at) for event in network.events)
    merged = (firing for firing, _ in itertools.groupby(heapq.merge(*streams)))
    for count, firing in enumerate(merged):
        if count >= length or firing.event == UNKNOWN:
            yield Firing(firing.time, UNKNOWN)
            return
        yield firing


def fill(job: Job, network: Network, until: float, length: int) -> None:
    """List in the job the firings up to `until`, and the next one if there is any."""
    found = []
    for firing in firings(network, job.initial, length):
        found.append(firing)
        if firing.time > until:
            break
    job.event_times = np.array([*(firing.time for firing in found), np.inf])
    job.event_order = np.array([firing.event for firing in found])


def is_later(network: Network, inputs: np.ndarray, number: int, time: float) -> bool:
    """Return whether an event is sure not to fire by `time`."""
    if network.events[number].when and number not in system_of(network).timed_triggers:
        return False
    first = next(_stream(network, inputs, number, FIRST_LENGTH, time), None)
    return first is None or first.time > time


def _stream(network: Network, inputs: np.ndarray, number: int, length: int, until: float) -> Iterator[Firing]:
    """Return one event's scheduled firings."""
    system = system_of(network)
    inputs = inputs[: system.scale + 1 + len(network.parameters)].copy()
    if number in system.timed_triggers:
        return _rises(system, inputs, number, length // _FIRINGS_PER_SEARCH, until)
    return _repeats(system, inputs, number)


def _repeats(system: System, inputs: np.ndarray, number: int) -> Iterator[Firing]:
    """Return the firings at the times in an event's ``at``."""
    event = system.network.events[number]

    def value(tree: Expr) -> float:
        return float(system.graph.evaluate([system.scaled.value(tree)], list(inputs))[0])

    times = sorted(map(value, event.at))
    for time in times:
        if not 0 <= time < math.inf:
            raise ModelError(f"Event {number + 1} is at time {time:g}. Runs start at time 0.")
    if not event.every:
        return (Firing(time, number) for time in times)
    period, last = value(event.every), value(event.until) if event.until else math.inf
    if not 0 < period < math.inf:
        raise ModelError(f"Event {number + 1} repeats every {period:g}; that must be above 0 and finite.")
    if math.isnan(last):
        raise ModelError(f"Event {number + 1} repeats until {event.until}, which is not a number.")
    return iter(heapq.merge(*(_progression(time, period, last * (1 + _ROUNDING), number) for time in times)))


def _progression(first: float, period: float, last: float, number: int) -> Iterator[Firing]:
    """Count in exact fractions, so that the third of 0.1, 0.2, ... is the float 0.3."""
    start, step = _fraction(first), _fraction(period)
    unit = math.lcm(start.denominator, step.denominator)
    for ticks in itertools.count(int(start * unit), int(step * unit)):
        if ticks / unit > last:
            return
        yield Firing(ticks / unit, number)


def _fraction(value: float) -> Fraction:
    """Return the fraction that is meant: 7.7 for 1.1 * 7, which is 7.700000000000001."""
    simple = Fraction(value).limit_denominator(10**6)
    return simple if abs(simple - value) <= 2 * math.ulp(value) else Fraction(value)


def _rises(system: System, inputs: np.ndarray, number: int, searches: int, until: float) -> Iterator[Firing]:
    """Yield each time at which a condition on t turns true. Interval arithmetic misses none."""
    network, node = system.network, system.timed_triggers[number]
    event, condition = network.events[number], tape.Function(system.graph, [node])
    low, high = condition.registers.copy(), condition.registers.copy()
    low[: inputs.size] = high[: inputs.size] = inputs
    assert event.when is not None
    trees = [event.when, *(network.expressions[x] for x in network.uses(event.when) & {*network.expressions})]
    equality = any(part.op == "==" for tree in trees for part in tree.walk())
    time, held, fruitless = 0.0, not event.at_start, 0
    while time < math.inf:
        inputs[system.time] = time
        holds = bool(condition(inputs)[0])
        if holds and not held:  # An equality holds for a few floats around its time.
            yield Firing(shortened(time, _ROUNDING) if equality else time, number)
        fruitless = fruitless + 1 if holds == held else 0
        if fruitless > searches or (fruitless and time > until):
            yield Firing(time, UNKNOWN)
            return
        held = holds
        time = intervals.first_change(condition.tape, low, high, system.time, condition.roots, time, math.inf)


def shortened(time: float, tolerance: float) -> float:
    """Return the time as a person would write it, if that is within a relative `tolerance`."""
    short = float(f"{time:.12g}")
    return short if math.isclose(short, time, rel_tol=tolerance) else time
