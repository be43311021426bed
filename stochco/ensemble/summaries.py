"""`summarize` and `compare_scenarios`: questions about many runs that keep none of them."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..arguments import public, whole
from ..errors import ModelError
from ..model.core import Model, reaction_names
from ..model.grid import output_times
from . import driver, intervals, streaming
from .progress import bar
from .provenance import describe
from .simulation import Simulation


@public
def summarize(
    model: Model,
    until: float | None = None,
    runs: int = 1000,
    points: int | Sequence[float] = 101,
    method: str = "auto",
    seed: int | None = None,
    threads: int | None = None,
    *,
    count: str | Sequence[str] | bool = (),
    epsilon: float = driver.EPSILON,
    progress: bool = False,
) -> xr.Dataset:
    """Return the statistics of the runs that `simulate` would give, in memory that does not grow with `runs`.

    They are over variable and time; the mean of ``extinct:NAME`` is the share that has lost a pathogen.
    Quantiles are within ``quantile_error`` of the sample's own. ``attrs`` has the provenance, as JSON text.
    """
    runs, counted = whole("runs", runs), reaction_names(model, count)
    names = streaming.summarised(model, counted)
    times = output_times(model, until, points, 8000 * len(names))
    source = Simulation(model, driver.settings(method, seed, threads, epsilon=epsilon), times, counted)
    with bar(progress, model.title, runs) as report:
        table = streaming.summarise(source, runs, report)
    settings = {
        "runs": runs,
        "points": times,
        "method": source.config.method,
        "seed": source.config.seed,
        "count": counted,
        "epsilon": epsilon,
    }
    provenance = json.dumps(describe("summarize", source.model, settings))
    data = xr.Dataset(
        {
            name: (("variable", "time"), block)
            for name, block in zip(streaming.STATISTICS, table, strict=True)
        },
        {"variable": names, "time": times},
        {
            "runs": runs,
            "method": source.config.method,
            "notes": " ".join(source.notes),
            "provenance": provenance,
        },
    )
    return data.assign(variance=data["sd"] ** 2)


@public
def compare_scenarios(
    models: Mapping[str, Model],
    until: float | None = None,
    runs: int = 1000,
    points: int | Sequence[float] = 2,
    method: str = "auto",
    seed: int | None = None,
    threads: int | None = None,
    *,
    count: str | Sequence[str] | bool = (),
) -> pd.DataFrame:
    """Return how each of some named models differs from the first, with run k of all on one random stream.

    There is a row per ``scenario``, ``variable`` and ``time``, with the ``baseline`` mean, the ``mean``,
    their
    ``difference`` and its 95% interval, ``low`` to ``high``. ``attrs`` has the seed and the notes.
    """
    if (
        not isinstance(models, Mapping)
        or len(models) < 2
        or not all(isinstance(m, Model) for m in models.values())
    ):
        raise ModelError('Give two or more named models, as in {"now": model, "nets": model.set(b_M=0.1)}.')
    base, *others = models.values()
    runs, counted = whole("runs", runs, least=2), reaction_names(base, count)
    names = streaming.summarised(base, counted)
    if any(streaming.summarised(other, reaction_names(other, count)) != names for other in others):
        raise ModelError(
            "The models must have the same compartments, outputs and pathogens, in the same order."
        )
    if until is None and np.ndim(points) == 0 and any(other.until != base.until for other in others):
        raise ModelError("The models have different horizons. Give until.")
    times, config = (
        output_times(base, until, points, 100 * len(names)),
        driver.settings(method, seed, threads),
    )
    sources = [Simulation(model, config, times, counted) for model in models.values()]
    baseline, changes = streaming.Moments(), [streaming.Moments() for _ in others]
    shares = slice(len(names) - len(base.pathogens), None)
    flips = np.zeros((len(others), 2, len(base.pathogens), times.size))
    for first, *rest in zip(*(streaming.batches(source, runs) for source in sources), strict=True):
        baseline.add(first)
        for change, flipped, values in zip(changes, flips, rest, strict=True):
            change.add(difference := values - first)
            flipped += [(sign * difference[shares] > 0).sum(axis=1) for sign in (1, -1)]
    frames, index = [], pd.MultiIndex.from_product([names, times], names=["variable", "time"])
    for change, flipped in zip(changes, flips, strict=True):
        low, high = change.mean - change.half_width, change.mean + change.half_width
        # Exact limits on the pairs that differ each way stay valid when there are few or none.
        least, most = intervals.proportion(flipped, runs, intervals.TAIL / 2)
        low[shares], high[shares] = least[0] - most[1], most[0] - least[1]
        columns = {
            "baseline": baseline.mean,
            "mean": baseline.mean + change.mean,
            "difference": change.mean,
            "low": low,
            "high": high,
        }
        frames.append(pd.DataFrame({name: block.ravel() for name, block in columns.items()}, index))
    frame = pd.concat(frames, keys=list(models)[1:], names=["scenario"]).reset_index()
    frame.attrs = {
        "seed": config.seed,
        "notes": list(dict.fromkeys(n for source in sources for n in source.notes)),
    }
    return frame
