"""``stochco extinction``."""

from __future__ import annotations

import dataclasses
from typing import Annotated

import typer

import stochco as sc

from . import options as opt
from .output import json_text


def extinction(
    source: opt.Source,
    scenario: opt.Scenario = None,
    changes: opt.Set = None,
    scale: opt.Scale = 1.0,
    start: opt.Start = None,
    by: Annotated[float | None, typer.Option("--by", "--until", help="Extinct by this time.")] = None,
    before: Annotated[str | None, typer.Option(help='Extinct before this holds, as in "I >= 100".')] = None,
    pathogen: opt.Pathogen = None,
    method: Annotated[str, typer.Option(help="auto or ensemble.")] = "auto",
    runs: Annotated[int, typer.Option(help="Independent runs.")] = 4000,
    seed: opt.Seed = None,
    threads: opt.Threads = None,
    as_json: opt.Json = False,
    quiet: opt.Quiet = False,
) -> None:
    """Estimate the probability that a pathogen dies out."""
    model = opt.build(source, scenario, changes, scale, start)
    estimate = sc.extinction_probability(
        model,
        by=by,
        before=before,
        pathogen=pathogen,
        method=method,
        runs=runs,
        seed=seed,
        threads=threads,
        progress=not quiet,
    )
    print(json_text(dataclasses.asdict(estimate)) if as_json else estimate)
