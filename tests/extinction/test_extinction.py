"""Mean times, survival, quasi-stationarity, splitting and the choice of method, against exact answers.

The clinic is a chain of births and deaths. Its mean times and probabilities were computed separately, from
the sums of products of its rates in 60-digit arithmetic.
"""

import json

import numpy as np
import pytest
from helpers import Z, build
from scipy import stats

import stochco as sc
from stochco.ensemble import driver
from stochco.extinction.estimator import Estimator
from stochco.extinction.question import ask
from stochco.extinction.registry import ESTIMATORS
from stochco.extinction.splitting.walkers import Walkers

X = {"x": ["X"]}
HEADLINE = sc.load("mukandavire2009-malaria", "fig5")


def clinic(scale, infected):
    return sc.load("sis-treatment").set(I=infected, S=100 - infected).scaled(scale)


def village(scale, *counts):
    return HEADLINE.scaled(scale).set(dict(zip(HEADLINE.compartments, counts, strict=True)))


def assert_covers(estimate, truth, reference_error=0.0):
    assert estimate.converged
    error = np.hypot((estimate.high - estimate.low) / 3.92, reference_error)
    assert abs(estimate.value - truth) <= Z * error, (estimate, truth)


def test_mean_time_by_an_ensemble():
    estimate = sc.extinction_time(clinic(1, 42), method="ensemble", precision=0.03, seed=1)
    assert_covers(estimate, 222.5608477)
    assert 0.02 < (estimate.high - estimate.value) / estimate.value <= 0.03
    assert sc.rerun(json.loads(json.dumps(estimate.provenance))) == estimate


@pytest.mark.parametrize("options", [{"until": 50}, {"budget": 1e5}])
def test_a_censored_mean_is_called_a_lower_bound(options):
    with pytest.warns(sc.StochcoWarning, match="only a lower bound"):
        estimate = sc.extinction_time(clinic(1, 42), runs=200, seed=1, **options)
    assert (estimate.value < 60, estimate.high, estimate.converged) == (True, np.inf, False)
    assert ">=" in repr(estimate)


def test_a_mean_time_that_is_infinite():
    stuck = build(["X -> @ X * Y", "Y -> @ Y"], {"X": 1, "Y": 1}, pathogens=X)
    assert sc.extinction_time(stuck, runs=50, seed=1).value == np.inf
    with pytest.warns(sc.StochcoWarning, match="only a lower bound"):
        assert sc.extinction_time(sc.load("birth-death"), runs=50, budget=1e6, seed=1).high == np.inf


def test_a_probability_to_a_precision():
    estimate = sc.extinction_probability(
        clinic(1, 25), before="I >= 42", method="ensemble", precision=0.05, seed=1
    )
    assert_covers(estimate, 0.060462728)
    assert estimate.high - estimate.low <= 0.1 * estimate.value
    capped = sc.extinction_probability(clinic(1, 25), before="I >= 42", runs=900, precision=0.05, seed=1)
    assert ("of 900" in capped.detail, "short of 0.05" in capped.notes[0]) == (True, True)


def test_survival_curves():
    model = build(["X -> @ X"], {"X": 3}, pathogens=X)
    curve = sc.survival_curve(model, 4, 21, seed=1)
    exact = 1 - (1 - np.exp(-curve["time"])) ** 3
    assert np.abs(curve["survival"] - exact).max() < np.sqrt(np.log(2e4) / 8000)
    assert (curve["band_low"] <= curve["low"]).all()
    unseeded = sc.survival_curve(model, 4, 21, runs=50)
    assert unseeded.equals(sc.survival_curve(model, **unseeded.provenance["settings"]))
    for method in ("master", "branching"):
        assert sc.survival_curve(model, 4, 21, method=method)["survival"].values == pytest.approx(
            exact.values
        )


