"""Published models, written under [odes] in their papers' form, against values worked out from the equations.

The equations were typed from memory, not checked against the papers, and the parameter values are our own.
"""

import numpy as np
import pytest

import stochco as sc


def published(odes, parameters, compartments, infected, **tables):
    tables["pathogens"] = {"disease": infected}
    return sc.build(odes=odes, parameters=parameters, compartments=compartments, **tables)


def endemic(model):
    (state,) = [x.state for x in sc.equilibria(model) if x.pathogens and x.stability == "stable"]
    return state


def test_fast_and_slow_tuberculosis():
    """Blower et al. (1995), Nature Medicine 1:815, the simple model. R0 is a fast and a slow part."""
    pi, mu, beta, p, v, mu_t = 44, 0.0222, 0.005, 0.05, 0.00256, 0.139
    model = published(
        {
            "X": "Pi - beta*X*T - mu*X",
            "L": "(1 - p)*beta*X*T - (v + mu)*L",
            "T": "v*L + p*beta*X*T - (mu + mu_T)*T",
        },
        {"Pi": pi, "mu": mu, "beta": beta, "p": p, "v": v, "mu_T": mu_t},
        {"X": 1980, "L": 0, "T": 1},
        ["L", "T"],
    )
    r0 = beta * pi / mu / (mu + mu_t) * (p + (1 - p) * v / (v + mu))
    assert sc.r0(model)["disease"] == pytest.approx(r0)
    assert endemic(model)["T"] == pytest.approx(mu * (r0 - 1) / beta)


def test_cholera_from_a_reservoir():
    """Codeço (2001), BMC Infectious Diseases 1:1. Above S_C = r K (mb - nb) / (a e) people, it spreads."""
    model = published(
        {"S": "n*(H - S) - a*B/(K + B)*S", "I": "a*B/(K + B)*S - r*I", "B": "B*(nb - mb) + e*I"},
        {"H": 10000, "n": 1e-4, "a": 1, "K": 1e6, "r": 0.2, "nb": 0.1, "mb": 0.43, "e": 10},
        {"S": "H", "I": 1, "B": {"value": 0, "size": 1000}},
        ["I", "B"],
    )
    critical = 0.2 * 1e6 * 0.33 / 10
    assert sc.r0(model.set(H=critical))["disease"] == pytest.approx(1)
    cases = 1e-4 * (10000 - critical) / (0.2 * (1 + 1e-4))
    assert endemic(model)["I"] == pytest.approx(cases)
    assert endemic(model)["B"] == pytest.approx(1000 * 10 * cases / 0.33)


def test_gonorrhoea_in_groups_of_unequal_size():
    """Lajmanovich and Yorke (1976), Mathematical Biosciences 28:221, in shares of two groups."""
    contacts, sizes = np.array([[2, 0.3], [0.5, 0.4]]), np.array([100, 400])
    model = published(
        {"x": "-x + (1 - x)*(2*x + 0.3*y)", "y": "-y + (1 - y)*(0.5*x + 0.4*y)"},
        {},
        {"x": {"value": 0.01, "size": 100}, "y": {"value": 0, "size": 400}},
        ["x", "y"],
    )
    assert sc.r0(model)["disease"] == pytest.approx(np.linalg.eigvals(contacts).max())
    # One case in group j infects group i at this rate, and a line dies out with the least such q.
    rates, q = contacts * sizes[:, None] / sizes, np.zeros(2)
    for _ in range(200):
        q = 1 / (1 + (1 - q) @ rates)
    assert sc.extinction_probability(model, method="branching").value == pytest.approx(q[0])


def test_backward_bifurcation_from_nonlinear_incidence():
    """Van den Driessche and Watmough (2000), Journal of Mathematical Biology 40:525, with S eliminated."""
    model = published(
        {"I": "lambda*(1 + v*I)*I*(1 - I) - (b + gamma)*I"},
        {"lambda": 4, "v": 3, "b": 0.2, "gamma": 4.8},
        {"I": 0.1},
        ["I"],
    )
    diagram = sc.bifurcation(model, "lambda")
    assert diagram.direction == "backward"
    assert diagram.folds[0].r0 == pytest.approx(4 * 3 / (1 + 3) ** 2)
    # The birth-death sum for the mean time, from the stable state I = 1/2 among 60 people.
    descents = [0.0]
    for i in range(60, 0, -1):
        descents.append((1 + 4 * (1 + 3 * i / 60) * i * (1 - i / 60) * descents[-1]) / (5 * i))
    time = sc.extinction_time(model.scaled(60).start_at("endemic"), method="master")
    assert time.value == pytest.approx(sum(descents[-30:]), rel=1e-7)


def test_relapse_with_balanced_births():
    """Tudor (1990), SIAM Review 32:136, against the master equation of 20 people."""
    model = published(
        {
            "S": "mu - beta*S*I - mu*S",
            "I": "beta*S*I - (gamma + mu)*I + delta*R",
            "R": "gamma*I - (delta + mu)*R",
        },
        {"mu": 0.1, "beta": 1, "gamma": 1, "delta": 0.3},
        {"S": 0.95, "I": 0.05, "R": 0},
        ["I", "R"],
        model={"constant": ["S + I + R"], "scale": 20},
    )
    assert sc.r0(model)["disease"] == pytest.approx(0.4 / (0.1 * 1.4))
    states = [(i, r) for i in range(21) for r in range(21 - i) if i + r]
    generator = np.zeros((len(states), len(states)))
    for row, (i, r) in enumerate(states):
        jumps = {(i + 1, r): (20 - i - r) * i / 20, (i - 1, r + 1): i, (i + 1, r - 1): 0.3 * r}
        for target, rate in (jumps | {(i - 1, r): 0.1 * i, (i, r - 1): 0.1 * r}).items():
            generator[row, row] -= rate
            if target in states:
                generator[row, states.index(target)] += rate
    times = np.linalg.solve(generator, -np.ones(len(states)))
    assert sc.extinction_time(model, method="master").value == pytest.approx(times[states.index((1, 0))])
