"""`time_limit` and Ctrl-C. A counter stands in for the clock, so nothing here is timed."""

import math

import pytest
from helpers import assert_share

import stochco as sc
from stochco.extinction import deadline

MODEL = sc.load("sis-treatment")


@pytest.fixture(params=[deadline.OutOfTime, KeyboardInterrupt])
def stop_after_two_answers(request, monkeypatch):
    def check(self):
        if len(self.answers) >= min(2, self.stages):
            raise request.param

    monkeypatch.setattr(deadline.Deadline, "check", check)


def stopped(ask, *args, **options):
    with pytest.warns(sc.StochcoWarning, match="Stopped"):
        return ask(*args, **options)


def test_the_answer_so_far_is_right_and_reruns(stop_after_two_answers, monkeypatch):
    found = stopped(sc.extinction_probability, MODEL, by=50, runs=10**9, seed=1)
    assert not found.converged and "of 256 " in found.detail
    assert_share(found.value, 256, sc.extinction_probability(MODEL, by=50, method="master").value)
    monkeypatch.undo()
    assert stopped(sc.rerun, found.provenance) == found


def test_a_mean_time_so_far_is_a_lower_bound(stop_after_two_answers):
    found = stopped(sc.extinction_time, MODEL, runs=10**6, until=1e6, seed=1)
    assert 0 < found.low < found.value < found.high == math.inf


def test_ctrl_c_ends_a_whole_map(stop_after_two_answers):
    with pytest.raises(KeyboardInterrupt), pytest.warns(sc.StochcoWarning):
        sc.extinction_map(MODEL, "beta", [0.8, 1.2], infections=[1, 2], by=5, runs=2000, seed=1)


@pytest.mark.parametrize("method", ["auto", "ensemble", "master", "splitting", "branching"])
def test_a_limit_that_passes_before_any_answer(method):
    found = stopped(sc.extinction_probability, MODEL, by=50, method=method, time_limit=1e-12)
    assert math.isnan(found.value) and (found.low, found.high) == (0, 1)
    assert "no answer yet" in repr(found)
    assert math.isnan(stopped(sc.rerun, found.provenance).value)


def test_a_limit_that_is_not_reached_changes_nothing():
    options = {"by": 50, "runs": 500, "seed": 1}
    limited = sc.extinction_probability(MODEL, time_limit=1e6, **options)
    assert limited == sc.extinction_probability(MODEL, **options)
    assert "time_limit" not in limited.provenance["settings"]


@pytest.mark.parametrize("limit", [0, -1, "soon", {"seconds": 1}])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(sc.ModelError, match="time_limit"):
        sc.extinction_probability(MODEL, by=50, time_limit=limit)
