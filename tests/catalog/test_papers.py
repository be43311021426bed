"""Basak, Barley, Okongo, Ale and two teaching models against equations typed in separately."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import stochco as sc
from stochco.deterministic.vector_field import VectorField


def basak(x, p):
    """Eq. 1, with its three slips corrected."""
    S, E, I, H, A, EH, IH, HM, AM = x
    l1 = p.beta_1 * (E + p.alpha_1 * I) / sum(x)
    l2 = p.beta_2 * (H + p.alpha_2 * A + p.alpha_3 * EH + p.alpha_4 * AM) / sum(x)
    return [
        p.pi - l1 * S - l2 * S - p.mu * S,
        l1 * S - l2 * E - p.sigma_1 * E - p.mu * E,
        p.sigma_1 * E - l2 * I - (p.mu + p.d_1) * I,
        l2 * S - p.sigma_2 * H - p.mu * H - l1 * H,
        p.sigma_2 * H - l1 * A - (p.mu + p.d_2) * A,
        l2 * E - p.sigma_3 * EH - p.mu * EH,
        l2 * I + p.sigma_3 * EH - (p.mu + p.d_3) * IH,
        l1 * H - p.sigma_4 * HM - p.mu * HM,
        l1 * A + p.sigma_4 * HM - (p.mu + p.d_4) * AM,
    ]


def barley_people(x, p, bitten):
    S, IM, IH, IHM = x
    first = (p.beta_H * IH * S + p.rho_2 * p.beta_H * IHM * S) / sum(x)
    second = (p.beta_H * IH * IM + p.rho_1 * p.beta_H * IHM * IM) / sum(x)
    return [
        p.Lambda * p.N_0 - bitten * S - first + p.gamma * IM - p.alpha * S,
        bitten * S - second - (p.mu_M + p.gamma + p.alpha) * IM,
        first - p.rho_3 * bitten * IH - p.mu_H * IH + p.k * p.gamma * IHM - p.alpha * IH,
        second + p.rho_3 * bitten * IH - (p.mu_HM + p.k * p.gamma + p.alpha) * IHM,
    ]


def barley(x, p):
    """Appendix A's F - V, with vector births that balance deaths."""
    _, IM, _, IHM, V, IV = x
    bites = (p.beta_MV * IM * V + p.rho_4 * p.beta_MV * IHM * V) / sum(x[:4])
    people = barley_people(x[:4], p, p.beta_VM * IV / (V + IV))
    return [*people, p.mu_V * (V + IV) - bites - p.mu_V * V, bites - p.mu_V * IV]


def barley_reduced(x, p):
    """Section 3."""
    _, IM, _, IHM = x
    below = p.beta_MV * IM + p.rho_4 * p.beta_MV * IHM + p.mu_V * sum(x)
    return barley_people(x, p, p.beta_VM * p.beta_MV * (IM + p.rho_4 * IHM) / below)


def okongo(x, p):
    """Eq. 2.2.1, with the text's e factors."""
    S, M, H, A, T, HM, AM, MT, HT, AT, HMT, AMT, SV, IV = x
    N = sum(x[:12])
    ah = p.beta_a * (1 - p.delta) * p.c_1 * (H + HM + HT) / N
    mh = p.alpha_1 * p.beta_m * IV / N
    mv = p.alpha_1 * p.beta_v * (M + HM + MT + AM + HMT + AMT) / N
    th = p.beta_t * p.c_2 * (T + HT + MT + HMT + AMT + AT) / N
    a, q, rm, rt = p.alpha, (1 - p.alpha) * p.p, p.r_m, p.r_t
    dn, dm, da, dt = p.d_n, p.d_m, p.d_a, p.d_t
    gains = [
        p.Lambda_H + rm * M + rt * T,
        mh * S + rt * MT,
        ah * S + rm * HM + rt * HT + a * A,
        q * H + rm * AM + rt * AT,
        th * S + rm * MT,
        p.e_h_m * mh * H + p.e_m_h * ah * M + rt * HMT + a * AM,
        p.theta_2 * q * HM + p.e_a_m * mh * A + rt * AMT,
        th * M + mh * T,
        p.e_t_h * ah * T + rm * HMT + p.e_h_t * th * H + a * AT,
        p.e_a_t * th * A + rm * AMT + p.theta_1 * q * HT,
        p.e_ht_m * mh * HT + p.e_hm_t * th * HM + p.e_mt_h * ah * MT + a * AMT,
        p.e_at_m * mh * AT + p.e_am_t * th * AM + p.theta_3 * q * HMT,
        p.Lambda_V,
        mv * SV,
    ]
    exits = [
        ah + mh + th + dn,
        rm + p.e_m_h * ah + th + dn + dm,
        q + p.e_h_m * mh + p.e_h_t * th + dn,
        p.e_a_m * mh + p.e_a_t * th + da + dn + a,
        p.e_t_h * ah + mh + dn + dt + rt,
        rm + p.e_hm_t * th + dm + p.theta_2 * q + dn,
        rm + dm + a + p.e_am_t * th + dn + da + p.d_am,
        rm + p.e_mt_h * ah + rt + dm + dn + dt + p.d_mt,
        p.e_ht_m * mh + p.theta_1 * q + dn + dt + rt,
        a + p.e_at_m * mh + dn + da + dt + rt + p.d_at,
        rm + dm + dn + p.theta_3 * q + dt + rt + p.d_mt,
        rm + dm + da + a + dn + dt + rt + p.d_amt,
        mv + p.d_v,
        p.d_v,
    ]
    return np.array(gains) - np.array(exits) * x


