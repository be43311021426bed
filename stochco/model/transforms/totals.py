"""Totals that never change: each death in one is joined to the birth that replaces it.

Births at mu * N beside deaths at mu * X keep N fixed in the ODE. As separate events they let it drift
without bound, so that no endemic state lasts.
"""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from ...errors import Key, Kind, ModelError, Note, shorten
from ..core import Model, with_reactions
from ..expressions.tree import Expr, product, symbol, total
from ..network import Network
from ..populations import populations, summed_compartments
from ..probe import Probe
from ..reaction import Reaction
from ..strata import plain_name

KEY = ("model", "constant")
_STATES = 32
_BALANCED = 1e-9
"""Births and deaths that differ by less than this share are equal but for rounding."""
_NUDGE = 0.01
"""A change in a parameter that is large enough to upset the balance by more than rounding."""


def members(network: Network, tree: Expr) -> list[str]:
    """Return the compartments of an entry of ``constant``."""
    network.check_names(tree, KEY)
    if not (found := summed_compartments(network, tree)):
        largest = max(populations(network), key=len)
        example = " + ".join(largest if network.reactions else network.compartments)
        raise ModelError(
            f"'{shorten(tree)}' is not a sum of compartments, so it cannot be kept constant. Name an "
            f'expression that is one, or write the sum, as in constant = ["{shorten(example)}"].',
            KEY,
        )
    return found


def with_constant_total(model: Model, names: Sequence[str]) -> Model:
    """Return the model with the total of `names` unchanged by every reaction.

    A newborn enters each class in proportion to the birth rates, so the ODE stays the same.
    """
    label = shorten(" + ".join(names))
    steps = list(zip(model.reactions, _steps(model.network, names), strict=True))
    for reaction, step in steps:
        if abs(step) > 1:
            raise ModelError(
                f"Reaction '{reaction.name}' changes {label} by {step:g} at once. A constant total takes "
                "births and deaths of one individual.",
                KEY,
            )
    born, dying = _turnover(model, names)
    if not _equal(born, dying):
        worst = np.abs(born - dying).argmax()
        raise ModelError(
            f"The equations do not keep {label} constant: at one state of that size, births come at rate "
            f"{born[worst]:.10g} and deaths at {dying[worst]:.10g}. Let births equal all the deaths, or "
            "remove it from constant.",
            KEY,
        )
    births = [reaction for reaction, step in steps if step > 0]
    reactions: list[Reaction] = []
    taken = {reaction.name for reaction in model.reactions}
    for reaction, step in steps:
        if step == 0:
            reactions.append(reaction)
        elif step < 0:
            reactions += _replacements(reaction, births, taken)
    kept = {("reactions", reaction.name) for reaction in reactions}
    notes = {key: text for key, text in model.notes.items() if key[0] != "reactions" or key in kept}
    return replace(with_reactions(model, reactions), notes=notes)


def pinned_parameters(model: Model, names: Sequence[str]) -> Iterator[tuple[str, Key]]:
    """Yield a caution if births equal the deaths in a total only at some parameters' present values."""
    changing = np.flatnonzero(_steps(model.network, names))
    read = model.network.uses(total(model.reactions[r].rate for r in changing))
    pinned = []
    for name, value in model.parameters.items():
        if name in read:
            # The nudge may make an initial count negative, and then that value cannot be asked for.
            with suppress(ModelError):
                nudged = model.set({name: value * (1 + _NUDGE) if value else _NUDGE})
                if not _equal(*_turnover(nudged, names)):
                    pinned.append(name)
    if pinned:
        yield (
            f"Births equal the deaths in {shorten(' + '.join(names))} only at the present value of "
            f"{shorten(', '.join(pinned))}. At any other, the total still stays constant, so the ODE is no "
            "longer the one written. Write the births as the sum of the deaths, or remove it from constant. "
            'If that is the size of the population, let the initial counts follow it, as in S = "N - I".',
            KEY,
        )


