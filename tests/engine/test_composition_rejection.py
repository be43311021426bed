"""The composition-rejection method for large networks."""

import tomllib

import numpy as np
import pytest
from helpers import ALPHA, assert_alike, birth_death_pmf, build, final, fit
from scipy import stats

import stochco as sc
from stochco.engine.exact import composition_rejection
from stochco.engine.runtime.plan import plan_of


@pytest.fixture
def forced(monkeypatch):
    monkeypatch.setattr(composition_rejection, "suits", lambda plan: True)


def test_a_ring_is_a_poisson_walk():
    """Each of 500 walkers makes a Poisson number of hops, and leaves X1 after a gamma time of shape 2."""
    size = 200
    hops = [f"X{i} -> X{(i + 1) % size} @ X{i}" for i in range(size)]
    model = build(hops, {f"X{i}": 500 * (i == 0) for i in range(size)}, pathogens={"x": ["X0", "X1"]})
    assert composition_rejection.suits(plan_of(model.network))
    runs = sc.simulate(model, 20, 60, 5, "ssa", seed=1)
    places = np.repeat(np.arange(size), runs.data.isel(time=-1).sum("run").to_dataarray())
    assert fit(places, stats.poisson.pmf(range(size), 20)) > ALPHA
    left = runs.outcomes["extinction_time"].values[:, 0]
    assert stats.kstest(left, lambda t: stats.gamma.cdf(t, 2) ** 500).pvalue > ALPHA
    other = sc.simulate(model, 30, 2, 601, "ssa", seed=1, threads=1, count="r5").data.drop_vars("count:r5")
    assert other.sel(time=runs.data["time"]).equals(runs.data.isel(run=slice(2)))
    every = sc.simulate(model, 20, method="ssa", seed=1, record="events").data
    assert np.array_equal(every["X9"].sel(time=runs.data["time"], method="pad")[0], runs.data["X9"][0])


def test_birth_and_death(forced):
    runs = sc.simulate(sc.load("birth-death").set(X=3), 2, 20_000, 2, "ssa", seed=1)
    assert fit(final(runs, "X"), birth_death_pmf(1.2, 1, 2, 3, 200)) > ALPHA


def test_it_agrees_with_the_generated_kernel_through_events(monkeypatch):
    events = [{"at": 20, "set": {"b_M": 0.1}}, {"when": "I_M > 100", "set": {"I_V": 0}}]
    model = sc.build(**tomllib.loads(sc.dumps(sc.load("mukandavire2009", "fig6b"))), events=events)
    reference = sc.simulate(model, 60, 2000, 2, "ssa", seed=1)
    monkeypatch.setattr(composition_rejection, "suits", lambda plan: True)
    ours = sc.simulate(model, 60, 2000, 2, "ssa", seed=2)
    for name in model.compartments:
        assert_alike(final(ours, name), final(reference, name))


def test_rates_far_apart_and_rates_that_go_bad(forced):
    model = build(["A -> B @ 1e8 * A", "B -> @ 1e-8 * B", "C -> A @ 1e-8 * C"], {"A": 5, "B": 0, "C": 5})
    outcomes = sc.simulate(model, 1e11, 50, method="ssa", seed=1).outcomes
    assert (outcomes["events"] == 25).all()
    assert (outcomes["status"] == "absorbed").all()
    for rate in ("2.5 - X", "1 / (3 - X)", "sqrt(2.5 - X)"):
        with pytest.raises(sc.SimulationError, match="'r0'.*X = 3"):
            sc.simulate(build([f"-> X @ {rate}"], {"X": 0}), 100, method="ssa", seed=1)
