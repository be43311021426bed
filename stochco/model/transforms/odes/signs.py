"""The signs that formulas take, learnt by probing. This guides the pairing; the proof is separate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core import Model
from ...expressions.tree import Expr, symbol
from ...probe import Probe
from .terms import Term

ROUNDING = 1e-12
"""A share such as 1 - p - q that is below 0 by less than this is taken to be 0."""
_POINTS = 256
_POWERS = np.linspace(-3, 18, _POINTS)
"""These stretch counts from 0.8 to 8 over 1e-3 to 1e16: alike at some points, and far apart at others."""
_HORIZONS = np.resize([1, 1, 0.1, 10], _POINTS)
"""Multiples of the model's horizon, since a run may be asked to stop sooner or later."""
_NOT_ZERO = 0.37
_SLIGHT = 1e-20
"""Too small to change the sign of a remainder, such as 1 less the shares that travel."""


class Signs:
    """Signs at the parameter values of a model and its scenarios."""

    def __init__(self, draft: Model, remainders: Sequence[Expr] = ()) -> None:
        """States are sampled only where none of the `remainders`, such as N - I, is negative."""
        self.network, self.remainders = draft.network, remainders
        self._ranges: dict[Expr, tuple[float, float]] = {}
        self._varying = self.network.dependents({*draft.compartments, "t"})
        settings = np.array([draft.values, *(draft.with_scenario(name).values for name in draft.scenarios)])
        values = dict(zip(draft.parameters, settings[np.arange(_POINTS) % len(settings)].T, strict=True))
        # The zeros of an array stand for contacts or travel that could be there, and so are positive.
        values |= {name: np.where(x == 0, _SLIGHT, x) for name, x in values.items() if "[" in name}
        probe = self._probe = Probe(replace(draft, scale=1.0), _POINTS, (2.5, 2.5), 0.5).replacing(values)
        probe.states[:] **= _POWERS
        probe.inputs[probe.system.time] *= _HORIZONS
        random = np.random.default_rng(0)
        for remainder in remainders:
            inside = self.exhausting(remainder, 1 - random.uniform(0.01, 1, _POINTS) ** 2)
            np.copyto(probe.states, inside.states, where=~(probe.values(remainder) > 0))
        # A parameter that happens to be 0 must not hide a mistake in an equation.
        self._generic = probe.replacing({name: np.where(x == 0, _NOT_ZERO, x) for name, x in values.items()})

    def exhausting(self, remainder: Expr, share: np.ndarray | float = 1.0) -> Probe:
        """Return the points with a remainder's compartments scaled to take `share` of its total."""
        used = self.network.uses(remainder)
        counts = {name: self._probe.states[i] for name, i in self.network.index.items() if name in used}

        def scaled(factor: np.ndarray | float) -> Probe:
            return self._probe.replacing({name: count * factor for name, count in counts.items()})

        # Measuring the slope near the total keeps its digits when the sample is far below that.
        whole, factor = scaled(0.0).values(remainder), np.ones(_POINTS)
        for _ in range(3):
            factor = factor * whole / np.maximum(whole - scaled(factor).values(remainder), ROUNDING * whole)
        return scaled(share * factor)

    def fixed(self, tree: Expr) -> bool:
        """Whether the value depends on neither the state nor the time."""
        return self._varying.isdisjoint(tree.names())

    def range(self, tree: Expr) -> tuple[float, float]:
        """Return the least and greatest values seen."""
        if tree not in self._ranges:
            values = self._probe.values(tree)
            seen = values[~np.isnan(values)]
            self._ranges[tree] = (seen.min(), seen.max()) if seen.size else (0.0, 0.0)
        return self._ranges[tree]

    def vanishes(self, term: Term, *compartments: str) -> bool:
        """Whether the term is 0 when the compartments are empty."""
        if any(term.factors.get(symbol(name), 0) > 0 for name in compartments):
            return True
        emptied = self._generic.replacing(dict.fromkeys(compartments, 0.0))
        return not np.any(np.abs(emptied.values(Term(factors=term.factors).tree)) > 0)
