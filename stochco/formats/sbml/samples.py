"""A model's formulas evaluated at many states, to learn their signs. Every draw has a fixed seed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...model.core import Model
from ...model.expressions.tree import Expr, symbol
from ...model.system import System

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


class Scatter:
    """States and times spread over many orders of magnitude, whether or not a run can reach them."""

    def __init__(self, model: Model, any_parameters: Sequence[str] = (), whole: bool = False) -> None:
        """`any_parameters` are scattered too; the others keep their values. `whole` rounds counts up."""
        self.system, random = System(model.network), np.random.default_rng(0)
        states = 10 ** (random.uniform(-2, 2, (self.system.size, _POINTS)) + random.uniform(-3, 9, _POINTS))
        self.inputs = model.inputs(np.ceil(states) if whole else states, np.geomspace(*_TIMES, _POINTS))
        for name in any_parameters:
            self.inputs[self.system.inputs[name]] = random.uniform(0.1, 0.9, _POINTS)

    def values(self, tree: Expr, without: str | None = None) -> np.ndarray:
        """Evaluate a formula, with the compartment `without` empty."""
        inputs = list(self.inputs)
        if without:
            inputs[self.system.inputs[without]] = 0.0
        return np.broadcast_to(
            self.system.graph.evaluate([self.system.scaled.value(tree)], inputs)[0], _POINTS
        )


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
    """Walkers in the columns of `inputs`, whose rows are the inputs of the model's `System`."""

    def __init__(self, model: Model) -> None:
        self.network, self.system = model.network, System(model.network)
        self.random, self.work = np.random.default_rng(0), 0
        start = np.array(list(model.initial.values()))
        shares = start.sum() < _SHARES_BELOW and (start % 1).any()
        scales = np.resize(_SHARE_SCALES if shares else 1.0, _POINTS)
        self.inputs = np.tile(np.array(model.inputs(start), float)[:, None], _POINTS)
        self.inputs[self.system.scale] = scales
        self.counts = self.inputs[: start.size]
        self.counts[:] = np.floor(self.counts * scales + 0.5)
        self.reach = _MOST_FIRINGS * np.maximum(self.counts.sum(axis=0), scales)
        events = self.network.events
        self.triggers = [
            self.system.scaled.condition(event.when or Expr("<=", (event.at[0], symbol("t"))))
            for event in events
        ]
        self.held = np.tile(np.array([not event.at_start for event in events], bool)[:, None], _POINTS)

    def evaluate(self, nodes: Sequence[int], inputs: np.ndarray | None = None) -> np.ndarray:
        self.work += len(self.system.graph.needed(nodes))
        values = self.system.graph.evaluate(nodes, list(self.inputs if inputs is None else inputs))
        return np.array([np.broadcast_to(x, _POINTS) for x in values]).reshape(-1, _POINTS)

    def pass_time(self, time: float) -> None:
        """Move each walker on to about `time`, and fire the events that have come due."""
        spacing = (_TIMES[1] / _TIMES[0]) ** (1 / _STEPS)
        self.inputs[self.system.time] = time * spacing ** self.random.random(_POINTS)
        holds = self.evaluate(self.triggers) > 0
        for i in np.flatnonzero((holds & ~self.held).any(axis=1)):
            values = self.evaluate(self.system.assignments(int(i)))
            for name, value in zip(self.network.events[i].changes, values, strict=True):
                new = np.maximum(np.rint(value), 0) if name in self.network.index else value
                np.copyto(self.inputs[self.system.inputs[name]], new, where=holds[i] & ~self.held[i])
        self.held = holds

    def jump(self, rates: np.ndarray) -> None:
        """Fire one reaction for each walker, backwards if its rate is negative, a random number of times."""
        walkers, signs = np.arange(_POINTS), np.sign(np.nan_to_num(rates))
        chosen = (np.abs(signs) * self.random.random(rates.shape)).argmax(axis=0)
        sign = signs[chosen, walkers]
        sign[:_SLOW_WALKERS] *= self.random.random(_SLOW_WALKERS) < _SLOW_CHANCE
        change = np.zeros_like(self.counts)
        for walker, r in enumerate(chosen):
            for name, step in self.network.reactions[r].change.items():
                change[self.network.index[name], walker] = sign[walker] * step
        room = np.where(change < 0, self.counts // np.maximum(-change, 1), np.inf).min(axis=0)
        # Bisect for the most firings, up to the number drawn, such that the last of them still has a rate.
        high = np.minimum(np.floor(self.reach ** self.random.random(_POINTS)), room) * np.abs(sign)
        low, trial = np.minimum(high, 1), high
        while (low < high).any() and self.work < _MOST_WORK:
            inputs = self.inputs.copy()
            inputs[: len(change)] += (trial - 1) * change
            fires = sign * np.nan_to_num(self.evaluate(self.system.rates, inputs)[chosen, walkers]) > 0
            low, high = np.where(fires, trial, low), np.where(fires, high, np.maximum(trial - 1, low))
            trial = np.ceil((low + high) / 2)
        self.counts += low * change
