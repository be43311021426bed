"""Waiting times beyond one plain clock: splits, and what the ODE's analysis makes of them."""

import numpy as np
import pytest
from helpers import ALPHA, assert_mean, assert_share, build, final
from scipy import optimize, stats

import stochco as sc

SPLIT = {
    "a": "E -> A @ p * s * E",
    "b": "E -> B @ (0.9 - p) * s * E",
    "c": "E -> C @ 0.1 * s * E",
    "die": "E -> @ mu * E",
}


def gamma(shape, **more):
    return {"distribution": "gamma", "shape": shape, **more}


def split(**waiting):
    counts = {"E": 9000, "A": 0, "B": 0, "C": 0}
    return build(SPLIT, counts, {"p": 0.7, "s": 0.2, "mu": 0}, waiting=waiting)


def test_a_shared_clock_keeps_the_shares_and_the_mean():
    model = split(a={"distribution": "lognormal", "sigma": 0.4, "shared_with": ["b", "c"], "doc": "Onset"})
    assert sc.loads(sc.dumps(model)) == model and "Onset" in sc.dumps(model)
    lines = sc.simulate(model, 99, seed=1).line_list().query("source == 'E'")
    for name, share in {"a": 0.7, "b": 0.2, "c": 0.1}.items():
        times = lines.loc[lines["reaction"] == name, "time"]
        assert_share(len(times) / 9000, 9000, share)
        assert stats.kstest(times, stats.lognorm(0.4, scale=5 * np.exp(-0.08)).cdf).pvalue > ALPHA


def test_a_shared_erlang_clock_competes_with_death_under_every_method():
    model = split(a=gamma(4, shared_with=["b", "c"])).set(mu=0.1)
    # The chance of outliving a gamma wait is its Laplace transform, (1 + mu mean / shape)^-shape.
    expected = 9000 * 0.2 * (1 + 0.1 * 5 / 4) ** -4
    assert sc.solve_ode(model, 200)["B"][-1] == pytest.approx(expected)
    for method in ("agents", "ssa"):
        assert_mean(final(sc.simulate(model, 200, 30, 2, method, seed=1), "B"), expected)


def test_a_shared_clock_races_another():
    reactions = {"a": "E -> A @ E / 4", "b": "E -> B @ 3 * E / 4", "c": "E -> C @ E"}
    waiting = {"a": {"distribution": "fixed", "shared_with": "b"}, "c": gamma(2)}
    model = build(reactions, {"E": 9000, "A": 0, "B": 0, "C": 0}, waiting=waiting)
    # The Erlang wait of mean 1 outlasts the fixed one, of 1, with chance (1 + 2) exp(-2).
    assert_share(final(sc.simulate(model, 2, seed=1), "B")[0] / 9000, 9000, 0.75 * 3 * np.exp(-2))


def test_a_split_written_as_a_race_gets_a_warning():
    with pytest.warns(sc.StochcoWarning, match=r'shared_with = \["b"\]'):
        split(a="fixed", b=gamma(2))


def test_every_event_is_given_in_the_names_of_the_model():
    model = split(a=gamma(3, shared_with="b")).set(E=200, mu=0.1)
    data = sc.simulate(model, 999, seed=1, record="events").data
    assert list(data["E"][0]) == [*range(200, -1, -1), 0]
    for name in "abc":
        assert (data["reaction"] == name).sum() == data[name.upper()][0, -1] > 0


def treated(shape):
    """Saturated treatment gives a backward bifurcation, and death competes with the latent period."""
    reactions = {
        "infect": "S -> E @ beta * S * I / (S + E + I)",
        "onset": "E -> I @ E / 2",
        "die": "E -> S @ 0.3 * E",
        "recover": "I -> S @ I + 2 * I / (1 + I)",
    }
    tables = {"pathogens": {"flu": ["E", "I"]}, "waiting": {"onset": gamma("n")}}
    return build(reactions, {"S": "N - E", "E": 10, "I": 0}, {"beta": 4, "n": shape, "N": 100}, **tables)


