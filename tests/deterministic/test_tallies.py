"""Classes that no rate reads change no answer, and a search that proves nothing converges nothing."""

import math

import numpy as np
import pytest
from helpers import build

import stochco as sc
from stochco.extinction import endemic

FLU = {"flu": ["I"]}
QUICK = {"runs": 300, "seed": 1, "threads": 1}
# With x = I / 1000, the endemic states solve 2.4 (1 - x) = 1 + 2 / (1 + 10 x).
STATES = sorted(1000 * np.roots([24, -11.6, 0.6]))
COUNTERS = {
    "cases": (),
    "chain": ("C -> D @ C / 7", "-> E @ D"),
    "circuit": ("C -> D @ C", "D -> C @ D"),
    "queue": ("C -> D @ min(C, 5)",),
    "closed exit": ("C -> D @ zero * C",),
}


def clinic(more=(), beta="beta", value=2.4, events=None, counts=None):
    reactions = [f"S -> I + C @ {beta} * S * I / (S + I)", "I -> S @ I + 2 * I / (1 + I / 100)", *more]
    start = {"S": 999, "I": 1, "C": 0, "D": 0, "E": 0, **(counts or {})}
    return build(reactions, start, {"beta": value, "zero": 0}, pathogens=FLU, events=events)


def exact_time():
    """The mean time from one case of a birth and death chain is the sum of b_1..b_(n-1) / d_1..d_n."""
    n = np.arange(1.0, 1001)
    births, deaths = 2.4 * (1000 - n) * n / 1000, n + 2 * n / (1 + n / 100)
    return np.cumprod(np.append(1, births[:-1]) / deaths).sum()


@pytest.mark.parametrize("more", COUNTERS.values(), ids=COUNTERS)
def test_a_tally_changes_no_equilibrium_fold_or_time(more):
    model = clinic(more)
    found = sc.equilibria(model)
    assert [e.state["I"] for e in found] == pytest.approx([0, *STATES])
    assert [e.stability for e in found] == ["stable", "unstable", "stable"]
    assert [found[0].state[name] for name in "CDE"] == [0, 0, 0]
    assert math.inf in found[2].state.values()
    diagram = sc.bifurcation(model, "beta")
    # The quadratic's discriminant vanishes at the fold.
    assert diagram.window == pytest.approx((max(np.roots([121, -300, 100])), 3))
    assert diagram.direction == "backward"
    assert sc.extinction_time(model).value == pytest.approx(exact_time())


def test_a_tally_changes_no_path_distribution_or_warning():
    model, plain = clinic(), sc.load("sis-treatment").scaled(10)
    assert sc.extinction_path(model).action == pytest.approx(10 * sc.extinction_path(plain).action)
    law = sc.quasi_stationary(model)
    assert law.rate.value == pytest.approx(sc.quasi_stationary(plain).rate.value)
    assert law.means.loc["C", "mean"] == 0 and "C" in law.rate.notes[-1]
    with pytest.warns(sc.StochcoWarning, match="bistable"):
        sc.extinction_probability(model, method="branching")
    with pytest.warns(sc.StochcoWarning, match="has an endemic state"):
        assert not sc.extinction_time(model, **QUICK).converged
    diagram = sc.bifurcation(model, "beta")
    curve = diagram.fold_curve("zero", (-1, 1))
    assert curve["beta"].to_numpy() == pytest.approx(diagram.folds[0].value)
    with pytest.raises(sc.ModelError, match="'C' is a tally"):
        diagram.plot("C")


@pytest.mark.slow
def test_splitting_and_fleming_viot_see_past_a_tally():
    model = clinic(COUNTERS["chain"][:1]).scaled(0.1).set(S=58, I=42)
    found, exact = sc.extinction_time(model, method="splitting", seed=1), sc.extinction_time(model).value
    assert abs(found.value - exact) < found.high - found.low
    model = clinic().scaled(0.1).set(S=58, I=42)
    mean, low, high = sc.quasi_stationary(model, method="ensemble", seed=1).means.loc["I"]
    # The restarts leave a bias of order 1/200.
    assert abs(mean - sc.quasi_stationary(model).means.loc["I", "mean"]) < 1.5 * (high - low) + mean / 200


def test_a_class_with_an_exit_has_its_true_count():
    """Each inflow equals its outflow: S = 2000 * 0.11, I = (10 - S / 100) / 0.11, R = 10 I, D = 10 C."""
    reactions = [
        "-> S @ 10",
        "S -> I @ S * I / 2000",
        "I -> R @ 0.1 * I",
        *(f"{x} -> D @ {x} / 100" for x in "SIR"),
    ]
    _, rest = sc.equilibria(build(reactions, {"S": 990, "I": 10, "R": 0, "D": 0}, pathogens=FLU))
    assert rest.state == pytest.approx({"S": 220, "I": 780 / 11, "R": 7800 / 11, "D": math.inf})
    _, saddle, attractor = sc.equilibria(clinic(["C -> D @ min(C, 200)", "D -> @ D / 10"]))
    flow = 2.4 * STATES[0] * (1 - STATES[0] / 1000)
    assert (saddle.state["C"], saddle.state["D"]) == pytest.approx((flow, 10 * flow))
    assert (attractor.state["C"], attractor.state["D"]) == pytest.approx((math.inf, 2000))


