"""A series as SBML has it: a piecewise function of time."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

from ...errors import ModelError
from ...model.expressions.series import Series
from ...model.expressions.tree import Expr, number, product, symbol, total
from ...model.network import Network

MAX_POINTS = 30_000
"""In all of a model's series. Each takes up to 1 kB, and an export must be small enough to read back."""


def check_size(network: Network) -> None:
    """Raise if the series are too long to export."""
    if (count := sum(len(series.times) for series in network.series.values())) > MAX_POINTS:
        raise ModelError(
            f"SBML export takes series of {MAX_POINTS:,} points in all, not {count:,}. Thin them out, or "
            "write a TOML file."
        )


def phase(series: Series) -> Expr:
    """Return the time since the present cycle of a repeating series began."""
    since = total([symbol("t"), number(-series.times[0])]) if series.times[0] else symbol("t")
    return Expr("mod", (since, number(series.repeat or 0)))


def piecewise(series: Series, time: Expr) -> Expr:
    """Return the series as a formula of `time`, which is its `phase` if it repeats."""
    times, values = (column.tolist() for column in series.knots)
    pieces = [number(value) for value in (values[0], *values)]
    if series.linear:
        for i, ((start, first), (end, last)) in enumerate(pairwise(zip(times, values, strict=True)), 1):
            if first != last:
                # As a weighted mean, rounding cannot take a line that ends at 0 below it.
                falling = product([number(first / (end - start)), total([number(end), -time])])
                rising = product([number(last / (end - start)), total([time, number(-start)])])
                pieces[i] = total([falling, rising])
    return _bisection(time, times, pieces)


def _bisection(time: Expr, edges: Sequence[float], pieces: Sequence[Expr]) -> Expr:
    """Choose among the pieces around the edges by a balanced tree. A chain would be slow, and too deep."""
    if not edges:
        return pieces[0]
    middle = len(edges) // 2
    before = _bisection(time, edges[:middle], pieces[: middle + 1])
    after = _bisection(time, edges[middle + 1 :], pieces[middle + 1 :])
    if before.op == "number" and before == after:
        return before
    return Expr("where", (Expr("<", (time, number(edges[middle]))), before, after))
