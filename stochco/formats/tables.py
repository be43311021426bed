"""CSV tables."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import pandas as pd

from .text import atomic


def write_csv(frame: pd.DataFrame, path: Path, overwrite: bool = False) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = frame.rename(columns=_inert)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(_inert)
    with atomic(path, overwrite) as draft:
        safe.to_csv(draft, index=False)


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and re.match(r"[\t\r]|\s*[=+\-@]", cell)
    return f"'{cell}" if risky else cell
