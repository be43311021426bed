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
from ..strata import array_of, plain_name

KEY = ("model", "constant")
_STATES = 32
_BALANCED = 1e-9
"""Births and deaths that differ by less than this share are equal but for rounding."""
_NUDGE = 0.01
"""A change in a parameter that is large enough to upset the balance by more than rounding."""
_MOST_TERMS = 5_000_000
"""Each death is joined to each birth, at a rate that reads every birth's."""

Groups = Sequence[Sequence[str]]
"""The compartments of one total, or those of each cell of an array of totals."""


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


def with_constant_totals(model: Model, groups: Groups) -> Model:
    """Return the model with the total of each group unchanged by every reaction.

    A newborn enters each class in proportion to the birth rates, so the ODE stays the same.
    """
    steps = _steps(model.network, groups)
    births: list[list[Reaction]] = [[] for _ in groups]
    for r, (group, step) in steps.items():
        if abs(step) > 1:
            raise ModelError(
                f"Reaction '{model.reactions[r].name}' changes {_label(groups[group])} by {step:g} at once. "
                "A constant total takes births and deaths of one individual.",
                KEY,
            )
        if step > 0:
            births[group].append(model.reactions[r])
    for names, born, dying in zip(groups, *_turnover(model, groups), strict=True):
        if not _equal(born, dying):
            worst = np.abs(born - dying).argmax()
            raise ModelError(
                f"The equations do not keep {_label(names)} constant: at one state of that size, births come "
                f"at rate {born[worst]:.10g} and deaths at {dying[worst]:.10g}. Let births equal all the "
                "deaths, or remove it from constant.",
                KEY,
            )
    if sum(len(births[group]) ** 2 for group, step in steps.values() if step < 0) > _MOST_TERMS:
        raise ModelError(
            "This total has too many births and deaths to join each to each. Keep smaller totals constant, "
            "such as that of each patch.",
            KEY,
        )
    reactions: list[Reaction] = []
    taken = {reaction.name for reaction in model.reactions}
    for r, reaction in enumerate(model.reactions):
        group, step = steps.get(r, (0, 0))
        if step == 0:
            reactions.append(reaction)
        elif step < 0:
            reactions += _replacements(reaction, births[group], taken)
    kept = {("reactions", reaction.name) for reaction in reactions}
    notes = {key: text for key, text in model.notes.items() if key[0] != "reactions" or key in kept}
    return replace(with_reactions(model, reactions), notes=notes)


def pinned_parameters(model: Model, groups: Groups) -> Iterator[tuple[str, Key]]:
    """Yield a caution if births equal the deaths in a total only at some parameters' present values."""
    read = model.network.uses(total(model.reactions[r].rate for r in _steps(model.network, groups)))
    # An array's cells are nudged together, each by its own amount.
    nudges: dict[str, dict[str, float]] = {}
    for name, value in model.parameters.items():
        if name in read:
            own = nudges.setdefault(array_of(name), {})
            nudge = _NUDGE / (1 + len(own))
            own[name] = value * (1 + nudge) if value else nudge
    pinned: dict[int, list[str]] = {}
    for name, values in nudges.items():
        # The nudge may make an initial count negative, and then that value cannot be asked for.
        with suppress(ModelError):
            for group, rates in enumerate(zip(*_turnover(model.set(values), groups), strict=True)):
                if not _equal(*rates):
                    pinned.setdefault(group, []).append(name)
    for group, names in pinned.items():
        yield (
            f"Births equal the deaths in {_label(groups[group])} only at the present value of "
            f"{shorten(', '.join(names))}. At any other, the total still stays constant, so the ODE is no "
            "longer the one written. Write the births as the sum of the deaths, or remove it from constant. "
            'If that is the size of the population, let the initial counts follow it, as in S = "N - I".',
            KEY,
        )


def changing_events(model: Model, groups: Groups) -> Iterator[tuple[str, Key]]:
    """Yield a caution for each event that can change a total, since no birth makes up for that."""
    probe, group_of = _at_total(model, groups), _group_of(groups)
    for i, event in enumerate(model.network.events):
        after = dict(zip(event.assignments, probe.evaluate(probe.system.assignments(i)), strict=True))
        for group in sorted({group_of[name] for name in after if name in group_of}):
            before = {name: probe.states[model.network.index[name]] for name in groups[group]}
            if not _equal(sum(before.values()), sum(after.get(name, x) for name, x in before.items())):
                yield (
                    f"Event {i + 1} changes {_label(groups[group])}. Only reactions keep a total constant, "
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
        born, dying = _turnover(model, [names], factor=np.geomspace(0.5, 2, _STATES))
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


def _label(names: Sequence[str]) -> str:
    return shorten(" + ".join(names))


def _group_of(groups: Groups) -> dict[str, int]:
    group_of: dict[str, int] = {}
    for group, names in enumerate(groups):
        for name in names:
            if group_of.setdefault(name, group) != group:
                raise ModelError(
                    f"{name} is in two cells of a total, so they cannot each be kept constant.", KEY
                )
    return group_of


def _steps(network: Network, groups: Groups) -> dict[int, tuple[int, int]]:
    """Return, by reaction, the group whose total it changes and by how much."""
    group_of, steps = _group_of(groups), {}
    for r, reaction in enumerate(network.reactions):
        net: Counter[int] = Counter()
        for name, step in reaction.change.items():
            if name in group_of:
                net[group_of[name]] += step
        changed = [(group, step) for group, step in net.items() if step]
        if len(changed) > 1:
            first, second = (_label(groups[group]) for group, _ in changed[:2])
            raise ModelError(
                f"Reaction '{reaction.name}' changes both {first} and {second}, so they cannot each be kept "
                "constant. Keep their sum constant, or write the travel as commuting, which moves nobody.",
                KEY,
            )
        if changed:
            steps[r] = changed[0]
    return steps


def _at_total(model: Model, groups: Groups, factor: np.ndarray | float = 1.0) -> Probe:
    """Return points with each count somewhat below its start, and each total at `factor` times its own."""
    probe, start = Probe(model, _STATES, (0.3, 0.3), 0.5), np.array(list(model.initial.values()))
    probe.states[:] *= np.maximum(start, start.mean() / 10)[:, None]
    for names in groups:
        rows = [model.network.index[name] for name in names]
        probe.states[rows] *= factor * start[rows].sum() / np.maximum(probe.states[rows].sum(axis=0), 1e-300)
    return probe


def _turnover(model: Model, groups: Groups, factor: np.ndarray | float = 1.0) -> np.ndarray:
    """Return each group's rates of births, then of deaths, at scattered states of `factor` times its size."""
    probe, steps = _at_total(model, groups, factor), _steps(model.network, groups)
    turnover = np.zeros((2, len(groups), _STATES))
    rates = probe.evaluate([probe.system.rates[r] for r in steps])
    for (group, step), rate in zip(steps.values(), rates, strict=True):
        turnover[int(step < 0), group] += abs(step) * rate
    return turnover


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
