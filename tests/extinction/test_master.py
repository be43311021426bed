import math

import numpy as np
import pytest
from helpers import assert_share, birth_death_pmf, build, final_size_pmf
from scipy import linalg, stats

import stochco as sc
from stochco.extinction import master
from stochco.extinction.master.space import Budget, StateSpace
from stochco.extinction.master.transient import Transient
from stochco.extinction.question import ask

X = {"x": ["X"]}


def q(model, by=None, before=None, pathogen=None):
    return ask(model, pathogen, by, before)


def check(estimate, truth, rel=1e-9):
    assert estimate.converged and estimate.value == pytest.approx(truth, rel=rel, abs=0)
    assert estimate.low * (1 - 1e-14) <= truth <= estimate.high * (1 + 1e-14)


def treatment(scale, cases):
    return sc.load("sis-treatment").scaled(scale).set(I=cases * scale, S=(100 - cases) * scale)


@pytest.mark.parametrize(
    ("scale", "time", "chances"),
    [
        (1, 222.5608477, (0.67814298, 0.44167727, 0.060462728)),
        (2, 6907.787993, (0.60200471, 0.28592198, 0.0059121972)),
        (4, 7267861.093, (0.55138979, 0.15548644, 6.1441926e-5)),
        (10, 8.713956616e15, (0.51516593, 0.03895003, 1.4609184e-10)),
    ],
)
def test_treatment_table(scale, time, chances):
    """Computed separately, from the sums of products of the chain's rates in 60-digit arithmetic."""
    assert master.mean_time(q(treatment(scale, 42))).value == pytest.approx(time, rel=1e-9)
    for cases, chance in zip((6, 10, 25), chances, strict=True):
        found = master.probability(q(treatment(scale, cases), before=f"I >= {42 * scale}"))
        assert found.converged and f"{found.value:.8g}" == f"{chance:.8g}"


@pytest.mark.parametrize(("n", "time"), [(50, 12221.52349), (100, 128096975.9), (200, 2.164453012e16)])
def test_sis(n, time):
    """Computed separately, from the sums of products of the chain's rates in 60-digit arithmetic."""
    found = master.mean_time(q(sc.load("sis").set(S=n / 2, I=n / 2)))
    assert found.value == pytest.approx(time, rel=1e-9) and found.high / found.low < 1 + 1e-10


def test_a_time_beyond_floating_point_is_a_lower_bound():
    question = q(sc.load("sis").scaled(100))
    found = master.mean_time(question)
    assert found.low > 1e280 and found.high == math.inf and not found.converged
    assert master.probability(question).value == 1


@pytest.mark.parametrize("by", [1e12, 1e17])
def test_long_horizons_follow_the_mean_time(by):
    """The time is exponential, with the mean for N = 200 in `test_sis`."""
    found = master.probability(q(sc.load("sis").scaled(2), by))
    assert found.converged and found.value == pytest.approx(-math.expm1(-by / 2.164453012e16), rel=1e-8)


@pytest.mark.parametrize("by", [0.01, 0.5, 30])
def test_small_probabilities_keep_their_digits(by):
    check(master.probability(q(build(["X -> @ X"], {"X": 40}, pathogens=X), by)), (-math.expm1(-by)) ** 40)


def test_stepping_with_its_leap_agrees_with_squaring():
    chain = StateSpace(q(sc.load("sis").scaled(2))).chain(np.full(2, np.inf), 1000)
    solver = Transient(chain, np.array([0.0, 3.0, 40.0, 1e12, 1e17]))
    a, b = solver._by_stepping(Budget(0, 1e9)), solver._by_squaring()
    np.testing.assert_allclose(a[:, [0, -1]], b[:, [0, -1]], rtol=1e-9)


def test_vaccination_agrees_with_simulation():
    model = sc.load("sis-vaccination")
    for by, before in ((20, None), (None, "I >= 50"), (5, "I >= 30")):
        runs = sc.extinction_probability(model, by=by, before=before, method="ensemble", runs=8000, seed=1)
        assert_share(runs.value, 8000, master.probability(q(model, by, before)).value)


@pytest.mark.parametrize("seed", range(4))
def test_random_chains_against_dense_algebra(seed):
    a, b, c, d = np.random.default_rng(seed).uniform(0.3, 2, 4)
    reactions = [f"S -> X @ {a} * S * X", f"X -> R @ {b} * X", f"R -> S @ {c} * R", f"X -> S @ {d} * X^2"]
    question = q(build(reactions, {"S": 4, "X": 2, "R": 0}, pathogens=X), 1.5)
    states = [(s, x) for s in range(6) for x in range(1, 7 - s)]
    rates = np.zeros((21, 21))
    for i, (s, x) in enumerate(states):
        moves = {(s - 1, x + 1): a * s * x, (s, x - 1): b * x, (s + 1, x): c * (6 - s - x)}
        for target, rate in {**moves, (s + 1, x - 1): d * x * x}.items():
            rates[i, i] -= rate
            if target in states:
                rates[i, states.index(target)] += rate
    start = states.index((4, 2))
    check(master.probability(question), 1 - linalg.expm(1.5 * rates)[start].sum())
    check(master.mean_time(question), np.linalg.solve(-rates, np.ones(21))[start])
    values, vectors = np.linalg.eig(rates.T)
    found, shares, rate = master.quasi_stationary(question)
    mode = vectors[:, values.real.argmax()].real
    check(rate, -values.real.max())
    assert found.tolist() == [[s, x, 6 - s - x] for s, x in states]
    np.testing.assert_allclose(shares, mode / mode.sum(), rtol=1e-8)


