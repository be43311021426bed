"""Equilibria, thresholds and bifurcations against closed forms and separately computed values.

"The paper" is Mukandavire, Gumel, Garira and Tchuenche (2009). "Computed separately" means from its
equations, by a SciPy script that shares no code with stochco.
"""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import sympy
from helpers import build

import stochco as sc
from stochco.deterministic.continuation.branches import Axis, BranchEquations
from stochco.deterministic.periodic.seasonal import is_seasonal
from stochco.deterministic.reproduction.threshold import R0Function, coefficients

FLU = {"flu": ["I"]}


def malaria(scenario):
    return sc.load("mukandavire2009-malaria", scenario)


def quadratic_17(p):
    """The forces of infection at the endemic equilibria, from the paper's coefficients."""
    exit_i, both = p.delta_M + p.mu_H + p.phi_1, p.gamma_H + p.delta_M + p.mu_H + p.phi_1
    common, bite = p.Lambda_H * p.mu_V * (p.gamma_V + p.mu_V), p.b_M * p.beta_V * p.gamma_H
    cycle = p.b_M * bite * p.beta_M * p.gamma_V * p.Lambda_V
    a = common * both * (bite + p.mu_V * both)
    b = common * (p.gamma_H + p.mu_H) * exit_i * (bite + 2 * p.mu_V * both)
    b -= cycle * (p.gamma_H * (p.delta_M + p.mu_H) + p.mu_H * exit_i)
    stay = (p.gamma_H + p.mu_H) * exit_i
    roots = np.roots([a, b, common * p.mu_V * stay**2 - cycle * p.mu_H * stay])
    return np.sort(roots[np.isreal(roots) & (roots.real > 0)].real)


def force(p, x):
    return p.beta_M * p.b_M * x["I_V"] / (x["S_H"] + x["E_M"] + x["I_M"])


def test_the_headline_equilibria():
    """The disease-free state is Lambda / mu. The other two were computed separately."""
    free, saddle, endemic = sc.equilibria(malaria("fig5"))
    assert [e.stability for e in (free, saddle, endemic)] == ["stable", "unstable", "stable"]
    assert list(free.state.values()) == pytest.approx([0.05 / 3.9e-5, 0, 0, 6 / 0.1429, 0, 0], rel=1e-12)
    expected = [738.26693, 3.9073534, 54.774201, 37.887343, 2.4120981, 1.6879623]
    assert list(saddle.state.values()) == pytest.approx(expected, rel=1e-7)
    expected = [97.856333, 8.5090132, 119.28135, 22.914801, 11.220564, 7.8520389]
    assert list(endemic.state.values()) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("model", "name", "values"),
    [
        (malaria("fig2"), "I_M", [0, 0.0492907, 0.4117425]),
        (malaria("fig3"), "I_M", [0, 9713.585, 9929.423]),
        (sc.load("sis-treatment"), "I", [0, 5.890240, 42.443093]),
    ],
)
def test_bistable_equilibria(model, name, values):
    """Malaria was computed separately. With x = I / 100, the clinic has 2.4 (1 - x) = 1 + 2 / (1 + 10 x)."""
    found = sc.equilibria(model)
    assert [e.state[name] for e in found] == pytest.approx(values, rel=1e-6)
    assert [e.stability for e in found] == ["stable", "unstable", "stable"]


@pytest.mark.parametrize("seed", range(25))
def test_all_the_roots_of_the_quadratic_are_found(seed):
    rng, base = np.random.default_rng(seed), malaria(["fig2", "fig3", "fig5"][seed % 3])
    model = base.set({name: value * np.exp(rng.normal(0, 0.15)) for name, value in base.parameters.items()})
    p = SimpleNamespace(**model.parameters)
    found = sc.equilibria(model.scaled(10 ** rng.uniform(-2, 8)))[1:]
    assert sorted(force(p, e.state) for e in found) == pytest.approx(quadratic_17(p), rel=1e-7)


