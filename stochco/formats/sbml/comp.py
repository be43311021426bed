"""Hierarchical models (the ``comp`` package) to flat ones.

libSBML does the flattening, but never opens a file: every external model is read, screened and copied into
the document first.
"""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from ...errors import ModelError, shorten
from ..text import read_text
from .document import MAX_BYTES, libsbml, logged_errors, parse_document, unsupported

MAX_DEPTH = 20
MAX_COPIES = 500
"""Models that hold each other twice over grow exponentially, and libSBML's time grows faster still."""
MAX_FLAT_BYTES = 8_000_000
_NAMESPACE = "http://www.sbml.org/sbml/level3/version1/comp/version1"
_FLAT_FAULTS = 1_090_000
"""From this code up, libSBML finds fault with the flat model, which the reader judges for itself."""
_MAIN = ""
"""Stands for the main document among the names of files."""


class _Definition(NamedTuple):
    """A model in the main document, and what flattening makes of it."""

    id: str
    copies: int
    size: int
    depth: int


def flatten(document: Any, folder: Path | None, cautions: list[str]) -> None:
    """Replace a document's model by its flat form. `folder` holds the file that it came from, if any."""
    plugin = document.getModel().getPlugin("comp")
    if plugin is None or not plugin.getNumSubmodels():
        return
    _Gatherer(document, folder, cautions).gather()
    # Unless it is checked first, a replacement of something that does not exist is passed over in silence.
    document.getErrorLog().clearLog()
    for category in ("UNITS_CONSISTENCY", "SBO_CONSISTENCY", "OVERDETERMINED_MODEL", "MODELING_PRACTICE"):
        document.setConsistencyChecks(getattr(libsbml(), f"LIBSBML_CAT_{category}"), False)
    document.checkConsistency()
    errors = logged_errors(document)
    faults = [text for x, text in errors if x.getPackage() == "comp" and x.getErrorId() < _FLAT_FAULTS]
    if not faults:
        options = libsbml().ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        options.addOption("abortIfUnflattenable", "none")
        document.getErrorLog().clearLog()
        if document.convert(options) == libsbml().LIBSBML_OPERATION_SUCCESS:
            return
        faults = [text for _, text in logged_errors(document)]
    raise ModelError(f"Its submodels cannot be flattened. {shorten(' '.join(faults), 500)}")


class _Gatherer:
    """Copies every model that is used into the main document, as a definition with an id of its own."""

    def __init__(self, document: Any, folder: Path | None, cautions: list[str]) -> None:
        self.main, self.folder, self.cautions = document, folder, cautions
        self.documents = {_MAIN: document.clone()}
        self.definitions: dict[tuple[str, str], _Definition] = {}
        self.open: list[tuple[str, str]] = []
        self.bytes_read = 0

    def gather(self) -> None:
        self._screen(self.main)
        plugin = self.main.getPlugin("comp")
        plugin.getListOfModelDefinitions().clear()
        plugin.getListOfExternalModelDefinitions().clear()
        self._link(self.main.getModel(), _MAIN)

    def _link(self, model: Any, file: str) -> _Definition:
        """Point a model's submodels at their definitions, and add up their sizes."""
        copies, size, depth = 0, len(model.toSBML()), 0
        for submodel in model.getPlugin("comp").getListOfSubmodels():
            part = self._define(file, submodel.getModelRef())
            submodel.setModelRef(part.id)
            copies, size, depth = copies + 1 + part.copies, size + part.size, max(depth, 1 + part.depth)
            if copies > MAX_COPIES or size > MAX_FLAT_BYTES or depth > MAX_DEPTH:
                raise ModelError(
                    f"Its submodels are too many to flatten. The limits are {MAX_COPIES} copies, "
                    f"{MAX_DEPTH} levels and {MAX_FLAT_BYTES // 1_000_000} MB in all."
                )
        return _Definition(model.getId(), copies, size, depth)

    def _define(self, file: str, name: str) -> _Definition:
        key = (file, name)
        if key in self.open:
            raise ModelError(f"The submodels are circular: '{shorten(name or file)}' contains itself.")
        if len(self.open) > 2 * MAX_DEPTH:  # An external model takes two steps: its reference and itself.
            raise ModelError(f"Its submodels are nested more than {MAX_DEPTH} deep.")
        if key not in self.definitions:
            self.open.append(key)
            self.definitions[key] = self._copy(file, name)
            self.open.pop()
        return self.definitions[key]

    def _copy(self, file: str, name: str) -> _Definition:
        document = self._document(file)
        plugin, model = document.getPlugin("comp"), document.getModel()
        if name not in ("", model.getId()):
            if (external := plugin.getExternalModelDefinition(name)) is not None:
                return self._define(self._file(external.getSource()), external.getModelRef())
            if (model := plugin.getModelDefinition(name)) is None:
                raise ModelError(f"There is no model '{shorten(name)}' in {file or 'this document'}.")
        copy = libsbml().ModelDefinition(model)
        definition = self._link(copy, file)._replace(id=f"stochco_part_{len(self.definitions)}")
        copy.setId(definition.id)
        if self.main.getPlugin("comp").addModelDefinition(copy) != libsbml().LIBSBML_OPERATION_SUCCESS:
            raise unsupported(f"the model in {file} as a submodel", "Give it the main file's SBML packages.")
        return definition

    def _document(self, file: str) -> Any:
        if file not in self.documents:
            try:
                self.documents[file] = self._read(file)
            except ModelError as error:
                raise ModelError(f"In {file}: {error}") from None
        return self.documents[file]

    def _read(self, file: str) -> Any:
        assert self.folder is not None
        path = Path(os.path.realpath(self.folder / file))
        if path.parent != Path(os.path.realpath(self.folder)):
            raise ModelError("This is a link out of the model's folder. Put the file itself there.")
        if not os.path.isfile(path):
            raise ModelError("There is no such file beside the model.")
        text = read_text(path, MAX_BYTES)
        self.bytes_read += len(text)
        if self.bytes_read > MAX_BYTES:
            raise ModelError(f"The external models pass {MAX_BYTES // 1_000_000} MB in all.")
        document, cautions = parse_document(text)
        self.cautions.extend(cautions)
        self._screen(document)
        for package in ("render", "layout"):
            if (plugin := document.getPlugin(package)) is not None:
                document.disablePackage(plugin.getURI(), plugin.getPrefix())
        ours, theirs = ((x.getLevel(), x.getVersion()) for x in (self.main, document))
        if theirs > ours or (theirs < ours and not document.setLevelAndVersion(*ours, False)):
            raise unsupported("a submodel of this level and version", "Convert it to those of the main file.")
        document.enablePackage(_NAMESPACE, "comp", True)
        return document

    def _screen(self, document: Any) -> None:
        if (plugin := document.getPlugin("comp")) is not None:
            if plugin.getPrefix() != "comp":  # libSBML would crash.
                raise unsupported("another XML prefix for the comp package", "Declare it as xmlns:comp.")
            for external in plugin.getListOfExternalModelDefinitions():
                self._file(external.getSource())

    def _file(self, source: str) -> str:
        """Return the name of the file that an external reference gives."""
        name = unquote(source).removeprefix("./")
        if name in ("", ".", "..") or re.search(r"[/\\:\x00-\x1f]", name):
            raise ModelError(
                f"The external model '{shorten(source)}' is not a file beside this one. Copy it into the "
                "same folder, and give only its name as the source."
            )
        if self.folder is None:
            raise ModelError(
                f"Text cannot name the external model '{shorten(source)}'. Save the two in one folder, and "
                "load the file."
            )
        return name
