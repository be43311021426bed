"""`extinction_threshold`, against closed forms and the master equation."""

import math

import helpers
import numpy as np
import pytest
from scipy import optimize, stats

import stochco as sc
from stochco.extinction import deadline, ensemble

CLINIC = sc.load("sis-treatment").set(S=58, I=42)
BETA = 2.1151945
"""Where the clinic's master equation gives extinction by day 50 a probability of 0.95."""
ELIMINATE = {"factor": "beta", "span": (1.5, 3), "probability": 0.95, "by": 50}


def decay(rate="k", cases=1):
    """Each case ends at the rate, so P(extinct by 1) is (1 - exp(-rate)) ^ cases."""
    return helpers.build([f"I -> @ ({rate}) * I"], {"I": cases}, {"k": 1}, 1, pathogens={"flu": ["I"]})


def assert_near(found, truth):
    reach = helpers.Z / 1.96
    assert found.converged and found.interval == "95% interval"
    assert -reach * (found.value - found.low) <= truth - found.value <= reach * (found.high - found.value)


def warned(match, ask, *args, **options):
    with pytest.warns(sc.StochcoWarning, match=match):
        return ask(*args, **options)


def test_an_exact_threshold_saves_and_reruns(tmp_path):
    found = sc.extinction_threshold(sc.load("sis-treatment"), start="endemic", **ELIMINATE)
    assert (found.method, found.interval, found.converged) == ("master", "bounds", True)
    assert [found.low, found.value, found.high] == pytest.approx([BETA] * 3, abs=1e-7)
    found.save(tmp_path / "threshold.nc")
    assert sc.rerun(sc.open_result(tmp_path / "threshold.nc").provenance) == found


@pytest.mark.parametrize("span", [(0, 50), (1e-9, 1e3), (5, 0.1)])
@pytest.mark.parametrize("probability", [1e-12, 0.5, 0.999])
def test_the_bounds_hold_the_closed_form(span, probability):
    cases = 20
    truth = -math.log1p(-(probability ** (1 / cases)))
    if truth > max(span):
        with pytest.raises(sc.ModelError, match=r"does not cross 0.999 .* 0.8735 at k = 5\."):
            sc.extinction_threshold(decay(cases=cases), "k", span, probability=probability)
        return
    found = sc.extinction_threshold(decay(cases=cases), "k", span, probability=probability)
    assert found.low <= truth <= found.high < found.low * (1 + 1e-6)


def test_branching_asks_whether_it_ever_dies_out():
    model = sc.load("sis").set(S=998, I=2)
    found = sc.extinction_threshold(model, "beta", (0.5, 4.5), probability=0.25, method="branching")
    assert [found.low, found.value, found.high] == pytest.approx([2, 2, 2])


def test_wide_bounds_on_the_probability_are_carried_over(monkeypatch):
    from stochco.extinction.estimator import Estimator
    from stochco.extinction.registry import ESTIMATORS

    def rough(request):
        k = request.question.model.parameters["k"]
        return sc.Estimate(k, max(k - 0.01, 0), min(k + 0.2, 1), "rough", interval="bounds")

    monkeypatch.setitem(ESTIMATORS, "rough", Estimator(rough, rough))
    found = sc.extinction_threshold(decay(), "k", (0, 1), probability=0.55, method="rough")
    assert [found.low, found.value, found.high] == pytest.approx([0.35, 0.55, 0.56])
    found = warned("too wide", sc.extinction_threshold, decay(), "k", (0.4, 1), method="rough")
    assert (found.low, found.converged) == (-math.inf, False)


@pytest.mark.parametrize(
    "start", [None, pytest.param("endemic", marks=pytest.mark.slow), {"I": 5}, ("disease-free", {"I": 5})]
)
def test_the_critical_community_size(start):
    model = sc.load("sis").set(S=5, I=5)

    def chance(scale):
        counts = {"S": round(5 * scale), "I": round(5 * scale)}
        if start == "endemic":
            counts["S"] = round(10 * scale) - counts["I"]
        elif start:
            counts = {"S": round((5 if isinstance(start, dict) else 10) * scale), "I": 5}
        return sc.extinction_probability(model.set(counts), by=50, method="master").value

    # The top of this span is far beyond any method, and must not be tried.
    found = sc.extinction_threshold(model, "scale", (0.5, 1e9), by=50, start=start)
    assert chance(found.low) > 0.5 > chance(found.high)
    assert found.high - found.low < 0.25 and "individuals in all" in found.notes[-1]
    assert sc.rerun(found.provenance) == found


@pytest.mark.parametrize("method", ["master", "ensemble"])
def test_a_jump_is_placed_and_named(method):
    found = sc.extinction_threshold(decay("where(k > 0.3, 2, 0.2)"), "k", (0, 1), method=method, seed=1)
    assert found.low <= 0.3 <= found.high < 0.301
    assert "jumps past" in found.notes[0]


@pytest.mark.parametrize("method", ["master", "ensemble"])
def test_two_crossings_are_refused_with_their_places(method):
    with pytest.raises(
        sc.ModelError, match=r"more than once: for k between 0 and .*, and between .* and 2\."
    ):
        sc.extinction_threshold(decay("3 * k * (2 - k)"), "k", (0, 2), method=method, seed=1)


