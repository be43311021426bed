"""The master equation with rates in t and scheduled events, against closed forms, SciPy and simulation."""

import math
from functools import partial

import numpy as np
import pytest
from helpers import Z, assert_share, build
from scipy import integrate, stats

import stochco as sc
from stochco.extinction import master
from stochco.extinction.question import ask

X, CASES = {"x": ["X"]}, {"x": ["I"]}


def seasonal_sis(n=100, amplitude=0.5, **more):
    spread = f"S -> I @ 2 * (1 + {amplitude} * cos(2 * pi * t / 10)) * S * I / {n}"
    return build([spread, "I -> S @ I"], {"S": n // 2, "I": n // 2}, pathogens=CASES, **more)


def chance(model, **question):
    return sc.extinction_probability(model, method="master", **question)


def check(estimate, truth, rel=2e-7):
    assert estimate.converged and estimate.value == pytest.approx(truth, rel=rel, abs=0)
    assert estimate.low * (1 - 1e-9) <= truth <= estimate.high * (1 + 1e-9)


def sis_flow(n, start, times):
    """SciPy's solution of the forward equation of `seasonal_sis`, for the columns of `start`."""
    cases = np.arange(n + 1.0)[:, None]

    def slope(t, flat):
        p = flat.reshape(n + 1, -1)
        up, down = 2 * (1 + 0.5 * math.cos(math.pi * t / 5)) * cases * (n - cases) / n * p, cases * p
        return (np.roll(up, 1, axis=0) + np.roll(down, -1, axis=0) - up - down).ravel()

    found = integrate.solve_ivp(slope, (0, times[-1]), start.ravel(), "DOP853", times, rtol=1e-11, atol=1e-16)
    return found.y.reshape(*start.shape, -1)


def test_the_seasonal_mean_time():
    """11,943.63 is from a separate solution of the periodic master equation."""
    found = sc.extinction_time(seasonal_sis(period=10))
    assert found.method == "master" and round(found.low, 2) == round(found.high, 2) == 11943.63


@pytest.mark.parametrize("n", [100, 360])
def test_a_tiny_season_leaves_even_a_huge_time_as_it_was(n):
    constant = sc.extinction_time(seasonal_sis(n, 0), method="master").value
    check(sc.extinction_time(seasonal_sis(n, 1e-9, period=10), method="master"), constant)
    assert constant > 1e8 and (n == 100 or constant > 1e29)


@pytest.mark.parametrize("period", [pytest.param({}, marks=pytest.mark.slow), {"period": 10}])
def test_survival_agrees_with_scipy(period):
    times = np.array([0, 3.3, 10, 20, 47.1, 100, 133])
    truth = sis_flow(20, np.eye(21)[10], times)[1:].sum(axis=0)
    curve = sc.survival_curve(seasonal_sis(20, **period), points=times, method="master")
    assert curve["survival"].to_numpy() == pytest.approx(truth, rel=1e-6)


def test_the_season_of_extinction_agrees_with_scipy():
    flow = sis_flow(20, np.eye(21), np.linspace(0, 10, 6))
    visits = np.linalg.solve(np.eye(20) - flow[1:, 1:, -1], np.eye(20)[9])
    found = master.season(ask(seasonal_sis(20, period=10), None), 5)
    assert found == pytest.approx(visits @ np.diff(flow[0, 1:]), rel=1e-6)


def test_an_event_belongs_to_the_season_that_it_begins():
    cull = {"at": 0.3, "every": 1, "move": {"from": ["X"], "share": 0.1}}
    model = build(["X -> @ 0 * X"], {"X": 3}, pathogens=X, events=[cull], period=1)
    assert master.season(ask(model, None), 10) == pytest.approx(np.eye(10)[3], abs=1e-9)


@pytest.mark.parametrize(
    ("rate", "hazard"),
    [
        ("0.01 * t", 0.5),
        ("0.001 + 1e4 * (t > 3) * (t < 3.00001)", 0.11),
        ("100 * exp(-((t - 6.283) / 0.001)^2)", 0.1 * math.sqrt(math.pi)),
        ("0.1 * max(0, sin(2 * pi * t))", 1 / math.pi),
        ("0.01 * sqrt(t)", 0.02 / 3 * 10**1.5),
        ("rain", 0.35),
    ],
)
def test_tiny_chances_keep_their_digits(rate, hazard):
    """Each of 40 dies on its own, with the integral of its rate as the hazard."""
    rain = {"rain": {"times": [0, 3, 10], "values": [0, 0.07, 0], "interpolate": "linear"}}
    found = chance(build([f"X -> @ ({rate}) * X"], {"X": 40}, pathogens=X, series=rain), by=10)
    assert found.converged and found.value == pytest.approx((-math.expm1(-hazard)) ** 40, rel=1e-5, abs=0)


def test_an_unbounded_process_follows_kendall():
    """Kendall (1948): one line is extinct with chance J / (1 + J), where J integrates the deaths."""
    model = build(["X -> 2 X @ (1 + sin(t)) * X", "X -> @ X"], {"X": 3}, pathogens=X)
    area = integrate.quad(lambda t: math.exp(math.cos(t) - 1), 0, 4)[0]
    found = chance(model, by=4)
    check(found, (area / (1 + area)) ** 3)
    assert "truncated" in found.detail


def test_two_long_lived_states_are_not_taken_for_one():
    """The first jump decides between stays of 1e12 and 1e20, whose shares then look settled."""
    wave = "(1 + sin(2 * pi * t))"
    reactions = [
        "X -> A @ 50 * X",
        "X -> B @ 50 * X",
        f"A -> @ 1e-12 * {wave} * A",
        f"B -> @ 1e-20 * {wave} * B",
    ]
    model = build(reactions, {"X": 1, "A": 0, "B": 0}, pathogens={"x": ["X", "A", "B"]}, period=1)
    check(sc.extinction_time(model, method="master"), (1e12 + 1e20) / 2)
    check(chance(model, by=1e13), (-math.expm1(-10) + 1e-7) / 2)


def still(events, start=None, **more):
    start = start or {"X": 4, "Y": 6}
    return build(["X -> Y @ k * X"], start, {"k": 0}, pathogens=X, events=events, **more)


@pytest.mark.parametrize(
    ("event", "truth"),
    [
        ({"move": {"from": ["X", "Y"], "share": 0.3}}, 0.3**4),
        ({"move": {"from": ["Y", "X"], "count": 7}}, stats.hypergeom.pmf(4, 10, 4, 7)),
        ({"move": {"from": ["X"], "to": "Y", "count": 3.25}}, 0.25),
        ({"set": {"X": "0.1 * X", "Y": "Y + 0.9 * X"}}, 0.6),
        ({"set": {"k": 0.5}}, (-math.expm1(-0.5)) ** 4),
    ],
)
@pytest.mark.parametrize("moment", [{"at": 0}, {"at": 2}, {"when": "t >= 2"}])
def test_an_event_has_its_exact_distribution(event, truth, moment):
    model, time = still([moment | event]), moment.get("at", 2)
    check(chance(model, by=time + 1), truth, rel=1e-12)


def test_events_at_the_start_come_first_and_those_at_the_horizon_count():
    arrive = {"at": 0, "move": {"to": "X", "count": 2}}
    cull = {"at": 3, "move": {"from": ["X"], "share": 0.5}}
    model = still([arrive, cull], {"X": 0, "Y": 0})
    assert [chance(model, by=by).value for by in (2.9, 3)] == pytest.approx([0, 0.25])
    assert sc.extinction_time(model, method="master").value == math.inf


def test_repeated_culls_give_a_mean_time():
    """The last of four geometric waits, with the first cull at the end of the first period."""
    model = still([{"at": 2, "every": 2, "move": {"from": ["X"], "share": 0.2}}], period=2)
    check(sc.extinction_time(model, method="master"), 2 * sum(1 - (1 - 0.8**k) ** 4 for k in range(300)))
    check(chance(model, by=20), (1 - 0.8**10) ** 4)
    assert chance(model, by=math.inf).value == 1


@pytest.mark.parametrize(
    "model",
    [
        build(["X -> @ k * X"], {"X": 1}, {"k": 1}, pathogens=X, events=[{"at": 2, "set": {"k": 1e-9}}]),
        build(["X -> @ where(t < 2, 1, 1e-9) * X"], {"X": 1}, pathogens=X),
    ],
)
def test_change_that_ends_needs_no_period(model):
    check(sc.extinction_time(model, method="master"), 1 + math.exp(-2) * (1e9 - 1))
    check(chance(model, by=1e9 + 2), -math.expm1(-3))


@pytest.mark.parametrize("before", [pytest.param(None, marks=pytest.mark.slow), "I >= 12"])
def test_a_campaign_agrees_with_simulation(before):
    reactions = ["S -> I @ b * (1 + 0.5 * sin(t)) * S * I / 30", "I -> S @ I", "V -> S @ 0.3 * V"]
    events = [
        {"at": 1, "every": 1, "until": 3, "move": {"from": ["S", "I"], "to": "V", "count": 4.5}},
        {"at": 2, "set": {"S": "0.75 * S", "V": "V + 0.25 * S", "b": "b / 2"}},
        {"when": "t > 4", "move": {"from": ["V"], "to": "I", "share": 0.1}},
    ]
    model = build(reactions, {"S": 25, "I": 5, "V": 0}, {"b": 2}, pathogens=CASES, events=events)
    found = sc.extinction_probability(model, by=6, before=before)
    runs = sc.extinction_probability(model, by=6, before=before, runs=40_000, seed=1)
    assert found.method == "master"
    assert_share(runs.value, 40_000, found.value)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (still([{"when": "Y > 7", "set": {"k": 1}}]), "event 1, since time alone does not decide"),
        (still([{"at": 1, "set": {"k": "Y"}}]), "sets 'k' from the counts"),
        (still([{"at": 1, "set": {"X": "X / 3 + Y / 7", "Y": "Y / 7"}}]), "written with move"),
        (still([{"at": 1, "every": 1, "set": {"k": "k + 1"}}], period=1), "does not repeat"),
        (build(["X -> @ X * (X > 2 + sin(2 * pi * t))"], {"X": 4}, pathogens=X, period=1), "jumps at times"),
        (seasonal_sis(), "write period = 10"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(model, message):
    with pytest.raises(sc.ModelError, match=message):
        sc.extinction_time(model, method="master")
    assert not master.affordable(ask(model, None), "time")


def test_bad_values_are_errors_only_where_runs_can_be():
    with pytest.raises(sc.SimulationError, match=r"'r0'.*X = \d, at t = 1\.[56]"):
        chance(build(["X -> @ cos(t) * X"], {"X": 2}, pathogens=X), by=3)
    with pytest.raises(sc.SimulationError, match=r"would set 'X' to -1 at the reachable state X = 4"):
        chance(still([{"at": 1, "set": {"X": "X - 5"}}]), by=3)


@pytest.mark.slow
@pytest.mark.parametrize("question", [{"by": 13}, {"before": "I >= 9"}, None])
def test_seasons_with_repeating_events_agree_with_simulation(question):
    reactions = ["S -> I @ 2.5 * rain * S * I / 20", "I -> R @ g * I", "R -> S @ 0.6 * R"]
    events = [
        {"at": [0, 1.3], "every": 2, "move": {"from": ["I", "S"], "to": "R", "count": 1.5}},
        {"when": "mod(t, 4) > 3", "set": {"I": "0.7 * I", "S": "S + 0.3 * I", "g": 0.3}},
        {"at": 1, "every": 4, "set": {"g": 0.9}},
    ]
    rain = {"rain": {"times": [0, 1, 3], "values": [1, 2, 0.2], "interpolate": "linear", "repeat": 4}}
    start = {"S": 14, "I": 4, "R": 2}
    model = build(reactions, start, {"g": 1}, pathogens=CASES, events=events, series=rain, period=4)
    answer = partial(sc.extinction_probability, **question) if question else sc.extinction_time
    runs = answer(model, runs=30_000, seed=1)
    assert abs(answer(model, method="master").value - runs.value) < Z / 1.96 * (runs.high - runs.low) / 2


@pytest.mark.slow
def test_auto_leaves_a_long_calculation_alone():
    question = ask(seasonal_sis(2000), None, 1e5)
    assert not master.affordable(question, "probability")


def test_with_only_jumps_in_time_no_budget_is_kept_for_shorter_steps():
    """Kendall (1948): 1 / survival = 1 / mean + the integral of births / mean."""
    cull = {"at": 1, "every": 1, "move": {"from": "X", "share": 0.5}}
    model = build(["X -> 2 X @ 1.2 * X", "X -> @ X"], {"X": 2}, pathogens=X, events=[cull], period=1)
    first = (2 * math.exp(-0.2)) ** np.arange(80)
    whole_periods = 6 * -math.expm1(-0.2) * (first.cumsum() - first)

    def survival(phase):
        one = 1 / (first * (6 - 5 * math.exp(-0.2 * phase)) + whole_periods)
        return np.sum(one * (2 - one))

    check(sc.extinction_time(model, method="master", budget=1e8), integrate.quad(survival, 0, 1)[0])