@pytest.mark.parametrize(
    ("scenario", "value", "r0"),
    [
        ("fig2", 0.069151556, 0.9229802),
        ("fig3", 2.203797, 0.1577113),
        ("fig4", 2.2061411, 0.6614438),
        ("fig5", 0.66255095, 0.7689396),
        ("fig6a", 0.15394516, 0.7814017),
        ("fig6b", 0.067332574, 0.9805171),
        ("fig6c", 0.12280424, 0.8266716),
    ],
)
def test_folds(scenario, value, r0):
    """Computed separately, at the parameters of each of the paper's figures."""
    diagram = sc.bifurcation(malaria(scenario), "beta_M")
    assert diagram.direction == "backward"
    assert [(fold.value, fold.r0) for fold in diagram.folds] == [pytest.approx((value, r0), rel=5e-7)]


def test_the_branch_is_the_papers_quadratic():
    """The window's ends, the fold and R0 = 1, were computed separately."""
    diagram = sc.bifurcation(malaria("fig5"), "beta_M", (0.4, 1.5))
    assert diagram.window == pytest.approx((0.66255095, 1.1205593), rel=1e-7)
    frame = diagram.to_frame()
    assert frame["branch"].nunique() == 2
    for _, row in frame.query("I_M > 0.01 and stability != 'marginal'").iterrows():
        p = SimpleNamespace(**{**diagram.model.parameters, "beta_M": row["beta_M"]})
        assert force(p, row) == pytest.approx(quadratic_17(p)[-(row["stability"] == "stable")], rel=1e-6)
    free = frame.query("I_M == 0 and stability != 'marginal'")
    assert ((free["r0"] < 1) == (free["stability"] == "stable")).all()


def test_the_coefficients_in_the_papers_normalisation():
    """b is as in the paper's section 4.2. a was computed separately; the paper prints 0.3354."""
    diagram = sc.bifurcation(malaria("fig2"), "beta_M", (0.06, 0.1))
    w, v = diagram.w["I_V"], diagram.v["E_M"]
    assert diagram.a / (v * w * w) == pytest.approx(0.38273, abs=5e-6)
    assert diagram.b / (v * w) == pytest.approx(0.58, rel=1e-9)


def test_counts_from_a_millionth_to_a_billion():
    """The fold of fig2 in `test_folds`, moved by a change of units."""
    diagram = sc.bifurcation(malaria("fig2").set(Lambda_V=0.0089e9, beta_M=0.07833e-9), "beta_M")
    assert diagram.folds[0].value == pytest.approx(0.069151556e-9, rel=1e-7)
    assert diagram.folds[0].state["E_M"] < 1e-4 < 1e8 < diagram.folds[0].state["S_V"]


def test_forward_backward_and_neither():
    """The clinic's fold is a root of 121 beta^2 - 300 beta + 100. Thresholds are the rates of removal."""
    hiv = sc.bifurcation(sc.load("mukandavire2009-hiv"), "beta_H")
    assert (hiv.direction, hiv.folds, hiv.window) == ("forward", [], None)
    clinic = sc.bifurcation(sc.load("sis-treatment"), "beta", (0, 4))
    assert (clinic.direction, clinic.window) == ("backward", pytest.approx((2.0824826, 3), rel=1e-7))
    assert sc.bifurcation(sc.load("sis-treatment"), "r").direction == "backward"
    assert sc.bifurcation(sc.load("sis-treatment").set(K=100), "beta").direction == "forward"
    closed = sc.bifurcation(sc.load("sir"), "beta")
    assert (closed.direction, closed.threshold) == (None, pytest.approx(0.1))


