"""Splitting's budget and deadline, its weight windows, and limit cycles."""

import math
import re

import numpy as np
import pytest
from helpers import Z, build
from scipy import stats

import stochco as sc
from stochco.ensemble import driver
from stochco.extinction.question import ask
from stochco.extinction.splitting.walkers import Walkers

SPLIT = {"method": "splitting", "seed": 1, "threads": 1}


def clinic(scale):
    return sc.load("sis-treatment").set(I=42, S=58).scaled(scale)


def work(estimate):
    return float(re.search(r"work of (\S+) events", estimate.detail)[1])


@pytest.mark.parametrize(("scale", "budget"), [(4, 1e3), (4, 2e7), (1e6, 1e8)])
@pytest.mark.parametrize(
    ("function", "options", "most"),
    [(sc.extinction_time, {}, math.inf), (sc.extinction_probability, {"by": 500}, 1)],
)
def test_a_budget_that_is_too_small_is_kept_and_gives_no_number(scale, budget, function, options, most):
    with pytest.warns(sc.StochcoWarning, match="too small for any answer"):
        found = function(clinic(scale), budget=budget, **options, **SPLIT)
    assert math.isnan(found.value) and (found.low, found.high, found.converged) == (0, most, False)
    assert work(found) <= budget


def test_a_budget_that_falls_short_of_the_precision_is_kept():
    found = sc.extinction_time(clinic(2), precision=0.001, budget=3e8, **SPLIT)
    exact = sc.extinction_time(clinic(2), method="master").value
    assert found.converged and "short of 0.001" in found.notes[0]
    assert 1.5e8 < work(found) <= 3e8
    assert abs(math.log(found.value / exact)) < Z * math.log(found.high / found.value) / 2


@pytest.mark.slow
def test_the_first_batch_is_offered_as_an_answer():
    with pytest.warns(sc.StochcoWarning, match="answer so far"):
        found = sc.extinction_time(clinic(2), precision=0.001, budget=1e9, time_limit={"stages": 1}, **SPLIT)
    assert found.detail.startswith("16 replicates") and found.low < found.value < found.high < math.inf


def test_weight_windows_keep_every_expectation():
    """Two light walkers are merged, one is left alone, one is split, and one plays roulette."""
    walkers, count = Walkers(ask(clinic(1), None), driver.settings("ssa", 1, 1), ""), 20_000
    weights, targets = np.array([0.1, 0.05, 0.5, 0.35, 1e-4]), np.array([0.6, 0.6, 0.6, 0.1, 1e-3])
    walkers.restart(np.tile(np.arange(5.0), count)[:, None])
    walkers.replicates, walkers.replicate = count, np.arange(5 * count) // 5
    walkers.weights = np.tile(weights, count)
    walkers.reweigh(np.tile([0.3, 0.3, 0.3, 1.0, 2.5], count), np.tile(targets, count))
    assert walkers.total(walkers.runs.counts[:, 0] < 4) == pytest.approx(1)
    for k, weight in enumerate(weights):
        share = walkers.total(walkers.runs.counts[:, 0] == k)
        assert abs(share.mean() - weight) <= Z * stats.sem(share) + 1e-12


def oscillator(scale):
    """Incidence that is quadratic in I gives a stable cycle, from 14 to 62 cases, around a focus at 29."""
    reactions = ["-> S @ 30", "S -> @ 0.01 * S", "S -> I @ S * I * (0.0072 + 0.00037 * I)", "I -> @ I"]
    return build(reactions, {"S": 55, "I": 30}, pathogens={"x": ["I"]}).scaled(scale)


@pytest.mark.slow
def test_a_mean_time_on_a_limit_cycle_agrees_with_plain_simulation():
    plain = sc.extinction_time(oscillator(3), method="ensemble", runs=1500, seed=1)
    found = sc.extinction_time(oscillator(3), budget=1e9, **SPLIT)
    error = math.hypot(plain.high - plain.value, found.high - found.value) / 2
    assert found.converged and abs(found.value - plain.value) < Z * error


@pytest.mark.slow
def test_a_rare_extinction_on_a_limit_cycle_is_within_reach():
    """Plain simulation would need about 1e12 events for each extinction."""
    found = sc.extinction_time(oscillator(12), precision=0.2, budget=3e9, **SPLIT)
    assert found.converged and 1e8 < found.low < found.high < 1.5 * found.low


@pytest.mark.slow
def test_fade_out_on_a_weakly_damped_spiral_agrees_with_plain_simulation():
    reactions = ["-> S @ 100", "S -> @ 0.01 * S", "S -> I @ S * I / 1000", "I -> @ 2 * I"]
    model = build(reactions, {"S": 2000, "I": 40}, pathogens={"x": ["I"]}).scaled(2)
    plain = sc.extinction_time(model, method="ensemble", runs=400, seed=1)
    found = sc.extinction_time(model, budget=2e9, **SPLIT)
    error = math.hypot(plain.high - plain.value, found.high - found.value) / 2
    assert found.converged and abs(found.value - plain.value) < Z * error
