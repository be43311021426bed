"""The models of Mukandavire, Gumel, Garira and Tchuenche (2009) against its equations and numbers."""

from types import SimpleNamespace

import numpy as np
import pytest

import stochco as sc
from stochco.deterministic.vector_field import VectorField


def equation_4(x, p):
    SH, EM, IM, IH, EHM, IHM, AH, EAM, AHM, SV, EV, IV = x
    N = sum(x[:9])
    lH = (
        p.beta_H
        * (IH + p.eta_HM * (EHM + p.theta_HM * IHM) + p.eta_A * (AH + p.eta_HM * (EAM + p.theta_HM * AHM)))
        / N
    )
    lM = p.beta_M * p.b_M * IV / N
    lV = p.beta_V * p.b_M * (IM + p.eta_V * (IHM + p.theta_V * AHM)) / N
    mu, onset = p.mu_H, p.epsilon * p.gamma_H
    return [
        p.Lambda_H + p.phi_1 * IM - lH * SH - lM * SH - mu * SH,
        lM * SH - lH * EM - (p.gamma_H + mu) * EM,
        p.gamma_H * EM - p.sigma * lH * IM - (mu + p.delta_M + p.phi_1) * IM,
        lH * SH + p.phi_2 * IHM - p.vartheta * lM * IH - (mu + p.kappa) * IH,
        lH * EM + p.vartheta * lM * IH - (onset + mu + p.kappa) * EHM,
        p.sigma * lH * IM + onset * EHM - (mu + p.tau * p.delta_M + p.phi_2 + p.xi * p.kappa) * IHM,
        p.kappa * IH + p.phi_3 * AHM - p.vartheta * lM * AH - (mu + p.delta_H) * AH,
        p.vartheta * lM * AH + p.kappa * EHM - (onset + mu + p.delta_H) * EAM,
        p.xi * p.kappa * IHM + onset * EAM - (mu + p.phi_3 + p.tau * p.delta_M + p.psi * p.delta_H) * AHM,
        p.Lambda_V - lV * SV - p.mu_V * SV,
        lV * SV - (p.gamma_V + p.mu_V) * EV,
        p.gamma_V * EV - p.mu_V * IV,
    ]


@pytest.mark.parametrize("suffix", ["", "-malaria", "-hiv"])
def test_equations(suffix):
    rng, full, model = (
        np.random.default_rng(0),
        sc.load("mukandavire2009"),
        sc.load("mukandavire2009" + suffix),
    )
    values = {name: rng.uniform(0.5, 2) for name in full.parameters}
    state = {name: rng.uniform(1, 9) * (name in model.compartments) for name in full.compartments}
    expected = dict(zip(state, equation_4(list(state.values()), SimpleNamespace(**values)), strict=True))
    field = VectorField(model.set({name: values[name] for name in model.parameters.keys() - {"season"}}))
    drift = field.drift(np.array([state[name] for name in model.compartments]))
    assert drift == pytest.approx([expected[name] for name in model.compartments], rel=1e-12)


@pytest.mark.parametrize(
    ("scenario", "malaria", "hiv", "tolerance"),
    [
        # As the paper prints them, in section 4.2 and for each figure. The last digit can be off by 1.
        ("fig2", 0.9823256562, None, 1e-9),
        ("fig4", 0.4065, 0.3076, 1e-4),
        ("fig5", 0.8624, 3.0765, 1e-4),
        ("fig6a", 1.8180, 3.0765, 1e-4),
        ("fig6c", 2.1535, 2.1535, 1e-4),
        # Computed separately, by a script that does not use stochco, at the same parameter values.
        ("fig3", 0.1929897, 0.0164186, 1e-7),
        ("fig5", 0.8623494, None, 1e-7),
        ("fig6b", 3.4493977, None, 1e-7),
        ("fig6c", 2.1534116, None, 1e-7),
    ],
)
def test_reproduction_numbers(scenario, malaria, hiv, tolerance):
    for pathogen, value in {"malaria": malaria, "hiv": hiv}.items():
        for name in ("mukandavire2009", f"mukandavire2009-{pathogen}") if value else ():
            assert sc.r0(sc.load(name, scenario))[pathogen] == pytest.approx(value, abs=tolerance)


def test_ode_values():
    """Computed separately with SciPy: eq. 4 at 3,650 days, then two stable endemic states."""
    end = sc.solve_ode(sc.load("mukandavire2009", "fig6b"), 3650).isel(time=-1)
    assert [end["I_M"], end["I_HM"], end["I_V"]] == pytest.approx([143.0027, 159.6716, 15.36358], rel=1e-6)
    end = sc.solve_ode(sc.load("mukandavire2009-malaria", "fig5"), 2e6).isel(time=-1).to_dataarray().values
    assert end == pytest.approx([97.856333, 8.5090132, 119.28135, 22.914801, 11.220564, 7.8520389], rel=1e-6)
    end = sc.solve_ode(sc.load("mukandavire2009", "fig3"), 1e5).isel(time=-1)
    assert [end["I_M"], end["I_H"]] == pytest.approx([9929.423, 0], rel=1e-6)


@pytest.mark.parametrize("name", sc.models())
def test_every_scenario_runs_as_it_stands(name):
    model = sc.load(name)
    for scenario in [model, *map(model.with_scenario, model.scenarios)]:
        runs = sc.simulate(scenario, scenario.until / 100, runs=1, points=3, seed=1)
        starts = runs.summary().query("time == 0").set_index("variable")["mean"]
        assert starts[list(model.compartments)].tolist() == list(scenario.initial.values())
    assert all(
        model.notes["parameters", p.partition("[")[0]]["source"].startswith(("published", "assumed"))
        for p in model.parameters
    )
