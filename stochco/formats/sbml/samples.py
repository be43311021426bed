"""A model's formulas evaluated at many states, to learn their signs. Every draw has a fixed seed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...model.core import Model
from ...model.expressions.tree import Expr, symbol
from ...model.probe import Probe

_POINTS = 128
_STEPS = 60
_TIMES = (1e-2, 1e4)
"""SBML has no horizon. This span covers an epidemic in days or in years."""
_MOST_FIRINGS = 1e3
"""In one step of a walk, as a multiple of the initial population."""
_SLOW_WALKERS = 32
_SLOW_CHANCE = 0.05
"""That a slow walker jumps in a step. The others may have reached a dead end before a late event."""
_MOST_WORK = 1_000_000
"""How many graph nodes a walk may evaluate: a few seconds' worth."""
_SHARES_BELOW = 10
"""A fractional population smaller than this is taken to be in shares, and is tried at `_SHARE_SCALES`."""
_SHARE_SCALES = (1e2, 1e6)
_ROUNDING = 1e-12


def scattered(model: Model, whole: bool) -> Probe:
    """Return states of any size, whether or not a run can reach them. `whole` rounds the counts up."""
    probe = Probe(model, _POINTS, sizes=(1e-3, 1e9), decades=2)
    if whole:
        probe.states[:] = np.ceil(probe.states)
    return probe.replacing({"t": np.geomspace(*_TIMES, _POINTS)})


def negative_rates(model: Model) -> set[str]:
    """Name the reactions whose rates are negative at some state that the model can reach from its start.

    Scattered states would not do: b (N - I) I is negative for I > N, where no run goes. So random walks take
    the model's own jumps, many firings at a time, and stop where a rate does. They can miss a state, and a
    run that meets a negative rate there stops with an error.
    """
    walk = _Walk(model)
    negative = np.zeros(len(model.reactions), bool)
    for time in (0.0, *np.geomspace(*_TIMES, _STEPS)):
        walk.pass_time(time)
        rates = walk.evaluate(walk.system.rates)
        negative |= (rates < -_ROUNDING * np.nanmedian(np.abs(np.nan_to_num(rates)), 1, keepdims=True)).any(1)
        if walk.work > _MOST_WORK:
            break
        walk.jump(rates)
    return {reaction.name for reaction, found in zip(model.reactions, negative, strict=True) if found}


class _Walk:
    """Random walks from the model's start: each of a probe's points is a walker."""

    def __init__(self, model: Model) -> None:
        self.probe = Probe(model, _POINTS, sizes=(1, 1), decades=0)
        self.network, self.system, self.counts = model.network, self.probe.system, self.probe.states
        self.random, self.work = np.random.default_rng(0), 0
        start = np.array(list(model.initial.values()))
        shares = start.sum() < _SHARES_BELOW and (start % 1).any()
        scales = np.resize(_SHARE_SCALES if shares else 1.0, _POINTS)
        self.probe.inputs[self.system.scale] = scales
        self.counts[:] = np.floor(start[:, None] * scales + 0.5)
        self.reach = _MOST_FIRINGS * np.maximum(self.counts.sum(axis=0), scales)
        conditions = [event.when or Expr("<=", (event.at[0], symbol("t"))) for event in self.network.events]
        self.triggers = [self.system.scaled.condition(tree) for tree in conditions]
        self.held = np.array([not event.at_start for event in self.network.events], bool)[:, None]

    def evaluate(self, nodes: Sequence[int], probe: Probe | None = None) -> np.ndarray:
        self.work += len(self.system.graph.needed(nodes))
        return (probe or self.probe).evaluate(nodes)

    def pass_time(self, time: float) -> None:
        """Move each walker on to about `time`, and fire the events that have come due."""
        spacing = (_TIMES[1] / _TIMES[0]) ** (1 / _STEPS)
        self.probe.inputs[self.system.time] = time * spacing ** self.random.random(_POINTS)
        holds = self.evaluate(self.triggers) > 0
        for i in np.flatnonzero((holds & ~self.held).any(axis=1)):
            values = self.evaluate(self.system.assignments(int(i)))
            for name, value in zip(self.network.events[i].changes, values, strict=True):
                new = np.maximum(np.rint(value), 0) if name in self.network.index else value
                np.copyto(self.probe.inputs[self.system.inputs[name]], new, where=holds[i] & ~self.held[i])
        self.held = holds

    def jump(self, rates: np.ndarray) -> None:
        """Fire one reaction for each walker, backwards if its rate is negative, a random number of times."""
        walkers, signs = np.arange(_POINTS), np.sign(np.nan_to_num(rates))
        chosen = (np.abs(signs) * self.random.random(rates.shape)).argmax(axis=0)
        sign = signs[chosen, walkers]
        sign[:_SLOW_WALKERS] *= self.random.random(_SLOW_WALKERS) < _SLOW_CHANCE
        change = sign * self.network.stoichiometry[:, chosen]
        room = np.where(change < 0, self.counts // np.maximum(-change, 1), np.inf).min(axis=0)
        # Bisect for the most firings, up to the number drawn, such that the last of them still has a rate.
        high = np.minimum(np.floor(self.reach ** self.random.random(_POINTS)), room) * np.abs(sign)
        low, trial = np.minimum(high, 1), high
        while (low < high).any() and self.work < _MOST_WORK:
            moved = self.probe.replacing({})
            moved.states[:] += (trial - 1) * change
            fires = sign * np.nan_to_num(self.evaluate(self.system.rates, moved)[chosen, walkers]) > 0
            low, high = np.where(fires, trial, low), np.where(fires, high, np.maximum(trial - 1, low))
            trial = np.ceil((low + high) / 2)
        self.counts += low * change
