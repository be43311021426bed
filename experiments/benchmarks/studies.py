"""Large studies: the memory of ten million runs, a sweep's time outside the kernel, and linear scaling.

Times are processor times, summed over threads.
"""

from __future__ import annotations

import sys
import time
from unittest import mock

import numpy as np
from agents import megabytes
from timing import table, workload

import stochco as sc
from stochco.engine import methods
from stochco.engine.exact import lanes


def memory() -> None:
    model, rows = sc.load("birth-death"), []
    sc.summarize(model, 1, 100)
    for runs in (10**6, 10**7):
        start = time.process_time()
        sc.summarize(model, 1, runs, 11, seed=1)
        rows.append([f"{runs:,}", time.process_time() - start, megabytes()])
    table(["Runs summarised", "Seconds", "MB, whole process"], rows)


def overhead() -> None:
    inside, ready, rows = [], methods.Worker.ready, []

    def timed(worker: methods.Worker) -> object:
        work = ready(worker)

        def run() -> None:
            start = time.thread_time()
            work()
            inside.append(time.thread_time() - start)

        return run

    model, known = workload("sir"), lanes._compiled.cache_info().misses
    for gammas in (5, 50):
        inside.clear()
        grid = {"b": np.linspace(2e-5, 4e-5, 50), "g": np.linspace(0.05, 0.1, gammas)}
        with mock.patch.object(methods.Worker, "ready", timed):
            start = time.process_time()
            sc.sweep(model, grid, runs=2500, seed=1)
            spent = time.process_time() - start
        rows.append(
            [50 * gammas, spent, 100 * (1 - sum(inside) / spent), lanes._compiled.cache_info().misses - known]
        )
    table(["Points of 2,500 runs, with the ODE", "Seconds", "% outside the kernel", "Kernels so far"], rows)


if __name__ == "__main__":
    for part in (memory, overhead):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