def test_a_sampled_threshold_reaches_its_precision_whatever_the_threads():
    options = {"probability": 0.9, "method": "ssa", "precision": 0.01, "seed": 1}
    found = sc.extinction_threshold(decay(), "k", (1e-3, 1e3), threads=1, **options)
    assert_near(found, math.log(10))
    assert 0.003 < (found.high - found.low) / 2 / found.value <= 0.01
    assert sc.extinction_threshold(decay(), "k", (1e-3, 1e3), threads=2, **options) == found


@pytest.mark.filterwarnings("ignore::stochco.errors.StochcoWarning")
@pytest.mark.parametrize("budget", [10, 1e4, 1e6, 2e7])
def test_the_budget_is_kept(monkeypatch, budget):
    events, extend = [], ensemble.Sample.extend

    def counted(self, runs):
        before = self.events
        events.append(extend(self, runs).events - before)
        return self

    monkeypatch.setattr(ensemble.Sample, "extend", counted)
    options = {"method": "ensemble", "precision": 1e-5, "budget": budget, "seed": 1}
    found = sc.extinction_threshold(CLINIC, **ELIMINATE, **options)
    assert sum(events) <= budget and "budget ran out" in found.notes[0]
    if budget > 1e7:
        assert_near(found, BETA)


@pytest.mark.parametrize("stop", [deadline.OutOfTime, KeyboardInterrupt])
@pytest.mark.parametrize("method", ["master", "ensemble"])
def test_a_stopped_search_gives_a_bracket_and_reruns(monkeypatch, stop, method):
    def check(self):
        if len(self.answers) >= 2:
            raise stop

    monkeypatch.setattr(deadline.Deadline, "check", check)
    found = warned("Stopped", sc.extinction_threshold, CLINIC, **ELIMINATE, method=method, seed=1)
    monkeypatch.undo()
    assert not found.converged and 1.5 < found.low < BETA < found.high < 3
    assert warned("Stopped", sc.rerun, found.provenance) == found


def test_a_limit_that_passes_before_any_answer():
    found = warned("longer time_limit", sc.extinction_threshold, CLINIC, **ELIMINATE, time_limit=1e-12)
    assert math.isnan(found.value) and "no answer yet" in repr(found)
    assert math.isnan(warned("Stopped", sc.rerun, found.provenance).value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"factor": "betta"}, "Did you mean 'beta'"),
        ({"span": 3}, "two numbers"),
        ({"span": (2, 2)}, "must differ"),
        ({"span": (1, math.inf)}, "finite"),
        ({"span": (-1, 3)}, "At beta = -1"),
        ({"factor": "scale", "span": (0, 3)}, "above 0"),
        ({"factor": "scale", "span": (0.001, 3)}, "At scale = 0.001: Rounding"),
        ({"probability": 95}, "between 0 and 1"),
        ({"start": "endemc"}, "Did you mean 'endemic'"),
        ({"at_start": True}, "branching"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises(sc.StochcoError, match=message):
        sc.extinction_threshold(CLINIC, **ELIMINATE | change)


def test_the_master_equation_is_given_the_budget():
    with pytest.raises(sc.ModelError, match="budget of 10"):
        sc.extinction_threshold(CLINIC, **ELIMINATE, method="master", budget=10)


def test_splitting_with_too_small_a_budget_gives_no_number():
    found = warned(
        "budget ran out", sc.extinction_threshold, CLINIC, **ELIMINATE, method="splitting", budget=1e4
    )
    assert math.isnan(found.value) and not found.converged


@pytest.mark.slow
def test_splitting_finds_a_rare_threshold():
    options = {"factor": "beta", "span": (2, 4), "probability": 1e-4, "by": 5}
    truth = sc.extinction_threshold(CLINIC, **options, method="master").value
    assert_near(sc.extinction_threshold(CLINIC, **options, method="splitting", budget=2e10, seed=1), truth)


SMALL_CLINIC = CLINIC.scaled(0.2).set(S=12, I=8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "factor", "span", "probability", "by", "effort"),
    [
        (SMALL_CLINIC, "beta", (0.5, 6), 0.95, 5, {"runs": 2000}),
        # The log-odds level off soon after the target.
        (decay("k / (1 + k)"), "k", (0.01, 1000), 0.5, 1, {}),
        (decay(cases=3), "k", (0, 40), 0.2, 1, {"precision": 0.03}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no smooth crossing")
def test_the_interval_covers_in_95_percent_of_repeats(model, factor, span, probability, by, effort):
    def miss(value):
        return (
            sc.extinction_probability(model.set({factor: value}), by=by, method="master").value - probability
        )

    truth, repeats = optimize.brentq(miss, *span), 300
    options = {"probability": probability, "by": by, "method": "ssa", "threads": 1, **effort}
    found = [sc.extinction_threshold(model, factor, span, seed=seed, **options) for seed in range(repeats)]
    covered = int(np.sum([each.low <= truth <= each.high for each in found]))
    assert stats.binomtest(covered, repeats, 0.95).pvalue > helpers.ALPHA
