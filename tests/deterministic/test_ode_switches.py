"""The ODE at switches in time and in the counts, and where it cannot go on."""

import numpy as np
import pytest
from helpers import assert_mean, build, final
from scipy import integrate, optimize

import stochco as sc
from stochco.deterministic.ode import effort
from stochco.deterministic.ode import solve as ode

# A failed step is retried. The library hides SciPy's warning of it, but pytest resets that filter.
pytestmark = pytest.mark.filterwarnings("ignore:lsoda")


def event(when, **changes):
    return [{"when": when, "set": changes}]


def end(model, until, **options):
    return {name: float(x[-1]) for name, x in sc.solve_ode(model, until, 2, **options).items()}


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("t > 0", 10),
        ("t == 0", 0),
        ("sin(t) > 0", 2 * np.pi),
        ("ceil(t)", 55),
        ("t > 1e-310", 10),
        ("(t < 1e-200) * 1e200", 1),
        ("(t >= 4 and t < 4 + 2^-50) * 2^50", 1),
    ],
)
def test_rates_that_switch_at_once_or_briefly(rate, integral):
    assert end(build([f"-> X @ 1 * ({rate})"], {"X": 0}), 10)["X"] == pytest.approx(integral, rel=1e-9)


@pytest.mark.parametrize(
    ("when", "firings"), [("t > 0", 1), ("t == 0", 1), ("sin(t) > 0", 2), ("ceil(t)", 1)]
)
def test_events_at_the_first_instant(when, firings):
    model = build(["Y -> @ Y"], {"X": 0, "Y": 1}, events=event(when, X="X + 1"))
    assert end(model, 10) == pytest.approx({"X": firings, "Y": np.exp(-10)}, rel=1e-7)


def test_yearly_pulses_from_the_start():
    pulse = event("mod(t, 365) == 0", S="S / 2", V="V + S / 2")
    protected = 0.0
    for span in (365, 365, 270):
        protected = (1000 + protected) / 2 * np.exp(-0.002 * span)
    model = build(["V -> S @ 0.002 * V"], {"S": 1000, "V": 0}, events=pulse)
    assert end(model, 1000)["V"] == pytest.approx(protected, rel=1e-8)


@pytest.mark.parametrize("start", [0, 1000])
@pytest.mark.parametrize(
    "rate",
    ["where(S > 0, 100, 0)", "where(S == 0, 0, 100)", "100 * min(1, ceil(S))", "exp(log(101) * on) - 1"],
)
def test_doses_follow_births_once_everyone_has_had_one(rate, start):
    reactions = {"dose": f"S -> V @ {rate}", "birth": "-> S @ 5"}
    model = build(reactions, {"S": start, "V": 0}, expressions={"on": "S > 0"})
    solution = sc.solve_ode(model, 30, 31, count="dose")
    t = solution["time"].values
    for name in ("V", "count:dose"):
        assert solution[name].values == pytest.approx(np.minimum(100 * t, start + 5 * t), rel=1e-9)
    assert solution["S"][-1] == 0