def ale(x, p):
    """Eqs. 4 to 10, with sigma_2 * I_H for the printed sigma_2 * I_HM."""
    S, IM, IH, IHM, R, SV, IV = x
    N = sum(x[:5])
    lH, lM, lV = p.beta_H * IH / N, p.beta_M * IV / N, p.beta_MV * (IHM + p.rho * IM) / N
    return [
        p.Lambda + p.omega * R - (lH + lM) * S - p.mu * S,
        lM * S - p.sigma_1 * lH * IM - (p.tau + p.mu + p.delta) * IM,
        lH * S - p.sigma_2 * IH - p.mu * IH - lM * IH,
        lM * IH + p.sigma_1 * lH * IM + p.sigma_2 * IH - (p.mu + p.delta) * IHM,
        p.tau * IM - (p.mu + p.omega) * R,
        p.Lambda_V - lV * SV - p.mu_V * SV,
        lV * SV - (p.mu_V + p.delta_V) * IV,
    ]


def ross_macdonald(x, p):
    """The textbook form, in the infected shares of people and mosquitoes."""
    people, mosquitoes = x[0] + x[1], x[2] + x[3]
    h, v = x[1] / people, x[3] / mosquitoes
    dh = mosquitoes / people * p.a * p.b * v * (1 - h) - p.r * h
    dv = p.a * p.c * h * (1 - v) - p.g * v
    return [-people * dh, people * dh, -mosquitoes * dv, mosquitoes * dv]


def sis_vaccination(x, p):
    S, V, sick = x
    force = p.beta * sick / sum(x)
    return [
        -force * S - p.phi * S + p.gamma * sick + p.theta * V,
        p.phi * S - p.sigma * force * V - p.theta * V,
        force * (S + p.sigma * V) - p.gamma * sick,
    ]


@pytest.mark.parametrize(
    ("name", "parent", "equations"),
    [
        ("basak2016", None, basak),
        ("barley2007", None, barley),
        ("barley2007-reduced", None, barley_reduced),
        ("okongo", None, okongo),
        ("okongo-hiv-malaria", "okongo", okongo),
        ("ale2022", None, ale),
        ("ale2022-malaria", "ale2022", ale),
        ("ross-macdonald", None, ross_macdonald),
        ("sis-vaccination", None, sis_vaccination),
    ],
)
def test_equations(name, parent, equations):
    """A sub-model is its parent with some compartments empty, and has its parent's values."""
    rng, model, full = np.random.default_rng(0), sc.load(name), sc.load(parent or name)
    assert model.parameters.items() <= full.parameters.items()
    kept = np.array([x in model.compartments for x in full.compartments])
    for _ in range(5):
        values = {p: rng.uniform(0.1, 0.9) for p in full.parameters}
        state = rng.uniform(1, 9, kept.size) * kept
        expected = np.array(equations(state, SimpleNamespace(**values)))
        drift = VectorField(model.set({p: values[p] for p in model.parameters})).drift(state[kept])
        assert drift == pytest.approx(expected[kept], rel=1e-10)
        assert not expected[~kept].any()


@pytest.mark.parametrize(
    ("name", "scenario", "expected"),
    [
        # Computed separately from Table 2 of Basak and Datta (2016), who print 0.9464 for HIV.
        ("basak2016", None, {"hiv": 0.9464286, "malaria": 1.6635}),
        ("basak2016", "below", {"hiv": 0.9464286, "malaria": 1.6635 / 2}),
        ("basak2016", "above", {"hiv": 2 * 0.9464286, "malaria": 1.6635}),
        # Computed separately from Table 1 of Barley et al. (2007).
        ("barley2007", None, {"hiv": 1.718904}),
        ("barley2007", "malawi", {"hiv": 1.718904}),
        ("barley2007", "sub-saharan", {"hiv": 1.741687}),
        ("barley2007-reduced", "malawi", {"hiv": 1.718904}),
        ("barley2007-reduced", "sub-saharan", {"hiv": 1.741687}),
        # Closed forms from the next-generation matrix.
        ("ale2022", None, {"hiv": 0.2 / (0.018 + 0.05)}),
        ("ross-macdonald", None, {"malaria": (2 * 0.25**2 * 0.2 * 0.25 / (0.02 * 0.1)) ** 0.5}),
        ("sis-vaccination", None, {"disease": 5 * (0.01 + 0.1 * 0.5) / (0.01 + 0.5)}),
    ],
)
def test_reproduction_numbers(name, scenario, expected):
    numbers = sc.r0(sc.load(name, scenario))
    assert {pathogen: numbers[pathogen] for pathogen in expected} == pytest.approx(expected, rel=3e-7)


