"""Thresholds at the edge of a range, branches that meet or have corners, and formulas too long to find."""

import numpy as np
import pytest
from helpers import build

import stochco as sc
from stochco.deterministic.equilibria.search import switched_off, whole_space
from stochco.deterministic.equilibria.steady import Face
from stochco.deterministic.reproduction.threshold import R0Function
from stochco.deterministic.vector_field import VectorField

FLU = {"flu": ["I"]}


@pytest.mark.slow
def test_a_share_whose_range_ends_in_a_negative_count():
    """R0 = 4 (1 - p + p / 10). At p = 1, S starts at -1, and at p = 0, V is empty."""
    reactions = ["S -> I @ S * I / 50", "V -> I @ V * I / 500", "I -> R @ I"]
    model = build(
        reactions, {"S": "200 * (1 - p) - I", "V": "200 * p", "I": 1, "R": 0}, {"p": 0.3}, pathogens=FLU
    )
    assert sc.bifurcation(model, "p", (0.1, 0.2)).threshold == pytest.approx(5 / 6)
    diagram = sc.bifurcation(model, "p", (0, 1))
    assert [c.value for c in diagram.crossings] == pytest.approx([5 / 6])
    assert diagram.span == pytest.approx((0, 0.995), abs=1e-5) and "range is cut" in diagram.notes[-1]
    study = sc.sweep(model, {"r0:p": [2.2, 1]}, runs=0, until=1e-9)
    assert study.outcome("V")["ode"].tolist() == pytest.approx([100, 200 * 5 / 6])


def test_a_threshold_is_found_short_of_a_negative_count():
    """R0 = 4 (1 - p)."""
    model = build(
        ["S -> I @ S * I / 50", "I -> @ I"], {"S": "200 * (1 - p) - I", "I": 1}, {"p": 0.3}, pathogens=FLU
    )
    assert R0Function(model).reach("flu", "p", 1.0) == pytest.approx(0.75)


def test_a_threshold_without_a_feasible_branch_has_no_direction():
    """Along the branch, J / I = 0.5 / (1 - b), which is negative if J spreads by itself."""
    reactions = ["S -> I @ a * S * I / 100", "S -> J @ b * S * J / 100", "I -> S @ I / 2", "I -> J @ I / 2"]
    model = build(
        [*reactions, "J -> S @ J"],
        {"S": 99, "I": 1, "J": 0},
        {"a": 1, "b": 1.5},
        pathogens=FLU | {"other": ["J"]},
    )
    diagram = sc.bifurcation(model, "a")
    assert (diagram.threshold, diagram.direction) == (pytest.approx(1), None)
    assert "J below 0" in diagram.notes[0]
    assert sc.bifurcation(model.set(b=0.5), "a").direction == "forward"
    assert not sc.bifurcation(model, "b", (1.2, 3)).crossings


def test_a_pitchfork_is_a_crossing():
    """The even state X = a / (1 + X^3) splits where 3 X^3 = 1 + X^3."""
    reactions = ["-> X @ a / (1 + Y^3)", "-> Y @ a / (1 + X^3)", "X -> @ X", "Y -> @ Y"]
    diagram = sc.bifurcation(build(reactions, {"X": 1, "Y": 1}, {"a": 1}), "a", (0.5, 3))
    assert ([c.value for c in diagram.crossings], diagram.folds) == (
        [pytest.approx(1.5 * 0.5 ** (1 / 3))],
        [],
    )


@pytest.mark.parametrize("treatment", ["min(2 * I, 20)", "where(I <= 10, 2 * I, 20)"])
def test_a_fold_at_a_corner(treatment):
    """beta = (1 + T / I) / (1 - I / 100): 10/3 at the corner, and least where I^2 + 40 I = 2000."""
    reactions = ["S -> I @ beta * S * I / 100", "I -> S @ k * I", f"I -> S @ {treatment}"]
    diagram = sc.bifurcation(build(reactions, {"S": 99, "I": 1}, {"beta": 2, "k": 1}, pathogens=FLU), "beta")
    cases = np.sqrt(2400) - 20
    assert [f.value for f in diagram.folds] == pytest.approx([(1 + 20 / cases) / (1 - cases / 100), 10 / 3])
    with pytest.raises(sc.ModelError, match="at a corner"):
        diagram.fold_curve("k", (0.5, 2), fold=1)


