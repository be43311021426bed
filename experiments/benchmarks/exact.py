"""Exact simulation against the peers: one thread, 101 output points, public APIs. Give a path for a plot."""

from __future__ import annotations

import sys
import time

import numpy as np
from peers import BareRebop, Copasi, Rebop, RoadRunner, Stochco
from timing import WORKLOADS, agree, seconds, table, workload

from stochco.plot import style

PUBLIC = (Rebop, RoadRunner, Copasi)
BUDGET = 1.5
"""Seconds that each program gets for each of three rounds, which alternate between programs."""


def measure(name: str) -> dict[str, float]:
    """Return each program's median ms per run, having checked that all give the same distribution."""
    programs = [kind(workload(name)) for kind in (Stochco, *PUBLIC, BareRebop)]
    sizes = {}
    for program in programs:
        trial = 64 if isinstance(program, Stochco) else 2
        program.run(trial, 1)
        sizes[program] = max(10, int(trial * BUDGET / seconds(lambda: program.run(trial, 1), 1)))  # noqa: B023
    times, finals = {program: [] for program in programs}, {program: [] for program in programs}
    for seed in (2, 3, 4):
        for program in programs:
            start = time.perf_counter()
            finals[program].append(program.run(sizes[program], seed))
            times[program].append(1e3 * (time.perf_counter() - start) / sizes[program])
    for program in programs[1:]:
        agree(np.vstack(finals[programs[0]]), np.vstack(finals[program]), f"{program.name} on {name}")
    return {program.name: float(np.median(times[program])) for program in programs}


@style.styled
def draw(results: list[dict[str, float]], path: str) -> object:
    figure, ((axes,),) = style.panels(1, 1, 8, 4)
    for i, program in enumerate(results[0]):
        speeds = [1e3 / result[program] for result in results]
        axes.bar(np.arange(len(results)) + 0.16 * (i - 2), speeds, 0.15, label=program, log=True)
    axes.set_xticks(range(len(results)), WORKLOADS)
    axes.set_ylabel("Runs a second, one thread")
    style.legend_below(figure, 5)
    figure.savefig(path, dpi=90)
    return figure


def main() -> None:
    results = [measure(name) for name in WORKLOADS]
    ratios = [min(result[kind.name] for kind in PUBLIC) / result["stochco"] for result in results]
    rows = [[program, *(result[program] for result in results)] for program in results[0]]
    table(["ms per run", *WORKLOADS], [*rows, ["Fastest public peer / stochco", *ratios]])
    if len(sys.argv) > 1:
        draw(results, sys.argv[1])
    print(f"Geometric mean: {np.exp(np.mean(np.log(ratios))):.1f}")


if __name__ == "__main__":
    main()
