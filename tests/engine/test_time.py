"""Rates and conditions that depend on t, and events, under every method and in the ODE."""

import numpy as np
import pytest
from helpers import ALPHA, assert_mean, assert_share, build, final, fit, random_expression
from scipy import stats

import stochco as sc
from stochco.engine.backend import intervals, tape
from stochco.model.system import System

WHOLE = ["ssa", "tau", "hybrid", "agents"]
ALL = [*WHOLE, "langevin", "ode"]
# Each rate's integral from 0 to 10, in closed form. The number of arrivals is Poisson with that mean.
INTEGRALS = {
    "2 * t": 100,
    "where(mod(t, 2) < 0.5, 8, 1)": 27.5,
    "where(7.3 < t < 7.300001, 5e6, 1e-3)": 5.01,
    "4e4 * exp(-((t - 6.1) / 1e-4)^2)": 4 * np.sqrt(np.pi),
    "5000 * max(0, 1 - abs(t - 3.3) / 1e-3)": 5,
    "1 + sin(2 * pi * t)": 10,
    "floor(t / 4)": 8,
    "sqrt(max(10 - t, 0))": 2 / 3 * 10**1.5,
}


def paths(model, method, until, points, runs=3):
    if method == "ode":
        return sc.solve_ode(model, until, points).expand_dims("run")
    return sc.simulate(model, until, runs, points, method, seed=1).data


@pytest.mark.parametrize("method", WHOLE)
@pytest.mark.parametrize("points", [2, 50])
def test_a_rising_rate_on_any_grid(method, points):
    """Poisson, with the integral of 2 t up to 3 as its mean."""
    runs = sc.simulate(build(["-> X @ 2 * t"], {"X": 0}), 3, 10_000, points, method, seed=1)
    assert fit(final(runs, "X"), stats.poisson.pmf(range(50), 9)) > ALPHA


@pytest.mark.parametrize("rate", INTEGRALS)
def test_steps_pulses_and_seasons(rate):
    model, mean = build([f"-> X @ {rate}"], {"X": 0}), INTEGRALS[rate]
    assert sc.solve_ode(model, points=2)["X"][-1] == pytest.approx(mean, rel=1e-7)
    for method in WHOLE:
        samples = final(sc.simulate(model, 10, 3000, 2, method, seed=1), "X")
        assert fit(samples, stats.poisson.pmf(range(200), mean)) > ALPHA
    for method in ("tau", "hybrid", "langevin"):
        assert_mean(final(sc.simulate(model.scaled(1000), 10, 60, 2, method, seed=1), "X"), 1000 * mean)


@pytest.mark.parametrize("method", WHOLE)
def test_a_seasonal_death_rate_beside_a_fast_reaction(method):
    """Each of 9 survives with chance exp(-t - sin(3 t) / 3)."""
    model = build(["X -> @ (1 + cos(3 * t)) * X", "-> Y @ 200"], {"X": 9, "Y": 0})
    samples = final(sc.simulate(model, 1.5, 5000, 2, method, seed=1), "X")
    assert fit(samples, stats.binom.pmf(range(10), 9, np.exp(-1.5 - np.sin(4.5) / 3))) > ALPHA


def test_an_exact_timed_run_depends_on_neither_grid_nor_horizon():
    model = build(["-> X @ 5 * (1 + sin(t))", "X -> @ X"], {"X": 0})
    base = sc.simulate(model, 8, 20, 9, "ssa", seed=1, threads=1).data
    assert sc.simulate(model, 16, 20, 257, "ssa", seed=1).data.sel(time=base["time"]).equals(base)
    every = sc.simulate(model, 8, seed=1, record="events").data
    assert np.array_equal(every["X"].sel(time=base["time"], method="pad")[0], base["X"][0])


@pytest.mark.parametrize("method", ALL)
def test_a_rate_that_time_makes_negative_is_an_error(method):
    with pytest.raises(sc.SimulationError, match="'r0'.* is -"):
        paths(build(["-> X @ 0.1 * (1 + 2 * sin(t))"], {"X": 0}), method, 7, 2)


