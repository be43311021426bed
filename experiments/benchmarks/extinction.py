"""Splitting: its time on hard questions, the coverage of its intervals, and its slope against the action.

Give `hard`, `coverage`, `slope` or `coinfection` to run one part.
"""

from __future__ import annotations

import sys
import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
from timing import table

import stochco as sc
from stochco.extinction.estimate import written

ENDEMIC = np.array([97.856, 8.509, 119.281, 22.915, 11.221, 7.852])


def clinic(scale: float, infected: int) -> sc.Model:
    return sc.load("sis-treatment").set(I=infected, S=100 - infected).scaled(scale)


def village(scale: float) -> sc.Model:
    model = sc.load("mukandavire2009-malaria", "fig5").scaled(scale)
    return model.set(dict(zip(model.compartments, np.rint(scale * ENDEMIC), strict=True)))


def seasonal_sis() -> sc.Model:
    infection = "S -> I @ 2 * (1 + 0.5 * cos(2 * pi * t / 10)) * S * I / 100"
    reactions = {"infection": infection, "recovery": "I -> S @ I"}
    return sc.build(compartments={"S": 50, "I": 50}, reactions=reactions, pathogens={"flu": ["I"]}, period=10)


def hard() -> None:
    sc.extinction_time(clinic(1, 42), method="splitting", seed=1)
    questions = {
        "P from 25 before 42, scale 10 (exact 1.4609e-10)": lambda: sc.extinction_probability(
            clinic(10, 25), before="I >= 420", method="splitting", seed=1
        ),
        "Mean time, scale 10 (exact 8.714e15)": lambda: sc.extinction_time(
            clinic(10, 42), method="splitting", seed=1
        ),
        "Mean time of the malaria village": lambda: sc.extinction_time(
            village(1), method="splitting", precision=0.15, seed=1
        ),
        "The same by auto": lambda: sc.extinction_time(village(1), seed=1),
        "The same at scale 1,000": lambda: sc.extinction_time(village(1000), seed=1),
    }
    rows = []
    for label, ask in questions.items():
        start = time.perf_counter()
        print(estimate := ask(), flush=True)
        rows.append([label, *written(estimate), time.perf_counter() - start])
    table(["Question", "Estimate", "Low", "High", "Seconds"], rows)


def coverage() -> None:
    """Count the intervals that hold the master equation's value."""
    rare, hosts = clinic(4, 25), sc.load("ross-macdonald").start_at("endemic")
    seasonal = partial(sc.extinction_time, seasonal_sis(), precision=0.2, budget=1e9)
    questions = {
        "A rare probability": (partial(sc.extinction_probability, rare, before="I >= 168"), "splitting", 200),
        "A mean time": (partial(sc.extinction_time, clinic(3, 42)), "splitting", 100),
        "A seasonal mean time": (seasonal, "splitting", 16),
        "A mean time in two dimensions": (partial(sc.extinction_time, hosts), "asymptotic", 19),
    }
    rows = []
    for label, (ask, method, repeats) in questions.items():
        truth = ask(method="master", budget=None).value
        # Without the master equation, `asymptotic` must measure its copies by splitting.
        with mock.patch("stochco.extinction.master.forecast", return_value=np.inf):
            found = [ask(method=method, seed=seed, threads=1) for seed in range(repeats)]
        covered, doubtful = sum(e.low <= truth <= e.high for e in found), sum(not e.converged for e in found)
        rows.append([label, method, truth, repeats, covered, doubtful])
        print(*rows[-1], flush=True)
    table(["Question", "Method", "Exact", "Repeats", "Covered", "Not converged"], rows)


def slope() -> None:
    scales = np.array([0.2, 0.4, 0.6])
    found = [
        sc.extinction_time(village(s), method="splitting", precision=0.25, budget=2e10, seed=1)
        for s in scales
    ]
    table(
        ["Scale", "Days", "Low", "High"],
        [[s, e.value, e.low, e.high] for s, e in zip(scales, found, strict=True)],
    )
    print("Slopes of log time:", np.diff(np.log([e.value for e in found])) / np.diff(scales))
    print(sc.extinction_path(village(1)))


def coinfection() -> None:
    for scale, precision in ((0.1, 0.12), (0.15, 0.12), (1, 0.4)):
        model = sc.load("mukandavire2009", "fig5").scaled(scale).start_at("endemic")
        for pathogen in model.pathogens:
            start = time.perf_counter()
            found = sc.extinction_time(
                model, pathogen=pathogen, method="splitting", precision=precision, seed=1
            )
            print(f"Scale {scale}, {time.perf_counter() - start:.0f} s: {found}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.StochcoWarning)
    for part in (hard, coverage, slope, coinfection):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
