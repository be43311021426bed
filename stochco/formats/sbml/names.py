"""Names that are valid, and distinct, on the other side of a conversion."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable

from ...model.equations import greek_name
from ...model.labels import MAX_NAME
from ...model.strata import plain_name


class Names:
    """One namespace. A name that is valid in it keeps its spelling, and the others give way."""

    def __init__(self, wanted: Iterable[str], reserved: Collection[str]) -> None:
        wanted = list(wanted)
        kept = {name for name in wanted if name == _ascii(name) and name not in reserved}
        self._taken = {*reserved, *kept}
        self._given = {name: name if name in kept else self.fresh(name) for name in wanted}

    def __getitem__(self, name: str) -> str:
        return self._given[name]

    def fresh(self, hint: str) -> str:
        """Return an unused name like `hint`."""
        name = stem = _ascii(hint)
        count = 0
        while name in self._taken:
            count += 1
            name = f"{stem[: MAX_NAME - 10]}_{count if count > 1 else ''}"
        self._taken.add(name)
        return name


def _ascii(name: str) -> str:
    def spell(match: re.Match[str]) -> str:
        return "" if unicodedata.combining(match[0]) else greek_name(match[0]) or "_"

    text = re.sub(r"[^A-Za-z0-9_]", spell, unicodedata.normalize("NFKD", plain_name(name)))
    return (text if re.match(r"[A-Za-z_]", text) else f"_{text}")[:MAX_NAME]
