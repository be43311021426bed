"""The approximate methods against exact simulation: speed, error, and cost by population size."""

from __future__ import annotations

import sys
import time

import numpy as np
from peers import GillesPy2Tau, Stochco
from timing import seconds, table, workload

import stochco as sc

METHODS = ("tau", "hybrid", "langevin")
EXACT_RUNS, RUNS = 8000, 40_000


def malaria(scale: float) -> sc.Model:
    return workload("malaria").scaled(scale)


def cost(model: sc.Model, method: str, runs: int) -> float:
    """Return ms per run on one thread."""
    program = Stochco(model, method=method, until=200)
    program.run(8, 1)
    return 1e3 * seconds(lambda: program.run(runs, 1)) / runs


def moments(method: str, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each compartment's mean and deviation at days 50, 100, 150 and 200."""
    data = sc.simulate(malaria(1000), 200, runs, [50, 100, 150, 200], method, seed=2).data.to_dataarray()
    return data.mean("run").values, data.std("run").values


def peer() -> None:
    """Set tau beside GillesPy2's, for 10 seconds at each tolerance.

    Errors are at day 200, against the ODE and the linear-noise deviation, which are all but exact here.
    """
    model = malaria(1000)
    limit = sc.compare(sc.simulate(model, 200, 2, 2, "tau")).isel(time=-1)
    truth = limit["ode"].values, np.sqrt(limit["lna_variance"].values)
    theirs, rows = GillesPy2Tau(model, 200), []
    settings = [(theirs, x) for x in (0.3, 0.1, 0.03)]
    settings += [(Stochco(model, method="tau", until=200, epsilon=x), x) for x in (0.3, 0.03)]
    for program, tolerance in settings:
        theirs.tolerance = tolerance
        program.run(2, 1)
        runs = max(int(10 * 10 / seconds(lambda program=program: program.run(10, 1), 1)), 20)
        start = time.perf_counter()
        ends = program.run(runs, 3)
        spent = 1e3 * (time.perf_counter() - start) / runs
        errors = [
            100 * np.abs(f(ends, axis=0) / x - 1).max() for f, x in zip((np.mean, np.std), truth, strict=True)
        ]
        rows.append([program.name, tolerance, spent, *errors, 100 / np.sqrt(2 * runs)])
    table(
        ["Program", "Tolerance", "ms per run", "Worst mean, %", "Worst deviation, %", "Its standard error"],
        rows,
    )


def own() -> None:
    exact, (mean, deviation) = cost(malaria(1000), "ssa", 64), moments("ssa", EXACT_RUNS)
    rows = [["ssa", exact, 1, "", ""]]
    for method in METHODS:
        spent, ours = cost(malaria(1000), method, 3000), moments(method, RUNS)
        errors = [100 * np.abs(a / b - 1).max() for a, b in zip(ours, (mean, deviation), strict=True)]
        rows.append([method, spent, exact / spent, *errors])
    table(["Scale 1,000, 200 days", "ms per run", "Speed-up", "Worst mean, %", "Worst deviation, %"], rows)
    print(
        f"The standard error of a deviation's ratio is {100 * np.sqrt(0.5 / EXACT_RUNS + 0.5 / RUNS):.2f}%."
    )
    sizes = (1e6, 1e9)
    rows = [[method, *(cost(malaria(size // 226), method, 3000) for size in sizes)] for method in METHODS]
    table(["ms per run", "A million people", "A billion people"], rows)


if __name__ == "__main__":
    for part in (own, peer):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
