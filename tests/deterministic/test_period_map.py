"""The period map, and the cycle that a seasonal model settles to without infection."""

import math

import numpy as np
import pytest
from helpers import build
from scipy.integrate import solve_ivp

import stochco as sc
from stochco.deterministic.periodic.disease_free import disease_free_cycle
from stochco.deterministic.periodic.seasonal import is_seasonal, period_map_of

INFECTED = {"disease": ["I"]}


def pulsed(event, **changes):
    """SIR with a lifetime of 70 years, and a pulse of vaccination every other year."""
    reactions = ["-> S @ mu * N", "S -> I @ beta * S * I / N", "I -> R @ gamma * I"]
    reactions += [f"{x} -> @ mu * {x}" for x in "SIR"]
    parameters = {"mu": 1 / 70, "N": 1e6, "beta": 500, "gamma": 50, "p": 0.1} | changes
    start = {"S": 1e5, "I": 100, "R": 9e5}
    return build(reactions, start, parameters, period=2, events=[event], pathogens=INFECTED)


MOVE = {"at": 2, "every": 2, "move": {"from": ["S"], "to": "R", "share": "p"}}
SET = {"at": 0, "every": 2, "set": {"S": "(1 - p) * S", "R": "R + p * S"}}


@pytest.mark.parametrize("event", [MOVE, SET])
def test_the_cycle_under_pulse_vaccination_has_its_closed_form(event):
    """Between pulses 1 - S / N falls by exp(-mu T), and a pulse leaves a share 1 - p of S."""
    period_map, gain = period_map_of(pulsed(event)), math.exp(2 / 70)
    before = 1e6 * (gain - 1) / (gain - 0.9)
    x = disease_free_cycle(period_map)
    assert x == pytest.approx([before, 0, 1e6 - before], rel=1e-9)
    # A run fires the pulse at t = 0 only if it is listed there.
    assert period_map.at_time_zero(x)[0] == pytest.approx(before * (0.9 if event is MOVE else 1), rel=1e-9)


def test_the_map_and_its_slopes_follow_the_ode_through_events():
    model = pulsed({**MOVE, "at": 0.3}, beta=600)
    period_map, x = period_map_of(model), np.array([1e5, 100, 9e5])
    end, slopes = period_map.linearised(x, (0, 1, 2))

    def flow(t, y):
        infections, recoveries = 600 * y[0] * y[1] / 1e6, 50 * y[1]
        return np.array([1e6 / 70 - infections, infections - recoveries, recoveries]) - y / 70

    def solved(y):
        y = solve_ivp(flow, (0, 0.3), y, "DOP853", rtol=1e-12, atol=1e-40).y[:, -1]
        y += 0.1 * y[0] * np.array([-1, 0, 1])
        return solve_ivp(flow, (0.3, 2), y, "DOP853", rtol=1e-12, atol=1e-40).y[:, -1]

    assert end == pytest.approx(solved(x), rel=1e-8, abs=0)
    for j, step in enumerate(np.diag(1e-5 * x)):
        rise = solved(x + step) - solved(x - step)
        assert slopes[:, j] * x[j] / end == pytest.approx(rise / (2e-5 * end), rel=1e-5, abs=1e-6)


def test_a_stiff_model_has_its_cycle():
    """X' = k (1 + cos(w t) / 2 - X) has X(0) = 1 + k^2 / (k^2 + w^2) / 2."""
    reactions = ["-> X @ k * (1 + cos(2 * pi * t) / 2)", "X -> @ k * X", "I -> @ I * X"]
    model = build(reactions, {"X": 5, "I": 1}, {"k": 1e6}, period=1, pathogens=INFECTED)
    assert disease_free_cycle(period_map_of(model))[0] == pytest.approx(1.5, rel=1e-8)


def test_births_that_balance_deaths_only_on_average_keep_the_initial_total():
    reactions = ["-> S @ (1 + cos(2 * pi * t) / 2) * (S + I)", "S -> I @ S * I / 100", "S -> @ S", "I -> @ I"]
    model = build(reactions, {"S": 990, "I": 10}, period=1, pathogens=INFECTED)
    assert disease_free_cycle(period_map_of(model)) == pytest.approx([1000, 0], rel=1e-9)


def test_hosts_that_start_few_grow_to_their_cycle_and_not_back_to_none():
    """For S' = r S (1 - S / K(t)), 1 / S is linear. With 1 / K = (1 + cos(w t) / 2) / 1000 it is known."""
    reactions = ["-> S @ S / 10", "S -> @ S^2 * (1 + cos(2 * pi * t) / 2) / 10000", "I -> @ I * S"]
    model = build(reactions, {"S": 1, "I": 1}, period=1, pathogens=INFECTED)
    expected = 1000 / (1 + 0.5 * 0.01 / (0.01 + 4 * math.pi**2))
    assert disease_free_cycle(period_map_of(model))[0] == pytest.approx(expected, rel=1e-9)


def test_a_model_is_seasonal_if_it_has_a_period_and_time_matters():
    village = sc.load("mukandavire2009-malaria")
    assert not is_seasonal(village)
    assert is_seasonal(village, "season")
    assert is_seasonal(village.set(season=1e-9))
    assert is_seasonal(pulsed(MOVE))


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"when": "I > 500", "set": {"beta": 100}}, "Event 2 fires when I > 500"),
        ({"at": 1, "every": 2, "set": {"beta": "I"}}, "Event 2 sets the parameter 'beta' from the counts"),
        ({"at": 1, "every": 2, "set": {"beta": "0.9 * beta"}}, "'beta' other values in each period"),
    ],
)
def test_events_that_the_map_cannot_follow_are_refused(event, message):
    reactions = ["S -> I @ beta * S * I / 1000", "I -> S @ I"]
    events = [{"at": 1, "every": 2, "move": {"from": ["I"], "to": "S", "share": 0.5}}, event]
    model = build(reactions, {"S": 999, "I": 1}, {"beta": 3}, period=2, events=events, pathogens=INFECTED)
    with pytest.raises(sc.ModelError, match=message):
        period_map_of(model)
