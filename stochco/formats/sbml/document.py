"""XML text to a libSBML document, after checks on what could exhaust, crash or mislead its parser."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

from ...arguments import optional
from ...errors import Kind, ModelError, Note, shorten
from .math_screen import MathScreen

MAX_BYTES = 32_000_000
MAX_NESTING = 300
MAX_OPERANDS = 6_000
"""libSBML turns a long sum into a deep tree, and walks it recursively."""

_FLAG = re.compile(
    r"required attribute '(constant|fast|reversible|initialValue|persistent|useValuesFromTriggerTime)'"
    r"|attribute '(initialValue|persistent)' is required",
    re.IGNORECASE,
)
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(?!core)(\w+)/")
_DRAWINGS = ("layout", "render")
_HARMLESS = {10307, 10308, 10309, *range(10401, 10405), *range(10801, 10805), 99107}
"""libSBML's codes for faults in metaids, SBO terms, annotations and notes, and for a required package that
it does not know. None changes the model: `_screen` refuses such a package where it is used."""
_NOT_IN_LEVEL_2 = re.compile(r"The L3 package '\w+' cannot be used in this document")


def libsbml() -> Any:
    """Return the libsbml module."""
    return optional("libsbml", "sbml")


def unsupported(feature: str, advice: str = "") -> ModelError:
    """Return the error that refuses a feature by name."""
    return ModelError(f"stochco does not support {feature}. {advice}".strip())


def advised(caution: str) -> str:
    """Say where to make an edit that SBML cannot express, if a caution advises one."""
    if Note(caution).kind == Kind.MODEL_FILE_EDIT:
        return f"{caution} SBML has no such line: add it to the TOML file that `stochco convert` writes."
    return caution


def logged_errors(document: Any) -> Iterator[tuple[Any, str]]:
    """Yield each error in libSBML's log, with the last line of its message, which has the particulars."""
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            yield error, error.getMessage().strip().rpartition("\n")[2].strip()


def parse_document(text: str) -> tuple[Any, list[str]]:
    """Return the document, which has a model, and the faults in it that can be read past."""
    if len(text) > MAX_BYTES:
        raise ModelError(f"It is larger than the limit of {MAX_BYTES // 1_000_000} MB.")
    # The text is decoded already, so whatever encoding it declares no longer holds.
    body = re.sub(r"\A[\s\ufeff]*(<\?xml\s[^>]*\?>)?", lambda m: "\n" * m[0].count("\n"), text)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + body
    _screen(text)
    document = libsbml().readSBMLFromString(text)
    cautions = []
    for error, detail in logged_errors(document):
        harmless = error.getErrorId() in _HARMLESS or error.getPackage() in _DRAWINGS
        if harmless or _NOT_IN_LEVEL_2.match(detail):
            continue
        if flag := _FLAG.search(detail):
            cautions.append(f"The attribute '{flag[1] or flag[2]}' is missing; it has its Level 2 default.")
        else:
            raise ModelError(f"This is not valid SBML (line {error.getLine()}): {shorten(detail, 300)}")
    if document.getModel() is None:
        raise ModelError("This SBML document has no model.")
    return document, cautions


def _screen(text: str) -> None:
    heights: list[list[int]] = []
    """For each open element: its number of children, and the height of the tallest."""
    math = MathScreen()
    refused: dict[str, str] = {}

    def doctype(*_: object) -> None:
        raise unsupported("a DOCTYPE or XML entities", "SBML needs neither; remove the declaration.")

    def start(tag: str, attributes: dict[str, str]) -> None:
        if not heights:
            _check_root(tag.rpartition(" ")[2], attributes)
            refused.update(_required_packages(attributes))
        elif refused:
            for name in (tag, *attributes):
                if package := refused.get(name.rpartition(" ")[0]):
                    raise unsupported(f"the required package '{shorten(package)}'")
        if len(heights) >= MAX_NESTING:
            raise ModelError(f"Its XML is nested more than {MAX_NESTING} deep.")
        math.start(tag, attributes, position=heights[-1][0] if heights else 0)
        heights.append([0, 0])

    def end(tag: str) -> None:
        math.end(tag)
        children, height = heights.pop()
        height += children if tag.endswith((" apply", " piecewise")) else 0
        if height > MAX_OPERANDS:
            raise ModelError(f"A formula has more than {MAX_OPERANDS:,} operands in a row.")
        if heights:
            heights[-1] = [heights[-1][0] + 1, max(heights[-1][1], height)]

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartDoctypeDeclHandler = doctype
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = math.text
    try:
        parser.Parse(text, True)
    except (expat.ExpatError, UnicodeError) as error:
        raise ModelError(f"This is not well-formed XML, so it cannot be SBML: {error}.") from None


def _check_root(tag: str, attributes: dict[str, str]) -> None:
    if tag != "sbml":
        raise ModelError(f"This is XML but not SBML: its outermost element is <{shorten(tag)}>.")
    if (level := attributes.get("level", "").strip()) not in ("2", "3"):
        raise unsupported(f"SBML Level {shorten(level) or '(none given)'}", "Convert it to Level 2 or 3.")


def _required_packages(attributes: dict[str, str]) -> Iterator[tuple[str, str]]:
    """Yield the namespace and name of each package that may change the model in a way that we cannot read."""
    for name, value in attributes.items():
        namespace, _, flag = name.rpartition(" ")
        package = match[1] if (match := _PACKAGE.match(namespace)) else namespace
        if package == "comp" and attributes["level"].strip() == "2":
            yield namespace, "comp, in Level 2"
        elif flag == "required" and value.strip() in ("true", "1") and package not in ("comp", *_DRAWINGS):
            yield namespace, package