def changing_events(model: Model, names: Sequence[str]) -> Iterator[tuple[str, Key]]:
    """Yield a caution for each event that can change a total, since no birth makes up for that."""
    probe = _at_total(model, names)
    before = {name: probe.states[model.network.index[name]] for name in names}
    for i, event in enumerate(model.network.events):
        after = dict(zip(event.assignments, probe.evaluate(probe.system.assignments(i)), strict=True))
        if not _equal(sum(before.values()), sum(after.get(name, count) for name, count in before.items())):
            yield (
                f"Event {i + 1} changes {shorten(' + '.join(names))}. Only reactions keep a total constant, "
                "so it stays at its new value.",
                ("events", i),
            )


def drifting_totals(model: Model, declared: Sequence[Sequence[str]]) -> Iterator[tuple[str, Key]]:
    """Yield a caution for each total that births balance in the ODE, but not event by event."""
    network = model.network
    named = {name: summed_compartments(network, symbol(name)) for name in network.expressions}
    unnamed = {" + ".join(group): list(group) for group in populations(network)}
    seen = {name for names in declared for name in names}
    for label, names in sorted((named | unnamed).items(), key=lambda item: len(item[1])):
        if len(names) < 2 or not seen.isdisjoint(names):
            continue
        born, dying = _turnover(model, names, factor=np.geomspace(0.5, 2, _STATES))
        if born.any() and _equal(born, dying):
            seen.update(names)
            text = (
                f"Ambiguous: births balance the deaths in {shorten(label)}, and were read as separate "
                "events, so the total drifts. To replace each death at once by a birth, add "
                f'constant = ["{label}"] under [model].'
            )
            yield Note(text, Kind.MODEL_FILE_EDIT), ("odes", names[0])


def _equal(born: np.ndarray | float, dying: np.ndarray | float) -> bool:
    return np.allclose(born, dying, rtol=_BALANCED, atol=0)


def _steps(network: Network, names: Sequence[str]) -> np.ndarray:
    """Return each reaction's change in the total."""
    return network.net_change(network.index[name] for name in names)


def _at_total(model: Model, names: Sequence[str], factor: np.ndarray | float = 1.0) -> Probe:
    """Return points with each count somewhat below its start, and the total at `factor` times the start's."""
    probe, rows = Probe(model, _STATES, (0.3, 0.3), 0.5), [model.network.index[name] for name in names]
    start = np.array(list(model.initial.values()))
    probe.states[:] *= np.maximum(start, start.mean() / 10)[:, None]
    probe.states[rows] *= factor * start[rows].sum() / np.maximum(probe.states[rows].sum(axis=0), 1e-300)
    return probe


def _turnover(model: Model, names: Sequence[str], factor: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the rates of births and of deaths at scattered states, at `factor` times the start's total."""
    probe, steps = _at_total(model, names, factor), _steps(model.network, names)
    return np.array([steps.clip(0), (-steps).clip(0)]) @ probe.evaluate(probe.system.rates)


def _replacements(death: Reaction, births: Sequence[Reaction], taken: set[str]) -> Iterator[Reaction]:
    """Yield a death joined to each birth, except where the newborn takes the same place."""
    for birth, share in zip(births, _shares([birth.rate for birth in births]), strict=True):
        reactants, products = Counter(death.reactants), Counter(death.products)
        for name, step in birth.change.items():
            (products if step > 0 else reactants)[name] += abs(step)
        name = death.name
        if len(births) > 1:
            name = plain_name(f"{death.name}_{birth.name}")
            while name in taken:
                name += "_"
            taken.add(name)
        if reactants != products:
            yield Reaction(name, dict(reactants), dict(products), product([*death.rate.factors, *share]))


def _shares(rates: Sequence[Expr]) -> list[list[Expr]]:
    """Return the factors of each rate's share of their sum, with common factors cancelled."""
    if len(rates) < 2:
        return [[] for _ in rates]
    factors = [Counter(rate.factors) for rate in rates]
    common = reduce(operator.and_, factors)
    weights = [product((own - common).elements()) for own in factors]
    return [[weight, total(weights).inverted()] for weight in weights]