def test_the_fold_in_two_parameters():
    """The discriminant of the quadratic for I is 0 at a fold. The cusp is at K / N = r / (gamma + r)."""
    curve = sc.bifurcation(sc.load("sis-treatment"), "beta", (1, 4)).fold_curve("K", (1, 90))
    beta, k = curve["beta"], curve["K"] / 100
    assert ((beta * (1 - k) - 1) ** 2).to_numpy() == pytest.approx(
        (4 * beta * k * (3 - beta)).to_numpy(), abs=1e-7
    )
    assert (k.min(), k.max()) == pytest.approx((0.01, 2 / 3), rel=1e-3)


def test_the_full_model():
    """The invasion number, the HIV-only state and the fold were computed separately."""
    model = sc.load("mukandavire2009", "fig5")
    analysis = sc.analyze(model)
    assert analysis.invasion["malaria"] == {"hiv": pytest.approx(4.593211, rel=1e-6)}
    (hiv,) = (e.state for e in analysis.equilibria if e.pathogens == ("hiv",))
    assert [hiv["S_H"], hiv["I_H"], hiv["A_H"]] == pytest.approx([61.5321, 81.0907, 46.6783], rel=1e-6)
    end = sc.solve_ode(model, 1e6).isel(time=-1).to_dataarray().values
    (stable,) = (e for e in analysis.equilibria if e.stability == "stable")
    assert list(stable.state.values()) == pytest.approx(end, rel=1e-6)
    diagram = sc.bifurcation(model, "beta_M", (0.01, 1.5))
    assert (diagram.pathogen, diagram.folds[0].value) == ("malaria", pytest.approx(0.66255095, rel=1e-7))
    (invades,) = (c.value for c in diagram.crossings if c.pathogens == ("hiv",))
    assert invades == pytest.approx(0.8333 / 4.593211**2, rel=1e-6)
    with pytest.raises(sc.ModelError, match="Say which pathogen"):
        sc.bifurcation(model, "mu_H")


def test_a_hopf_point():
    """The Brusselator has its Hopf point at b = 1 + a^2, with the period 2 pi / a."""
    reactions = ["-> X @ a", "X -> @ X", "X -> Y @ b * X", "2 X + Y -> 3 X @ X^2 * Y"]
    diagram = sc.bifurcation(build(reactions, {"X": 1, "Y": 1}, {"a": 2, "b": 3}), "b", (1, 9))
    assert [(h.value, h.period) for h in diagram.hopfs] == [pytest.approx((5, np.pi), rel=1e-9)]


def test_totals_that_only_the_ode_conserves():
    """At the endemic state, S = N (gamma + mu) / beta."""
    reactions = ["-> S @ mu * (S + I + R)", "S -> I @ beta * S * I / N", "I -> R @ gamma * I"]
    reactions += [f"{name} -> @ mu * {name}" for name in "SIR"]
    model = build(
        reactions,
        {"S": "N - 10", "I": 10, "R": 0},
        {"beta": 0.6, "gamma": 0.2, "mu": 1e-4, "N": 1000},
        pathogens=FLU,
    )
    free, endemic = sc.equilibria(model)
    assert (free.stability, endemic.stability, len(endemic.eigenvalues)) == ("unstable", "stable", 2)
    assert endemic.state["S"] == pytest.approx(1000 * 0.2001 / 0.6, rel=1e-10)
    assert sc.bifurcation(model, "beta").direction == "forward"
    frame = sc.bifurcation(model, "N", (100, 2000)).to_frame()
    assert frame[["S", "I", "R"]].sum(axis=1).to_numpy() == pytest.approx(frame["N"].to_numpy())


def test_no_verdict_at_a_zero_eigenvalue():
    assert [e.stability for e in sc.equilibria(sc.load("sis").set(beta=1))] == ["marginal"]
    (free,) = sc.equilibria(sc.load("sir").set(beta=0.05))
    assert (free.state, free.stability) == ({"S": 1000, "I": 0, "R": 0}, "marginal")


