"""TOML text to `Model`."""

from __future__ import annotations

from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

from ..arguments import check_format, positive
from ..errors import Key, ModelError, choose, warn
from ..model import validate
from ..model.core import Model, Scenario, read_number
from ..model.events import Event
from ..model.expressions.parser import normalise, parse
from ..model.expressions.tree import Expr, symbol
from ..model.individuals import DISTRIBUTIONS, races
from ..model.network import DEFINITIONS, Dispersion, Network, Waiting
from ..model.reaction import parse_reaction
from ..model.seasons import START_DATE
from ..model.transforms import totals
from ..model.transforms.sizes import Sizes
from .document import Document, formula, names, string, strings, table
from .series_data import check_points
from .toml_events import read_event
from .toml_series import date_text, read_calendar, read_series

FORMAT = 1
_DYNAMICS = ("reactions", "odes")
_TABLES = (
    "model",
    *DEFINITIONS,
    "series",
    *_DYNAMICS,
    "pathogens",
    "waiting",
    "dispersion",
    "scenarios",
    "events",
)
_PROSE = ("description", "doc", "source", "notes")
_SETTINGS = (
    "name",
    "format",
    "time_unit",
    "start_date",
    "until",
    "period",
    "scale",
    "scenario",
    "outputs",
    "constant",
    *_PROSE,
)


def read_model(text: str, origin: str, default_name: str = "model", folder: Path | None = None) -> Model:
    """Parse and validate a model. `origin` names the text in messages.

    The paths of data files start from `folder`. Without one, the text may name no file.
    """
    document = Document(text, origin)
    with document.quoting():
        model, cautions = read_tables(document.data, default_name, folder)
    for message, key in cautions:
        warn(document.locate(message, key))
    return model


def read_tables(
    tables: dict[str, Any], default_name: str, folder: Path | None
) -> tuple[Model, list[tuple[str, Key]]]:
    """Return the model as reactions between counts, with no sizes or constant totals left, and cautions."""
    reader = _Reader(tables, folder)
    equations = reader.equations()
    model = reader.model(default_name)
    validate.check(model)
    sizes = Sizes(model, reader.sizes)
    sums = strings(tables.get("model", {}).get("constant", []), totals.KEY)
    constants = [totals.members(model.network, parse(text, totals.KEY)) for text in sums]
    if equations is None:
        model = sizes.model(model)
        cautions = list(validate.cautions(model, sizes.values))
    else:
        from ..model.transforms.odes import with_channels

        model, cautions = with_channels(model, equations, sizes, constants)
    for members in constants:
        cautions += totals.pinned_parameters(model, members)
        cautions += totals.changing_events(model, members)
        model = totals.with_constant_total(model, members)
    if equations is not None or reader.sizes or constants:
        validate.check(model)
    return model, [*cautions, *races(model.network)]


