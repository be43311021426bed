"""A stratified model behaves as the unstratified one, and as its twin that is written out flat."""

import numpy as np
import pytest
from helpers import ALPHA, final_size_pmf, fit

import stochco as sc


def totals(result, name):
    """Add up an array's cells."""
    values = result[name]
    return values.sum([dimension for dimension in values.dims if dimension not in ("run", "time")]).values


def sir(groups):
    return sc.build(
        dimensions={"g": groups},
        parameters={"C[g, g]": 1 / groups},
        compartments={"S[g]": "24 / groups - I[g]", "I[g]": 0, "I[1]": 1, "R[g]": 0},
        expressions={"N[g]": "S[g] + I[g] + R[g]", "groups": "sum(a in g, 1)"},
        reactions={
            "infection[a in g]": "S[a] -> I[a] @ 2 * S[a] * sum(b in g, C[a, b] * I[b] / N[b])",
            "recovery[g]": "I[g] -> R[g] @ I[g]",
        },
        pathogens={"disease": ["I"]},
        until=100,
    )


def test_identical_strata_are_one_population():
    model = sir(3)
    plain = sc.load("sir").set(beta=2, gamma=1, S=23, I=1)
    assert sc.r0(model)["disease"] == pytest.approx(2)
    assert totals(sc.solve_ode(model, until=5), "I") == pytest.approx(
        sc.solve_ode(plain, until=5)["I"].values, rel=1e-5
    )
    sizes = totals(sc.simulate(model, runs=4000, seed=1, points=2, threads=1).data, "R")[:, -1]
    assert fit(sizes - 1, final_size_pmf(23, 1, 2, 1)) > ALPHA


@pytest.mark.parametrize("kind", ["dense", "ring"])
def test_an_indexed_model_has_the_ode_of_its_flat_twin(kind):
    n, same = 5, np.eye(5)
    mixing = 0.9 * same + 0.07 * np.roll(same, 1, axis=1) + 0.03 * np.roll(same, -1, axis=1)
    if kind == "dense":
        mixing = np.random.default_rng(1).uniform(0.2, 1.8, (n, n)) / n
    counts, expressions, reactions = {}, {}, {}
    for i, row in enumerate(mixing):
        counts |= {f"S{i}": 1000 + 100 * i, f"E{i}": 0, f"I{i}": 5 if i == 0 else 0, f"R{i}": 0}
        force = " + ".join(f"{row[j]} * I{j} / N{j}" for j in np.flatnonzero(row))
        expressions |= {f"N{i}": f"S{i} + E{i} + I{i} + R{i}", f"force{i}": f"0.5 * ({force})"}
        reactions[f"infection{i}"] = f"S{i} -> E{i} @ force{i} * S{i}"
        reactions[f"onset{i}"] = f"E{i} -> I{i} @ 0.3 * E{i}"
        reactions[f"recovery{i}"] = f"I{i} -> R{i} @ 0.2 * I{i}"
    flat = sc.build(compartments=counts, expressions=expressions, reactions=reactions)
    indexed = sc.build(
        dimensions={"g": n},
        parameters={"C[g, g]": mixing},
        compartments={"S[g]": "900 + 100 * g", "E[g]": 0, "I[g]": 0, "I[1]": 5, "R[g]": 0},
        expressions={
            "N[g]": "S[g] + E[g] + I[g] + R[g]",
            "force[i in g]": "0.5 * sum(j in g, C[i, j] * I[j] / N[j])",
        },
        reactions={
            "infection[g]": "S[g] -> E[g] @ force[g] * S[g]",
            "onset[g]": "E[g] -> I[g] @ 0.3 * E[g]",
            "recovery[g]": "I[g] -> R[g] @ 0.2 * I[g]",
        },
    )
    expected, found = (sc.solve_ode(model, until=60) for model in (flat, indexed))
    for name in "SEIR":
        cells = np.transpose([expected[f"{name}{i}"].values for i in range(n)])
        assert found[name].values == pytest.approx(cells, rel=1e-5, abs=1e-6)