@pytest.mark.parametrize("method", ALL)
def test_events_at_the_start_on_the_grid_together_and_with_no_rate(method):
    events = [(0, "X + 1"), (2, "X * 10"), (2, "X + 3"), (2.5, "X + 100"), (4, "X + 1000"), (5, "0")]
    events = [{"at": at, "set": {"X": value}} for at, value in events]
    data = paths(build(["X -> @ k * X"], {"X": 1}, {"k": 0}, events=events), method, 4, 5)
    assert (data["X"] == [2, 2, 23, 123, 1123]).all()


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("background", [0, 1000])
def test_conditions_on_the_time(method, background):
    events = [
        {"when": "1 <= mod(t, 2) < 1.000001", "set": {"X": "X + 1"}},
        {"when": "t > 2 * X + 1.5", "set": {"Y": "Y + 1"}},
        {"when": "t^2 >= 5 * X + 3", "set": {"Z": "floor(1000 * t + 0.5)"}},
    ]
    model = build([f"-> B @ {background}"], {"X": 0, "Y": 0, "Z": 0, "B": 0}, events=events)
    data = paths(model, method, 4.5, [0.5, 1, 2.9, 4.5])
    assert (data["X"] == [0, 1, 1, 2]).all()
    assert not data["Y"].any()
    assert np.allclose(data["Z"][:, -1], 1000 * np.sqrt(13), atol=0.5)


@pytest.mark.parametrize("method", ALL)
def test_a_threshold_on_a_count_fires_on_time(method):
    events = [{"when": "X >= 2", "set": {"k": 0}}]
    data = paths(build(["X -> 2 X @ k * X"], {"X": 1}, {"k": 1}, events=events).scaled(1e5), method, 3, 2)
    assert np.allclose(data["X"][:, -1], 2e5, rtol=1.5 * 0.03**2 if method not in ("ssa", "ode") else 1e-8)


@pytest.mark.parametrize("method", ALL)
def test_an_intervention_changes_a_parameter(method):
    """The hazard adds up to 0.1 * 1.3 + 0.5 * 0.7 = 0.48."""
    model = build(["X -> @ k * X"], {"X": 5000}, {"k": 0.1}, events=[{"at": 1.3, "set": {"k": "5 * k"}}])
    samples, mean = paths(model, method, 2, 2, 400)["X"].values[:, -1], 5000 * np.exp(-0.48)
    if method == "ode":
        assert samples == pytest.approx(mean, rel=1e-8)
    else:
        assert_mean(samples, mean)


@pytest.mark.parametrize("method", ALL)
def test_events_that_never_settle_are_an_error(method):
    events = [{"when": "X > 0", "set": {"X": 0}}, {"when": "X < 1", "set": {"X": 1}}]
    with pytest.raises(sc.SimulationError, match="keep triggering"):
        paths(build([], {"X": 1}, events=events), method, 1, 2)


@pytest.mark.parametrize("method", WHOLE)
def test_extinction_before_a_condition_on_the_time(method):
    model = build(["X -> @ X * (t < 5)"], {"X": 1}, pathogens={"x": ["X"]})
    for before, limit in (("t >= 0.7", 0.7), ("X > 1", 5)):
        estimate = sc.extinction_probability(model, before=before, method=method, runs=5000, seed=1)
        assert_share(estimate.value, 5000, 1 - np.exp(-limit))


@pytest.mark.parametrize("seed", range(20))
def test_bounds_enclose_every_value(seed):
    rng = np.random.default_rng(seed)
    rate = random_expression(rng, ["t", "(t - 2)", "(3 - t)^3", "mod(t, 1.3)", "tan(t)", "(t - 1)^-2"], 3)
    system = System(build([f"-> X @ {rate}"], {"X": 0}).network)
    graph, root = system.graph, system.rates[0]
    low, high = tape.literals(graph), tape.literals(graph)
    for start, width in zip(rng.uniform(0, 5, 30), 10 ** rng.uniform(-4, 1, 30), strict=True):
        low[:3], high[:3] = (0, start, 1), (0, start + width, 1)
        intervals.enclose(tape.assemble(graph, graph.needed([root])), low, high)
        inputs = np.column_stack([np.zeros(200), np.linspace(start, start + width, 200), np.ones(200)])
        values = tape.Function(graph, [root])(inputs)
        values = values[~np.isnan(values)]
        assert np.all((low[root] <= values) & (values <= high[root]))
