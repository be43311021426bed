"""`compare`: an ensemble beside the ODE."""

from __future__ import annotations

import numpy as np
import xarray as xr

from ..deterministic.ode import solve_ode
from ..errors import ModelError
from .result import Ensemble, statistics


def compare(runs: Ensemble) -> xr.Dataset:
    """Return the ensemble's statistics beside the ODE from the same start, over variable and time.

    The variables are ``ode``, ``mean`` with its 95% interval (``mean_low``, ``mean_high``), ``sd``,
    and the quantiles ``q05``, ``q25``, ``median``, ``q75`` and ``q95``.
    """
    if not isinstance(runs, Ensemble):
        raise ModelError("compare() needs the result of simulate().")
    table = statistics(runs)
    ode = ode_beside(runs)
    table["ode"] = ("variable", "time"), np.array([ode[name].values for name in table["variable"].values])
    return table


def ode_beside(runs: Ensemble) -> xr.Dataset:
    """Return the ODE of the ensemble's model, at its times and with its counted reactions."""
    times, positions = np.unique(runs.data["time"].values, return_inverse=True)
    return solve_ode(runs.model, points=list(times), count=runs._settings["count"]).isel(time=positions)
