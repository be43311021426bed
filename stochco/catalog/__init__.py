"""The built-in models: the TOML files in this folder."""

from __future__ import annotations

from pathlib import Path

_FOLDER = Path(__file__).parent


def models() -> list[str]:
    """Return the names of the built-in models.

    Returns
    -------
    list of str
        In alphabetical order. `load` takes any of them.

    Examples
    --------
    >>> "sir" in sc.models()
    True
    """
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


def path(name: str) -> Path:
    """Return the file of a built-in model."""
    return _FOLDER / f"{name}.toml"