def test_equilibria_on_every_face_of_a_model_without_pathogens():
    """Prey and predators coexist at X = 1 / 0.1 and Y = (1 - X / 30) / 0.1."""
    model = build(["X -> 2 X @ X * (1 - X / 30)", "X + Y -> 2 Y @ 0.1 * X * Y", "Y -> @ Y"], {"X": 5, "Y": 5})
    found = {tuple(np.round(list(e.state.values()), 6)): e.stability for e in sc.equilibria(model)}
    assert found == {(0, 0): "unstable", (30, 0): "unstable", (10, 6.666667): "stable"}


# The R0 of a stratified model is the root of a polynomial of high degree, and has no formula.
@pytest.mark.parametrize("name", [name for name in sc.models() if not sc.load(name).network.arrays])
def test_formulas_and_indices_agree_with_each_other(name):
    analysis = sc.analyze(sc.load(name))
    if is_seasonal(analysis.model):
        assert set(analysis.formulas.values()) == {None}
        analysis = sc.analyze(analysis.model.set(season=0))
    values = {**analysis.model.parameters, **{f"{x}_0": n for x, n in analysis.disease_free.items()}}
    for pathogen, formula in analysis.formulas.items():
        point = {symbol: values[symbol.name] for symbol in formula.free_symbols}
        assert float(formula.xreplace(point)) == pytest.approx(analysis.r0[pathogen], rel=1e-9)
        for symbol in point if all(s.name in analysis.model.parameters for s in point) else ():
            index = float((symbol * sympy.diff(formula, symbol) / formula).xreplace(point))
            assert analysis.sensitivity[pathogen][symbol.name] == pytest.approx(index, abs=1e-6)


def test_the_papers_formula():
    formula = sc.analyze(malaria("fig5")).formulas["malaria"]
    p = SimpleNamespace(**{symbol.name: symbol for symbol in formula.free_symbols})
    above = p.b_M**2 * p.beta_M * p.beta_V * p.gamma_H * p.gamma_V * p.mu_H * p.Lambda_V
    below = (
        p.Lambda_H * p.mu_V**2 * (p.gamma_H + p.mu_H) * (p.mu_H + p.delta_M + p.phi_1) * (p.mu_V + p.gamma_V)
    )
    assert sympy.simplify(formula**2 - above / below) == 0


def test_the_commands(cli, tmp_path):
    """The numbers are the clinic's endemic state and fold, whose closed forms are above."""
    status, out, _ = cli("analyze", "sis-treatment", "--out", tmp_path)
    assert (status, "R0 = beta/(gamma + r)" in out, "42.443093" in out) == (0, True, True)
    status, out, _ = cli(
        "bifurcate", "sis-treatment", "beta", "--second", "K", 2, 50, "--json", "--out", tmp_path
    )
    assert json.loads(out)["folds"][0]["value"] == pytest.approx(2.0824826, rel=1e-7)
    assert len(list(tmp_path.glob("*.png"))) == 3
    for arguments in (["bta"], ["beta", "--range", 3, 1], ["beta", "--second", "K", 20, 50]):
        assert cli("bifurcate", "sis-treatment", *arguments)[0] == 2


def test_a_formula_keeps_the_terms_that_a_zero_hides():
    assert (
        sc.analyze(sc.load("okongo", "no-arv")).formulas["hiv"]
        == sc.analyze(sc.load("okongo")).formulas["hiv"]
    )


