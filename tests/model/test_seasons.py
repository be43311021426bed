"""A stated period is checked against the model, and a plain one is suggested."""

import math

import pytest
from helpers import build

import stochco as sc
from stochco.model.lowered import lower
from stochco.model.seasons import plain_period
from stochco.model.system import system_of

YEARLY = {"at": 90, "every": 365, "set": {"X": "X / 2"}}


def model(rate, **tables):
    return build([f"X -> @ ({rate}) * X"], {"X": 1}, {"T": 365, "a": 0}, **tables)


@pytest.mark.parametrize(
    ("rate", "tables", "period"),
    [
        ("1 + cos(2 * pi * t / T)", {}, 365),
        ("2 + sin(t) + cos(2 * t / 3)", {}, 6 * math.pi),
        ("where(mod(t, 7) < 5, 1, 0.2) * (2 + sin(2 * pi * t / 364))", {}, 364),
        ("2 + sin(2 * pi * t / 10 + X)", {}, 10),
        ("2 + cos(2 * pi * t) + a * (t < 5)", {}, 1),
        ("rain", {"series": {"rain": {"times": [0, 9], "values": [1, 2], "repeat": 52}}}, 52),
        ("1", {"events": [YEARLY]}, 365),
        ("1", {"events": [{"when": "mod(t, 12) >= 3", "set": {"X": 1}}]}, 12),
    ],
)
def test_a_plain_period_is_found_and_accepted(rate, tables, period):
    assert plain_period(model(rate, **tables)) == pytest.approx(period)
    assert model(rate, **tables, period=2 * period).period == 2 * period
    with pytest.raises(sc.ModelError, match=f"The model repeats every {period:.10g}"):
        model(rate, **tables, period=1.01 * period)


@pytest.mark.parametrize(
    ("rate", "tables", "fault"),
    [
        ("2 + cos(2 * pi * t / 365.25)", {}, "'r0' is not the same"),
        ("2 + cos(2 * pi * t / T) + 1e-6 * t", {}, "'r0' is not the same"),
        ("1 + (5000 < t < 5000.001)", {}, "changes at t = 5000"),
        ("1 + exp(-(t - 4000)^2)", {}, "changes at t = 4000"),
        ("rain", {"series": {"rain": {"times": [0, 9e3], "values": [1, 1]}}}, "changes at t = 9000"),
        ("1", {"events": [{"at": 90, "set": {"X": 1}}]}, "does not repeat"),
        ("1", {"events": [{**YEARLY, "until": 1000}]}, "does not repeat"),
        ("1", {"events": [{**YEARLY, "at": 900}]}, "does not begin until"),
        ("1", {"events": [{**YEARLY, "set": {"X": "t"}}]}, "event 1 is not the same"),
    ],
)
def test_what_does_not_repeat_is_named(rate, tables, fault):
    with pytest.raises(sc.ModelError, match=fault):
        model(rate, **tables, period=365)


def test_the_period_follows_a_parameter_or_is_checked_again():
    assert model("2 + cos(2 * pi * t / T)", period="T").set(T=10).period == 10
    with pytest.raises(sc.ModelError, match="repeats every 10"):
        _ = model("2 + cos(2 * pi * t / T)", period=365).set(T=10).period


def test_with_no_amplitude_every_answer_is_the_constant_models():
    def sis(rate):
        reactions = [f"S -> I @ {rate} * S * I / 200", "I -> S @ I"]
        return build(reactions, {"S": 100, "I": 100}, {"a": 0}, pathogens={"flu": ["I"]})

    forced, constant = sis("2 * (1 + a * cos(t))"), sis("2")
    for method in ("ssa", "tau", "agents"):
        runs = [sc.simulate(x, runs=20, method=method, seed=1).data for x in (forced, constant)]
        assert runs[0].equals(runs[1])
    assert sc.r0(forced) == sc.r0(constant)
    assert sc.extinction_path(forced).action == sc.extinction_path(constant).action
    for method in ("master", "asymptotic"):
        assert (
            sc.extinction_time(forced, method=method).value
            == sc.extinction_time(constant, method=method).value
        )


@pytest.mark.parametrize(
    "rate", ["1 + h * cos(t)", "(1 + a)^cos(t)", "(2 + cos(t))^a", "where(mod(t, 10) < 5, 1 + a, 1 - a)"]
)
def test_no_amplitude_is_seen_however_it_is_written(rate):
    idle = model(rate, expressions={"h": "a / 2"})
    assert not system_of(lower(idle).flat.network).timed
    assert system_of(lower(idle.set(a=0.1)).flat.network).timed
    assert sc.solve_ode(idle, 2)["X"][-1] == pytest.approx(math.exp(-2))


def test_a_campaign_can_be_added_while_the_seasons_are_off():
    village = sc.loads(
        sc.dumps(sc.load("mukandavire2009-malaria")) + "[[events]]\nat = 9\nset = { b_M = 0.2 }"
    )
    assert village.period is None
    with pytest.raises(sc.ModelError, match="does not repeat"):
        _ = village.set(season=0.2).period


def test_a_start_on_the_cycle_has_the_parameters_that_events_leave():
    events = [{"at": 2, "every": 10, "set": {"k": 1.5}}, {"at": 7, "every": 10, "set": {"k": 0.6}}]
    reactions = ["S -> I @ 1.6 * k * S * I / 4e4", "I -> S @ I"]
    terms = build(reactions, {"S": 3e4, "I": 1e4}, {"k": 1}, events=events, pathogens={"f": ["I"]}, period=10)
    first, later = sc.solve_ode(terms.start_at("endemic"), points=[2, 12])["I"].values
    assert first == pytest.approx(later, rel=1e-3)
