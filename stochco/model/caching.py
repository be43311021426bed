"""Keeping what is derived from an immutable object, such as a network's graph, for as long as it lives."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

Owner = TypeVar("Owner")
P = ParamSpec("P")
R = TypeVar("R")

_MOST_ENTRIES = 256
"""For one function and one owner. A sweep could otherwise add an entry at every point."""


def cached(function: Callable[Concatenate[Owner, P], R]) -> Callable[Concatenate[Owner, P], R]:
    """Keep a function's results on its first argument, by the others, which must be hashable.

    Threads that ask at once may each compute a result, but all get the one that was stored first.
    """
    attribute = f"_cached:{function.__module__}.{function.__qualname__}"

    @functools.wraps(function)
    def lookup(owner: Owner, /, *args: P.args, **kwargs: P.kwargs) -> R:
        results, key = vars(owner).setdefault(attribute, {}), (args, *kwargs.items())
        try:
            return results[key]
        except KeyError:
            pass
        if len(results) >= _MOST_ENTRIES:
            results.clear()
        return results.setdefault(key, function(owner, *args, **kwargs))

    return lookup