def test_a_fold_curve_ends_quietly_where_the_bifurcation_turns_forward():
    """Tuberculosis with reinfection. Expanding the equilibrium in the force of infection gives the end."""
    mu, d, k, r, sigma = 0.02, 0.1, 0.004, 1.5, 0.8
    force = "beta * I / (S + E + I + T)"
    reactions = [
        "-> S @ 500",
        f"S -> E @ {force} * S",
        f"E -> I @ ({k} + p * {force}) * E",
        f"I -> T @ {r} * I",
    ]
    reactions += [
        f"T -> E @ {sigma} * {force} * T",
        f"I -> @ {d} * I",
        *(f"{x} -> @ {mu} * {x}" for x in "SEIT"),
    ]
    model = build(
        reactions, {"S": 2e4, "E": 0, "I": 9, "T": 0}, {"beta": 9, "p": 0.6}, pathogens={"tb": ["E", "I"]}
    )
    curve = sc.bifurcation(model, "beta").fold_curve("p", (0.05, 1))
    # I / N per unit of force is k / (mu + k) / (mu + r + d) at first, and its slope vanishes at this p.
    ill = k / (mu + k) / (mu + r + d)
    end = (1 - d * ill - sigma * r * ill) / mu * k * (mu + k) / mu
    assert curve["p"].min() == pytest.approx(end, rel=1e-4)


def test_a_formula_of_many_switches_is_bounded():
    parameters = {f"{name}{i}": 0.5 for name in "bgq" for i in range(9)} | {
        f"on{i}": int(not i) for i in range(9)
    }
    b, g, q = (f"({' + '.join(f'on{i} * {name}{i}' for i in range(9))})" for name in "bgq")
    reactions = [f"S -> I @ {b} * S * (I + {q} * J) / 100", f"I -> J @ {q} * I", f"J -> I @ {g} * {b} * J"]
    reactions += [f"I -> @ {g} * I", f"J -> @ {q} * J"]
    analysis = sc.analyze(
        build(reactions, {"S": 99, "I": 1, "J": 0}, parameters, pathogens={"d": ["I", "J"]})
    )
    # A case spends 1.2 in I and 0.8 in J.
    assert analysis.r0["d"] == pytest.approx(0.5 * (1.2 + 0.5 * 0.8))
    if (formula := analysis.formulas["d"]) is not None:
        values = {**parameters, "S_0": 100}
        assert float(formula.xreplace({s: values[s.name] for s in formula.free_symbols})) == pytest.approx(
            0.8
        )


def test_no_formula_is_sought_for_a_rate_that_doubles_with_each_expression():
    """With k = 1, each step takes 1 / n to 1 / (n + 1)."""
    steps = {"e0": "k"} | {f"e{i + 1}": f"e{i} / (1 + k * e{i})" for i in range(40)}
    analysis = sc.analyze(
        build(["-> I @ e40 * I", "I -> @ I"], {"I": 1}, {"k": 1}, pathogens=FLU, expressions=steps)
    )
    assert (analysis.r0, analysis.formulas) == ({"flu": pytest.approx(1 / 41)}, {"flu": None})


def test_susceptibles_that_are_a_remainder():
    """The rate of infection is negative where I + R > N. At equilibrium S = N / beta and R = 2 I."""
    reactions = ["-> I @ beta * (N - I - R) * I / N", "I -> R @ I", "R -> @ R / 2"]
    model = build(reactions, {"I": 20, "R": 0}, {"beta": 2, "N": 120}, pathogens=FLU)
    assert [e.state for e in sc.equilibria(model)] == [{"I": 0, "R": 0}, pytest.approx({"I": 20, "R": 40})]
    assert sc.bifurcation(model, "beta").direction == "forward"
    frame = sc.bifurcation(model, "N", (10, 200)).to_frame().query("I > 0")
    assert frame["N"].min() == pytest.approx(10) and frame["I"].to_numpy() == pytest.approx(frame["N"] / 6)


@pytest.mark.parametrize("unit", [1e3, 1e9, 1e15])
def test_branching_through_a_reservoir_of_any_unit(unit):
    """Each unit that is shed infects x = 5 / unit hosts, on average, before it decays."""
    reactions = ["-> I @ 5 * B / K", "I -> @ I", "-> B @ K * I / 2", "B -> @ B"]
    model = build(reactions, {"I": 1, "B": 0}, {"K": unit}, pathogens={"d": ["I", "B"]})
    # q = 1 / (1 + K (1 - q_B) / 2) and q_B = 1 / (1 + x (1 - q)) give q = (1 + x) / (2.5 + x).
    expected = (1 + 5 / unit) / (2.5 + 5 / unit)
    assert sc.extinction_probability(model, method="branching").value == pytest.approx(expected, rel=1e-10)


def test_the_end_of_an_outbreak_holds_no_infection_that_has_underflowed():
    model = sc.load("sir")
    end = whole_space(VectorField(model)).steady_state_from(np.array([60, 1e-323, 940]))
    assert end.tolist() == pytest.approx([60, 0, 940], rel=1e-9, abs=0)


def test_logistic_growth_that_stops_is_not_searched_as_a_switched_off_inflow(monkeypatch):
    """The search follows the ODE, which takes long on a weakly damped spiral, and growth needs a parent."""
    monkeypatch.setattr(Face, "steady_state_from", lambda *_: pytest.fail("The ODE was followed."))
    reactions = ["-> S @ max(S * (1 - S / 100), 0)", "S -> I @ S * I / 20", "I -> @ I"]
    assert switched_off(whole_space(VectorField(build(reactions, {"S": 90, "I": 10})))) == []
