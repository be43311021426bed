"""Compiled functions on disk.

Numba's own cache cannot hold generated code, does not notice a change in a function's callees,
and trusts damaged files. This one keeps a file per function, named by a hash of everything that
shapes its machine code, checksummed, and written in one step. Any failure only costs a compilation.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core import caching, compiler, serialize

_SHARED = ("counts.py", "expressions/graph.py", "expressions/series.py")
"""The files in `model` from which kernels take constants."""


def folder() -> Path:
    """Return the cache's folder: ``STOCHCO_CACHE``, or the user's cache directory."""
    return Path(os.environ.get("STOCHCO_CACHE") or platformdirs.user_cache_dir("stochco"))


@functools.cache
def _engine_digest() -> str:
    digest = hashlib.sha256(f"{sys.version}{numba.__version__}{llvmlite.__version__}".encode())
    digest.update(f"{numba.config.BOUNDSCHECK}{numba.config.OPT}".encode())
    engine = Path(__file__).parent.parent
    shared = [engine.parent / "model" / name for name in _SHARED]
    for file in [*sorted(engine.rglob("*.py")), *shared]:
        digest.update(file.read_bytes())
    return digest.hexdigest()


class KernelCache(caching.NullCache):
    """Stands in for the cache of one Numba function."""

    def __init__(self, name: str) -> None:
        self.name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own cache refreshes the whole context here, which takes a second and is only needed to
        # compile.
        try:
            data = self._file(signature, context.codegen()).read_bytes()
            if hashlib.sha256(data[32:]).digest() == data[:32]:
                return compiler.CompileResult._rebuild(context, *pickle.loads(data[32:]))
        except Exception:
            pass
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:
            return
        file = self._file(signature, result.codegen)
        draft = file.with_suffix(f".{uuid.uuid4().hex}")
        payload = serialize.dumps(result._reduce())
        try:
            file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            os.replace(draft, file)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()

    def _file(self, signature: Any, codegen: Any) -> Path:
        key = f"{_engine_digest()}{self.name}{signature}{codegen.magic_tuple()}"
        return folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.kernel"
