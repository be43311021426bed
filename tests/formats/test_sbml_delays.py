"""Events with delays."""

import math

import numpy as np
import pytest
from helpers import assert_mean, assert_share, final
from sbml_helpers import assert_roadrunner_agrees, decay, document, event, reaction, species

import stochco as sc

ADD = {"X": "X + 10"}
PULSES = "sin(2 * pi * time) > 0.5"
WINDOW = "time > 1.1 && time < 2.2"
CASES = {
    "at a time": [event("time >= 2.1", {"X": 50}, delay=3)],
    "early values": [event("time >= 2.1", ADD, delay="d")],
    "late values": [event("time >= 2.1", ADD, early="false", delay="d")],
    "after a time": [event("time > 2.1", ADD, delay="d")],
    "from the start": [event("X > 1", ADD, delay="d")],
    "on a state": [event("X < 70", {"X": "X + 40"}, delay="d")],
    "on a state, late": [event("X < 70", {"X": "X + 40"}, early="false", delay="d")],
    "persistent": [event(WINDOW, ADD, delay="d")],
    "cancelled": [event(WINDOW, ADD, persistent="false", delay="d")],
    "not cancelled": [event(WINDOW, ADD, persistent="false", delay=0.6)],
    "cancelled by an event": [
        event("X < 90", {"X": 5}, persistent="false", delay="d"),
        event("time >= 2.1", {"X": 120}),
    ],
    "several pending": [event(PULSES, {"X": "X + time"}, delay=3.3)],
    "overtaking": [event(PULSES, {"X": "50 + 10 * time"}, delay="piecewise(4.4, time < 2, 0.3)")],
    "a delay that an event sets": [event("time >= 2.1", ADD, delay="d"), event("time >= 1.1", {"d": 4})],
}


@pytest.mark.parametrize("case", CASES)
def test_a_delay_acts_as_in_roadrunner(case):
    text = decay(values={"d": 1.5}, events=CASES[case])
    assert_roadrunner_agrees(text, sc.solve_ode(sc.loads(text), 10, 11))


METHODS = ["ssa", *(pytest.param(x, marks=pytest.mark.slow) for x in ("tau", "hybrid", "langevin", "agents"))]


@pytest.mark.parametrize("method", METHODS)
def test_firings_that_are_due_together_all_happen(method):
    model = sc.loads(
        decay("0", events=[event(f"{PULSES} && time < 3", ADD, early="false", delay="4 - time")])
    )
    assert list(sc.simulate(model, 6, 1, 3, method, seed=1).data["X"][0]) == [100, 100, 130]


@pytest.mark.parametrize(("persistent", "share"), [("true", 1), ("false", math.exp(-0.5))])
def test_an_alarm_is_cancelled_only_if_it_is_not_persistent(persistent, share):
    """One case becomes infectious, and is still so half a unit of time later with chance exp(-1/2)."""
    pools = [species(name, f'initialAmount="{x}"') for name, x in {"E": 1, "I": 0, "alarms": 0}.items()]
    course = [reaction("onset", {"E": 1}, {"I": 1}, "E"), reaction("cure", {"I": 1}, {}, "I")]
    alarm = event("I > 0", {"alarms": "alarms + 1"}, persistent=persistent, delay=0.5)
    runs = sc.simulate(sc.loads(document(pools, course, events=[alarm])), 40, 2000, 2, "ssa", seed=1)
    assert_share(final(runs, "alarms").mean(), 2000, share)


def test_every_triggering_of_a_noisy_condition_is_answered():
    pools = [species(name, 'initialAmount="0"') for name in ("I", "onsets", "alarms")]
    course = [
        reaction("onset", {}, {"I": 1, "onsets": 1}, "(1 - I) * (time < 9)"),
        reaction("cure", {"I": 1}, {}, "I"),
    ]
    alarm = event("I > 0", {"alarms": "alarms + 1"}, early="false", delay=5)
    runs = sc.simulate(sc.loads(document(pools, course, events=[alarm])), 15, 300, 2, "ssa", seed=1)
    np.testing.assert_array_equal(final(runs, "alarms"), final(runs, "onsets"))
    # Onsets come at rate P(I = 0) = (1 + exp(-2 t)) / 2, whose integral up to 9 is 9/2 + 1/4.
    assert_mean(final(runs, "alarms"), 4.75)


@pytest.mark.parametrize(
    ("delay", "message"),
    [(50, "event1_has_over_32_firings_pending"), ("2 - time", "event1_has_a_negative_delay")],
)
def test_what_cannot_be_queued_stops_the_run(delay, message):
    model = sc.loads(decay("0", events=[event(PULSES, ADD, delay=delay)]))
    for run in (sc.solve_ode, sc.simulate):
        with pytest.raises(sc.SimulationError, match=message):
            run(model, 40)


def test_equal_priorities_are_harmless_at_different_times():
    events = [event(f"time >= {start}", ADD, early="false", priority=1, delay=2) for start in (1, 2)]
    ode = sc.solve_ode(sc.loads(document(events=events)), 5, 6)
    assert ode["X"].values.tolist() == [100, 100, 100, 110, 120, 120]
