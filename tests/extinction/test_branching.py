import math

import numpy as np
import pytest
from helpers import assert_share, build

import stochco as sc
from stochco.extinction import master
from stochco.extinction.branching import estimator as branching
from stochco.extinction.question import ask
from stochco.model.lowered import lower

X = {"x": ["X"]}


def q(model, by=None, pathogen=None):
    return ask(lower(model, "individuals").flat, pathogen, by)


def close(value, rel=1e-8):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.mark.parametrize(("name", "value"), [("I_M", 0.3852110), ("I_V", 0.2181799)])
def test_malaria(name, value):
    """Computed separately, as the fixed point of the generating functions."""
    model = sc.load("mukandavire2009-malaria", "fig6b").set(E_M=0, I_M=0, E_V=0, I_V=0).set({name: 1})
    found = branching.probability(q(model))
    assert round(found.value, 7) == value and "disease-free" in found.notes[0]
    assert branching.probability(q(model, 1e9)).value == close(found.value)


@pytest.mark.parametrize("birth", [0.5, 1.2, 1e6])
@pytest.mark.parametrize("t", [1e-9, 2, 100])
def test_kendall(birth, t):
    """The closed form for linear births and deaths (Kendall 1948)."""
    question = q(sc.load("birth-death").set(birth=birth, X=3), t)
    decay = math.expm1((1 - birth) * t)
    extinct, alive = -decay / (birth - 1 - decay), (birth - 1) / (birth - 1 - decay)
    assert branching.probability(question).value == close(extinct**3)
    assert branching.survival(question, np.array([0, t])).value == close(
        [1, alive * (1 + extinct + extinct**2)]
    )


def test_near_criticality():
    """n cases fail with probability birth^-n. A critical line lasts until t with probability 1 / (1 + t)."""
    model = sc.load("birth-death")
    assert branching.probability(q(model.set(birth=1 + 2**-30, X=2**30))).value == close(math.exp(-1), 1e-6)
    critical = q(model.set(birth=1, X=1))
    assert branching.probability(critical).value == 1 and branching.mean_time(critical).value == math.inf
    assert branching.survival(critical, np.array([1e6])).value == close([1 / (1 + 1e6)], 1e-7)


@pytest.mark.parametrize("birth", [0.5, 0.999])
def test_mean_time(birth):
    """The integral of Kendall's probability of survival."""
    found = branching.mean_time(q(sc.load("birth-death").set(birth=birth, X=1)))
    assert found.value == close(-math.log(1 - birth) / birth)


def test_batches_pairs_and_lasting_carriers():
    """A batch gives q = (1 + q^3) / 2. A case dies before it turns chronic with probability 1 / 4."""
    batch = build(["X -> 3 X @ X", "X -> @ X", "2 X -> X @ 1e-9 * X^2"], {"X": 1}, pathogens=X)
    assert branching.probability(q(batch)).value == close((math.sqrt(5) - 1) / 2)
    chronic = build(["X -> @ X", "X -> Y @ 3 * X"], {"X": 2, "Y": 0}, pathogens={"x": ["X", "Y"]})
    assert branching.probability(q(chronic)).value == close(1 / 16)
    assert branching.mean_time(q(chronic)).value == math.inf


@pytest.mark.parametrize("pathogen", ["any", "all", "x"])
@pytest.mark.parametrize("seed", range(2))
def test_coinfection_in_a_linear_model_is_exact(pathogen, seed):
    a, b, c = np.random.default_rng(seed).uniform(0.05, 0.2, 3)
    reactions = [f"X -> 2 X @ {a} * X", "X -> @ X", "Y -> @ Y", f"Z -> Z + X @ {b} * Z", f"Z -> Y @ {c} * Z"]
    pathogens = {"x": ["X", "Z"], "y": ["Y", "Z"]}
    question = q(build([*reactions, "Z -> @ Z"], {"X": 1, "Y": 0, "Z": 2}, pathogens=pathogens), 2, pathogen)
    assert branching.probability(question).value == close(master.probability(question).value)
    assert branching.mean_time(question).value == close(master.mean_time(question).value)


@pytest.mark.heavy
def test_invasion_at_the_hiv_equilibrium():
    """The counts are the HIV-only equilibrium, computed separately with SciPy, times the scale."""
    runs = 6000
    model = sc.load("mukandavire2009", "fig5").scaled(100)
    counts = {**dict.fromkeys(model.compartments, 0), "S_H": 6153, "I_H": 8109, "A_H": 4668, "S_V": 4199}
    model = model.set({**counts, "I_V": 1})
    found = branching.probability(q(model, pathogen="malaria"))
    assert len(found.notes) == 1 and "equilibrium of hiv" in found.notes[0]
    outbreak = " + ".join(model.pathogens["malaria"]) + " >= 40"
    simulated = sc.extinction_probability(
        model, before=outbreak, pathogen="malaria", method="ssa", runs=runs, seed=1
    )
    print(found, simulated)
    assert_share(simulated.value, runs, found.value)


def test_invasion_among_a_resident():
    """One case fails with probability 1 / R, where R = 3 S / 9000 and the resident halves S."""
    reactions = ["S -> X @ 3 * S * X / 9000", "X -> S @ X", "S -> Y @ 2 * S * Y / 9000", "Y -> S @ Y"]
    model = build(reactions, {"S": 4499, "X": 1, "Y": 4500}, pathogens=X | {"y": ["Y"]})
    found = branching.probability(q(model, pathogen="x"))
    assert found.value == close(2 / 3) and "equilibrium of y" in found.notes[0]
    assert branching.probability(q(model.set(S=8999, Y=0), pathogen="x")).value == close(1 / 3)


def test_cautions():
    with pytest.warns(sc.StochcoWarning, match="bistable"):
        found = branching.probability(q(sc.load("sis-treatment")))
    assert found.value == 1 and "not few" in found.notes[1] and "bistable" in found.notes[-1]
    assert len(branching.probability(q(sc.load("sis").set(beta=0.5, S=999, I=1))).notes) == 1
    unvaccinated = sc.load("sis-vaccination", "outbreak").set(S=99, V=0)
    with pytest.warns(sc.StochcoWarning, match="1.176 there, and 10 at the start"):
        assert "far from" in branching.probability(q(unvaccinated)).notes[1]


@pytest.mark.parametrize(
    ("reaction", "words"),
    [
        ("-> X @ 1", "imports"),
        ("X -> @ 1", "separately"),
        ("2 X -> @ X", "separately"),
        ("X -> @ t * X", "on t"),
    ],
)
@pytest.mark.filterwarnings("ignore:The rate of")
def test_refusals(reaction, words):
    with pytest.raises(sc.ModelError, match=words):
        branching.probability(q(build([reaction, "X -> @ X"], {"X": 2}, pathogens=X)))


def test_before_is_refused():
    with pytest.raises(sc.ModelError, match="before"):
        branching.probability(ask(sc.load("sis"), None, before="I >= 60"))