@pytest.mark.parametrize("scenario", ["malawi", "sub-saharan"])
def test_barley_reduction_squares_the_malaria_number(scenario):
    model = sc.load("barley2007", scenario)
    p = SimpleNamespace(**model.parameters)
    square = p.beta_MV * p.beta_VM / (p.mu_V * (p.mu_M + p.gamma + p.alpha))
    assert sc.r0(model)["malaria"] == pytest.approx(square**0.5, rel=1e-9)
    assert sc.r0(sc.load("barley2007-reduced", scenario))["malaria"] == pytest.approx(square, rel=1e-9)


@pytest.mark.parametrize(
    ("scenario", "hiv", "malaria"),
    [
        ("malawi-table2", [-0.6969230846, -0.3030769154], [-0.2631486722, -0.1904666128, -0.04638471514]),
        (
            "sub-saharan-table2",
            [-0.8011759871, -0.1988240130],
            [-0.03384629978, -0.4605605355, -0.005593164735],
        ),
    ],
)
def test_barley_table_2(scenario, hiv, malaria):
    """The sensitivity indices in Table 2 of Barley et al. (2007)."""
    indices = sc.analyze(sc.load("barley2007", scenario)).sensitivity
    assert [indices["hiv"][p] for p in ("beta_H", "mu_H", "alpha")] == pytest.approx([1, *hiv], rel=1e-6)
    names = ("beta_MV", "beta_VM", "mu_V", "mu_M", "gamma", "alpha")
    assert [indices["malaria"][p] for p in names] == pytest.approx([0.5, 0.5, -0.5, *malaria], rel=1e-6)


@pytest.mark.parametrize("name", ["okongo", "okongo-hiv-malaria"])
def test_okongo_numbers(name):
    """Okongo and Ombaka print the formula for R_M, which takes one mosquito per person, and the index -9.

    The other numbers were computed separately from their table of values.
    """
    table = sc.load(name)
    p = SimpleNamespace(**table.parameters)
    printed = p.alpha_1 * (p.beta_m * p.beta_v / (p.d_v * (p.d_m + p.d_n + p.r_m))) ** 0.5
    density = p.Lambda_V / p.d_v / (p.Lambda_H / p.d_n)
    assert (printed, density) == (pytest.approx(12.565, abs=5e-4), pytest.approx(4.4e-8, abs=5e-10))
    assert sc.r0(sc.load(name, "one-mosquito-per-person"))["malaria"] == pytest.approx(printed, rel=1e-9)
    numbers = sc.r0(table)
    assert numbers["malaria"] == pytest.approx(printed * density**0.5, rel=1e-9)
    assert numbers["malaria"] == pytest.approx(0.0026279, abs=5e-8)
    assert numbers["hiv"] == pytest.approx(0.40157, abs=5e-7)
    assert sc.analyze(sc.load(name, "counselling")).sensitivity["hiv"]["delta"] == pytest.approx(-9)


def test_ale_malaria_returns_from_zero():
    model = sc.load("ale2022").set(I_M=0, I_HM=0, I_V=0)
    assert sc.solve_ode(model, 1)["I_M"][-1] > 0


@pytest.mark.slow
def test_sis_vaccination_is_bistable_and_its_start_is_undecided():
    model = sc.load("sis-vaccination")
    p, n = SimpleNamespace(**model.parameters), 100
    # At an endemic state the force of infection solves (beta - force)(theta + sigma phi + sigma force)
    # = gamma (theta + phi + sigma force).
    leak = p.theta + p.sigma * p.phi
    forces = np.roots(
        [p.sigma, leak + p.sigma * (p.gamma - p.beta), p.gamma * (p.theta + p.phi) - p.beta * leak]
    )
    assert np.isrealobj(forces)
    assert forces.min() > 0
    assert sc.solve_ode(model, 1000)["I"][-1] == pytest.approx(n * forces.max() / p.beta, rel=1e-6)
    assert sc.solve_ode(model.set(S=2, V=93, I=5), 1000)["I"][-1] < 1e-6

    states = [(v, i) for v in range(n + 1) for i in range(n + 1 - v)]
    index = {state: k for k, state in enumerate(states)}
    generator = sparse.dok_array((len(index), len(index)))
    for (v, i), k in index.items():
        s, force = n - v - i, p.beta * i / n
        moves = {
            (v, i + 1): force * s,
            (v - 1, i + 1): p.sigma * force * v,
            (v, i - 1): p.gamma * i,
            (v + 1, i): p.phi * s,
            (v - 1, i): p.theta * v,
        }
        for target, rate in moves.items():
            if rate:
                generator[k, index[target]] = rate
        generator[k, k] = -sum(moves.values())
    extinct = np.array([i == 0 for _, i in index], dtype=float)
    exact = expm_multiply(generator.tocsr() * model.until, extinct)[
        index[model.initial["V"], model.initial["I"]]
    ]
    assert 0.25 < exact < 0.75
    estimate = sc.extinction_probability(model, method="ssa", runs=2000, seed=1)
    assert estimate.value == pytest.approx(exact, abs=4 * (exact * (1 - exact) / 2000) ** 0.5)
