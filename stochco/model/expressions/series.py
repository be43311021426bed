"""A function of time that is given by data: steps or straight lines through some points."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

COUNT, LINEAR, REPEAT, FIRST, HEADER = range(5)
"""Places in `Series.packed`."""


@dataclass(frozen=True, repr=False)
class Series:
    """`times` ascend. Outside them the nearest value is held, unless the points `repeat`."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    linear: bool
    """Otherwise each value holds from its time until the next."""
    repeat: float | None = None
    """At least the span of the times."""
    hold: bool = False
    """Whether the user has said that the values at the ends hold beyond them."""
    name: str = ""

    def __hash__(self) -> int:
        return hash((len(self.times), self.times[-1], self.values[-1]))

    def __repr__(self) -> str:
        return f"<Series of {len(self.times)} points>"

    def __str__(self) -> str:
        shape, count = "lines through" if self.linear else "steps at", len(self.times)
        text = f"{shape} {count:,} points from t = {self.times[0]:g} to {self.times[-1]:g}"
        return f"{text}, repeated every {self.repeat:g}" if self.repeat else text

    @cached_property
    def knots(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and values. If they repeat, the times count from the first, and close the cycle."""
        times, values = np.array(self.times), np.array(self.values)
        if not self.repeat:
            return times, values
        times -= times[0]
        if times[-1] < self.repeat:
            return np.append(times, self.repeat), np.append(values, values[0])
        return times, values if self.linear else np.append(values[:-1], values[0])

    @cached_property
    def slopes(self) -> Series:
        """The derivative, from the right."""
        times, values = self.knots
        slopes = (np.diff(values) / np.diff(times) * self.linear).tolist()
        if self.repeat:
            return Series(self.times[: len(slopes)], tuple(slopes), False, self.repeat)
        return Series((self.times[0] - abs(self.times[0]) - 1, *self.times), (0.0, *slopes, 0.0), False)

    def knots_between(self, start: float, end: float) -> np.ndarray:
        """Return the times of the points after `start` and before `end`, repeats included."""
        times = self.knots[0]
        if self.repeat:
            first, last = self._cycle(np.array([start, end]))
            times = (self._start_of(np.arange(first, last + 1))[:, None] + times[:-1]).ravel()
        return times[(start < times) & (times < end)]

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """Return the values. `engine/backend/series.py` does the same in compiled code."""
        (times, values), base = self.knots, self._start_of(self._cycle(t)) if self.repeat else 0.0
        piece = (np.searchsorted(times, t - base, "right") - 1).clip(0, times.size - 1)
        # It is the rounded sum that counts, so that a knot is at the same float wherever it is computed.
        piece = (piece - (base + times[piece] > t)).clip(0)
        piece = piece + (base + times[np.minimum(piece + 1, times.size - 1)] <= t)
        piece = piece.clip(max=times.size - 1 - bool(self.repeat))
        after = np.minimum(piece + 1, times.size - 1)
        left, right = values[piece], values[after if self.linear else piece]
        share = ((t - (base + times[piece])) / np.where(after > piece, times[after] - times[piece], 1)).clip(
            0, 1
        )
        return np.clip(left + (right - left) * share, np.minimum(left, right), np.maximum(left, right))

    def _cycle(self, t: np.ndarray) -> np.ndarray:
        cycle = np.floor((t - self.times[0]) / (self.repeat or 1))
        return cycle - (self._start_of(cycle) > t) + (self._start_of(cycle + 1) <= t)

    def _start_of(self, cycle: np.ndarray) -> np.ndarray:
        return self.times[0] + cycle * (self.repeat or 0)

    @cached_property
    def packed(self) -> np.ndarray:
        """For compiled code: a header, the knots' times, then segment trees of their least and most values.

        Each tree has twice as many entries as there are knots. The values are its second half, and entry i
        combines entries 2 i and 2 i + 1.
        """
        times, values = self.knots
        trees = np.tile(values, (2, 2))
        end = times.size
        while end > 1:
            level = np.arange((end + 1) // 2, end)
            for tree, combine in zip(trees, (np.minimum, np.maximum), strict=True):
                tree[level] = combine(tree[2 * level], tree[2 * level + 1])
            end = (end + 1) // 2
        return np.concatenate([[times.size, self.linear, self.repeat or 0, self.times[0]], times, *trees])
