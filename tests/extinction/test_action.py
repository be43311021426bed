import helpers
import numpy as np
import pytest
from scipy import integrate, linalg, sparse
from scipy.sparse.linalg import spsolve

import stochco as sc
from stochco.deterministic.equilibria.steady import Face
from stochco.deterministic.vector_field import VectorField
from stochco.extinction.action import ritz, routes, spiral
from stochco.extinction.action.hamiltonian import Hamiltonian
from stochco.extinction.action.path import extinction_path


def build(counts, reactions, **pathogens):
    return helpers.build(reactions, counts, pathogens=pathogens or {"disease": ["I"]})


def sis_action(size, r0):
    """The integral of log(births / deaths) from no cases to the endemic state."""
    return size * (np.log(r0) - 1 + 1 / r0)


def assert_energy_is_zero(path):
    """H is small against its own terms, wherever they are not negligible."""
    rows, field = path.to_frame().to_numpy(float), VectorField(path.model)
    counts, momenta = np.hsplit(rows[:, 2:], 2)
    terms = field.rates(counts) * np.expm1(momenta @ field.changes)
    assert np.abs(terms.sum(axis=1)).max() < 1e-4 * np.abs(terms).sum(axis=1).max()


def log_mean_time(model, states, start):
    """Solve the master equation on `states`; other states with infection are never entered."""
    field, index = VectorField(model), {state: i for i, state in enumerate(states)}
    rates, matrix = field.rates(np.array(states, float)), sparse.dok_array((len(states),) * 2)
    sick = model.compartments.index("I")
    for change, column in zip(field.changes.T.astype(int), rates.T, strict=True):
        targets = np.array(states) + change
        j = np.array([index.get(tuple(target), -1) for target in targets.tolist()])
        i = np.flatnonzero(j >= 0)
        matrix = matrix + sparse.diags_array(column * ((j >= 0) | (targets[:, sick] == 0)))
        matrix = matrix - sparse.coo_array((column[i], (i, j[i])), shape=matrix.shape)
    return np.log(spsolve(matrix.tocsc(), np.ones(len(states)))[index[start]])


def test_backward_bifurcation_in_one_dimension_and_not_its_diffusion():
    """The action is the integral of log(births / deaths) between the equilibria, where that ratio is 1."""
    path = extinction_path(sc.load("sis-treatment"))
    assert path.converged and path.error < 1e-7
    assert path.action == pytest.approx(3.4860662, abs=5e-8)
    assert_energy_is_zero(path)
    frame = path.to_frame()
    assert frame.I.iloc[0] == pytest.approx(42.443093) and frame.I.iloc[-1] < 1e-3
    assert (frame.p_I[frame.I < 5.89] == 0).all() and frame.action.iloc[-1] == path.action

    def ratio(i):
        return 2.4 * (1 - i / 100) / (1 + 2 / (1 + i / 10))

    assert frame.p_I[frame.I > 5.9].to_numpy() == pytest.approx(
        -np.log(ratio(frame.I[frame.I > 5.9])), abs=1e-4
    )
    diffusion = integrate.quad(lambda i: 2 * (ratio(i) - 1) / (ratio(i) + 1), 5.890240, 42.443093)[0]
    assert path.action - diffusion > 1e-3


@pytest.mark.parametrize("beta", [1.02, 2, *np.random.default_rng(5).uniform(1.2, 30, 3)])
def test_sis_closed_form_within_the_stated_error(beta):
    path = extinction_path(sc.load("sis").set(beta=beta))
    assert path.converged
    assert abs(path.action - sis_action(100, beta)) <= path.error < 1e-6 * path.action
    assert path.to_frame().p_I.iloc[-1] == pytest.approx(-np.log(beta), rel=1e-2)


def test_the_action_is_per_unit_of_scale_and_the_frame_in_counts():
    one, many = (extinction_path(sc.load("sis").scaled(scale)) for scale in (1, 1e6))
    assert one.action == many.action
    assert many.to_frame().I.iloc[0] == pytest.approx(5e7)


def test_erlang_stages_leave_the_sis_action_unchanged():
    # The closed network has a product-form stationary law, which depends only on the mean infectious time.
    reactions = ["S -> I @ 3 * S * (I + J + K) / 100", "I -> J @ 3 * I", "J -> K @ 3 * J", "K -> S @ 3 * K"]
    path = extinction_path(build({"S": 90, "I": 10, "J": 0, "K": 0}, reactions, disease=["I", "J", "K"]))
    assert abs(path.action - sis_action(100, 3)) <= path.error < 1e-4
    assert_energy_is_zero(path)


