"""A small result of each kind. Run this file to save a sample of any kind that has none yet."""

import functools
from pathlib import Path

import stochco as sc

SAVED = Path(__file__).parent / "data" / "format1"
SIS, CLINIC = sc.load("sis"), sc.load("sis-treatment")
KINDS = {
    "ensemble": lambda seed: sc.simulate(SIS, 2, 3, 5, "ssa", seed),
    "sweep": lambda seed: sc.sweep(SIS, {"beta": [2, 3]}, until=1, runs=3, seed=seed),
    "tree": lambda seed: sc.simulate(SIS, 2, 2, method="agents", seed=seed).tree(run=1),
    "estimate": lambda seed: sc.extinction_probability(CLINIC, by=5, runs=50, seed=seed),
    "survival_curve": lambda seed: sc.survival_curve(CLINIC, 20, 11, runs=50, seed=seed),
    "quasi_stationary": lambda seed: sc.quasi_stationary(
        SIS, method="ensemble", runs=200, until=5, seed=seed
    ),
    "outbreak_risk": lambda seed: sc.outbreak_risk(SIS.set(S=99, I=1), 5, by=3),
    "extinction_season": lambda seed: sc.extinction_season(
        sc.load("measles").set(N=10_000, S=584, E=4, I=3), 4, runs=50, seed=seed
    ),
    "extinction_path": lambda seed: sc.extinction_path(SIS),
    "extinction_map": lambda seed: sc.extinction_map(
        SIS, "beta", [0.8, 1.5], infections=[2, 20], by=5, runs=20, seed=seed
    ),
    "extinction_chain": lambda seed: sc.extinction_chain(CLINIC.set(S=58, I=42), precision=0.5, seed=seed),
    "bifurcation": lambda seed: sc.bifurcation(CLINIC, "beta"),
    "analysis": lambda seed: sc.analyze(SIS),
}


@functools.cache
def example(kind):
    return KINDS[kind](1)


if __name__ == "__main__":
    for kind in KINDS:
        if not (SAVED / f"{kind}.nc").exists():
            example(kind).save(SAVED / f"{kind}.nc")
