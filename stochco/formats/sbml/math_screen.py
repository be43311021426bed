"""Refusing the MathML that libSBML would read, without complaint, as some other value."""

from __future__ import annotations

import re

from ...errors import ModelError, shorten

_MATHML = "http://www.w3.org/1998/Math/MathML "
_WHOLE = r"\s*[+-]?[0-9]+(?:\.0*)?\s*"
_REAL = r"\s*[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?\s*"
_NUMBERS = {
    "real": _REAL,
    "integer": _WHOLE,
    "rational": f"{_WHOLE}(?:<sep/>{_WHOLE})?",
    "e-notation": f"{_REAL}(?:<sep/>{_WHOLE})?",
}


class MathScreen:
    """Follows an XML parser's events. libSBML ignores the tail of a number, and reads operands by place."""

    def __init__(self) -> None:
        self.kind: str | None = None
        """The type of the number that is open."""
        self.pieces: list[str] = []

    def start(self, tag: str, attributes: dict[str, str], position: int) -> None:
        """Enter an element, which has so many siblings before it."""
        name = tag.removeprefix(_MATHML)
        if name != tag:
            if name in ("logbase", "degree") and position != 1:
                raise ModelError(f"<{name}> must come before the operand that it applies to.")
            if name == "cn":
                if attributes.get("base", "10").strip() != "10":
                    raise ModelError("A number must be written in base 10.")
                self.kind, self.pieces = attributes.get("type", "real").strip(), []
            elif name == "sep":
                self.text("<sep/>")

    def text(self, data: str) -> None:
        """Take the characters inside an element."""
        if self.kind is not None:
            self.pieces.append(data)

    def end(self, tag: str) -> None:
        """Leave an element."""
        if tag == f"{_MATHML}cn":
            kind, self.kind, text = self.kind, None, "".join(self.pieces)
            if kind in _NUMBERS and not re.fullmatch(_NUMBERS[kind], text):
                raise ModelError(f"'{shorten(text.strip(), 40)}' is not a MathML number of type '{kind}'.")