class _Reader:
    def __init__(self, data: dict[str, Any], folder: Path | None) -> None:
        version = table(data.get("model", {}), ("model",)).get("format", FORMAT)
        check_format("This file", version, FORMAT, ("model", "format"))
        self.data = table(data, (), _TABLES)
        self.folder = folder
        self.notes: dict[Key, dict[str, str]] = {}
        self.sizes: dict[str, Expr] = {}

    def model(self, default_name: str) -> Model:
        head = table(self.data.get("model", {}), ("model",), _SETTINGS)
        self.note(("model",), head)
        defined = {name for kind in DEFINITIONS for name in self.entries(kind)}
        given = self.entries("parameters")
        parameters = {name: read_number(name, given[name], ("parameters", name), defined) for name in given}
        starts = self.formulas("compartments")
        series = self.series(head, defined)
        network = Network(
            compartments=tuple(starts),
            parameters=tuple(parameters),
            expressions=self.formulas("expressions") | series,
            reactions=tuple(
                parse_reaction(name, string(text, ("reactions", name)))
                for name, text in self.entries("reactions").items()
            ),
            pathogens={n: names(v, ("pathogens", n)) for n, v in self.entries("pathogens").items()},
            events=tuple(self.events()),
            outputs=names(head.get("outputs", []), ("model", "outputs")),
            waiting={key[1]: _waiting(body, key) for key, body in self.bodies("waiting", "distribution")},
            dispersion={key[1]: _dispersion(body, key) for key, body in self.bodies("dispersion", "k")},
            period=formula(head["period"], ("model", "period")) if "period" in head else None,
        )
        if network.compartments and self.data.keys().isdisjoint(_DYNAMICS):
            raise ModelError(
                'A model needs a [reactions] table, with lines such as r = "I -> R @ gamma * I", or [odes].'
            )
        scenarios = table(self.data.get("scenarios", {}), ("scenarios",))
        return Model(
            name=string(head.get("name", default_name), ("model", "name")),
            network=network,
            values=tuple(parameters.values()),
            starts=tuple(starts.values()),
            scale=_positive(head, "scale", ("model",), defined) or 1.0,
            until=_positive(head, "until", ("model",), defined),
            time_unit=string(head.get("time_unit", ""), ("model", "time_unit")),
            scenario=string(head.get("scenario", ""), ("model", "scenario")) or None,
            scenarios={name: _scenario(body, name, defined) for name, body in scenarios.items()},
            notes=self.notes,
        )

    def entries(self, name: str) -> dict[str, Any]:
        """Return a table's values, setting aside the notes of those in ``{ value = ... }`` form."""
        values = {}
        for given, value in table(self.data.get(name, {}), (name,)).items():
            entry = normalise(given) if not given.isascii() else given
            key = (name, entry)
            if entry in values:
                raise ModelError(f"'{entry}' is defined twice. Remove or rename one.", key)
            if isinstance(value, dict):
                extras = ("size", "doc", "source") if name == "compartments" else ("doc", "source")
                if "value" not in table(value, key, ("value", *extras)):
                    raise ModelError(f"'{entry}' has no value. Write {{ value = ..., doc = ... }}.", key)
                self.note(key, value)
                if "size" in value:
                    self.sizes[entry] = formula(value["size"], (*key, "size"))
                value = value["value"]
            values[entry] = value
        return values

    def bodies(self, name: str, main: str) -> Iterator[tuple[tuple[str, str], dict[str, Any]]]:
        """Yield a table's entries, which are tables themselves or just the value of their `main` key."""
        for given, value in table(self.data.get(name, {}), (name,)).items():
            key = name, normalise(given) if not given.isascii() else given
            self.note(key, body := value if isinstance(value, dict) else {main: value})
            yield key, body

    def series(self, head: dict[str, Any], defined: Container[str]) -> dict[str, Expr]:
        calendar, trees, points = read_calendar(head), {}, 0
        if calendar.start:
            self.notes[START_DATE] = {"date": date_text(calendar.start)}
        for key, body in self.bodies("series", "values"):
            if (name := key[1]) in defined:
                raise ModelError(f"'{name}' is defined under [series] and under another table.", key)
            series = read_series(body, key, defined, calendar, self.folder)
            check_points(points := points + len(series.times), key)
            trees[name] = Expr("series", (symbol("t"),), data=series)
        return trees

    def formulas(self, name: str) -> dict[str, Expr]:
        return {entry: formula(value, (name, entry)) for entry, value in self.entries(name).items()}

    def equations(self) -> dict[str, Expr] | None:
        """Return the ``[odes]`` table by compartment, if there is one."""
        if "odes" not in self.data:
            return None
        if "reactions" in self.data:
            raise ModelError("A model has either [odes] or [reactions]. Remove one.", ("odes",))
        return self.formulas("odes")

    def note(self, key: Key, body: dict[str, Any]) -> None:
        if prose := {name: string(body[name], (*key, name)) for name in _PROSE if name in body}:
            self.notes[key] = prose

    def events(self) -> Iterator[Event]:
        listed = self.data.get("events", [])
        if not isinstance(listed, list):
            raise ModelError("Start each event with [[events]], in double brackets.", ("events",))
        for i, body in enumerate(listed):
            yield read_event(body, ("events", i))
            self.note(("events", i), body)


def _waiting(body: dict[str, Any], key: Key) -> Waiting:
    name = choose("distribution", str(body.get("distribution", "")).lower(), DISTRIBUTIONS, key)
    needed = [spread] if (spread := DISTRIBUTIONS[name]) else []
    if [field for field in body if field not in ("distribution", "shared_with", "doc", "source")] != needed:
        form = f", {spread} = ..." if spread else ""
        raise ModelError(
            f'Write {key[-1]} = {{ distribution = "{name}"{form} }}, with shared_with, doc or source if you '
            "need them. The mean is 1 over the rate per head.",
            key,
        )
    shared_with = names(body.get("shared_with", []), key)
    return Waiting(name, formula(body[spread], key) if spread else None, shared_with)


def _dispersion(body: dict[str, Any], key: Key) -> Dispersion:
    if table(body, key, ("k", "among", "doc", "source")).get("among") == []:
        raise ModelError("'among' is empty. List compartments, or leave it out to mean all of them.", key)
    if "k" not in body:
        raise ModelError(f"Give the dispersion, as in {key[-1]} = {{ k = 0.5 }}.", key)
    return Dispersion(formula(body["k"], key), names(body.get("among", []), key))


def _positive(body: dict[str, Any], name: str, key: Key, defined: Container[str]) -> float | None:
    place = (*key, name)
    return (
        positive(f"'{name}'", read_number(name, body[name], place, defined), place) if name in body else None
    )


def _scenario(body: Any, name: str, defined: Container[str]) -> Scenario:
    key = ("scenarios", name)
    table(body, key, ("set", "until", "scale", "doc"))
    return Scenario(
        changes=table(body.get("set", {}), (*key, "set")),
        until=_positive(body, "until", key, defined),
        scale=_positive(body, "scale", key, defined),
        doc=string(body.get("doc", ""), (*key, "doc")),
    )