@pytest.mark.parametrize("people", ["500", "(S + I + R)"])
def test_two_fates_leave_the_disease_free_state_at_the_start(people):
    reactions = [f"S -> I @ S * I / {people}", "I -> R @ 0.3 * I", "I -> D @ 0.2 * I"]
    analysis = sc.analyze(build(reactions, {"S": 480, "I": 20, "R": 0, "D": 0}, pathogens=FLU))
    (free,) = analysis.equilibria
    assert free.state == analysis.disease_free == {"S": 500, "I": 0, "R": 0, "D": 0}
    assert (free.stability, analysis.r0["flu"]) == ("unstable", pytest.approx(2))


HIDDEN = {
    "event": {"value": 0.1, "events": [{"at": 50, "set": {"beta": 2.4}}]},
    "time": {"beta": "where(t > 1, beta, 0)"},
}


@pytest.mark.parametrize("options", HIDDEN.values(), ids=HIDDEN)
def test_an_endemic_state_that_comes_later_is_not_overlooked(options):
    with pytest.warns(sc.StochcoWarning, match="only a lower bound"):
        assert not sc.extinction_time(clinic(**options), **QUICK).converged


def seasons(first, second):
    return [{"at": 14, "every": 10, "set": {"b": first}}, {"at": 23.9, "every": 10, "set": {"b": second}}]


LATE_EVENTS = {
    "move": (3, 10, [{"at": 14, "move": {"from": "V", "to": "S", "share": 1}}]),
    "repeated move": (3, 10, [{"at": 14, "every": 1, "move": {"from": "V", "to": "S", "share": 0.1}}]),
    "arrivals": (3, 10, [{"when": "t > 60", "set": {"S": "S + 1000"}}]),
    "ramp": (0.1, 999, [{"at": 14, "every": 1, "until": 23, "set": {"b": "b + 0.3"}}]),
    "seasons": (0.1, 999, seasons(3, 0.1)),
}


def sis_with(b, susceptible, events):
    counts = {"S": susceptible, "I": 1, "V": 999 - susceptible}
    return build(["S -> I @ b * S * I / 1000", "I -> S @ I"], counts, {"b": b}, pathogens=FLU, events=events)


@pytest.mark.parametrize("case", LATE_EVENTS.values(), ids=LATE_EVENTS)
def test_an_endemic_state_that_events_bring_is_not_overlooked(case):
    """A chance over exp(-25) of lasting until R0 is 3 leads to a time near exp(1000 (ln 3 - 2/3))."""
    with pytest.warns(sc.StochcoWarning, match="only a lower bound"):
        assert not sc.extinction_time(sis_with(*case), **QUICK).converged


def test_a_short_season_that_cannot_sustain_the_infection_lets_the_mean_converge():
    found = sc.extinction_time(sis_with(0.1, 999, seasons(0.1, 3)), **QUICK)
    # A subcritical birth and death process lasts -ln(1 - b) / b.
    assert found.converged and abs(found.value + math.log(0.9) / 0.1) < found.high - found.low


def test_an_event_that_ends_the_endemic_state_lets_the_mean_converge():
    assert sc.extinction_time(clinic(events=[{"at": 1, "set": {"beta": 0.1}}]), **QUICK).converged


def test_a_failed_search_proves_nothing(monkeypatch):
    def fail(_):
        raise sc.SimulationError("No luck.")

    monkeypatch.setattr(endemic, "equilibria", fail)
    with pytest.warns(sc.StochcoWarning, match="the search failed"):
        assert not sc.extinction_time(clinic(), **QUICK).converged
    assert sc.extinction_time(clinic(value=1), **QUICK).converged


def test_growth_without_limit_is_not_called_converged():
    """Below 20 cases the chain is subcritical, and above it grows for ever, so the mean is infinite."""
    model = build(["I -> 2 I @ I * min(I / 20, 1.2)", "I -> @ I"], {"I": 1}, pathogens=FLU)
    with pytest.warns(sc.StochcoWarning, match="only a lower bound"):
        assert not sc.extinction_time(model, **QUICK).converged


@pytest.mark.parametrize(("total", "names"), [("S + I", {}), ("N", {"N": "S + I"})])
def test_each_refusal_names_a_drifting_total(total, names):
    reactions = [f"-> S @ ({total}) / 50", "S -> @ S / 50", "I -> D @ I / 50", "I -> S @ I"]
    model = build(
        [*reactions, "S -> I @ 2 * S * I / (S + I)"],
        {"S": 90, "I": 10, "D": 0},
        pathogens=FLU,
        expressions=names,
    )
    for ask in (sc.extinction_path, lambda model: sc.extinction_time(model, method="splitting")):
        with pytest.raises(sc.ModelError) as refusal:
            ask(model)
        assert f'constant = ["{total}"] under [model]' in str(refusal.value)
