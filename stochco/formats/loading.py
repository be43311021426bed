"""Finding a model by name or path."""

from __future__ import annotations

import os
import re
from pathlib import Path

from .. import catalog
from ..arguments import public
from ..errors import ModelError, shorten, suggest
from ..model.core import Model
from .text import read_text
from .toml_reader import read_model


@public
def load(source: str | os.PathLike[str], scenario: str | None = None) -> Model:
    """Load a catalogue model by its name, or a model file by its path."""
    if not isinstance(source, str | os.PathLike):
        raise ModelError(f"load() needs a catalogue name or a path, not {shorten(repr(source), 60)}.")
    if isinstance(source, str) and "\n" in source:
        raise ModelError("load() takes a name or a path. For the text of a model, use loads().")
    if isinstance(source, str) and source in catalog.models():
        path = catalog.path(source)
    elif not os.path.exists(path := Path(os.path.expanduser(source))):
        raise ModelError(
            f"'{shorten(source)}' is neither a file nor a catalogue model. "
            f"{suggest(source, catalog.models())}"
        )
    name = re.sub(r"^\W+|[\\\x00-\x1f]", "", path.stem)[:100] or "model"
    model = read_model(read_text(path), path.name, name)
    return model if scenario is None else model.with_scenario(scenario)


@public
def loads(text: str, scenario: str | None = None) -> Model:
    """Load a model from the text of a model file."""
    if not isinstance(text, str):
        raise ModelError(f"loads() needs text, not {type(text).__name__}. For a file, use load().")
    model = read_model(text, "model text")
    return model if scenario is None else model.with_scenario(scenario)