def test_the_analysis_follows_erlang_stages():
    """R0 is beta times the chance of surviving the gamma wait, over the rate of recovery at I = 0."""
    model, survive = treated(4), (1 + 0.3 * 2 / 4) ** -4
    analysis = sc.analyze(model)
    assert sc.r0(model)["flu"] == analysis.r0["flu"] == pytest.approx(4 * survive / 3)
    assert analysis.disease_free == pytest.approx({"S": 100, "E": 0, "I": 0})
    assert analysis.sensitivity["flu"]["beta"] == pytest.approx(1)
    assert np.isnan(analysis.sensitivity["flu"]["n"])

    def beta(i):
        flow = (i + 2 * i / (1 + i)) / survive
        return flow * 100 / (i * (100 - i - flow * (1 - survive) / 0.3))

    endemic = [e.state for e in sc.equilibria(model) if e.pathogens]
    assert [beta(state["I"]) for state in endemic] == pytest.approx([4, 4])
    assert [e.state for e in analysis.equilibria[1:]] == endemic
    diagram, fold = sc.bifurcation(model, "beta", (2, 6)), optimize.minimize_scalar(beta, bounds=(1, 20))
    assert (diagram.threshold, diagram.folds[0].value) == pytest.approx((3 / survive, fold.fun))
    assert diagram.direction == "backward"
    for frame in (diagram.to_frame(), diagram.fold_curve("N", (90, 110))):
        assert frame[["S", "E", "I"]].sum(axis=1).to_numpy() == pytest.approx(frame.get("N", 100))


def test_the_analysis_says_when_it_uses_the_mean():
    with pytest.warns(sc.StochcoWarning, match="In the ODE and its R0, the gamma waiting time of 'onset'"):
        assert sc.r0(treated(2.5))["flu"] == pytest.approx(4 / (1 + 0.3 * 2) / 3)
    with pytest.warns(sc.StochcoWarning, match="since it would take more than 50 stages"):
        sc.r0(treated(51))


@pytest.mark.parametrize("trigger", [{"at": 7}, {"when": "t >= 7"}])
@pytest.mark.parametrize("until", [7, 9])
def test_an_event_comes_before_every_clock_of_its_instant(trigger, until):
    tables = {"waiting": {"onset": "fixed"}, "events": [{**trigger, "set": {"E": "E / 2", "Q": "E / 2"}}]}
    model = build({"onset": "E -> I @ E / 7"}, {"E": 100, "I": 0, "Q": 0}, **tables)
    runs = sc.simulate(model, until, points=2)
    assert [final(runs, name)[0] for name in "EIQ"] == [0, 50, 50]


def test_people_follow_an_event_set_off_by_a_wait_of_zero():
    """A quarter of these waits underflow to 0."""
    event = {"when": "I >= 1", "set": {"S": 0, "Q": "Q + S"}}
    tables = {"waiting": {"onset": gamma(0.002)}, "events": [event]}
    reactions = {"onset": "E -> I @ E", "leave": "Q -> @ 9 * Q"}
    model = build(reactions, {"E": 100, "I": 0, "S": 50, "Q": 0}, **tables)
    lines = sc.simulate(model, 10, seed=1).line_list()
    moved, left = (lines[lines["reaction"] == cause] for cause in ("(event)", "leave"))
    assert list(moved["time"]) == [0] * 50
    assert sorted(left["person"]) == sorted(moved["person"])


@pytest.mark.parametrize(
    "rate",
    [
        "treated",
        "3 * I - 3 * I^2 / (1 + I)",
        "3 * I^n / (1 + I)",
        "min(treated, 9)",
        "where(S > 1, max(treated, 0), 0)",
    ],
)
def test_the_direction_of_a_staged_bifurcation_does_not_depend_on_the_spelling(rate):
    """At equilibrium beta S / 100 is 1 over the mean stay, which gives beta's slope by I: -a / (2 b)."""
    reactions = {"infect": "S -> I @ beta * S * I / 100", "end": "I -> S @ I", "treat": f"I -> S @ {rate}"}
    model = build(
        reactions,
        {"S": 99, "I": 1},
        {"beta": 3, "n": 1},
        expressions={"treated": "3 * I / (1 + I)"},
        pathogens={"flu": ["I"]},
        waiting={"end": gamma(2)},
    )
    diagram = sc.bifurcation(model, "beta", (3.5, 3.6))

    def beta(i):
        hazard = 3 / (1 + i)
        return hazard / (1 - (1 + hazard / 2) ** -2) / (1 - i / 100)

    assert diagram.direction == "backward"
    assert -diagram.a / (2 * diagram.b) == pytest.approx((beta(1e-5) - beta(-1e-5)) / 2e-5)
