"""Exact simulation against the peers: one thread, 101 output points, public APIs."""

from __future__ import annotations

import time

import numpy as np
from peers import BareRebop, Copasi, Rebop, RoadRunner, Stochco
from timing import WORKLOADS, agree, seconds, table, workload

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


def main() -> None:
    results = [measure(name) for name in WORKLOADS]
    ratios = [min(result[kind.name] for kind in PUBLIC) / result["stochco"] for result in results]
    rows = [[program, *(result[program] for result in results)] for program in results[0]]
    table(["ms per run", *WORKLOADS], [*rows, ["Fastest public peer / stochco", *ratios]])
    print(f"Geometric mean: {np.exp(np.mean(np.log(ratios))):.1f}")


if __name__ == "__main__":
    main()
