"""The decorators that compile the engine's functions.

All of them keep IEEE arithmetic (no fast-math, no fused multiply-add, so every processor gives the
same runs) and switch off reference counting, so a kernel cannot allocate.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numba
from numba import types
from numba.core import ccallback, sigutils

from .cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "_nrt": False}
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def entry(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    return _cached(function, nogil=True, no_cfunc_wrapper=True)


def kernel(function: F) -> F:
    """Compile a function that only compiled code may call."""
    return _cached(function, **_INTERNAL)


def inline(function: F) -> F:
    """Like `kernel`, for a small function that belongs inside its callers."""
    return _cached(function, forceinline=True, **_INTERNAL)


def _cached(function: F, **options: bool) -> F:
    dispatcher: Any = numba.njit(**_OPTIONS, **options)(function)
    dispatcher._cache = KernelCache(f"{function.__module__}.{function.__qualname__}")
    # Numba would compile a copy for each literal argument and each width of integer.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, keywords: resolve(tuple(map(_plain, args)), keywords)
    return dispatcher


def _plain(kind: Any) -> Any:
    kind = types.unliteral(kind)
    return types.int64 if kind == types.uint32 else kind


def compile_source(source: str, name: str, signature: Any, namespace: Mapping[str, Any]) -> Any:
    """Compile the generated function `name` to a `callback`."""
    scope = {**namespace, "__name__": __name__}
    exec(compile(source, "<stochco kernel>", "exec"), scope)
    # The machine-code symbol comes from the function's name, so it must differ between kernels.
    unique = f"{name}_{hashlib.sha256(f'{source}{signature}'.encode()).hexdigest()[:32]}"
    function = scope[name]
    function.__name__ = function.__qualname__ = unique
    return callback(function, signature, unique)


def callback(function: Callable[..., Any], signature: Any, name: str) -> Any:
    """Compile a function to a C callback, whose ``address`` kernels can call. It is cached as `name`."""
    compiled: Any = ccallback.CFunc(function, sigutils.normalize_signature(signature), {}, dict(_OPTIONS))
    compiled._cache = KernelCache(name)
    compiled.compile()
    return compiled