@pytest.mark.parametrize(
    ("catch", "leave"),
    [
        ("where(I + J > 0, 2 * S * (I + J) / (S + I + J), 0)", "I"),
        ("2 * S * (I + J) / (S + I + J)", "I * (I > 0)"),
        ("2 * S * (I + J) / (S + I + J)", "where(I == 0, 0, I)"),
        ("2 * S * (I + J) / (S + I + J)", "min(I + J, 20) * I / (I + J)"),
    ],
)
def test_slopes_at_zero_are_taken_from_above(catch, leave):
    """Half the cases go on to J, so a case is infectious for 1 on average."""
    reactions = [f"S -> I @ {catch}", "I -> J @ I", "J -> S @ J", f"I -> S @ {leave}"]
    model = build(reactions, {"S": 999, "I": 1, "J": 0}, pathogens={"d": ["I", "J"]})
    assert sc.r0(model)["d"] == pytest.approx(2)
    q = 0.0
    for _ in range(200):
        q = 1 / 4 + 1 / (4 * (3 - 2 * q)) + q * q / 2
    assert sc.extinction_probability(model, method="branching").value == pytest.approx(q)


def test_r0_warns_of_a_rate_that_jumps_at_zero():
    reactions = ["S -> I @ 2 * S * I / (S + I)", "I -> S @ I + where(I > 0, 3, 0)"]
    model = build(reactions, {"S": 99, "I": 1}, pathogens={"d": ["I"]})
    with pytest.warns(sc.StochcoWarning, match="leaves the jump out"):
        assert sc.r0(model)["d"] == pytest.approx(2)


def test_r0_warns_of_infection_by_way_of_a_class_that_is_not_listed():
    reactions = [
        "-> S @ 1",
        "S -> I @ b * S * I",
        "I -> R @ I",
        "R -> I @ R",
        *(f"{x} -> @ {x}" for x in "SIR"),
    ]
    counts = {"S": 1, "I": 1, "R": 0}
    model = build(reactions, counts, {"b": 3}, pathogens={"flu": ["I", "R"]})
    assert sc.r0(model)["flu"] == pytest.approx(3 / (2 - 1 / 2))
    for ask in (sc.r0, lambda model: sc.bifurcation(model, "b", (2.5, 3))):
        with pytest.warns(sc.StochcoWarning, match="by way of R"):
            ask(build(reactions, counts, {"b": 3}, pathogens=FLU))


def test_an_invasion_number_warns_if_the_resident_is_bistable():
    """Alone, I rests at 1, 2 and 3, of which 1 and 3 are stable."""
    reactions = [
        "-> I @ 7 * I + 6 * I^3",
        "I -> @ I + 11 * I^2 + I^4",
        "-> J @ 2 * J / (1 + I^2)",
        "J -> @ J / 2",
    ]
    model = build(reactions, {"I": 1, "J": 0}, pathogens={"one": ["I"], "two": ["J"]})
    with pytest.warns(sc.StochcoWarning, match="at another it is 2"):
        assert sc.analyze(model).invasion["two"] == {"one": pytest.approx(0.4)}


def test_r0_warns_if_the_hosts_die_out_by_themselves():
    reactions = ["-> S @ S + I", "S -> @ 1.1 * S", "S -> I @ 5 * S * I / (S + I)", "I -> @ 1.1 * I"]
    with pytest.warns(sc.StochcoWarning, match="S dies out"):
        sc.r0(build(reactions, {"S": 99, "I": 1}, pathogens=FLU))


def test_the_disease_free_state_is_followed_past_an_allee_threshold():
    """S settles at K, so R0 = K / 2000."""
    reactions = [
        "-> S @ S^2 / 200 + S^2 / K",
        "S -> @ S + S^3 / (200 * K)",
        "S -> I @ S * I / 2000",
        "I -> @ I",
    ]
    model = build(reactions, {"S": 990, "I": 10}, {"K": 1000}, pathogens=FLU)
    assert R0Function(model).solve("flu", "K", 1.0, (500, 4000)) == pytest.approx(2000)


def test_a_rate_that_is_zero_at_rest_still_moves_the_disease_free_state():
    """R0 = 3 a / (a + b), since that share of S ends up in V."""
    reactions = ["S -> V @ a * S", "S -> P @ b * S", "V -> I @ 3 * V * I / 100", "I -> V @ I"]
    model = build(reactions, {"S": 100, "V": 0, "P": 0, "I": 0}, {"a": 2, "b": 1}, pathogens=FLU)
    assert sc.analyze(model).sensitivity["flu"] == pytest.approx({"a": 1 / 3, "b": -1 / 3})


