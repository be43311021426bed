import numpy as np
import pytest
from helpers import build
from scipy import optimize

import stochco as sc


def test_logistic_growth():
    """I' = I (1 - I / 50), from I = 1."""
    ode = sc.solve_ode(sc.load("sis").set(S=99, I=1), 10, count="infection")
    growth = np.exp(ode["time"].values)
    assert ode["I"].values == pytest.approx(50 * growth / (49 + growth), rel=1e-7)
    assert ode["count:infection"][-1] > ode["I"][-1]


def test_final_size_relation():
    """Kermack and McKendrick (1927): S(inf) = S(0) exp(-R0 (1 - S(inf) / N))."""
    left = optimize.brentq(lambda s: s - 999 * np.exp(-3 * (1 - s / 1000)), 1, 500)
    assert sc.solve_ode(sc.load("sir"), 1000)["S"][-1] == pytest.approx(left, rel=1e-7)


def test_a_stiff_system():
    """A empties at once, so B = 5 exp(-1e-4 t)."""
    model = build(["A -> B @ 1e8 * A", "B -> @ 1e-4 * B"], {"A": 5, "B": 0})
    assert sc.solve_ode(model, 1e4)["B"][-1] == pytest.approx(5 / np.e, rel=1e-7)


def test_every_scale_has_the_same_ode():
    model = sc.load("sis-treatment")
    assert sc.solve_ode(model.scaled(37.5))["I"].values / 37.5 == pytest.approx(
        sc.solve_ode(model)["I"].values, rel=1e-7
    )


def test_a_negative_rate_and_a_blow_up_are_errors():
    with pytest.raises(sc.SimulationError, match="'infection'"):
        sc.solve_ode(sc.load("sir").set(beta=-1))
    with pytest.raises(sc.SimulationError, match="'infection'"):
        sc.r0(sc.load("sir").set(beta=-1))
    with pytest.raises(sc.SimulationError, match="at t = (0.9999|1)"):
        sc.solve_ode(build(["X -> 2 X @ X^2"], {"X": 1}), 2)


@pytest.mark.parametrize(
    ("name", "value"), [("sir", 3), ("seir", 3), ("sis", 2), ("sis-treatment", 0.8), ("birth-death", 1.2)]
)
def test_r0_of_the_teaching_models(name, value):
    """Each is the rate of infection over that of removal, per case."""
    assert list(sc.r0(sc.load(name).scaled(3)).values()) == [pytest.approx(value, rel=1e-12)]


FLU = {"flu": ["I"]}


def test_r0_counts_the_whole_closed_population():
    """R0 = 3e-4 * 1000 / 0.1."""
    model = build(
        ["S + I -> 2 I @ 3e-4 * S * I", "I -> R @ 0.1 * I"], {"S": 900, "I": 100, "R": 0}, pathogens=FLU
    )
    assert sc.r0(model)["flu"] == pytest.approx(3, rel=1e-12)


def test_r0_is_taken_at_the_stable_demographic_state():
    """S settles at 1000, so R0 = 0.002 * 1000."""
    reactions = ["S -> 2 S @ S", "S -> @ S^2 / 1000", "S + I -> 2 I @ 0.002 * S * I", "I -> @ I"]
    assert sc.r0(build(reactions, {"S": 1, "I": 1}, pathogens=FLU))["flu"] == pytest.approx(2, rel=1e-10)


def test_r0_without_recovery_or_without_an_equilibrium():
    assert sc.r0(sc.load("sir").set(gamma=0)) == {"disease": np.inf}
    assert sc.r0(sc.load("sir").set(beta=0)) == {"disease": 0}
    growing = build(
        ["-> S @ 1", "S -> I @ 2 * S * I / (S + I)", "I -> @ I"], {"S": 10, "I": 1}, pathogens=FLU
    )
    with pytest.warns(sc.StochcoWarning, match="no equilibrium"):
        assert sc.r0(growing)["flu"] == pytest.approx(2)


def test_compare_sets_the_ensemble_beside_the_ode():
    """X = 10 exp(0.2 t), and the deaths are its integral."""
    runs = sc.simulate(sc.load("birth-death"), 2, 4000, 5, seed=1, count="death")
    table = sc.compare(runs).sel(time=2)
    assert table["ode"].values == pytest.approx([10 * np.exp(0.4), 50 * np.expm1(0.4)], rel=1e-7)
    assert (abs(table["mean"] - table["ode"]) < 2 * (table["mean_high"] - table["mean"])).all()
    assert (
        runs.summary().query("variable == 'X'")["mean"].tolist()
        == runs.to_frame().groupby("time")["X"].mean().tolist()
    )


def test_rounding_never_brings_in_an_absent_pathogen():
    ode = sc.solve_ode(sc.load("barley2007", "malaria-only"), 1095000, 6)
    assert not ode["I_H"].any()
    assert not ode["I_HM"].any()