def test_host_and_vector_end_at_the_branching_probabilities():
    """The closed forms are the fixed point of the two types' generating functions."""
    path = extinction_path(sc.load("ross-macdonald"))
    hosts, vectors = 0.25 * 0.25 * 2 / 0.02, 0.25 * 0.2 / 0.1
    from_host = (1 + vectors) / (vectors * (1 + hosts))
    from_vector = (1 + hosts) / (hosts * (1 + vectors))
    last = path.to_frame().iloc[-1]
    assert np.exp([last.p_I_H, last.p_I_V]) == pytest.approx([from_host, from_vector], rel=1e-3)
    assert_energy_is_zero(path)


@pytest.mark.heavy
def test_vaccination_agrees_with_the_slope_of_the_master_equation():
    model, logs = sc.load("sis-vaccination"), []
    for size in (200, 300):
        states = [(size - v - i, v, i) for i in range(1, size + 1) for v in range(size - i + 1)]
        start = (size * 17 // 100, size * 31 // 100, size * 52 // 100)
        logs.append(log_mean_time(model.scaled(size / 100), states, start))
    path = extinction_path(model)
    # Over a saddle the prefactor tends to a constant, with a correction in 1 / scale.
    assert path.action == pytest.approx(logs[1] - logs[0], rel=0.02)
    assert_energy_is_zero(path)


def test_a_spiral_agrees_with_the_slope_of_the_master_equation():
    reactions = ["-> S @ 2", "S -> @ 0.2 * S", "S -> I @ 0.3 * S * I", "I -> @ I"]
    model, logs = build({"S": 3, "I": 1}, reactions), []
    assert sc.equilibria(model)[-1].eigenvalues[0].imag != 0
    for scale in (16, 24):
        states = [(s, i) for s in range(12 * scale) for i in range(1, 6 * scale)]
        logs.append(log_mean_time(model.scaled(scale), states, (3 * scale, scale)))
    path = extinction_path(model)
    assert path.converged
    # Here the prefactor falls as 1 / sqrt(scale).
    assert path.action == pytest.approx((logs[1] - logs[0] + np.log(24 / 16) / 2) / 8, rel=0.02)


def sir(lifetime, r0, size=1e5):
    """Time is in infectious periods."""
    births = [f"-> S @ {size / lifetime}", f"S -> @ S / {lifetime}"]
    return build({"S": round(size / r0), "I": 10}, [*births, f"S -> I @ {r0} * S * I / {size}", "I -> @ I"])


def sir_action_by_shooting(lifetime, r0, size=1e5):
    """Follow Hamilton's equations from a small linear-noise ellipse, and take the cheapest way out."""
    mu = 1 / lifetime
    rest = np.array([1 / r0, mu * (1 - 1 / r0)])
    slopes = np.array([[-mu * r0, -1], [r0 * rest[1], 0]])
    noise = np.array([[2 * mu, -rest[1]], [-rest[1], 2 * rest[1]]])
    covariance = linalg.solve_continuous_lyapunov(slopes, -noise)
    ellipse = 2e-3 * rest[1] * np.linalg.cholesky(covariance / covariance[1, 1])

    def hamilton(_, state):
        s, i, p, q, _ = state.reshape(5, -1)
        birth, death, infection, removal = np.exp([p, -p, q - p, -q])
        ds = mu * birth - mu * s * death - r0 * s * i * infection
        di = r0 * s * i * infection - i * removal
        dp = mu * (1 - death) + r0 * i * (1 - infection)
        dq = r0 * s * (1 - infection) + 1 - removal
        # The momentum of cases would blow up as they run out, but for this slowing of the clock.
        return np.ravel(np.array([ds, di, dp, dq, p * ds + q * di]) / (removal + 1e-6 * removal**2))

    best, width = 0, np.pi
    for _ in range(4):
        angles = best + np.linspace(-width, width, 101)
        offsets = ellipse @ [np.cos(angles), np.sin(angles)]
        momenta = np.linalg.solve(covariance, offsets)
        start = np.vstack([rest[:, None] + offsets, momenta, (offsets * momenta).sum(axis=0) / 2]).ravel()
        end = 22 * lifetime / r0
        run = integrate.solve_ivp(hamilton, (0, end), start, "DOP853", t_eval=[end], rtol=1e-11, atol=1e-16)
        _, cases, _, _, actions = run.y.reshape(5, -1)
        actions = np.where(cases < 1e-8 * rest[1], size * actions, np.inf)
        best, width = angles[actions.argmin()], width / 50
    return actions.min()


@pytest.mark.parametrize(
    ("lifetime", "r0"),
    [(200, 3), pytest.param(4000, 17, marks=pytest.mark.slow)],
)
def test_a_weakly_damped_spiral_agrees_with_shooting(lifetime, r0):
    path = extinction_path(sir(lifetime, r0))
    assert path.converged
    # The second term is the error of shooting, which starts at an amplitude of 0.2% and neglects its cube.
    assert abs(path.action - sir_action_by_shooting(lifetime, r0)) <= path.error + 1e-6 * path.action


@pytest.mark.slow
def test_a_brief_latent_period_leaves_the_action_of_a_spiral_nearly_unchanged():
    # Latency of 1/200 of the infectious period makes the equations stiff, and matters to about that order.
    reactions = ["-> S @ 500", "S -> @ S / 200", "S -> E @ 3 * S * I / 1e5", "E -> I @ 200 * E", "I -> @ I"]
    path = extinction_path(build({"S": 33000, "E": 1, "I": 300}, reactions, disease=["E", "I"]))
    assert path.converged
    assert path.action == pytest.approx(extinction_path(sir(200, 3)).action, rel=0.02)


@pytest.mark.slow
def test_a_spiral_with_too_few_turns_owns_up_to_its_error(monkeypatch):
    exact = extinction_path(sir(1000, 3)).action
    monkeypatch.setattr(spiral, "_MOST_TURNS", 4)
    with pytest.warns(sc.StochcoWarning, match="not converged"):
        path = extinction_path(sir(1000, 3))
    assert 0 < path.action - exact <= path.error


def test_a_jump_cannot_hide_between_quadrature_points():
    # Hurried towards the saddle, an unguarded path drops to nothing and leaps back, for an action under 7.
    model = sc.load("mukandavire2009-malaria", "fig5")
    _, saddle, start = (np.array(list(rest.state.values())) for rest in sc.equilibria(model))
    system = Hamiltonian(Face(VectorField(model), start), start, start)
    path, _ = ritz.relax(system, ritz.straight(system, saddle, 1e-3), np.ones(6, bool), 150, 1e-6)
    assert path.action > 51  # Just under the least action, 51.83, which is a regression value from this code.


def test_malaria_fades_out_more_cheaply_than_it_crosses_the_saddle():
    path = extinction_path(sc.load("mukandavire2009-malaria", "fig5"))
    assert path.converged and path.error < 1e-4
    assert "fades out directly" in path.notes[0] and "saddle" in path.notes[1]
    assert_energy_is_zero(path)
    frame = path.to_frame()
    # The endemic state and the saddle were computed separately, from the paper's equations with SciPy.
    assert frame.S_H.iloc[0] == pytest.approx(97.856333) and frame.S_H.max() < 738
    counts, momenta = np.hsplit(frame.to_numpy(float)[:, 2:], 2)
    assert np.trapezoid(momenta, counts, axis=0).sum() == pytest.approx(path.action, rel=1e-3)
    assert len(path.plot().axes) == 3


@pytest.mark.parametrize(
    ("pathogen", "r0", "stages"), [("a", 2, 1), ("b", 3, 2), ("any", 2, 1), ("all", 3, 2)]
)
def test_independent_pathogens_are_lost_one_after_the_other(pathogen, r0, stages):
    reactions = ["S -> I @ 2 * S * I / 100", "I -> S @ I", "U -> J @ 3 * U * J / 100", "J -> U @ J"]
    model = build({"S": 90, "I": 10, "U": 90, "J": 10}, reactions, a=["I"], b=["J"])
    path = extinction_path(model, pathogen=pathogen)
    assert path.converged and path.action == pytest.approx(sis_action(100, r0), rel=1e-6)
    assert path.to_frame().stage.max() == stages


@pytest.mark.heavy
def test_the_full_model_loses_hiv_and_then_is_the_malaria_model():
    path = extinction_path(sc.load("mukandavire2009", "fig5"), pathogen="malaria")
    alone = extinction_path(sc.load("mukandavire2009-malaria", "fig5"))
    assert path.converged and path.action == pytest.approx(alone.action, rel=1e-6)
    assert "hiv fades out" in path.notes[0]


def test_models_without_an_action_are_refused():
    for model in (sc.load("sir"), sc.load("sis").set(beta=0.9)):
        with pytest.raises(sc.ModelError, match="no stable equilibrium"):
            extinction_path(model)
    sis = ["S -> I @ 2 * S * I / (S + I)", "I -> S @ I"]
    with pytest.raises(sc.ModelError, match="ODE conserves S \\+ I"):
        extinction_path(
            build({"S": 90, "I": 10}, [*sis, "-> S @ 0.1 * (S + I)", "S -> @ 0.1 * S", "I -> @ 0.1 * I"])
        )
    with pytest.raises(sc.ModelError, match="returns from zero"):
        extinction_path(build({"S": 90, "I": 10}, [*sis, "S -> I @ 0.01 * S"]))


def test_a_path_that_has_not_converged_says_so(monkeypatch):
    monkeypatch.setattr(routes, "_ENOUGH", 1e-14)
    with pytest.warns(sc.StochcoWarning, match="not converged"):
        path = extinction_path(sc.load("sis"))
    assert not path.converged and "NOT CONVERGED" in repr(path)
