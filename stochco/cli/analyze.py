"""``stochco analyze`` and ``stochco bifurcate``."""

from __future__ import annotations

import dataclasses
import math
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

import stochco as sc

from ..errors import choose
from ..plot.notebook import TALLY_NOTE
from . import options as opt
from .output import Folder, json_text, table

if TYPE_CHECKING:
    from ..model.core import Model

Range = tuple[float, float] | None


def analyze(
    source: opt.Source,
    scenario: opt.Scenario = None,
    changes: opt.Set = None,
    scale: opt.Scale = 1.0,
    infected: opt.Infected = None,
    start: opt.Start = None,
    at_start: opt.AtStart = False,
    pathogen: Annotated[str | None, typer.Option(help="Report on this pathogen only.")] = None,
    out: opt.Out = None,
    force: opt.Force = False,
    as_json: opt.Json = False,
) -> None:
    """Find R0, its formula and sensitivity, invasion numbers and equilibria."""
    model = opt.load_model(source, scenario, changes, scale, infected, start)
    folder = Folder(out, force, "analysis.json", "equilibria.csv", "sensitivity.png") if out else None
    pathogens = [choose("pathogen", pathogen, model.pathogens)] if pathogen else list(model.pathogens)
    analysis = sc.analyze(model, at_start=at_start) if pathogens or at_start else None
    result = _facts(model, analysis, pathogens, at_start)
    if as_json:
        print(json_text(result))
    else:
        _report(model, result)
    if folder:
        import pandas as pd

        folder.json("analysis.json", result)
        found = result["equilibria"]
        rows = [[e["stability"], " + ".join(e["pathogens"]), *e["state"].values()] for e in found]
        columns = ["(stability)", "(pathogens)", *model.compartments]
        folder.csv("equilibria.csv", pd.DataFrame(rows, columns=columns))
        if analysis and pathogens:
            folder.figure("sensitivity.png", lambda: analysis.plot(pathogen or None))
        print(folder, file=sys.stderr)


def _facts(
    model: Model, analysis: sc.Analysis | None, pathogens: list[str], at_start: bool
) -> dict[str, Any]:
    result: dict[str, Any] = {
        "model": model.name,
        "scenario": model.scenario,
        "at_start": at_start,
        "disease_free": analysis and analysis.disease_free,
    }
    for key in ("r0", "formulas", "invasion", "sensitivity"):
        result[key] = {name: getattr(analysis, key)[name] for name in pathogens}
    result["formulas"] = {
        name: None if f is None else str(f).replace("**", "^") for name, f in result["formulas"].items()
    }
    result["equilibria"] = [
        {**dataclasses.asdict(e), "eigenvalues": [[z.real, z.imag] for z in e.eigenvalues]}
        for e in (analysis.equilibria if analysis else sc.equilibria(model))
    ]
    return result


def _report(model: Model, result: dict[str, Any]) -> None:
    print(model.title)
    for name, value in result["r0"].items():
        print(f"\n{name}: R0 = {value:.7g}" + (" at the start" if result["at_start"] else ""))
        formula = result["formulas"][name]
        print(f"  R0 = {formula}" if formula else "  No simple formula was found.")
        for resident, number in result["invasion"][name].items():
            print(f"  Invasion number where {resident} is endemic: {number:.7g}")
        indices = list(result["sensitivity"][name].items())
        indices.sort(key=lambda item: 0 if math.isnan(item[1]) else -abs(item[1]))
        print("  Sensitivity (d log R0 / d log parameter):")
        table([(parameter, f"{index:+.6g}") for parameter, index in indices if index], indent="    ")
    found = result["equilibria"]
    print("\nEquilibria" if found else "\nNo equilibrium was found.")
    if found:
        rows = [["", *(e["stability"] for e in found)]]
        rows += [[name, *(e["state"][name] for e in found)] for name in model.compartments]
        if model.pathogens:
            rows.insert(0, ["", *(" + ".join(e["pathogens"]) or "no infection" for e in found)])
        table(rows, digits=8)
    if not all(math.isfinite(count) for e in found for count in e["state"].values()):
        print(TALLY_NOTE)


def bifurcate(
    source: opt.Source,
    parameter: Annotated[str, typer.Argument(help="The parameter to move.")],
    span: Annotated[
        Range, typer.Option("--range", metavar="LOW HIGH", help="By default, around the threshold.")
    ] = None,
    scenario: opt.Scenario = None,
    changes: opt.Set = None,
    scale: opt.Scale = 1.0,
    infected: opt.Infected = None,
    pathogen: opt.Pathogen = None,
    variable: Annotated[
        str | None, typer.Option(help="The compartment to draw; by default all infected.")
    ] = None,
    second: Annotated[
        tuple[str, float, float] | None,
        typer.Option(metavar="NAME LOW HIGH", help="Follow the fold in a second parameter."),
    ] = None,
    out: opt.Out = None,
    force: opt.Force = False,
    as_json: opt.Json = False,
) -> None:
    """Follow the equilibria as a parameter moves: threshold, direction, folds and Hopf points."""
    model = opt.load_model(source, scenario, changes, scale, infected)
    files = ["bifurcation.json", "branches.csv", "bifurcation.png"]
    if second:
        files += ["fold.csv", "fold.png"]
    folder = Folder(out, force, *files) if out else None
    if variable:
        choose("compartment", variable, model.compartments)
    diagram = sc.bifurcation(model, parameter, span, pathogen=pathogen)
    curve = diagram.fold_curve(second[0], second[1:]) if second else None
    keys = ("parameter", "span", "pathogen", "threshold", "direction", "a", "b", "w", "v", "window", "notes")
    result = {"model": model.name, "scenario": model.scenario, **{key: getattr(diagram, key) for key in keys}}
    result |= {
        key: list(map(dataclasses.asdict, getattr(diagram, key))) for key in ("folds", "hopfs", "crossings")
    }
    if curve is not None:
        result["fold_curve"] = curve.iloc[:, :3].to_dict("list")
    print(json_text(result) if as_json else diagram)
    if curve is not None and not as_json:
        print("\nThe fold curve")
        table([curve.columns[:3], *curve.iloc[:: len(curve) // 12 + 1, :3].to_numpy().tolist()])
    if folder:
        from ..plot.bifurcation import plot_fold_curve

        folder.json("bifurcation.json", result)
        folder.csv("branches.csv", diagram.to_frame())
        folder.figure("bifurcation.png", lambda: diagram.plot(variable))
        if curve is not None:
            folder.csv("fold.csv", curve)
            folder.figure("fold.png", lambda: plot_fold_curve(diagram, curve))
        print(folder, file=sys.stderr)
