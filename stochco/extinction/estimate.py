"""`Estimate`: the answer to a question about extinction."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Effort(NamedTuple):
    """How hard a sampling method should try."""

    runs: int | None
    precision: float | None
    """The wanted half-width of the interval, as a share of the value."""
    budget: float
    """In events of the exact kernel."""


@dataclass(frozen=True, repr=False)
class Estimate:
    """A number, its 95% interval, and how it was found."""

    value: float
    low: float
    high: float
    method: str
    question: str = ""
    detail: str = ""
    """The work behind the number, such as the count of runs."""
    notes: tuple[str, ...] = ()
    """Approximations and cautions."""
    interval: str = "95% interval"
    """What `low` and `high` are: this, or ``bounds`` from a method without sampling error."""
    converged: bool = True
    """False if the method's own checks failed, or the value is only a lower bound. `notes` say why."""
    provenance: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def __float__(self) -> float:
        return self.value

    def _repr_html_(self) -> str:
        from ..plot import notebook

        return notebook.estimate(self)

    def __repr__(self) -> str:
        tight = self.converged and self.high == math.inf and self.interval == "bounds"
        value, low, high = digits(self.value, self.low, self.value if tight else self.high)
        span = "" if low == high or tight else f"{self.interval} {low} to {high}; "
        sign = ">=" if self.value < self.high == math.inf and (tight or not self.converged) else "="
        head = f"{self.question} {sign} {value} ({span}{self.method}, {self.detail})"
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])


def digits(value: float, low: float, high: float) -> tuple[str, ...]:
    """Write an estimate and its limits with the digits that the interval justifies."""
    width, size = high - low, max(abs(value), abs(low))
    count = 3 if not 0 < size < math.inf or not width < math.inf else 10
    if count == 10 and width > 0:
        count = min(10, max(3, 2 + math.floor(math.log10(size)) - math.floor(math.log10(width))))
    return tuple(f"{x:,.0f}" if 10**count <= x < 1e7 else f"{x:.{count}g}" for x in (value, low, high))
