"""What the benchmarks share: the workloads, a clock, and tables."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

import stochco as sc

WORKLOADS = ("sir", "malaria", "hiv-malaria", "vilar")


def workload(name: str) -> sc.Model:
    return sc.load(Path(__file__).parent / "models" / f"{name}.toml")


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """Return the median time of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def agree(a: np.ndarray, b: np.ndarray, label: str) -> None:
    """Stop unless two samples of final states could come from one distribution (Kolmogorov-Smirnov)."""
    from scipy import stats  # not at the top, where it would count in the memory benchmarks

    worst = min(stats.ks_2samp(x, y, method="asymp").pvalue for x, y in zip(a.T, np.rint(b.T), strict=True))
    if worst * a.shape[1] < 1e-4:
        raise SystemExit(f"{label} disagrees with stochco (p = {worst:.2g}), so its time means nothing.")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    print()
    for row in [header, ["---"] * len(header), *rows]:
        print(
            "| "
            + " | ".join(f"{float(f'{x:.3g}'):,g}" if isinstance(x, float) else str(x) for x in row)
            + " |"
        )
    print(flush=True)