def test_final_size_of_an_epidemic():
    found = master.probability(q(sc.load("sir").set(S=199), before="I + R > 20"))
    check(found, final_size_pmf(199, 1, 0.3, 0.1)[:20].sum())


def test_truncated_birth_and_death():
    """At birth = 1/2, the mean is -log(1 - b) / b, and the quasi-stationary law geometric with rate 1 - b."""
    model = sc.load("birth-death")
    check(master.probability(q(model, 5)), birth_death_pmf(1.2, 1, 5, 10, 2)[0])
    value, (low, high), *_ = master.survival(q(model, 4), np.array([0.0, 1, 4]))
    truth = np.array([1 - birth_death_pmf(1.2, 1, t, 10, 2)[0] for t in (0, 1, 4)])
    assert np.all((low <= truth) & (truth <= high) & (high - low < 1e-9) & (low <= value))
    fading = q(model.set(birth=0.5, X=1))
    check(master.mean_time(fading), 2 * math.log(2))
    states, shares, rate = master.quasi_stationary(fading)
    check(rate, 0.5)
    np.testing.assert_allclose(shares[:10], 0.5 ** states[:10, 0], rtol=1e-8)


def test_escape_to_infinity_is_not_called_converged():
    found = master.probability(q(sc.load("birth-death")))
    assert found.value == pytest.approx(1.2**-10) and found.high == 1 and not found.converged


def test_immigration_with_a_tally():
    """An M/M/infinity queue has a mean busy period of (exp(30) - 1) / 30, and a Poisson stationary law."""
    question = q(build(["-> X + C @ 30", "X -> @ X"], {"X": 1, "C": 0}, pathogens=X))
    check(master.mean_time(question), math.expm1(30) / 30)
    law = sc.quasi_stationary(question.model, method="master")
    assert law.marginal("X")[30] == pytest.approx(stats.poisson.pmf(30, 30)) and "C" in law.rate.notes[-1]


def test_uncertain_extinction_and_ties():
    """Each of two cases dies before it turns chronic with probability 1 / 4."""
    question = q(build(["X -> @ X", "X -> Y @ 3 * X"], {"X": 2, "Y": 0}, pathogens={"x": ["X", "Y"]}))
    check(master.probability(question), 1 / 16)
    assert master.mean_time(question).value == math.inf
    assert master.probability(q(sc.load("sis").set(S=3, I=1), before="S >= 4")).value == 0
    assert master.probability(q(sc.load("sis"), 1, "I >= 1")).value == 0
    assert master.mean_time(q(sc.load("sis").set(I=0))).value == 0


def test_any_and_all():
    """The means of the least and the greatest of two exponential times, with rates 1 and 2."""
    model = build(["X -> @ X", "Y -> @ 2 * Y"], {"X": 1, "Y": 1}, pathogens=X | {"y": ["Y"]})
    for pathogen, time in (("any", 1 / 3), ("all", 7 / 6), ("y", 1 / 2)):
        check(master.mean_time(q(model, pathogen=pathogen)), time)


def test_refusals():
    large = q(sc.load("mukandavire2009-malaria", "fig5"), 36500)
    with pytest.raises(sc.ModelError, match="splitting"):
        master.probability(large)
    with pytest.raises(sc.ModelError, match="'r0' depends on t"):
        master.probability(q(build(["X -> @ t * X"], {"X": 1}, pathogens=X), 1))
    later = build(["X -> @ k * X"], {"X": 1}, {"k": 1}, pathogens=X, events=[{"at": 2, "set": {"k": 3}}])
    check(master.probability(q(later, 1)), 1 - math.exp(-1))
    with pytest.raises(sc.ModelError, match="event 1"):
        master.probability(q(later, 3))
    bad = q(build(["X -> 2 X @ X * (3.5 - X)", "X -> @ X"], {"X": 1}, pathogens=X), 1)
    with pytest.raises(sc.SimulationError, match=r"'r0'.*X = 4"):
        master.probability(bad)
    for kind in ("probability", "time", "quasi_stationary"):
        assert master.affordable(q(sc.load("sis-treatment"), 50), kind)
        assert not master.affordable(large, kind) and not master.affordable(bad, kind)
