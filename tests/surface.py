"""The public surface of stochco as plain data. Run this file on a release to record it for the tests."""

import dataclasses
import inspect
import json

import typer.main

import stochco as sc
from stochco.cli import app

INTERNAL = {"Model.checked", "Model.inputs", "Model.network", "Model.starts", "Model.values"}
"""These have no underscore, but the manual does not name them."""


def arguments(function):
    """Each argument as its name, how it may be passed, and its default."""
    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" = {p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def attributes(kind):
    names = {name for owner in kind.__mro__ if owner.__module__.startswith("stochco") for name in vars(owner)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    labelled = {f"{kind.__name__}.{name}": name for name in sorted(names) if not name.startswith("_")}
    return {
        label: inspect.getattr_static(kind, name, None)
        for label, name in labelled.items()
        if label not in INTERNAL
    }


def public():
    """Everything that stochco exports, and the members of its classes, by name."""
    found = {name: getattr(sc, name) for name in sc.__all__}
    for kind in filter(inspect.isclass, list(found.values())):
        found |= attributes(kind)
    return found


def flags():
    """By command, each flag or argument as its name, how many values it takes, and its default."""
    return {
        name: [
            f"{spelling} {'flag' if getattr(p, 'is_flag', False) else p.nargs}{'+' if p.multiple else ''}"
            + ("" if p.required else f" = {p.default!r}")
            for p in command.params
            for spelling in p.opts
        ]
        for name, command in typer.main.get_command(app).commands.items()
    }


if __name__ == "__main__":
    items = public()
    surface = {
        "functions": {name: arguments(item) for name, item in items.items() if inspect.isfunction(item)},
        "attributes": [name for name, item in items.items() if not inspect.isfunction(item)],
        "commands": flags(),
        "catalogue": {name: list(sc.load(name).scenarios) for name in sc.models()},
    }
    print(json.dumps(surface, indent=1))
