"""Whole distributions against closed forms, for every method, and for a sampler known to be wrong."""

import numpy as np
import pytest
from helpers import ALPHA, birth_death_pmf, build, final, final_size_pmf, fit
from scipy import stats

import stochco as sc
from stochco.deterministic.vector_field import VectorField

RUNS = 20_000
METHODS = ["ssa", "tau", "hybrid", "agents"]
CASES = {
    "birth-death": (sc.load("birth-death").set(X=3), 2, "X", birth_death_pmf(1.2, 1, 2, 3, 200)),
    # An M/M/infinity queue that starts empty is Poisson, with mean (8 / 0.5) (1 - exp(-0.5 t)).
    "immigration-death": (
        build(["-> X @ 8", "X -> @ 0.5 * X"], {"X": 0}),
        1.5,
        "X",
        stats.poisson.pmf(range(60), 16 * (1 - np.exp(-0.75))),
    ),
    "final size": (
        sc.load("sir").set(S=29, I=1, beta=0.2),
        2000,
        "R",
        np.append(0, final_size_pmf(29, 1, 0.2, 0.1)),
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_distribution(case, method):
    model, until, name, pmf = CASES[case]
    assert fit(final(sc.simulate(model, until, RUNS, 2, method, seed=1), name), pmf) > ALPHA


def reference_sampler(model, until, fault):
    """Gillespie's method in NumPy, with an optional classic mistake."""
    rng, field = np.random.default_rng(1), VectorField(model)
    x, t, going = np.tile(field.start, (RUNS, 1)), np.zeros(RUNS), np.arange(RUNS)
    while going.size:
        cumulative = field.rates(x[going]).cumsum(axis=1)
        going, cumulative = going[cumulative[:, -1] > 0], cumulative[cumulative[:, -1] > 0]
        u, v = rng.random((2, going.size))
        t[going] -= np.log(u) / cumulative[:, -1]
        target = (v**1.1 if fault == "skewed choice" else v) * cumulative[:, -1]
        fires = (t[going] <= until) | (fault == "one jump late")
        x[going[fires]] += field.changes.T[(cumulative <= target[:, None]).sum(axis=1)[fires]]
        going = going[t[going] <= until]
    return x


@pytest.mark.parametrize(
    ("case", "fault"),
    [
        *((case, fault) for case in CASES for fault in (None, "skewed choice")),
        ("immigration-death", "one jump late"),
    ],
)
def test_the_check_tells_a_wrong_sampler_from_a_right_one(case, fault):
    model, until, name, pmf = CASES[case]
    samples = reference_sampler(model, until, fault)[:, model.compartments.index(name)]
    assert (fit(samples, pmf) > ALPHA) == (fault is None)


@pytest.mark.parametrize("method", METHODS)
def test_extinction_times_are_exact_whatever_the_grid(method):
    """The last of five exponential lifetimes of mean 2."""
    model = build(["X -> @ 0.5 * X"], {"X": 5}, pathogens={"x": ["X"]})
    times = sc.simulate(model, 1e6, 5000, 2, method, seed=2).outcomes["extinction_time"].values[:, 0]
    assert stats.kstest(times, lambda t: (1 - np.exp(-t / 2)) ** 5).pvalue > ALPHA


@pytest.mark.parametrize("method", METHODS)
def test_counted_reactions(method):
    model = build({"arrive": "-> X @ 3", "leave": "X -> @ X"}, {"X": 4})
    data = sc.simulate(model, 2, 5000, 5, method, seed=3, count=True).data
    assert (data["X"] == 4 + data["count:arrive"] - data["count:leave"]).all()
    assert fit(data["count:arrive"][:, -1], stats.poisson.pmf(range(40), 6)) > ALPHA