DOSES = "S -> V @ where(S > 0, 100, 0)"
# Each value at t = 30 is worked out by hand, from the flows before and after the switch is reached.
CLOSED_FORMS = {
    "no births": ([DOSES], {"S": 1000, "V": 0}, {"V": 1000}),
    "births outrun the doses at t = 10": ([DOSES, "-> S @ 10 * t"], {"S": 0, "V": 0}, {"S": 2000, "V": 2500}),
    "the doses run out": (
        ["S -> V @ where(S > 0 and V < 1100, 100, 0)", "-> S @ 5"],
        {"S": 1000, "V": 0},
        {"S": 50, "V": 1100},
    ),
    "doses shared in proportion": (
        ["S -> V @ 100 * S / (S + R)", "R -> V @ 100 * R / (S + R)", "-> S @ 5", "-> R @ 2"],
        {"S": 1000, "R": 100, "V": 0},
        {"V": 1310},
    ),
    "doses shared with a class that nothing refills": (
        ["S -> V @ 100 * S / (S + R)", "R -> V @ 100 * R / (S + R)", "V -> S @ 0.01 * V"],
        {"S": 1000, "R": 100, "V": 0},
        {"V": 1100},
    ),
    "doses shared with a priority": (
        ["S -> V @ 300 * S / (3 * S + R)", "R -> V @ 100 * R / (3 * S + R)", "-> S @ 5", "-> R @ 2"],
        {"S": 1000, "R": 100, "V": 0},
        {"V": 1310},
    ),
    "a moving threshold": (
        ["-> X @ where(X > 100 + 10 * sin(t / 5), 0, 50)", "X -> @ 0.2 * X"],
        {"X": 100},
        {"X": 100 + 10 * np.sin(6)},
    ),
    "a curved threshold": (
        ["-> X @ where(X^2 + Y^2 > 1e4, 0, 500)", "-> Y @ 2", "X -> @ X"],
        {"X": 100, "Y": 0},
        {"X": 80},
    ),
    "a staircase": (
        ["-> X @ 550", "X -> Y @ 100 * floor(X / 100)"],
        {"X": 0, "Y": 0},
        {"X": 600, "Y": 15900},
    ),
    # The share w of time above 500 has 300 - 290 w = 100 + 100 w.
    "one threshold written three ways": (
        [
            "-> X @ where(X > 500, 10, where(X <= 500, 300, 1e4))",
            "X -> Y @ where(2 * X >= 1000, 0.4, 0.2) * X",
        ],
        {"X": 500, "Y": 0},
        {"X": 500, "Y": 30 * (100 + 100 * 200 / 390)},
    ),
    "ten age groups": (
        [f"S{a} -> V @ where(S{a} > 0, 100, 0)" for a in range(10)]
        + [f"-> S{a} @ 5" for a in range(10)]
        + [f"S{a} -> S{a + 1} @ 0.01 * S{a}" for a in range(9)],
        {"V": 0} | {f"S{a}": 100 * a for a in range(10)},
        {"V": 4500 + 1500},
    ),
}


@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_sliding_against_closed_forms(case):
    reactions, start, expected = CLOSED_FORMS[case]
    found = end(build(reactions, start), 30)
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=5e-8)


def test_an_event_lifts_the_state_off_a_switch():
    """V = 1000 + 5 t at t = 20. Doses then run at 100 a day until the 500 are done, and V = 1500 + 5 t."""
    model = build([DOSES, "-> S @ 5"], {"S": 1000, "V": 0}, events=event("t > 20", S="S + 500"))
    assert sc.solve_ode(model, points=[20, 22, 30])["V"].values == pytest.approx([1100, 1300, 1650], rel=1e-9)


LOCKDOWN = ["S -> I @ where(I > 500, 0.05, 0.3) * S * I / 1e4", "I -> R @ 0.1 * I"]


def test_a_lockdown_holds_cases_level_until_herd_immunity():
    # Off the threshold, S + I - herd log S is constant. On it, S falls by 50 a day until it reaches herd.
    herd = 1e4 / 3
    left = optimize.brentq(lambda s: s - herd * np.log(s / herd) - herd - 500, 1, herd)
    model = build(LOCKDOWN, {"S": 9000, "I": 500, "R": 500})
    solution = sc.solve_ode(model, points=[50, 113, 3000])
    assert solution["S"].values == pytest.approx([6500, 3350, left], rel=1e-8)


def test_large_ensembles_slide_as_the_ode_does_and_get_no_linear_noise():
    model = build(LOCKDOWN, {"S": 9900, "I": 100, "R": 0}).scaled(100)
    runs = sc.simulate(model, 60, 40, 7, "ssa", seed=1)
    table = sc.compare(runs)
    assert_mean(final(runs, "R"), float(table["ode"].sel(variable="R")[-1]))
    assert table["lna_variance"].isnull().all("variable").values.tolist() == [False] + [True] * 6
    assert "left out from t = 10" in table.attrs["notes"][0]


@pytest.mark.slow
def test_a_lockdown_that_acts_through_a_latent_class():
    reactions = ["-> E @ where(I > 500, 20, 150)", "E -> I @ 0.3 * E", "I -> R @ 0.1 * I"]
    with pytest.warns(sc.StochcoWarning, match="oscillates ever faster"):
        found = end(build(reactions, {"E": 0, "I": 10, "R": 0}), 1000)
    # The reference follows each crossing until the swings are a tenth as large, and is level from there.
    t, y, inflow, swing = 0.0, np.array([0.0, 10, 0]), 150, np.inf
    while swing > 0.03:
        crossing = lambda t, y: y[1] - 500  # noqa: E731
        crossing.terminal, crossing.direction = True, 1 if inflow == 150 else -1
        flow = lambda t, y, inflow=inflow: [inflow - 0.3 * y[0], 0.3 * y[0] - 0.1 * y[1], 0.1 * y[1]]  # noqa: E731
        step = integrate.solve_ivp(flow, (t, 1000), y, "DOP853", events=crossing, rtol=1e-11, first_step=1e-4)
        t, y, inflow = step.t[-1], step.y[:, -1], 170 - inflow
        swing = abs(0.3 * y[0] - 50)
    assert found == pytest.approx({"E": 500 / 3, "I": 500, "R": y[2] + 50 * (1000 - t)}, rel=1e-6)


