"""The annotation that carries a model's own file inside its SBML."""

from __future__ import annotations

import json
from typing import Any
from xml.etree import ElementTree

from ...errors import ModelError

NAMESPACE = "urn:stochco:model"
_ESCAPES = {ord(sign): f"\\u{ord(sign):04x}" for sign in "<>&"}


def store(target: Any, text: str) -> None:
    """Attach the text as a JSON list of lines, which survives any tool's handling of XML and white space."""
    lines = json.dumps(text.split("\n"), indent=0).translate(_ESCAPES)
    target.setAnnotation(
        f'<annotation><stochco:toml xmlns:stochco="{NAMESPACE}">{lines}</stochco:toml></annotation>'
    )


def stored(source: Any) -> str | None:
    """Return the text that `store` attached, if any."""
    parent = source.getAnnotation()
    for i in range(parent.getNumChildren() if parent is not None else 0):
        if (node := parent.getChild(i)).getURI() == NAMESPACE:
            try:
                body = "".join(node.getChild(j).toXMLString() for j in range(node.getNumChildren()))
                return "\n".join(json.loads(ElementTree.fromstring(f"<a>{body}</a>").text or ""))
            except (ValueError, TypeError, RecursionError, ElementTree.ParseError):
                raise ModelError("Its stochco annotation is damaged. Remove it to read the rest.") from None
    return None
