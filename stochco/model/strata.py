"""The names of the cells of a stratified model. Its network is flat, and lists one entry for each cell."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable

from .network import Network


def cell(name: str, labels: Iterable[str]) -> str:
    """Return the name of one cell, such as ``I[child,north]``."""
    return f"{name}[{','.join(labels)}]"


def cells(network: Network, name: str) -> list[str]:
    """Return every cell of an array, with the last dimension varying fastest; or a plain name alone."""
    if name not in network.arrays:
        return [name]
    axes = [network.dimensions[dimension] for dimension in network.arrays[name]]
    return [cell(name, labels) for labels in itertools.product(*axes)]


def array_of(name: str) -> str:
    """Return a name without its subscripts."""
    return name.partition("[")[0]


def plain_name(name: str) -> str:
    """Return a name with its subscripts worked in, such as ``I_child``, to build other names from."""
    return re.sub(r"\[([^\]]*)\]", lambda match: "_" + re.sub(r"\W", "_", match[1]), name)


def parts_of(name: str) -> tuple[str, tuple[str, ...]]:
    """Undo `cell`. A plain name has no labels."""
    array, bracket, labels = name.partition("[")
    return array, tuple(labels[:-1].split(",")) if bracket else ()
