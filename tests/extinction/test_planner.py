"""What ``auto`` chooses, and that it keeps the budget. Reference values are from the master equation."""

import math
import re

import pytest
from helpers import assert_share, build

import stochco as sc

X = {"x": ["X"]}


def work_of(monkeypatch):
    """Count the events of every batch of runs."""
    from stochco.ensemble import driver

    steps, run = [], driver.Executor.run

    def counted(self, *args, **kwargs):
        workers = run(self, *args, **kwargs)
        steps.append(int(self.job.steps[: self.job.runs].sum()))
        return workers

    monkeypatch.setattr(driver.Executor, "run", counted)
    return steps


def test_a_hopeless_ensemble_is_not_started(monkeypatch):
    """An event rules out master and splitting, and the mean time is about 1e16."""
    events = [{"when": "X > 150", "set": {"beta": 2}}]
    model = build(
        ["-> X @ beta * X * (200 - X) / 200", "X -> @ X"], {"X": 100}, {"beta": 2}, pathogens=X, events=events
    )
    steps = work_of(monkeypatch)
    with pytest.warns(sc.StochcoWarning, match="only a lower bound"):
        found = sc.extinction_time(model, budget=1e9, seed=1)
    assert found.high == math.inf and "No more runs" in found.notes[-1]
    assert sum(steps) < 0.1 * 1e9


def test_an_ensemble_keeps_its_budget(monkeypatch):
    model, steps = sc.load("sis-treatment"), work_of(monkeypatch)
    found = sc.extinction_probability(model, by=50, method="ensemble", budget=1e6, seed=1)
    runs = int(re.search(r"of ([\d,]+) ", found.detail)[1].replace(",", ""))
    assert runs < 4000 and sum(steps) < 1.2e6 and "The budget allowed" in found.notes[0]
    assert_share(found.value, runs, sc.extinction_probability(model, by=50, method="master").value)


def test_the_choice_is_announced_before_the_work(capsys):
    """The last of 30 deaths at rate 1: the mean is the harmonic number. The event rules out master."""
    model = build(
        ["X -> @ k * X"], {"X": 30}, {"k": 1}, pathogens=X, events=[{"when": "X < 9", "set": {"k": 1}}]
    )
    found = sc.extinction_time(model, seed=1, progress=True)
    assert found.notes[-1].startswith("auto chose ensemble") and found.notes[-1] in capsys.readouterr().err
    assert abs(found.value - sum(1 / k for k in range(1, 31))) < found.high - found.low


def test_a_sweep_keeps_a_time_past_the_largest_float():
    """ln T is the action 3.4860662 times the scale, and a prefactor of a few days."""
    question = {"stay": {"quantity": "time", "method": "asymptotic"}}
    study = sc.sweep(
        sc.load("sis-treatment"), {"scale": [1000]}, start="endemic", runs=0, ode=False, extinction=question
    )
    assert study.data["estimate_log10"].item() == pytest.approx(3486.0662 / math.log(10), abs=1.5)
