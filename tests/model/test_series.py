"""Rates from data: their values, their bounds, and their integrals under every method."""

import pickle
import warnings

import numpy as np
import pytest
from helpers import ALPHA, assert_mean, build, final, fit
from scipy import stats

import stochco as sc
from stochco.engine.backend import intervals, tape
from stochco.model.system import System

RAIN = {"times": [0, 90, 180], "values": [1, 3, 1], "repeat": 365}


def arrivals(rate="rain", until=10, **series):
    return build([f"-> X @ {rate}"], {"X": 0}, series={"rain": series}, until=until)


def random_series(rng):
    count = rng.choice([1, 2, 3, 7, 100])
    times = np.cumsum(rng.uniform(0.01, 1, count) if rng.random() < 0.5 else np.full(count, 0.1)) - 0.3
    series = {
        "times": times,
        "values": rng.normal(size=count),
        "interpolate": rng.choice(["linear", "step"]).item(),
    }
    return series | ({"repeat": np.ptp(times) + 0.37} if rng.random() < 0.5 else {})


@pytest.mark.parametrize("seed", range(30))
def test_values_are_numpys_and_bounds_are_tight(seed):
    rng = np.random.default_rng(seed)
    series = random_series(rng)
    system = System(arrivals(**series).network)
    graph, node, data = system.graph, system.scaled.terms["rain"].node, system.network.series["rain"]
    times, repeat = series["times"], series.get("repeat")
    t = rng.uniform(0, 3 * times[-1] + 3, 500)
    if series["interpolate"] == "linear":
        expected = np.interp(t, times, series["values"], period=repeat)
    else:
        phase = times[0] + (t - times[0]) % repeat if repeat else t
        expected = series["values"][(np.searchsorted(times, phase, "right") - 1).clip(0)]
    assert data(t) == pytest.approx(expected, abs=1e-9)

    knots = data.knots_between(0, t.max())
    t = np.sort([*t, *knots, *np.nextafter(knots, 0)])
    values = tape.Function(graph, [node])(np.column_stack([0 * t, t, 0 * t + 1]))[:, 0]
    assert np.array_equal(values, data(t))
    low, high = tape.literals(graph), tape.literals(graph)
    for first, last in np.sort(rng.integers(t.size, size=(50, 2))):
        low[system.time], high[system.time] = t[first], t[last]
        intervals.enclose(tape.assemble(graph, [node]), low, high)
        within = values[first : last + 1]
        assert low[node] <= within.min() <= low[node] + 1e-9
        assert high[node] >= within.max() >= high[node] - 1e-9


@pytest.mark.parametrize(("shape", "area"), [("linear", 545), ("step", 545)])
def test_arrivals_are_poisson_with_the_area_under_the_series(shape, area):
    model = arrivals("rain / 50", 730, **RAIN, interpolate=shape)
    assert sc.solve_ode(model, points=2)["X"][-1] == pytest.approx(area / 25, rel=1e-9)
    for method in ("ssa", "tau", "hybrid", "agents"):
        samples = final(sc.simulate(model, 730, 2000, 2, method, seed=1), "X")
        assert fit(samples, stats.poisson.pmf(range(80), area / 25)) > ALPHA
    for method in ("tau", "hybrid", "langevin"):
        assert_mean(final(sc.simulate(model.scaled(1000), 730, 60, 2, method, seed=1), "X"), 40 * area)


@pytest.mark.parametrize("stiffness", [0, 1e7])
def test_the_ode_follows_every_point_of_rough_data(stiffness):
    count = 50 if stiffness else 10_000
    times, values = np.linspace(0, 10, count), np.random.default_rng(1).exponential(0.3, count)
    reactions = ["X -> @ rain * X", f"A -> B @ {stiffness} * A", f"B -> A @ {stiffness} * B"]
    series = {"rain": {"times": times, "values": values}}
    model = build(
        reactions, {"X": 100, "A": 1, "B": 0}, series=series, events=[{"at": 5, "set": {"X": "2 * X"}}]
    )
    solution = sc.solve_ode(model, points=3, count="r0")
    assert solution["X"][-1] == pytest.approx(200 * np.exp(-np.trapezoid(values, times)), rel=1e-7)
    assert solution["count:r0"][1] == pytest.approx(100 - solution["X"][1] / 2)


def test_a_series_can_fire_an_event_and_be_an_output():
    events = [{"when": "rain > 2", "set": {"X": "X + t"}}]
    model = build([], {"X": 0}, series={"rain": RAIN}, events=events, outputs=["rain"], until=730)
    for data in (
        sc.solve_ode(model, points=[0, 45, 730]),
        sc.simulate(model, points=[0, 45, 730], seed=1).data,
    ):
        assert data["rain"].values.ravel().tolist() == [1, 2, 1]
        assert data["X"].values.ravel()[-1] == pytest.approx(45 + 410, abs=1.01)


def test_a_negative_value_is_an_error_in_the_ode():
    with pytest.raises(sc.SimulationError, match="'r0'.* is -"):
        sc.solve_ode(arrivals(times=[0, 4, 5, 6, 10], values=[1, 1, -1, 1, 1]), points=2)


def test_going_past_the_last_point_is_named_unless_it_is_meant():
    data = {"times": [0, 4], "values": [0, 2]}
    for solve in (sc.solve_ode, sc.simulate):
        with pytest.warns(sc.StochcoWarning, match="'rain' has its last point at t = 4"):
            solve(arrivals(**data))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert sc.solve_ode(arrivals(**data, beyond="hold"))["X"][-1] == pytest.approx(16)
        sc.solve_ode(arrivals(**data, interpolate="step", until=8))


def test_a_series_is_written_read_and_pickled_whole():
    model = sc.build(
        compartments={"S": 99, "I": 1},
        odes={"S": "-rain * S * I / 100 + I", "I": "rain * S * I / 100 - I"},
        series={"rain": {**RAIN, "doc": "Wet days"}},
        period=365,
    )
    assert sc.loads(sc.dumps(model)) == model == pickle.loads(pickle.dumps(model))
    assert "rain = lines through 3 points from t = 0 to 180, repeated every 365" in model.equations()


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ({"times": [0, 1], "values": [1]}, "2 times and 1 values"),
        ({"times": [0, 2, 1], "values": [1, 1, 1]}, "1 follows 2"),
        ({"times": [0, 400], "values": [1, 1], "repeat": 365}, "span 400"),
        ({"times": [0], "values": [float("nan")]}, "finite"),
        ({"times": [0], "values": [1], "interpolate": "steps"}, "Did you mean 'step'"),
    ],
)
def test_a_fault_in_a_series_is_named(series, message):
    with pytest.raises(sc.ModelError, match=message):
        arrivals(**series)


def test_agents_follow_an_infection_rate_from_a_series():
    """One case infects each of 50 others at the series' rate, whose area is 545 in a year."""
    model = build(
        ["S -> E @ rain / 545 * S * I"],
        {"S": 50, "E": 0, "I": 1},
        series={"rain": RAIN},
        pathogens={"f": ["E", "I"]},
    )
    runs = sc.simulate(model, 365, 500, 2, "agents", seed=1)
    assert fit(final(runs, "S"), stats.binom.pmf(range(51), 50, np.exp(-1))) > ALPHA
