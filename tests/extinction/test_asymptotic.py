"""The asymptotic mean time, against closed forms and the master equation, and times past 1e308."""

import dataclasses
import json
import math

import numpy as np
import pytest
from helpers import ALPHA, build
from scipy import special, stats

import stochco as sc
from stochco.cli.output import json_text
from stochco.extinction import asymptotic, master
from stochco.extinction.asymptotic import calibration, fluctuations
from stochco.extinction.asymptotic.barrier import barrier_of
from stochco.extinction.asymptotic.fluctuations import limit
from stochco.extinction.estimate import Estimate, from_logarithms
from stochco.extinction.question import ask


def estimate(model, **options):
    return sc.extinction_time(model, method="asymptotic", **{"seed": 1, "threads": 1, **options})


def exact_log10(births, deaths, start):
    """The mean time of a birth-death chain, from its rates at 1, 2, ... (Norden 1982)."""
    weights = np.append(0, np.cumsum(np.log(births[:-1] / deaths[1:])))
    tails = np.logaddexp.accumulate(weights[::-1])[::-1]
    return special.logsumexp((tails - weights - np.log(deaths))[: int(start)]) / math.log(10)


def clinic_log10(model):
    size, p = sum(model.initial.values()), model.parameters
    n = np.arange(1.0, size + 1)
    deaths = p["gamma"] * n + p["r"] * n / (1 + n / (p["K"] * model.scale))
    return exact_log10(p["beta"] * n * (size - n) / size, deaths, model.initial["I"])


def assert_covers(found, log10, within):
    assert found.converged
    assert found.log10_low <= log10 <= found.log10_high
    assert 10 ** (found.log10_high - found.log10_low) < (1 + within) ** 2


@pytest.fixture(scope="module")
def town():
    return sc.load("sis-treatment").scaled(1000).start_at("endemic")


@pytest.fixture(scope="module")
def huge(town):
    return estimate(town)


def test_a_route_over_a_saddle_agrees_with_the_master_equation():
    model = sc.load("sis-treatment").scaled(80)
    assert_covers(estimate(model), sc.extinction_time(model, method="master").log10, 0.02)


@pytest.mark.parametrize("beta", [1.3, 2, 5])
def test_the_computed_prefactor_of_sis_is_the_closed_form(beta):
    """T = sqrt(2 pi / N) R0 / (R0 - 1)^2 exp(N (ln R0 - 1 + 1 / R0)), by Andersson and Djehiche (1998)."""
    route = barrier_of(ask(sc.load("sis").set(beta=beta).start_at("endemic"), None)).route
    expected = math.sqrt(2 * math.pi * (math.log(beta) - 1 + 1 / beta)) * beta / (beta - 1) ** 2
    assert math.exp(limit(route).value) == pytest.approx(expected, rel=0.002)


@pytest.mark.parametrize(("name", "scales"), [("sis-treatment", (40, 80)), ("ross-macdonald", (0.5, 1))])
def test_the_computed_prefactor_is_the_limit_of_the_master_equations(name, scales):
    found = []
    for scale in scales:
        model = sc.load(name).scaled(scale).start_at("endemic")
        barrier = barrier_of(ask(model, None))
        found.append(math.log(sc.extinction_time(model, method="master").value) - barrier.leading)
    # The first correction goes as 1 / scale, so Richardson's extrapolation removes it.
    assert limit(barrier.route).value == pytest.approx(2 * found[1] - found[0], abs=0.004)


def test_a_fast_stage_leaves_the_computed_prefactor_alone():
    def prefactor(reactions, start):
        model = build([*reactions, "I -> S @ I"], start, pathogens={"flu": [x for x in start if x != "S"]})
        return limit(barrier_of(ask(model, None)).route).value

    staged = prefactor(["S -> E @ 2 * S * I / 1000", "E -> I @ 1e4 * E"], {"S": 500, "E": 0, "I": 500})
    assert staged == pytest.approx(prefactor(["S -> I @ 2 * S * I / 1000"], {"S": 500, "I": 500}), abs=0.005)


