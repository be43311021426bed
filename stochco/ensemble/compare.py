"""`compare`: an ensemble beside the ODE and the linear-noise approximation."""

from __future__ import annotations

import numpy as np
import xarray as xr

from ..arguments import public
from ..deterministic import noise
from ..deterministic.field import Field
from ..deterministic.ode import solve_ode
from ..errors import ModelError, SimulationError, choose, warn
from ..model.stages import counted_form
from . import intervals
from .result import Ensemble, statistics

_DIMS = ("variable", "time")


@public
def compare(runs: Ensemble, pathogen: str | None = None) -> xr.Dataset:
    """Return the ensemble's statistics beside the ODE from the same start, over variable and time.

    The variables are ``ode``; ``mean`` with its 95% interval (``mean_low``, ``mean_high``); ``sd``; the
    quantiles ``q05``, ``q25``, ``median``, ``q75`` and ``q95``; ``variance``, and ``lna_variance``, which
    the linear-noise approximation predicts; and ``survivor_mean`` with ``survivor_low`` and
    ``survivor_high``, over the ``survivors``: the runs that have not yet lost `pathogen`, or by default
    any pathogen that the model starts with.
    """
    if not isinstance(runs, Ensemble):
        raise ModelError("compare() needs the result of simulate().")
    table = statistics(runs)
    ode = ode_beside(runs)
    table["ode"] = _DIMS, np.array([ode[name].values for name in table["variable"].values])
    table["variance"] = table["sd"] ** 2
    table["lna_variance"] = _DIMS, predicted_variance(runs)
    return table.assign(_survivors(runs, pathogen))


def ode_beside(runs: Ensemble) -> xr.Dataset:
    """Return the ODE of the ensemble's model, at its times and with its counted reactions."""
    times, positions = np.unique(runs.data["time"].values, return_inverse=True)
    return solve_ode(runs.model, points=list(times), count=runs._settings["count"]).isel(time=positions)


def predicted_variance(runs: Ensemble) -> np.ndarray:
    """Return the linear-noise variance by variable and time; NaN where there is none."""
    form, series = counted_form(runs.model, ode=True), runs._recording.series
    model, wanted = form.model, form.reactions(tuple(runs._settings["count"]))
    labels = [*model.compartments, *(f"count:{name}" for name in wanted)]
    sums = np.array(
        [np.isin(labels, form.pieces(x)) for x in series if x not in model.network.outputs], float
    )
    times, positions = np.unique(runs._recording.times, return_inverse=True)
    names = [reaction.name for reaction in model.reactions]
    counted = tuple(names.index(name) for name in wanted)
    if form.approximations and runs.method == "agents":
        return np.full((len(series), positions.size), np.nan)
    try:
        if len(model.compartments) + len(counted) > noise.MAX_VARIABLES:
            raise SimulationError(
                f"It is limited to {noise.MAX_VARIABLES} compartments and counted reactions."
            )
        return noise.variances(Field(model), counted, times, sums)[positions].T
    except SimulationError as error:
        warn(f"The linear-noise variance is left out. {error}")
        return np.full((len(series), positions.size), np.nan)


def _survivors(runs: Ensemble, pathogen: str | None) -> dict[str, tuple[object, np.ndarray]]:
    ends = runs._recording.per_run["extinction_time"]
    if pathogen is None:
        ends = ends[:, ends.any(axis=0)]
    else:
        ends = ends[:, [list(runs.model.pathogens).index(choose("pathogen", pathogen, runs.model.pathogens))]]
    alive = ends.min(axis=1, initial=np.inf)[:, None] > runs._recording.times
    count, rows = alive.sum(axis=0), []
    with np.errstate(all="ignore"):
        for values in runs._recording.series.values():
            mean = values.sum(axis=0, where=alive, dtype=float) / count
            deviation = np.sqrt(np.square(values - mean).sum(axis=0, where=alive) / (count - 1))
            half = intervals.half_width(deviation, count)
            rows.append([mean, mean - half, mean + half])
    blocks = zip(("mean", "low", "high"), np.swapaxes(rows, 0, 1), strict=True)
    return {"survivors": ("time", count), **{f"survivor_{name}": (_DIMS, block) for name, block in blocks}}
