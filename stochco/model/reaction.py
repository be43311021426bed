"""One reaction channel, and its text: ``reactants -> products @ rate``."""

from __future__ import annotations

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import cached_property

from ..errors import Key, ModelError, shorten
from .expressions.parser import NAME, normalise, parse
from .expressions.tree import Expr

MAX_COEFFICIENT = 1_000_000
_ITEM = re.compile(rf"(?:([0-9]{{1,9}})\s*\*?\s*)?({NAME.pattern}(?:\[[^\]]*\])?)")
_PLUS = re.compile(r"\+(?![^\[]*\])")
"""One between compartments, and not in a subscript."""
_FORM = 'Write "reactants -> products @ rate", as in "S -> I @ beta * S * I / N".'


@dataclass(frozen=True)
class Reaction:
    """A channel: each firing removes the reactants and adds the products."""

    name: str
    reactants: Mapping[str, int]
    products: Mapping[str, int]
    rate: Expr

    @cached_property
    def change(self) -> dict[str, int]:
        """The net change of each compartment that changes."""
        names = {**self.reactants, **self.products}
        net = {name: self.products.get(name, 0) - self.reactants.get(name, 0) for name in names}
        return {name: step for name, step in net.items() if step}

    @property
    def arrow(self) -> str:
        """The text without the rate."""
        return f"{_side_text(self.reactants)} -> {_side_text(self.products)}".strip()

    def __str__(self) -> str:
        return f"{self.arrow} @ {self.rate}"


def parse_reaction(name: str, text: str, arrays: Container[str] = ()) -> Reaction:
    """Read one line of a model's ``[reactions]`` table. The names in `arrays` take subscripts."""
    key = ("reactions", name)
    arrow, at, rate = normalise(text, arrays).partition("@")
    if re.search("<->|<=>|↔|⇌", arrow):
        raise ModelError(f"Reaction '{name}' goes both ways. Write one reaction for each direction.", key)
    if arrow.count("->") != 1:
        raise ModelError(f"Reaction '{name}' needs exactly one '->'. {_FORM}", key)
    if not at or not rate.strip():
        raise ModelError(f"Reaction '{name}' has no rate after an '@'. {_FORM}", key)
    left, right = arrow.split("->")
    return Reaction(name, _side(left, key), _side(right, key), parse(rate, key, arrays))


def _side_text(side: Mapping[str, int]) -> str:
    return " + ".join(name if count == 1 else f"{count} {name}" for name, count in side.items())


def _side(text: str, key: Key) -> dict[str, int]:
    side: dict[str, int] = {}
    if text.strip() in ("", "0", "∅"):
        return side
    for item in _PLUS.split(text):
        match = _ITEM.fullmatch(item.strip())
        if not match or not 1 <= int(match[1] or 1) <= MAX_COEFFICIENT:
            raise ModelError(
                f"Cannot read '{shorten(item.strip())}' in reaction '{key[1]}'. Each side lists compartments "
                f'with whole coefficients from 1 to {MAX_COEFFICIENT:,}, as in "S + I -> 2 I".',
                key,
            )
        side[match[2]] = side.get(match[2], 0) + int(match[1] or 1)
    return side
