"""``stochco extinction``."""

from __future__ import annotations

import dataclasses
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

import stochco as sc

from ..model.expressions.parser import normalise
from . import options as opt
from .output import Folder, json_text

if TYPE_CHECKING:
    import pandas as pd

    from ..model.core import Model

_COMMON = ("pathogen", "method", "runs", "seed", "threads")
_EFFORT = ("precision", "budget", "epsilon", "max_events")
_TAKES = {
    "probability": (*_COMMON, *_EFFORT, "at_start", "by", "before"),
    "time": (*_COMMON, *_EFFORT, "at_start", "by"),
    "survival": (*_COMMON, "at_start", "by", "points"),
    "qsd": (*_COMMON, "by"),
    "path": ("pathogen",),
    "map": (*_COMMON, "by", "before", "r0", "infections", "scales"),
}


def _numbers(text: str) -> list[float]:
    """Read 1,2,4 or LOW:HIGH:COUNT."""
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        low, high, count = text.split(":")
        width, steps = float(high) - float(low), int(count) - 1
        return [float(low) + width * k / steps for k in range(min(int(count), 10_000))]
    except (ValueError, ZeroDivisionError):
        raise sc.ModelError(
            f"Cannot read '{text}'. Give a list such as 1,2,4 or a range such as 0.7:1.1:21."
        ) from None


def extinction(
    source: opt.Source,
    scenario: opt.Scenario = None,
    changes: opt.Set = None,
    scale: opt.Scale = 1.0,
    infected: opt.Infected = None,
    start: opt.Start = None,
    by: Annotated[
        float | None,
        typer.Option("--by", "--until", help="Extinct by this time; for --time, where runs are cut off."),
    ] = None,
    before: Annotated[str | None, typer.Option(help='Extinct before this holds, as in "I >= 100".')] = None,
    time: Annotated[bool, typer.Option("--time", help="The mean time to extinction.")] = False,
    survival: Annotated[bool, typer.Option("--survival", help="The survival curve.")] = False,
    qsd: Annotated[bool, typer.Option("--qsd", help="The quasi-stationary distribution.")] = False,
    path: Annotated[bool, typer.Option("--path", help="The most likely path, and its action.")] = False,
    chart: Annotated[
        str | None, typer.Option("--map", metavar="PARAMETER", help="A map over R0, moved by this.")
    ] = None,
    r0: Annotated[str | None, typer.Option("--r0", help="For --map: 0.8,0.9,1 or LOW:HIGH:COUNT.")] = None,
    infections: Annotated[str | None, typer.Option(help="For --map: the initial infections.")] = None,
    scales: Annotated[str | None, typer.Option(help="For --map: scales, in place of infections.")] = None,
    points: Annotated[int | None, typer.Option(help="For --survival: output times.")] = None,
    pathogen: Annotated[
        str | None, typer.Option(help="Needed if there are several; also any or all.")
    ] = None,
    method: Annotated[
        str | None, typer.Option(help="auto, ensemble, branching, master, splitting, or a simulation method.")
    ] = None,
    at_start: opt.AtStart = False,
    runs: Annotated[float | None, typer.Option(metavar="INTEGER", help="The size of an ensemble.")] = None,
    precision: Annotated[
        float | None, typer.Option(help="The interval's half-width, as a share of the value.")
    ] = None,
    budget: Annotated[float | None, typer.Option(help="The work allowed, in events.")] = None,
    epsilon: Annotated[float | None, typer.Option(help="Accuracy of tau and hybrid.")] = None,
    max_events: Annotated[float | None, typer.Option(help="Give up on a run after this many events.")] = None,
    seed: opt.Seed = None,
    threads: opt.Threads = None,
    out: opt.Out = None,
    force: opt.Force = False,
    as_json: opt.Json = False,
    quiet: opt.Quiet = False,
) -> None:
    """Estimate the probability that a pathogen dies out, or how and when it does."""
    given = {name: value for name, value in locals().items() if value is not None and value is not False}
    flags = {"time": time, "survival": survival, "qsd": qsd, "path": path, "map": chart}
    kind, *others = [name for name, flag in flags.items() if flag] or ["probability"]
    options = {name: given[name] for takes in _TAKES.values() for name in takes if name in given}
    for name in (*others, *(name for name in options if name not in _TAKES[kind])):
        request = "a probability" if kind == "probability" else f"--{kind}"
        raise sc.ModelError(f"--{name.replace('_', '-')} does not go with {request}.")
    model = opt.load_model(source, scenario, changes, scale, infected, start)
    if kind == "map":
        options["start"] = {name: model.initial[normalise(name)] for name in opt.starts(start)[1]}
    files = [f"{kind}.{suffix}" for suffix in ("json", "csv", "png")]
    folder = Folder(out, force, *files) if out else None
    result, facts, table = _answer(kind, model, chart, options, not quiet)
    if as_json:
        print(json_text(facts if table is None else {**facts, "table": table.to_dict("list")}))
    elif kind == "survival":
        sample = result.iloc[:: max((len(result) - 1) // 10, 1), :4]
        print(sample.to_string(index=False), *facts["notes"], sep="\n")
    else:
        print(result)
    if folder:
        folder.json(files[0], facts)
        if table is not None:
            folder.csv(files[1], table)
            folder.figure(files[2], lambda: result.plot().figure)
        print(folder, file=sys.stderr)


def _answer(
    kind: str, model: Model, parameter: str | None, options: dict[str, Any], progress: bool
) -> tuple[Any, dict[str, Any], pd.DataFrame | None]:
    """Return the result, and the facts and the table that --json prints."""
    if kind in ("time", "survival", "qsd") and "by" in options:
        options["until"] = options.pop("by")
    if kind in ("probability", "time"):
        ask = sc.extinction_time if kind == "time" else sc.extinction_probability
        estimate = ask(model, progress=progress, **options)
        return estimate, dataclasses.asdict(estimate), None
    if kind == "survival":
        curve = sc.survival_curve(model, progress=progress, **options)
        return curve, curve.attrs, curve
    if kind == "qsd":
        found = sc.quasi_stationary(model, **options)
        facts = {"rate": dataclasses.asdict(found.rate), "means": found.means.to_dict("index")}
        return found, facts, found.marginal().rename_axis("infected").reset_index()
    if kind == "path":
        path = sc.extinction_path(model, **options)
        facts = {name: getattr(path, name) for name in ("pathogen", "action", "error", "converged", "notes")}
        return path, facts, path.to_frame()
    options |= {name: _numbers(options[name]) for name in ("r0", "infections", "scales") if name in options}
    if "infections" in options:
        options["infections"] = [round(n) for n in options["infections"]]
    chart = sc.extinction_map(model, str(parameter), progress=progress, **options)
    return chart, {**chart.data.attrs, "boundary": chart.boundary.to_dict("list")}, chart.to_frame()
