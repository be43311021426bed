"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path

from ..errors import ModelError, shorten, warn

MAX_BYTES = 64_000_000


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ending."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > limit:
        raise ModelError(f"{path} is larger than the limit of {limit // 1_000_000} MB.")
    try:
        text = _decode(data)
    except UnicodeError:
        text = _guess(data, path)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ModelError(
            f"{path} is not a text file: line {line} holds a NUL. Save it as plain text, in UTF-8."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    # UTF-16 has a zero byte in most characters. One or two are a fault in some other encoding.
    if 4 * data[:40].count(0) > len(data[:40]):
        return data.decode("utf-16-be" if data[:40:2].count(0) > data[1:40:2].count(0) else "utf-16-le")
    return data.decode("utf-8-sig")


def _guess(data: bytes, path: Path) -> str:
    """Nothing marks an old code page, so say so wherever a wrong guess could matter: outside comments."""
    text = data.decode("cp1252", errors="replace")
    for number, line in enumerate(text.splitlines(), 1):
        if "\0" not in text and not re.sub(r"""#[^"']*$|^\s*#.*""", "", line).isascii():
            warn(
                f"{path.name} is not in UTF-8, so it was read as Windows-1252. If line {number} should not "
                f"read '{shorten(line.strip())}', save the file again in UTF-8."
            )
            break
    return text


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Raise if writing `path` would replace a file without the user's leave."""
    if path.exists() and not overwrite:
        raise ModelError(
            f"{path} exists. Choose another place, or allow overwriting (--force, overwrite=True)."
        )


@contextlib.contextmanager
def atomic(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path; if the block succeeds, its file becomes `path` in one step."""
    refuse_existing(path, overwrite)
    draft = path.with_name(f".{uuid.uuid4().hex}.part{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        refuse_existing(path, overwrite)
        os.replace(draft, path)
    except OSError as error:
        raise ModelError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str, overwrite: bool = False) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path, overwrite) as draft:
        draft.write_text(text, encoding="utf-8")
