"""Splitting's budget and deadline, its weight windows, and limit cycles."""

import math
import re

import numpy as np
import pytest
from helpers import Z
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
