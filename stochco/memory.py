"""Refusing a request whose output cannot fit, before any work is done."""

from __future__ import annotations

import contextlib
import functools
import os
from pathlib import Path

from .errors import ModelError

_SHARE = 0.5
"""The part of the machine's memory that one result may take; summaries and plots need the rest."""
_ASSUMED = 16e9


@functools.cache
def installed() -> float:
    """Return the bytes of memory of this machine or container, or 16 GB where it will not say."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(sizes, default=_ASSUMED)


def require(numbers: float, what: str, advice: str) -> None:
    """Raise unless `numbers` eight-byte values fit in memory."""
    if 8 * numbers > _SHARE * installed():
        raise ModelError(
            f"{what} would take {8 * numbers / 1e9:,.1f} GB of memory, and the limit on this machine is "
            f"{_SHARE * installed() / 1e9:,.1f} GB. {advice}"
        )
