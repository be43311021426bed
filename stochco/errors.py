"""The exceptions and the warning that stochco raises, and helpers that word them."""

from __future__ import annotations

import contextlib
import difflib
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextvars import ContextVar
from types import FrameType

Key = tuple[str | int, ...]
"""A place in a model file, such as ``("reactions", "infection")``."""

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class StochcoError(Exception):
    """Base of every error that stochco raises on purpose."""


class ModelError(StochcoError, ValueError):
    """A fault in a model or in an argument."""

    def __init__(self, message: str, key: Key = ()) -> None:
        super().__init__(message)
        self.key = key


class SimulationError(StochcoError, RuntimeError):
    """A fault met during a run or a numerical solution."""


class StochcoWarning(UserWarning):
    """A result was given, but it may not mean what the user expects."""


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, in place of issuing them."""
    notes: list[str] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue a `StochcoWarning`, attributed to the first caller outside the package."""
    if (notes := _collected.get()) is not None:
        notes.append(message)
        return
    level = 2
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "stochco":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StochcoWarning, stacklevel=level)


def shorten(text: object, width: int = 100) -> str:
    """Make a user's text fit to quote: one printable line of bounded length."""
    line = "".join(c if c.isprintable() else " " for c in str(text)[: width + 1])
    return line if len(line) <= width else line[: width - 3] + "..."


def suggest(name: object, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `choices`, or lists them."""
    options = list(choices)
    folded = {option.casefold(): option for option in reversed(options)}
    near = difflib.get_close_matches(shorten(name).casefold(), folded, n=1)
    if near:
        return f"Did you mean '{folded[near[0]]}'?"
    if not options:
        return "There are none."
    return "Choose from: " + ", ".join(options[:24]) + (", ..." if len(options) > 24 else ".")


def choose(kind: str, name: object, choices: Collection[str], key: Key = ()) -> str:
    """Return `name` if it is one of `choices`; otherwise raise with the nearest one."""
    if isinstance(name, str) and name in choices:
        return name
    raise ModelError(f"Unknown {kind} '{shorten(name)}'. {suggest(name, choices)}", key)
