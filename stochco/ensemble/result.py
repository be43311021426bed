"""`Ensemble`: the runs that `simulate` returns, and views of them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arguments import whole
from ..errors import ModelError, choose, suggest, warn
from ..model.core import Model
from . import driver, intervals, tracing
from .choice import DIFFUSION_WARNING
from .provenance import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATUSES = ("horizon", "absorbed", "stopped")
QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}


@dataclass(frozen=True)
class Recording:
    """An ensemble's arrays, which become labelled data when they are first asked for."""

    times: np.ndarray
    series: Mapping[str, np.ndarray]
    """By variable: a row per run, a column per time."""
    per_run: Mapping[str, np.ndarray]
    """``status``, ``end_time``, ``events`` and ``extinction_time``."""
    causes: np.ndarray | None = None
    """What happened at each time, if every event was recorded."""


@dataclass(frozen=True, repr=False, eq=False)
class Ensemble:
    """Independent runs of one model."""

    model: Model
    """The model as it was simulated, with whole initial counts."""
    _settings: Mapping[str, Any]
    _recording: Recording
    notes: tuple[str, ...] = ()
    """What to keep in mind when reading the numbers: the choice of method, approximations, reinfection."""
    _saved_provenance: Mapping[str, Any] | None = field(default=None)

    @property
    def method(self) -> str:
        """The method that was used, also when ``auto`` chose it."""
        return self._settings["method"]

    @property
    def seed(self) -> int:
        """The seed, also when it was drawn."""
        return self._settings["seed"]

    @property
    def provenance(self) -> dict[str, Any]:
        """Plain JSON (model text, settings, seed, versions) from which `rerun` repeats the runs."""
        return dict(self._saved_provenance or describe("simulate", self.model, self._settings))

    @cached_property
    def data(self) -> xr.Dataset:
        """A variable per compartment, output and counted reaction (``count:NAME``), over run and time."""
        recording, unit = self._recording, self.model.time_unit
        coords: dict[str, Any] = {
            "run": pd.RangeIndex(len(self)),
            "time": ("time", recording.times, {"units": unit} if unit else {}),
        }
        if recording.causes is not None:
            coords["@reaction"] = ("time", recording.causes)
        data = xr.Dataset(
            {name: (("run", "time"), values) for name, values in recording.series.items()}, coords
        )
        clash = "reaction" in recording.series
        return data if recording.causes is None or clash else data.rename({"@reaction": "reaction"})

    @cached_property
    def outcomes(self) -> xr.Dataset:
        """Per run: why and when it ended, after how many events or steps, and when each pathogen died out.

        ``extinction_time`` is the first time that the pathogen was absent. It is infinite for a run
        that is censored: one that still had the pathogen at its end.
        """
        per_run = self._recording.per_run
        return xr.Dataset(
            {
                "status": ("run", np.array(STATUSES)[per_run["status"]]),
                "end_time": ("run", per_run["end_time"]),
                "events": ("run", per_run["events"]),
                "extinction_time": (("run", "pathogen"), per_run["extinction_time"]),
            },
            {"run": np.arange(len(self)), "pathogen": np.array(list(self.model.pathogens), str)},
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a row per run and time, and a column per variable."""
        return self.data.to_dataframe(dim_order=("run", "time")).reset_index()

    def summary(self) -> pd.DataFrame:
        """Return, per variable and time, the mean with its 95% interval, the deviation and quantiles."""
        return statistics(self).to_dataframe(dim_order=("variable", "time")).reset_index()

    def extinction(self) -> pd.DataFrame:
        """Return, per pathogen and time, the share of runs that have lost it, with a 95% interval."""
        if not self.model.pathogens:
            raise ModelError("The model has no [pathogens] table, so nothing in it can be extinct.")
        if self.method == "langevin":
            warn(DIFFUSION_WARNING)
        times, frames = self._recording.times, []
        for pathogen, ends in zip(
            self.model.pathogens, self._recording.per_run["extinction_time"].T, strict=True
        ):
            hits = np.searchsorted(np.sort(ends), times, side="right")
            low, high = intervals.proportion(hits, len(self))
            frames.append(
                pd.DataFrame(
                    {
                        "pathogen": pathogen,
                        "time": times,
                        "extinct": hits / len(self),
                        "low": low,
                        "high": high,
                    }
                )
            )
        return pd.concat(frames, ignore_index=True)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a netCDF file, which `open_result` and plain xarray read."""
        from .storage import save_ensemble

        save_ensemble(self, path, overwrite)

    def line_list(self, run: int = 0) -> pd.DataFrame:
        """Return every move of every individual in one run of ``agents``, which is replayed for this.

        The columns are ``time``, ``person``, ``reaction``, ``source`` and ``target`` (missing for a birth
        and a death) and ``infector``. The initial population is listed first, as born by ``(start)``.
        """
        if self.method != "agents":
            raise ModelError("Only method='agents' follows individuals.")
        if whole("run", run, least=0) >= len(self):
            raise ModelError(f"There is no run {run}; they are numbered from 0 to {len(self) - 1}.")
        config = driver.settings("agents", self.seed, 1, self._settings["max_events"])
        run, recording = int(run), self._recording
        final = [recording.series[name][run, -1] for name in self.model.compartments]
        events = int(recording.per_run["events"][run])
        return tracing.line_list(self.model, config, run, self._settings["until"], events, final)

    def tree(self, pathogen: str | None = None, *, run: int = 0) -> tracing.TransmissionTree:
        """Return who infected whom in one run of ``agents``.

        `pathogen` is needed only if there are several.
        """
        if pathogen is None and len(self.model.pathogens) != 1:
            raise ModelError(f"Say which pathogen. {suggest('', self.model.pathogens)}")
        if isinstance(pathogen, int):
            raise ModelError(f"tree() takes the pathogen first. For that run, write tree(run={pathogen}).")
        name = choose("pathogen", pathogen or next(iter(self.model.pathogens)), self.model.pathogens)
        return tracing.tree_of(self.model, name, self.line_list(run))

    def plot(self, variables: str | Sequence[str] | None = None) -> Figure:
        """Draw sample paths, quantile bands and the ODE: for each pathogen, or for the given variables."""
        from ..plot.ensemble import plot_ensemble

        return plot_ensemble(self, variables)

    def __len__(self) -> int:
        return len(self._recording.per_run["status"])

    def _repr_html_(self) -> str:
        from ..plot import notebook

        return notebook.ensemble(self)

    def __repr__(self) -> str:
        head = (
            f"<Ensemble of {self.model.title}: {len(self):,} run(s) to t = {self._recording.times[-1]:g} "
            f"by {self.method}, seed {self.seed}>"
        )
        return "\n".join([head, *self.notes])


def statistics(runs: Ensemble) -> xr.Dataset:
    """Return the statistics across runs, over variable and time."""
    series = runs._recording.series
    rows = []
    for values in series.values():
        mean = values.mean(axis=0)
        sd = values.std(axis=0, ddof=1) if len(runs) > 1 else np.full_like(mean, np.nan)
        half = intervals.half_width(sd, len(runs))
        rows.append(
            [mean, mean - half, mean + half, sd, *np.quantile(values, list(QUANTILES.values()), axis=0)]
        )
    names = ("mean", "mean_low", "mean_high", "sd", *QUANTILES)
    return xr.Dataset(
        {
            name: (("variable", "time"), block)
            for name, block in zip(names, np.swapaxes(rows, 0, 1), strict=True)
        },
        {"variable": list(series), "time": runs.data["time"].variable},
    )
