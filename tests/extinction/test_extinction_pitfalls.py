"""Models on which an estimator could be confidently wrong."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import Z, build

import stochco as sc
from stochco.errors import Kind
from stochco.extinction.question import ask
from stochco.extinction.registry import ESTIMATORS
from stochco.extinction.splitting.landscape import Landscape

X = {"x": ["X"]}
SEEDED = {"seed": 1, "threads": 1}


@pytest.mark.parametrize("trigger", [{"at": 1000}, {"when": "t > 1000"}])
def test_a_run_that_waits_for_an_event_is_not_at_rest(trigger):
    """The one case waits until t = 1000, and then for an exponential time of mean 1."""
    model = build(["X -> @ g * X"], {"X": 1}, {"g": 0}, pathogens=X, events=[{**trigger, "set": {"g": 1}}])
    assert abs(sc.extinction_time(model, runs=400, **SEEDED).value - 1001) < Z / 20
    with pytest.warns(sc.StochcoWarning, match="only a lower bound"):
        assert sc.extinction_time(model, until=50, runs=10, **SEEDED).value == 50


def spark(scale):
    """One case in a bistable model: it takes off once in 10,000 times at scale 10."""
    return sc.load("sis-treatment").scaled(scale).set(I=1, S=100 * scale - 1)


@pytest.mark.parametrize("searchable", [16, 0])
def test_an_ensemble_that_never_took_off_gives_a_lower_bound(monkeypatch, searchable):
    """The mean from one case is the sum over n of b_1..b_(n-1) / d_1..d_n, for birth and death rates b, d."""
    monkeypatch.setattr("stochco.extinction.endemic._SEARCHABLE", searchable)
    assert sc.extinction_time(spark(10), method="master").value == pytest.approx(6.63278e11)
    with pytest.warns(sc.StochcoWarning, match="endemic state that lasts longer"):
        found = sc.extinction_time(spark(10), runs=200, **SEEDED)
    assert (found.high, found.converged) == (np.inf, False)


def test_an_endemic_state_that_an_event_removes_does_not_count():
    reactions = ["S -> X @ beta * S * X / 1000", "X -> S @ X", "X -> S @ 2 * X / (1 + X / 100)"]
    model = build(
        reactions, {"S": 999, "X": 1}, {"beta": 2.4}, pathogens=X, events=[{"at": 1, "set": {"beta": 0}}]
    )
    assert sc.extinction_time(model, runs=1000, **SEEDED).converged


def test_auto_splits_when_the_ensemble_never_took_off(monkeypatch):
    answer = sc.extinction_time(spark(10), method="master")
    monkeypatch.setitem(ESTIMATORS, "master", replace(ESTIMATORS["master"], suits=lambda *_: False))
    monkeypatch.setitem(ESTIMATORS, "splitting", replace(ESTIMATORS["splitting"], mean_time=lambda _: answer))
    assert sc.extinction_time(spark(10), **SEEDED).value == answer.value


def test_fleming_viot_finds_the_endemic_state_from_a_start_that_rarely_takes_off():
    exact = sc.quasi_stationary(spark(30), method="master").means.loc["I", "mean"]
    found = sc.quasi_stationary(spark(30), method="ensemble", runs=200, until=20, **SEEDED)
    mean, low, high = found.means.loc["I"]
    assert abs(mean - exact) < high - low < 0.01 * exact


def test_splitting_stops_and_says_so_if_the_budget_cannot_cover_the_burn_in():
    with pytest.warns(sc.StochcoWarning, match="before the runs had settled"):
        assert not sc.extinction_time(spark(4), method="splitting", budget=1e5, **SEEDED).converged


def rivals(effect):
    """B slows the spread of A."""
    return build(
        [
            f"X -> A @ (1.6 - {effect}) * X * A / 100",
            "A -> X @ A",
            "Y -> B @ 1.6 * Y * B / 100",
            "B -> Y @ B",
        ],
        dict.fromkeys("XAYB", 50),
        pathogens={"a": ["A"], "b": ["B"]},
    )


def test_which_other_pathogens_may_be_lost_first():
    for effect, pathogen, count in (("0.3", "a", 0), ("0.3", "all", 2), ("0.008 * B", "any", 0)):
        assert len(Landscape(ask(rivals(effect), pathogen)).doubts()) == count


@pytest.mark.parametrize("source", ["X -> X + A @ X", "S -> A @ 0.001 * S * X"])
def test_branching_refuses_infection_through_a_compartment_that_is_not_listed(source):
    reactions, counts = [source, "A -> B @ A", "B -> X @ B", "X -> @ X"], {"S": 500, "X": 1, "A": 0, "B": 0}
    with pytest.raises(sc.ModelError, match="'B' gives rise to infections"):
        sc.extinction_time(build(reactions, counts, pathogens=X), method="branching")
    spent = build([source, "A -> B @ A", "B -> @ B", "X -> @ X"], counts, pathogens=X)
    assert sc.extinction_time(spent, method="branching").value == pytest.approx(1)


@pytest.mark.parametrize("r0", [[0.85, 1.1], [0.8, 0.9]])
def test_the_basin_boundary_on_a_map_that_leaves_out_the_fold(r0):
    chart = sc.extinction_map(sc.load("sis-treatment"), "beta", r0, infections=[1, 40], by=1, method="master")
    infected = chart.boundary["infections"].values
    saddle = (1 + 2 / (1 + infected / 10)) / (1 - infected / 100) / 3
    assert infected.size >= 2 and chart.boundary["r0"].values == pytest.approx(saddle, abs=1e-3)


def test_a_sweep_reaches_every_r0_target_or_fails():
    with pytest.warns(sc.StochcoWarning, match="a later target moves it to 3"):
        sc.sweep(sc.load("sir"), {"r0:beta": [2], "r0:gamma": [3]}, runs=0, ode=False)
    pair = build(
        ["S -> A @ a * S * A / 10", "A -> S @ A", "S -> B @ b * S * B / 10", "B -> S @ 2 * B"],
        {"S": 8, "A": 1, "B": 1},
        {"a": 1, "b": 1},
        pathogens={"x": ["A"], "y": ["B"]},
    )
    data = sc.sweep(pair, {"r0:a": [2], "r0:b": [3]}, runs=0, ode=False).data
    assert [data["a"].item(), data["b"].item()] == pytest.approx([2, 6])


def test_a_sweep_and_its_indices_warn_of_lower_bounds():
    model, wait = (
        build(["X -> @ k * X"], {"X": 1}, {"k": 1}, pathogens=X),
        {"quantity": "time", "until": 1, "runs": 20},
    )
    with pytest.warns(sc.StochcoWarning, match="lower bound, at 2 of 4 points"):
        result = sc.sweep(model, {"k": [0.1, 0.5, 50, 99]}, runs=0, extinction={"wait": wait}, **SEEDED)
    with pytest.warns(sc.StochcoWarning, match="lower bound, at 2 of 4 points"):
        result.prcc()


def test_a_mean_that_rests_on_a_few_long_runs_has_not_converged():
    """One run in a hundred lasts a thousand times as long as the rest, so the mean is 1 + 1000 / 100."""
    model = build(
        ["X -> @ 0.99 * X", "X -> Y @ 0.01 * X", "Y -> @ Y / 1000"],
        {"X": 1, "Y": 0},
        pathogens={"x": ["X", "Y"]},
    )
    with pytest.warns(sc.StochcoWarning, match="A few long runs"):
        assert not sc.extinction_time(model, runs=500, until=1e6, **SEEDED).converged
    found = sc.extinction_time(model, runs=20_000, until=1e6, **SEEDED)
    assert found.converged and abs(found.value - 11) < Z * (found.high - found.value) / 1.96


def test_notes_keep_an_approximation_and_drop_an_idle_reason():
    small, large = (build(["X -> @ k * X"], {"X": size}, {"k": 1}, pathogens=X, until=1) for size in (3, 1e9))
    assert sc.extinction_probability(small, runs=2, **SEEDED).notes == ()
    reason, caution = sc.extinction_probability(large, runs=2, **SEEDED).notes
    assert (reason.kind, caution.kind) == (Kind.METHOD_CHOICE, Kind.APPROXIMATION)
    assert sc.sweep(large, {"k": [1]}, runs=2, ode=False, **SEEDED).data["notes"].item() == caution


def test_a_rate_that_jumps_as_infection_appears_has_no_linearisation():
    reactions = ["S -> X @ 2 * S * X / (S + X)", "X -> S @ X + where(X > 0, 3, 0)"]
    model = build(reactions, {"S": 999, "X": 1}, pathogens=X)
    with pytest.raises(sc.ModelError, match="jumps as infection appears"):
        sc.extinction_probability(model, method="branching")
    assert [rest.stability for rest in sc.equilibria(model)] == ["marginal", "unstable", "stable"]


def test_a_map_over_scales_can_start_from_one_case():
    """One case fails with probability 1 / R0."""
    chart = sc.extinction_map(
        sc.load("sis"), "beta", [2, 4], scales=[1, 9], start={"I": 1}, method="branching"
    )
    assert chart.data["probability"].values == pytest.approx(np.array([[0.5, 0.25]] * 2))


def allee(ceiling):
    """A lone individual all but surely dies out. Above 30 the population grows, to near the `ceiling`."""
    return build(
        ["-> X @ X / 2 + X^2 / 60", "X -> @ X + X^3 / (60 * K)"], {"X": 1}, {"K": ceiling}, pathogens=X
    )


@pytest.mark.parametrize("ceiling", [2e3, 2e5, 2e9])
def test_an_equilibrium_far_above_the_start_is_found(ceiling):
    roots = sorted(np.roots([-1 / (60 * ceiling), 1 / 60, -0.5, 0]))
    assert [rest.state["X"] for rest in sc.equilibria(allee(ceiling))] == pytest.approx(roots)


def test_the_master_equation_looks_as_far_as_the_endemic_state():
    n = np.arange(1, 3000)
    x = n / 4
    births, deaths = 4 * (x / 2 + x**2 / 60), 4 * (x + x**3 / (60 * 250))
    mean = np.sum(np.cumprod(np.append(1, births[:-1]) / deaths))
    assert mean > 1e20
    assert sc.extinction_time(allee(250).scaled(4).set(X=1), method="master").value == pytest.approx(mean)