@pytest.mark.parametrize(
    "treatment", ["where(I > 0, 2 * I / (1 + I / 10), 0)", "2 * I * I / (I + I * I / 10)"]
)
def test_the_direction_is_taken_from_above_zero(treatment):
    """a = 2 (r / K - beta / N), at beta = 1 + r."""
    reactions = ["S -> I @ beta * S * I / 100", "I -> S @ I", f"I -> S @ {treatment}"]
    response = R0Function(build(reactions, {"S": 90, "I": 10}, {"beta": 2}, pathogens=FLU))
    assert coefficients(response, "flu", "beta", 3.0)[:2] == pytest.approx((0.34, 1), rel=1e-5)


def test_no_formula_that_fits_only_because_the_values_are_equal():
    """With equal b_ij the matrix has rank 1, and its trace is R0. With others it is not."""
    reactions = [f"-> {i} @ b{i}{j} * {j}" for i in "IJK" for j in "IJK"] + [f"{i} -> @ {i}" for i in "IJK"]
    parameters = {f"b{i}{j}": 0.5 for i in "IJK" for j in "IJK"}
    model = build(reactions, dict.fromkeys("IJK", 1), parameters, pathogens={"flu": ["I", "J", "K"]})
    assert sc.analyze(model).formulas == {"flu": None}


def test_an_equilibrium_below_the_level_at_which_a_rate_switches_on(monkeypatch):
    """This is SIS, with I = N (1 - 1 / beta)."""
    reactions = ["S -> I @ beta * S * I / 1000", "I -> S @ I", "I -> H @ max(I - 900, 0)", "H -> S @ H"]
    model = build(reactions, {"S": 990, "I": 10, "H": 0}, {"beta": 5}, pathogens=FLU)
    free, endemic = sc.equilibria(model)
    assert (free.stability, endemic.stability) == ("unstable", "stable")
    assert endemic.state == pytest.approx({"S": 200, "I": 800, "H": 0})
    monkeypatch.setattr("stochco.deterministic.continuation.branches._SEEDS", (0.0,))
    with pytest.warns(sc.StochcoWarning, match="switched off"):
        sc.bifurcation(model, "beta", (4, 5))


def test_a_conserved_total_whose_weights_move_with_the_parameter():
    """A share p of S ends up in V, where the infection takes all but 25."""
    reactions = ["S -> V @ p * S", "S -> P @ (1 - p) * S", "V -> I @ V * I / 25", "I -> V @ I"]
    model = build(reactions, {"S": 100, "V": 0, "P": 0, "I": 0}, {"p": 0.6}, pathogens=FLU)
    assert [e.state["I"] for e in sc.equilibria(model)] == pytest.approx([0, 35])
    axis = Axis("p", 0.3, 0.9)
    family = BranchEquations(model, [axis], (1, 2, 3))
    for p in (0.3, 0.9):
        residual, _ = family(np.append(np.log([25, 100 * (1 - p), 100 * p - 25]), axis.place(p)))
        assert residual == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("people", [100, 10**6])
def test_rounding_in_a_rate_makes_no_folds(people):
    """With Reed and Frost's force of infection, beta rises with I all along the endemic branch."""
    reactions = ["S -> I @ beta * S * (1 - (1 - 1 / N)^I)", "I -> S @ I"]
    diagram = sc.bifurcation(
        build(reactions, {"S": people - 1, "I": 1}, {"beta": 2, "N": people}, pathogens=FLU), "beta"
    )
    assert (diagram.direction, diagram.window, len(diagram.folds)) == ("forward", None, 0)
    assert diagram.threshold == pytest.approx(-1 / (people * np.log1p(-1 / people)))
