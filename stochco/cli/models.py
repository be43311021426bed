"""``stochco models`` and ``stochco show``."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import stochco as sc

from .. import catalog
from ..errors import shorten
from ..formats.text import atomic, refuse_existing
from . import options as opt
from .convert import print_file
from .output import headless, json_text, table

if TYPE_CHECKING:
    from ..model.core import Model


def models(as_json: opt.Json = False) -> None:
    """List the built-in models."""
    rows = []
    for name in sc.models():
        data = tomllib.loads(catalog.path(name).read_text(encoding="utf-8"))
        rows.append(
            {
                "name": name,
                "compartments": len(data["compartments"]),
                "description": data["model"]["description"],
                "scenarios": list(data.get("scenarios", ())),
            }
        )
    if as_json:
        print(json_text(rows))
    else:
        lines = [(row["name"], row["compartments"], row["description"]) for row in rows]
        table([("MODEL", "SIZE", "DESCRIPTION"), *lines], indent="")
        print("\n`stochco show MODEL` lists a model's values, reactions and scenarios.")


def show(
    source: opt.Source,
    scenario: opt.Scenario = None,
    changes: opt.Set = None,
    scale: opt.Scale = 1.0,
    infected: opt.Infected = None,
    toml: Annotated[bool, typer.Option("--toml", help="Print a model file, to copy and edit.")] = False,
    kernel: Annotated[bool, typer.Option("--kernel", help="Print the generated exact kernel.")] = False,
    latex: Annotated[bool, typer.Option("--latex", help="Print the equations as LaTeX.")] = False,
    diagram: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the flow diagram to a .png, .svg or .pdf file.")
    ] = None,
    force: opt.Force = False,
    as_json: opt.Json = False,
) -> None:
    """Show a model: its values, reaction channels, equations and scenarios."""
    if toml + kernel + latex + as_json > 1:
        raise sc.ModelError("Give only one of --toml, --kernel, --latex and --json.")
    model = opt.build(source, scenario, changes, scale, infected)
    if diagram:
        _draw(model, diagram, force)
    if latex:
        print(model.equations(latex=True))
    elif as_json:
        print(json_text({**tomllib.loads(sc.dumps(model)), "initial": model.initial}))
    elif toml or kernel:
        print_file(sc.dumps(model) if toml else sc.kernel_source(model))
    elif diagram:
        print(f"Wrote {diagram}")
    else:
        _describe(model)


def _draw(model: Model, path: Path, force: bool) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise sc.ModelError(f"Which format should '{shorten(path)}' have? End it in .png, .svg or .pdf.")
    refuse_existing(path, force)
    headless()
    figure = model.diagram()
    with atomic(path, force) as draft:
        figure.savefig(draft, dpi=130)


def _describe(model: Model) -> None:
    from ..model.equations import derivatives, scale_note

    print(model.title)
    for text in model.notes.get(("model",), {}).values():
        print(text.strip())
    if model.until:
        print(f"Horizon: {model.until:g} {model.time_unit}".strip())

    def noted(name: str, entry: str) -> list[str]:
        return [model.notes.get((name, entry), {}).get(field, "") for field in ("doc", "source")]

    sections: dict[str, list[Any]] = {
        "Parameters": [(n, value, *noted("parameters", n)) for n, value in model.parameters.items()],
        "Initial counts": [(n, value, *noted("compartments", n)) for n, value in model.initial.items()],
        "Expressions": [(name, f"= {tree}") for name, tree in model.network.expressions.items()],
        "Reactions": [(r.name, r.arrow, f"@ {r.rate}") for r in model.reactions],
        f"Equations. {scale_note(model)}".removesuffix(". "): [
            (f"d{name}/dt", f"= {tree}") for name, tree in derivatives(model.network).items()
        ],
        "Pathogens": [(name, ", ".join(carriers)) for name, carriers in model.pathogens.items()],
        "Waiting times": [
            (" or ".join(model.network.clocks[n]), w.distribution, w.spread or "")
            for n, w in model.network.waiting.items()
        ],
        "Dispersion": [(n, f"k = {d.k}", ", ".join(d.among)) for n, d in model.network.dispersion.items()],
        "Events": [event.describe() for event in model.network.events],
        "Scenarios": [(name, scenario.doc) for name, scenario in model.scenarios.items()],
    }
    for heading, rows in sections.items():
        if rows:
            print(f"\n{heading}")
            table(rows, digits=10)