def test_one_case_has_half_the_time_if_half_of_all_outbreaks_fail():
    model = sc.load("sis").scaled(10).set(S=999, I=1)
    found = estimate(model)
    assert_covers(found, sc.extinction_time(model, method="master").log10, 0.02)
    assert "probability 0.499" in " ".join(found.notes)


def test_a_size_that_is_a_parameter_is_calibrated_below_scale_one():
    reactions = ["-> I @ 1.2 * I * (N - I) / N", "I -> @ I"]
    model = build(reactions, {"I": 16000}, {"N": 100_003}, pathogens={"flu": ["I"]})
    n = np.arange(1.0, 100_004)
    assert_covers(estimate(model), exact_log10(1.2 * n * (100_003 - n) / 100_003, n, 16000), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("mosquitoes", [400, 397])
def test_two_dimensions_agree_with_the_master_equation_even_if_totals_must_be_rounded(mosquitoes):
    model = sc.load("ross-macdonald").scaled(2).set(S_V=mosquitoes).start_at("endemic")
    assert_covers(estimate(model), sc.extinction_time(model, method="master").log10, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("beta", [2.25, 2.7, 2.9, 2.99, 3.01, 3.1, 3.6, 6])
def test_the_interval_covers_on_both_sides_of_the_threshold(beta):
    model = sc.load("sis-treatment").set(beta=beta).scaled(3000).start_at("endemic")
    assert_covers(estimate(model), clinic_log10(model), 0.05 if abs(beta - 3) > 0.2 else 1)


@pytest.mark.slow
def test_the_chance_of_taking_off_is_simulated_if_it_must_be(monkeypatch):
    monkeypatch.setattr(master, "affordable", lambda *_: False)
    model = sc.load("sis").scaled(10).set(S=999, I=1)
    assert_covers(estimate(model), sc.extinction_time(model, method="master").log10, 0.04)
    with pytest.raises(sc.ModelError, match="start_at"):
        estimate(sc.load("sis").scaled(1e7).set(S=1e9, I=1), budget=1e8)


@pytest.mark.slow
def test_splitting_calibrates_it_and_a_seed_repeats_it(monkeypatch):
    monkeypatch.setattr(master, "forecast", lambda *_: math.inf)
    model = sc.load("sis").scaled(50)
    found = estimate(model, precision=0.4, budget=4e9)
    n = np.arange(1.0, 5001)
    assert "splitting" in found.detail
    assert_covers(found, exact_log10(2 * n * (5000 - n) / 5000, n, 2500), 0.5)
    assert sc.rerun(found.provenance) == found


@pytest.mark.slow
@pytest.mark.parametrize("computed", [True, False])
def test_intervals_cover_when_the_copies_have_sampling_error(monkeypatch, computed):
    """Exact times with a known error stand in for splitting, so that many repeats are cheap."""
    if not computed:
        monkeypatch.setattr(fluctuations, "_WORST", 0)
    rng, error, repeats = np.random.default_rng(1), 0.03, 25

    def noisy(request):
        value = 10 ** clinic_log10(request.question.model) * math.exp(error * rng.normal())
        return Estimate(value, value / math.exp(1.96 * error), value * math.exp(1.96 * error), "splitting")

    monkeypatch.setattr(master, "forecast", lambda *_: math.inf)
    sampler = dataclasses.replace(calibration.splitting.ESTIMATOR, mean_time=noisy)
    monkeypatch.setattr(calibration.splitting, "ESTIMATOR", sampler)
    model = sc.load("sis-treatment").set(beta=6).scaled(100).start_at("endemic")
    truth, found = clinic_log10(model), [estimate(model) for _ in range(repeats)]
    assert sum(e.log10_low <= truth <= e.log10_high for e in found) >= stats.binom.ppf(ALPHA, repeats, 0.95)


def two_moods(strength):
    """Recovery is faster when X and Y are out of balance, either way. Over 12, the path picks one way."""
    reactions = ["-> I @ 2 * I * (50 - I) / 50", f"I -> @ I * (1 + {strength} * ((X - 15) / 30)^2)"]
    start = {"I": 25, "X": 15, "Y": 15}
    return build([*reactions, "X -> Y @ X", "Y -> X @ Y"], start, pathogens={"flu": ["I"]})


def test_a_symmetric_path_is_not_taken_for_the_cheapest():
    """With X held at 15 this is SIS with R0 = 2, whose action the symmetric path has."""
    symmetric = 50 * (math.log(2) - 0.5)
    route = barrier_of(ask(two_moods(14), None)).route
    assert route.action < symmetric - 0.1
    assert limit(route) is None


@pytest.mark.slow
@pytest.mark.parametrize("strength", [4, 12, 40])
def test_the_interval_covers_on_both_sides_of_a_broken_symmetry(strength):
    model = two_moods(strength).scaled(8)
    assert_covers(estimate(model), sc.extinction_time(model, method="master").log10, 0.2)


@pytest.mark.slow
def test_copies_that_contradict_the_limit_prevail(monkeypatch):
    """Just short of breaking the symmetry, the limit holds only in a vast population."""
    monkeypatch.setattr(fluctuations, "is_regular", lambda _: True)
    model = two_moods(11.9).scaled(8)
    assert_covers(estimate(model), sc.extinction_time(model, method="master").log10, 0.2)


@pytest.mark.parametrize("scale", [8, pytest.param(300, marks=pytest.mark.slow)])
def test_a_jump_in_the_rates_near_the_endemic_state_widens_the_interval(scale):
    speed = "where(I > 47, 1, 3)"
    reactions = [f"-> I @ {speed} * 2 * I * (100 - I) / 100", f"I -> @ {speed} * I"]
    model = build(reactions, {"I": 50}, pathogens={"flu": ["I"]}).scaled(scale)
    n = np.arange(1.0, 100 * scale + 1)
    deaths = np.where(n > 47 * scale, 1, 3) * n
    assert_covers(estimate(model), exact_log10(2 * deaths * (1 - n / n[-1]), deaths, 50 * scale), 0.5)


@pytest.mark.slow
def test_incidence_that_goes_as_a_root_changes_the_power_of_the_scale():
    reactions = ["-> I @ 10 * sqrt(I) * max(1 - I / 100, 0)", "I -> @ I"]
    model = build(reactions, {"I": 38}, pathogens={"flu": ["I"]}).scaled(300)
    n = np.arange(1.0, 30_001)
    assert_covers(estimate(model), exact_log10(10 * np.sqrt(300 * n) * (1 - n / n[-1]), n, 38 * 300), 0.5)


def test_it_declines_by_name():
    large, pathogens = sc.load("sis").scaled(10), {"flu": ["I"]}
    spread, recovery, start = "S -> I @ 2 * S * I / 1000", "I -> S @ I", {"S": 500, "I": 500}
    pair = [spread, recovery, "U -> J @ U * J * (1 + I / 500) / 1000", "J -> U @ J"]
    two = build(pair, {**start, "U": 500, "J": 500}, pathogens={**pathogens, "cold": ["J"]})
    for model, options, reason in [
        (sc.load("sis").scaled(0.5), {}, "at least 20, and it is 9.66"),
        (large.set(beta=0.5), {}, "stable equilibrium"),
        (build([spread, "I -> S @ I * (1 + sin(t) / 9)"], start, pathogens=pathogens), {}, "depends on t"),
        (build([spread, recovery, "S -> I @ S / 99"], start, pathogens=pathogens), {}, "returns from zero"),
        (two, {"pathogen": "cold"}, "one long-lived state"),
        (sc.load("sis-treatment").scaled(80).set(S=7999, I=1), {}, "start_at"),
    ]:
        with pytest.raises(sc.ModelError, match=f"Method 'asymptotic' .*{reason}"):
            estimate(model, **options)
    with pytest.raises(sc.ModelError, match="only a mean time"):
        sc.extinction_probability(large, method="asymptotic")


def test_it_suits_only_mean_times_under_a_high_barrier(town):
    suits = asymptotic.ESTIMATOR.suits
    assert suits(ask(town, None), "time")
    assert not suits(ask(town, None), "probability")
    assert not suits(ask(sc.load("sis"), None), "time")
    assert not suits(ask(sc.load("sir"), None), "time")


def test_a_time_past_the_largest_float_is_right_and_is_shown(town, huge):
    assert_covers(huge, clinic_log10(town), 0.02)
    assert huge.value == math.inf
    for text in (repr(huge), huge._repr_html_(), huge.plot().axes[0].get_yticklabels()[0].get_text()):
        assert "e+1514" in text
    assert huge.to_frame()["log10"].item() == huge.log10
    facts = json.loads(json_text(dataclasses.asdict(huge)))
    assert (facts["value"], facts["log10"]) == (None, huge.log10)


def test_a_time_past_the_largest_float_is_saved_and_rerun(huge, tmp_path):
    huge.save(tmp_path / "time.nc")
    assert sc.open_result(tmp_path / "time.nc") == huge == sc.rerun(huge.provenance)


def test_an_infinite_time_is_not_a_large_one():
    infinite, large = Estimate(math.inf, math.inf, math.inf, "master"), from_logarithms(400, 399, 401, "x")
    assert (infinite.log10, large.log10) == (math.inf, 400)
    assert "= inf (master" in repr(infinite)
    assert "= 1.00e+400 (95% interval 1.00e+399 to 1.00e+401;" in repr(large)
    assert ">= 1.00e+400" in repr(dataclasses.replace(large, log10_high=math.inf, converged=False))
    assert "= 1.00e+400" in repr(from_logarithms(399.99999, 399, 401, "x"))


def test_logarithms_follow_the_numbers_also_from_an_older_file():
    plain = Estimate(100.0, 0.0, 1000.0, "ensemble")
    assert (plain.log10, plain.log10_low, plain.log10_high) == (2, -math.inf, 3)
    assert dataclasses.replace(plain, high=math.inf).log10_high == math.inf
    older = {name: value for name, value in plain._state().items() if not name.startswith("log10")}
    assert Estimate._from_state(older) == plain


def test_estimates_on_one_plot_move_to_logarithms_together(huge):
    (axes,) = Estimate(100.0, 10.0, 1000.0, "ensemble").plot().axes
    huge.plot(ax=axes)
    Estimate(1e5, 1e4, 1e6, "splitting").plot(ax=axes)
    assert [bar.lines[0].get_xdata()[0] for bar in axes.containers] == [2, huge.log10, 5]


def test_an_early_stop_and_a_tiny_budget_still_cover(town):
    with pytest.warns(sc.StochcoWarning, match="Stopped early"):
        early = estimate(town, time_limit={"stages": 1})
    assert early.log10_low <= clinic_log10(town) <= early.log10_high < math.inf
    unchecked = estimate(town, budget=10)
    assert_covers(unchecked, clinic_log10(town), 0.1)
    assert "No smaller population has been measured" in unchecked.notes[0]


def test_without_the_limit_a_tiny_budget_gives_no_number(monkeypatch):
    monkeypatch.setattr(fluctuations, "_WORST", 0)
    with pytest.warns(sc.StochcoWarning, match="larger budget"):
        assert math.isnan(estimate(sc.load("sis").scaled(7), budget=10).value)


def test_auto_says_at_once_if_the_runs_could_not_settle_within_the_budget():
    reactions = ["S -> I @ 2 * S * I / (S + I) * Z / 200", "I -> S @ I", "-> Z @ 2e-4", "Z -> @ 1e-6 * Z"]
    model = build(reactions, {"S": 500, "I": 500, "Z": 200}, pathogens={"flu": ["I"]})
    with pytest.warns(sc.StochcoWarning, match="settles so slowly"):
        found = sc.extinction_time(model, budget=1e7, seed=1)
    assert found.high == math.inf
    assert "Try method 'splitting'" not in repr(found)
