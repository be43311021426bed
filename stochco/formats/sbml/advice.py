"""Messages that were written for a model file, reworded for someone who has SBML."""

from __future__ import annotations

import re

_REWORDINGS = {
    # The infected are named after loading, when the channels have been chosen.
    r" If it is the susceptibles, add .* under \[pathogens\]\.": "",
    r"under \[reactions\]": "as the law of one reaction",
    r"\[reactions\]": "SBML reactions",
    r"under \[expressions\]": "with assignment rules",
    r"\[odes\]": "The conversion",
}
_FILE_LINE = re.compile(r"\b(size|constant) = ")


def reworded(message: str) -> str:
    """Give the edit in SBML's terms, or say where to make one that SBML cannot express."""
    for pattern, words in _REWORDINGS.items():
        message = re.sub(pattern, words, message)
    if _FILE_LINE.search(message):
        message += " SBML has no such line: add it to the TOML file that `stochco convert` writes."
    return message
