"""The flat model that simulators and analyses compute on, and the layout that labels their output."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..errors import Kind, Note, warn
from .core import Model
from .transforms.stages import with_stages
from .transforms.unforced import without_idle_forcing

Target = Literal["counts", "ode", "means", "individuals"]
"""What a model is lowered for. See `lower`."""

_ADVICE = "Only method 'agents' follows individuals."


def variables(model: Model, counted: Sequence[str] = ()) -> tuple[str, ...]:
    """Return the names of what is recorded: the counts, the firings of `counted` reactions, the outputs."""
    return (*model.compartments, *(f"count:{name}" for name in counted), *model.network.outputs)


@dataclass(frozen=True)
class Layout:
    """How the columns that are recorded of a flat model add up to the user's variables."""

    counted: tuple[str, ...]
    """The flat model's reactions whose firings must be recorded."""
    columns: Mapping[str, list[int]]
    """By variable, the positions of its parts among the flat model's `variables`."""

    def label(self, columns: Sequence[np.ndarray] | np.ndarray) -> dict[str, np.ndarray]:
        """Return each variable, given the flat model's columns."""
        return {
            name: sum((columns[i] for i in others), columns[first])
            for name, (first, *others) in self.columns.items()
        }


@dataclass(frozen=True)
class Lowered:
    """A user's model, and the flat one that stands for it."""

    original: Model
    flat: Model
    parts: Mapping[str, list[str]] = field(default_factory=dict)
    """The flat variables that add up to each of the original's, where there is not just one of its name."""
    approximations: tuple[Note, ...] = ()
    """A note for each thing that the flat model cannot follow."""

    def layout(self, counted: Sequence[str] = ()) -> Layout:
        """Return the layout of a record that also counts the firings of these reactions."""
        pieces = {name: self.parts.get(name, [name]) for name in variables(self.original, counted)}
        firings = tuple(piece.removeprefix("count:") for name in counted for piece in pieces[f"count:{name}"])
        place = {name: i for i, name in enumerate(variables(self.flat, firings))}
        return Layout(firings, {name: [place[piece] for piece in parts] for name, parts in pieces.items()})

    def counts(self, x: np.ndarray) -> np.ndarray:
        """Return the original model's counts, given the flat one's along the last axis."""
        sizes = [len(self.parts.get(name, [name])) for name in self.original.compartments]
        return np.add.reduceat(x, np.cumsum([0, *sizes[:-1]]), axis=-1)

    def causes(self) -> list[str]:
        """Return the original name of each flat reaction, or "" for a step from one stage to the next."""
        owners = {piece: whole for whole, pieces in self.parts.items() for piece in pieces}
        names = []
        for reaction in self.flat.reactions:
            ends = [owners.get(name, name) for name in reaction.change]
            name = owners.get(f"count:{reaction.name}", reaction.name).removeprefix("count:")
            names.append("" if len(ends) == 2 and ends[0] == ends[1] else name)
        return names

    def warned(self) -> Lowered:
        """Issue a warning for each approximation."""
        for note in self.approximations:
            warn(note)
        return self


def lower(model: Model, target: Target = "counts") -> Lowered:
    """Return the model in the form that a computation needs.

    - ``counts``: Erlang waiting times become stages, and the others exponential.
    - ``ode``: the same, but rates are read as written, so no reaction is made to wait for its reactants.
    - ``means``: every waiting time becomes exponential, so the compartments are the model's own.
    - ``individuals``: waiting times stay as they are.

    In each, a term in t that is multiplied by a parameter of 0 is dropped.
    """
    network, active = model.network, without_idle_forcing(model)
    if target == "individuals" or not (network.waiting or network.dispersion):
        return Lowered(model, active)
    flat, parts, clauses = with_stages(active, expand=target != "means", ode=target == "ode")
    if target == "ode":
        # Infectiousness has mean 1, so its variation does not change the ODE.
        texts = [f"In the ODE and its R0, the {clause}" for clause in clauses]
    else:
        clauses += [f"variation in infectiousness of '{name}' is left out." for name in network.dispersion]
        texts = [f"The {clause}" for clause in clauses]
    return Lowered(model, flat, parts, tuple(Note(f"{text} {_ADVICE}", Kind.APPROXIMATION) for text in texts))