def test_fleming_viot_agrees_with_the_master_equation():
    model = sc.load("sis").set(S=6, I=6)
    exact, sampled = (
        sc.quasi_stationary(model),
        sc.quasi_stationary(model, method="ensemble", runs=5000, seed=1),
    )
    assert exact.rate.method == "master"
    assert_covers(sampled.rate, exact.rate.value)
    mean, low, high = sampled.means.loc["I"]
    assert abs(mean - exact.means.loc["I", "mean"]) < high - low
    assert sampled.marginal("I").values == pytest.approx(
        exact.marginal("I").values, abs=Z * np.sqrt(0.15 / 50_000)
    )


def test_resampling_keeps_every_expectation_when_levels_tie():
    question = ask(clinic(1, 10), None)
    walkers = Walkers(question, driver.settings("ssa", 1, 1), "")
    weights, heights = np.array([0.5, 0.2, 0.1, 0.15, 0.05]), np.array([0.3, 0.3, 0.3, 1.0, 2.5])
    walkers.restart(np.tile(np.arange(5.0), 20_000)[:, None])
    walkers.replicates = 20_000
    walkers.replicate, walkers.weights, walkers.ages = (
        np.arange(100_000) // 5,
        np.tile(weights, 20_000),
        np.zeros(100_000),
    )
    walkers.resample(
        np.tile(heights, 20_000), lambda replicate, level, mass: np.choose(level.astype(int), [2, 3, 0.3])
    )
    for k, weight in enumerate(weights):
        share = walkers.total(walkers.runs.counts[:, 0] == k)
        assert abs(share.mean() - weight) <= Z * stats.sem(share) + 1e-12


def split(function, model, **options):
    return function(model, method="splitting", seed=1, **{"precision": 0.25, **options})


@pytest.mark.slow
def test_splitting_finds_small_probabilities():
    """Besides the clinic: 30 independent deaths, and the gambler's ruin, (death / birth)^30."""
    assert_covers(split(sc.extinction_probability, clinic(10, 25), before="I >= 420"), 1.4609184e-10)
    fading = build(["X -> @ X"], {"X": 30}, pathogens=X)
    assert_covers(split(sc.extinction_probability, fading, by=0.5), (1 - np.exp(-0.5)) ** 30)
    growing = sc.load("birth-death").set(birth=2, X=30)
    assert_covers(split(sc.extinction_probability, growing, before="X >= 80"), 2.0**-30)


@pytest.mark.parametrize(
    "model",
    [clinic(4, 42), clinic(6, 0.5), sc.load("sis-vaccination").scaled(2)],
    ids=["endemic", "rarely takes off", "two dimensions"],
)
@pytest.mark.slow
def test_splitting_finds_long_times(model):
    assert_covers(
        split(sc.extinction_time, model, budget=4e9), sc.extinction_time(model, method="master").value
    )


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("model", "value", "error"),
    [(village(0.1, 10, 1, 12, 2, 1, 1), 26_538, 174), (village(0.15, 15, 1, 18, 3, 2, 1), 189_400, 2800)],
)
def test_splitting_agrees_with_plain_simulation_in_six_dimensions(model, value, error):
    """Computed separately by a plain direct-method simulator. The error is one standard error."""
    for method in ("splitting", "ensemble"):
        print(estimate := sc.extinction_time(model, method=method, precision=0.03, seed=1))
        assert_covers(estimate, value, error)


def test_splitting_does_not_depend_on_the_threads():
    a, b = (split(sc.extinction_probability, clinic(2, 25), before="I >= 84", threads=n) for n in (1, 3))
    assert a == b


def test_splitting_says_when_it_has_not_converged():
    with pytest.warns(sc.StochcoWarning, match="Not converged"):
        assert not split(sc.extinction_probability, clinic(10, 25), before="I >= 420", budget=1e6).converged
    with pytest.raises(sc.ModelError, match="no such state"):
        split(sc.extinction_time, sc.load("sir"))
    with pytest.raises(sc.ModelError, match="needs a period"):
        split(sc.extinction_time, build(["X -> @ t * X"], {"X": 3}, pathogens=X))


