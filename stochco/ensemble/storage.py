"""Results as netCDF files that plain xarray opens."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from ..arguments import location, public
from ..errors import ModelError, collecting, shorten
from ..formats.loading import loads
from ..formats.text import atomic
from .result import Ensemble, Recording

if TYPE_CHECKING:
    from ..study.result import Sweep

FORMAT = 1


def write(
    data: xr.Dataset, kind: str, provenance: Mapping[str, Any], path: str | os.PathLike[str], overwrite: bool
) -> None:
    """Write a result whole, or not at all."""
    data = data.assign_attrs(stochco_format=FORMAT, stochco_kind=kind, provenance=json.dumps(provenance))
    packed = {
        name: {"zlib": True, "complevel": 1}
        for name, x in data.items()
        if x.dtype.kind in "if" and x.size > 99
    }
    if (path := location("path", path)).suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx", ".json", ".png"):
        raise ModelError(
            f"save() writes netCDF, so name the file {path.stem}.nc. For a table, use to_frame()."
        )
    with atomic(path, overwrite) as draft:
        try:
            data.to_netcdf(draft, engine="h5netcdf", encoding=packed)
        except RuntimeError as error:
            raise OSError(str(error)) from error


def save_ensemble(runs: Ensemble, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Store each variable under its own name, and what belongs to whole runs as ``outcome:NAME``."""
    recording = runs._recording
    variables: dict[str, Any] = {name: (("run", "time"), values) for name, values in recording.series.items()}
    for name, values in recording.per_run.items():
        variables[f"outcome:{name}"] = (("run", "outcome:pathogen")[: values.ndim], values)
    if recording.causes is not None:
        variables["outcome:reaction"] = ("time", recording.causes.astype(str))
    facts = {
        "variables": json.dumps(list(recording.series)),
        "notes": json.dumps(runs.notes),
        "time_unit": runs.model.time_unit,
    }
    data = xr.Dataset(variables, {"time": recording.times, "run": range(len(runs))}, facts)
    data["outcome:status"].attrs = {"flag_values": [0, 1, 2], "flag_meanings": "horizon absorbed stopped"}
    write(data, "ensemble", runs.provenance, path, overwrite)


@public
def open_result(path: str | os.PathLike[str]) -> Ensemble | Sweep:
    """Read back what `save` wrote."""
    from ..study.result import Sweep

    if (path := location("path", path)).is_dir():
        found = ", ".join(str(file) for file in sorted(path.glob("*.nc"))[:3]) or "a .nc file"
        raise ModelError(f"{path} is a folder. Name a result in it, such as {found}.")
    if not path.is_file():
        raise ModelError(f"There is no file {path}.")
    try:
        data = xr.load_dataset(path, engine="h5netcdf", decode_cf=False)
        if (version := int(data.attrs["stochco_format"])) > FORMAT:
            raise ModelError(
                f"{path} has format {version}, and this stochco reads up to {FORMAT}. Upgrade stochco."
            )
        data, kind = (
            xr.decode_cf(data, decode_times=False, decode_timedelta=False),
            data.attrs["stochco_kind"],
        )
        provenance = json.loads(data.attrs["provenance"])
        with collecting():
            model = loads(provenance["model"])
        if kind == "sweep":
            return Sweep(model, data.drop_attrs().drop_encoding(), provenance)
        recording = Recording(
            data["time"].values,
            {name: data[name].values for name in json.loads(data.attrs["variables"])},
            {
                name: data[f"outcome:{name}"].values
                for name in ("status", "end_time", "events", "extinction_time")
            },
            data["outcome:reaction"].values.astype(object) if "outcome:reaction" in data else None,
        )
        return Ensemble(
            model, provenance["settings"], recording, tuple(json.loads(data.attrs["notes"])), provenance
        )
    except ModelError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise ModelError(f"{path} is damaged, or is not a stochco result ({shorten(error)}).") from None
