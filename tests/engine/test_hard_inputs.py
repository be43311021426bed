"""Models that have broken other simulators, under every method."""

import numpy as np
import pytest
from helpers import assert_mean, build, final

import stochco as sc

WHOLE = ["ssa", "tau", "hybrid", "agents"]
ALL = [*WHOLE, "langevin"]


@pytest.mark.parametrize("method", ALL)
def test_pure_death_returns_zeros_to_a_far_horizon(method):
    runs = sc.simulate(build(["X -> @ X"], {"X": 5}), 1e6, 20, method=method, seed=1, max_events=10_000)
    assert (runs.data["X"][:, 1:] == 0).all()
    assert (runs.outcomes["status"] == "absorbed").all()
    assert (runs.outcomes["end_time"] < 100).all()


@pytest.mark.parametrize("method", WHOLE)
def test_rates_far_apart(method):
    """There are 5 * 2 + 5 * 3 jumps, and a row each for the start and the end."""
    model = build(["A -> B @ 1e8 * A", "B -> @ 1e-8 * B", "C -> A @ 1e-8 * C"], {"A": 5, "B": 0, "C": 5})
    data = sc.simulate(model, 1e11, 20, method=method, seed=1).data
    assert ((data["A"] + data["B"] + data["C"])[:, -1] == 0).all()
    times = sc.simulate(model, 1e11, method="ssa", seed=1, record="events").data["time"].values
    assert times.size == 27
    assert (np.diff(times) >= 0).all()


@pytest.mark.parametrize("method", WHOLE)
def test_an_empty_population_infects_nobody_and_births_follow(method):
    """Once I is gone, S is immigration and death, with mean 0.2 / 1."""
    model = build(["S -> I @ 2 * S * I / (S + I)", "S -> @ S", "I -> @ I", "-> S @ 0.2"], {"S": 1, "I": 1})
    assert_mean(final(sc.simulate(model, 50, 2000, method=method, seed=1), "S"), 0.2)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("runs", [1, 20])
def test_a_negative_parameter_names_the_reaction(method, runs):
    with pytest.raises(sc.SimulationError, match="'infection'.* at t = 0, with S = 999, I = 1, R = 0"):
        sc.simulate(sc.load("sir").set(beta=-0.01), runs=runs, method=method)


@pytest.mark.parametrize("method", WHOLE)
@pytest.mark.parametrize(
    ("rate", "shown"), [("2.5 - X", "-0.5"), ("1 / (3 - X)", "inf"), ("sqrt(2.5 - X)", "nan")]
)
def test_a_rate_that_goes_bad_midway(method, rate, shown):
    model = build({"steady": "-> Y @ 10", "grow": f"-> X @ {rate}"}, {"X": 0, "Y": 0})
    with pytest.raises(sc.SimulationError, match=f"'grow'.* is {shown} at t = .*X = 3"):
        sc.simulate(model, 100, 20, method=method, seed=1)


@pytest.mark.parametrize("method", WHOLE)
def test_a_rate_of_minus_zero_is_zero(method):
    runs = sc.simulate(build(["-> X @ -(X - 3)"], {"X": 0}), 100, 20, method=method, seed=1)
    assert (final(runs, "X") == 3).all()


@pytest.mark.parametrize("method", [method for method in ALL if method != "agents"])
def test_billions_do_not_overflow(method):
    """The rate stays at 1e-17 (4e9)^2 = 160."""
    model = build(["S + I -> 2 I @ 1e-17 * S * I"], {"S": 4e9, "I": 4e9})
    assert_mean(final(sc.simulate(model, 1, 500, method=method, seed=1), "I") - 4e9, 160)


@pytest.mark.parametrize("method", WHOLE[:-1])
def test_growth_past_exact_counts_is_an_error(method):
    with pytest.raises(sc.SimulationError, match=r"2\^53"):
        sc.simulate(build(["-> X @ 100"], {"X": 9e15 - 5}), method=method, seed=1)


@pytest.mark.parametrize("method", WHOLE)
def test_a_compartment_that_appears_only_in_a_rate(method):
    """The mean is the integral of 2 E[V] = 20 exp(-t)."""
    model = build(["-> X @ 2 * V", "V -> @ V"], {"X": 0, "V": 10})
    assert_mean(final(sc.simulate(model, 1, 4000, method=method, seed=1), "X"), 20 * (1 - np.exp(-1)))


@pytest.mark.parametrize("runs", [1, 20])
def test_unbounded_growth_meets_the_event_limit(runs):
    model = sc.load("birth-death").set(birth=2)
    with pytest.raises(sc.SimulationError, match="limit of 200,000 events.*shorten the horizon"):
        sc.simulate(model, 100, runs, method="ssa", seed=1, max_events=200_000)


@pytest.mark.parametrize("method", ALL)
def test_a_model_without_reactions_stays_put(method):
    assert (sc.simulate(build([], {"X": 3}), runs=9, method=method).data["X"] == 3).all()


def test_censored_runs_and_reinfection_are_marked():
    runs = sc.simulate(sc.load("sis"), 1, 5, seed=1)
    assert (runs.outcomes["status"] == "horizon").all()
    assert np.isinf(runs.outcomes["extinction_time"]).all()
    assert not any("return" in note for note in runs.notes)
    imported = build({"arrive": "-> I @ 0.1", "leave": "I -> @ I"}, {"I": 1}, pathogens={"flu": ["I"]})
    assert "can return from zero through reaction 'arrive'" in repr(sc.simulate(imported, seed=1))
    assert "can return" in repr(sc.extinction_probability(imported, by=1, seed=1))