@pytest.mark.slow
def test_auto_picks_a_method_that_can_answer(monkeypatch):
    assert sc.extinction_time(clinic(10, 42)).value == pytest.approx(8.713956616e15, rel=1e-9)
    assert sc.extinction_probability(clinic(1, 10), by=5, runs=10).method == "ensemble"
    assert sc.extinction_probability(HEADLINE, by=50, precision=0.5, budget=1e8, runs=50).method == "ensemble"
    monkeypatch.setattr("stochco.extinction.master.affordable", lambda *_: False)
    for model, method in ((clinic(1, 25), "ensemble"), (clinic(4, 25), "splitting")):
        before = f"I >= {42 * model.scale}"
        assert sc.extinction_probability(model, before=before, precision=0.3, seed=1).method == method
        assert sc.extinction_time(model, precision=0.3, budget=3e9, seed=1).method == method


@pytest.mark.slow
def test_the_map_and_the_basin_boundary():
    chart = sc.extinction_map(
        sc.load("sis-treatment"),
        "beta",
        [0.65, 0.8, 1.1],
        infections=[1, 6, 10, 25],
        before="I >= 42",
        method="master",
    )
    assert chart.data["probability"].sel(r0=0.8).values[1:] == pytest.approx(
        [0.67814298, 0.44167727, 0.060462728]
    )
    infected = chart.boundary["infections"].values
    below = infected * np.linspace(0, 1, 1001)[:, None]
    saddle = ((1 + 2 / (1 + below / 10)) / (1 - below / 100) / 3).min(axis=0)
    assert chart.boundary["r0"].values == pytest.approx(saddle, abs=1e-3)


@pytest.mark.parametrize(
    ("flags", "shown", "files"),
    [
        (["--before", "I >= 42"], "0.4416772", 1),
        (["--time", "--start", "I=42", "--start", "S=58"], "222.56084", 1),
        (["--survival", "--runs", 100], "survival", 3),
        (["--qsd"], "Rate of extinction", 3),
        (["--path"], "3.4860662", 3),
        (["--map", "beta", "--r0", "0.7:1.1:3", "--scales", "1,2", "--runs", 20], "scale", 3),
    ],
)
def test_the_command(cli, tmp_path, flags, shown, files):
    """The action is the integral of log(births / deaths) between the clinic's two endemic states."""
    status, out, _ = cli("extinction", "sis-treatment", *flags, "--out", tmp_path)
    assert (status, shown in out, len(list(tmp_path.iterdir()))) == (0, True, files)


def test_the_command_refuses_what_it_would_ignore(cli):
    for flags in (["--time", "--path"], ["--time", "--before", "I > 3"], ["--scales", "1,2"]):
        status, _, err = cli("extinction", "sis-treatment", *flags)
        assert (status, "does not go with" in err) == (2, True)


def test_splitting_from_a_start_that_is_already_decided():
    assert split(sc.extinction_time, clinic(1, 0)).value == 0
    assert split(sc.extinction_probability, clinic(1, 0), by=5).value == 1
    with pytest.warns(sc.StochcoWarning, match="holds at the start"):
        assert split(sc.extinction_probability, clinic(1, 10), before="I >= 3", budget=1e6).value == 0


def test_an_estimator_is_added_by_one_entry(monkeypatch):
    def first_count(request):
        count = request.question.model.initial["I"]
        return sc.Estimate(count, count, count, "count")

    monkeypatch.setitem(ESTIMATORS, "count", Estimator(first_count, first_count))
    found = sc.extinction_time(clinic(1, 7), method="count")
    assert found.value == sc.rerun(found.provenance).value == 7
    with pytest.raises(sc.ModelError, match="no survival curve. Use method 'ensemble' or 'branching' or"):
        sc.survival_curve(clinic(1, 7), method="count")
    with pytest.raises(sc.ModelError, match="no horizon. Leave out until, or use method 'ensemble'"):
        sc.extinction_time(clinic(1, 7), method="count", until=1)
    with pytest.warns(sc.StochcoWarning, match="does not use runs"):
        sc.extinction_probability(clinic(1, 7), method="count", runs=1)
