import json

import numpy as np
import pytest
from helpers import assert_share, birth_death_pmf, build
from scipy import stats

import stochco as sc
from stochco.ensemble.intervals import proportion

HEADLINE = sc.load("mukandavire2009-malaria", "fig5")


def ensemble(model, **options):
    return sc.extinction_probability(model, method="ensemble", seed=1, **options)


@pytest.mark.parametrize(
    ("scale", "runs", "value", "error"),
    [
        (1, 1500, 0.6287, 0.0028),
        (4, 250, 0.0360, 0.0034),
        pytest.param(1, 40_000, 0.6287, 0.0028, marks=pytest.mark.heavy),
        pytest.param(4, 10_000, 0.0360, 0.0034, marks=pytest.mark.heavy),
    ],
)
def test_headline(scale, runs, value, error):
    """Computed separately by a plain direct-method simulator. The error is one standard error."""
    estimate = ensemble(HEADLINE.scaled(scale), by=36500, runs=runs)
    print(estimate)
    assert_share(estimate.value, runs, value, error)


def test_by_a_time():
    estimate = ensemble(sc.load("birth-death").set(X=2), by=3, runs=20_000)
    assert_share(estimate.value, 20_000, birth_death_pmf(1.2, 1, 3, 2, 5)[0])


@pytest.mark.parametrize(("scale", "value"), [(1, 0.44167727), (4, 0.15548644)])
def test_before_a_level_in_counts(scale, value):
    """Computed separately, from the sums of products of the chain's rates in 60-digit arithmetic."""
    estimate = ensemble(sc.load("sis-treatment").scaled(scale), before=f"I >= {42 * scale}", runs=20_000)
    assert_share(estimate.value, 20_000, value)


def test_the_estimate_counts_the_runs_that_simulate_gives():
    model = sc.load("sis-treatment")
    assert (
        ensemble(model, by=9, runs=500).value
        == sc.simulate(model, 9, 500, seed=1).extinction()["extinct"].iloc[-1]
    )


def test_certain_answers_keep_a_valid_interval():
    """With no hits in n runs, the Clopper-Pearson limit is 1 - 0.025^(1 / n)."""
    never, always = ensemble(sc.load("sis"), by=0.1, runs=100), ensemble(sc.load("sir"), by=1e5, runs=100)
    assert (never.value, never.low, never.high) == (0, 0, pytest.approx(1 - 0.025**0.01))
    assert (always.value, always.low, always.high) == (1, pytest.approx(0.025**0.01), 1)
    with pytest.warns(sc.StochcoWarning, match="holds at the start"):
        assert ensemble(sc.load("sis"), before="I >= 1", runs=10).value == 0
    assert ensemble(sc.load("sis").set(S=3, I=1), before="S >= 4", runs=10).value == 0


@pytest.mark.parametrize("p", [1e-3, 0.02, 0.5, 0.99])
def test_interval_coverage(p):
    low, high = proportion(np.arange(101), 100)
    assert stats.binom.pmf(np.arange(101), 100, p)[(low <= p) & (p <= high)].sum() >= 0.95


def test_several_pathogens():
    model = build(["A -> @ A", "B -> @ 2 * B"], {"A": 1, "B": 1}, pathogens={"a": ["A"], "b": ["B"]})
    a, b = 1 - np.exp(-1), 1 - np.exp(-2)
    for pathogen, value in {"a": a, "b": b, "all": a * b, "any": a + b - a * b}.items():
        assert_share(ensemble(model, by=1, pathogen=pathogen, runs=10_000).value, 10_000, value)
    with pytest.raises(sc.ModelError, match="Say which pathogen"):
        ensemble(model, by=1)
    with pytest.raises(sc.ModelError, match="condition"):
        ensemble(model, before="A + 1", pathogen="a")


def test_provenance_repeats_an_unseeded_estimate():
    estimate = sc.extinction_probability(sc.load("sis-treatment"), before="I >= 42", runs=300)
    assert sc.rerun(json.loads(json.dumps(estimate.provenance))) == estimate
