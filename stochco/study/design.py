"""Designs: the points of a sweep."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import memory
from ..arguments import location, optional, public, real, whole
from ..errors import ModelError, choose
from ..formats.columns import read_points
from ..model.core import Model
from ..model.strata import parts_of


@dataclass(frozen=True, eq=False)
class Design:
    """A row per point, and how the rows were made."""

    points: pd.DataFrame
    kind: str
    """``grid``, ``table``, ``lhs``, ``sobol`` or ``saltelli``."""


@public
def design(
    kind: str,
    ranges: Mapping[str, Sequence[float]],
    size: int,
    *,
    log: Sequence[str] | bool = (),
    seed: int = 0,
) -> Design:
    """Spread points over ranges of some factors, for a `sweep`.

    Parameters
    ----------
    kind : str
        ``lhs`` (a Latin hypercube), ``sobol`` (a scrambled Sobol sequence), or ``saltelli``, which Sobol
        indices need and which has size * (factors + 2) points.
    ranges : mapping of str to (float, float)
        The lowest and highest value of each factor.
    size : int
        The number of points. ``sobol`` and ``saltelli`` need a power of 2.
    log : sequence of str or bool
        The factors that are spread evenly in the logarithm; True for all.
    seed : int
        The same seed always gives the same points.

    Returns
    -------
    Design
        Its ``points`` are a DataFrame with a row per point.

    Examples
    --------
    >>> sc.design("lhs", {"beta": (0.1, 0.5), "gamma": (0.01, 1)}, 8, log=["gamma"]).points.shape
    (8, 2)
    """
    from scipy.stats import qmc

    choose("design", kind, ("lhs", "sobol", "saltelli"))
    size, seed = whole("size", size, least=2), whole("seed", seed, least=0)
    if not isinstance(ranges, Mapping) or not ranges:
        raise ModelError('Give the ranges, as in {"beta": (0.1, 0.5)}.')
    if isinstance(log, bool):
        log = list(ranges) if log else []
    listed = log if isinstance(log, list | tuple | set) else [log]
    logs = [choose("name in log", name, ranges) for name in listed]
    if kind != "lhs" and size & (size - 1):
        raise ModelError(
            f"A {kind} design is balanced only at a power of 2, such as {2 ** size.bit_length()}."
        )
    memory.require(
        4.0 * size * len(ranges) * (len(ranges) + 2), f"A design of size {size:,}", "Ask for fewer."
    )
    if kind == "saltelli":
        problem = {"num_vars": len(ranges), "names": list(ranges), "bounds": [[0, 1]] * len(ranges)}
        sampler = optional("SALib.sample.sobol", "sensitivity")
        shares = sampler.sample(problem, size, calc_second_order=False, seed=np.random.default_rng(seed))
    else:
        shares = (qmc.LatinHypercube if kind == "lhs" else qmc.Sobol)(len(ranges), rng=seed).random(size)
    columns = {}
    for (name, ends), share in zip(ranges.items(), shares.T, strict=True):
        least = 0 if name in logs else -math.inf
        if np.shape(ends) != (2,) or not least < real(name, ends[0]) < real(name, ends[1]):
            raise ModelError(
                f"The range of '{name}' must be two numbers, the lower first, and above 0 for log."
            )
        low, high = ends
        columns[name] = low * (high / low) ** share if name in logs else low + share * (high - low)
    return Design(pd.DataFrame(columns), kind)


def factors(model: Model) -> list[str]:
    """Return the names that a sweep may vary."""
    arrays = dict.fromkeys(parts_of(name)[0] for name in (*model.parameters, *model.compartments))
    names = {**arrays, **model.parameters, **model.network.index}
    return [*names, "scale", *(f"r0:{name}" for name in model.parameters)]


def as_design(model: Model, given: Any) -> Design:
    """Read a mapping as a grid, and a DataFrame or the path of a CSV file as a table."""
    if isinstance(given, str | os.PathLike):
        given = read_points(location("design", given), factors(model))
    if isinstance(given, pd.DataFrame):
        given = Design(given.reset_index(drop=True), "table")
    elif isinstance(given, Mapping) and given:
        axes = {
            name: [real(f"Each value of {name}", x) for x in np.ravel(np.array(values, object))]
            for name, values in given.items()
        }
        for name, values in axes.items():
            if len(set(values)) < len(values):
                raise ModelError(f"The grid lists a value of '{name}' twice.")
        count = math.prod(map(len, axes.values()))
        memory.require(
            100.0 * count, f"A grid of {count:,} points", "Use fewer values, or a Latin hypercube."
        )
        grid = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        given = Design(grid.to_frame(index=False), "grid")
    if not isinstance(given, Design) or given.points.empty or not given.points.columns.is_unique:
        raise ModelError('Give a grid such as {"beta": [0.2, 0.3]}, a design(), a DataFrame or a CSV file.')
    known = dict.fromkeys(factors(model))
    for name, column in given.points.items():
        for value in column.tolist():
            real(f"Each value of {name}", value)
        if name not in known and parts_of(str(name))[0] in model.network.arrays:
            model.set({str(name): column.max()})  # The model does not list the zeros of a matrix.
        elif name not in known and str(name).removeprefix("r0:") in model.network.arrays:
            raise ModelError(
                f"'{name}' would move a whole array. Name one cell, or multiply the array by a parameter."
            )
        else:
            choose("factor", name, known)
        if f"r0:{name}" in given.points:
            raise ModelError(f"'{name}' cannot both vary and be set to reach an R0.")
    return Design(given.points.astype(float), given.kind)