def test_sliding_names_what_it_approximates():
    """Everyone has had a dose by t = 30, so V = 1000 + 12 t."""
    first = [
        "A -> V @ where(A > 0, 100, 0)",
        "B -> V @ where(A == 0 and B > 0, 100, 0)",
        "-> A @ 5",
        "-> B @ 7",
    ]
    with pytest.warns(sc.StochcoWarning, match="do not add up"):
        assert end(build(first, {"A": 500, "B": 500, "V": 0}), 30)["V"] == pytest.approx(1360, rel=1e-9)
    model = build([DOSES, "-> S @ 5"], {"S": 1000, "V": 0, "K": 0}, events=event("S <= 0", K="K + 1"))
    with pytest.warns(sc.StochcoWarning, match="threshold of event 1"):
        end(model, 30)


def test_rounding_in_a_rate_does_not_hold_the_solver_back():
    share = "where(t > 20, 0.9 * (1 - exp(-0.1 * (t - 20))), 0)"
    model = build([f"U -> C @ {share} * U", f"C -> U @ (1 - {share}) * C"], {"U": 6e7, "C": 0})
    chance = 0.9 - np.exp(-18)  # Each person is confined independently, with p' = share - p.
    assert ode.solve(model, np.array([200.0]), (), limit=2000)["C"] == pytest.approx(6e7 * chance, rel=1e-9)
    variance = sc.compare(sc.simulate(model, 200, 2, 2, "langevin", seed=1))["lna_variance"]
    assert variance[1, -1] == pytest.approx(6e7 * chance * (1 - chance), rel=1e-5)


@pytest.mark.parametrize(
    ("reaction", "events", "message"),
    [
        ("X -> 2 X @ X^2", [], r"'r1' \(X -> 2 X @ X\^2\).*without bound"),
        ("-> X @ 1 / (t - 5)^2", [], r"at t = (5|4\.9999).*'r1'"),
        ("-> X @ 1 + sin(1e6 * t)", [], "'r1'.*too often with t"),
        ("-> X @ 1", event("sin(1e6 * t) > 0", X="0"), r"event 1 \(when sin"),
        ("-> X @ 1", event("X >= 2", X="2 - 1e-7"), r"event 1 \(when X >= 2\) keeps firing"),
        ("-> X @ 1", event("X >= h", X="0", h="h / 2"), r"at t = 3,.*event 1 \(when X >= h\).*pile up"),
    ],
)
def test_the_solver_names_what_stops_it(reaction, events, message, monkeypatch):
    monkeypatch.setattr(effort, "_GRACE", 10_000)
    with pytest.raises(sc.SimulationError, match=message):
        sc.solve_ode(build(["Y -> @ Y", reaction], {"X": 1, "Y": 1e6}, {"h": 2}, events=events), 10)


@pytest.mark.slow
def test_two_thousand_years_of_seasons():
    """The periodic solution of X' = 1 + sin(2 pi t) - X, at a whole t."""
    model = build(["-> X @ 1 + sin(2 * pi * t)", "X -> @ X"], {"X": 0})
    assert end(model, 2000)["X"] == pytest.approx(1 - 2 * np.pi / (1 + 4 * np.pi**2), rel=1e-7)


@pytest.mark.parametrize(
    "band", ["X > 500 and X < 501", "abs(X - 500) < 0.5", "t > X / 2 + 250 and t < X / 2 + 250.5"]
)
def test_a_narrow_band_of_counts_is_not_stepped_over(band):
    """X = t, so each condition holds for one unit of time."""
    in_rate = build(["-> X @ 1", f"-> K @ where({band}, 1, 0)"], {"X": 0, "K": 0})
    for model in (in_rate, build(["-> X @ 1"], {"X": 0, "K": 0}, events=event(band, K="K + 1"))):
        assert sc.solve_ode(model, 1e4)["K"][-1] == pytest.approx(1, rel=1e-6)
