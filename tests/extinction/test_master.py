import math

import numpy as np
import pytest
from helpers import assert_share, birth_death_pmf, build, final_size_pmf
from scipy import linalg, sparse, stats

import stochco as sc
from stochco.extinction import master
from stochco.extinction.deadline import Deadline, OutOfTime
from stochco.extinction.master.elimination import Elimination
from stochco.extinction.master.space import Budget, StateSpace
from stochco.extinction.master.transient import Transient
from stochco.extinction.question import ask
from stochco.model.lowered import lower

X = {"x": ["X"]}


def q(model, by=None, before=None, pathogen=None):
    return ask(lower(model, "individuals").flat, pathogen, by, before)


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
    chain = StateSpace(q(sc.load("sis").scaled(2))).whole(1000)
    solver = Transient(chain, np.array([0.0, 3.0, 40.0, 1e12, 1e17]))
    a, b = solver._by_stepping(Budget(0, 1e9)), solver._by_squaring(Budget(0, 0))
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
    later = build(["X -> @ k * X"], {"X": 1}, {"k": 1}, pathogens=X, events=[{"at": 2, "set": {"k": 3}}])
    check(master.probability(q(later, 1)), 1 - math.exp(-1))
    with pytest.raises(sc.ModelError, match="event 1"):
        master.quasi_stationary(q(later))
    bad = q(build(["X -> 2 X @ X * (3.5 - X)", "X -> @ X"], {"X": 1}, pathogens=X), 1)
    with pytest.raises(sc.SimulationError, match=r"'r0'.*X = 4"):
        master.probability(bad)
    for kind in ("probability", "time", "quasi_stationary"):
        assert master.affordable(q(sc.load("sis-treatment"), 50), kind)
        assert not master.affordable(large, kind) and not master.affordable(bad, kind)


def wang(scale):
    """A treatment with a capacity, in the form of Wang (2006), near its endemic state."""
    reactions = [
        "-> S @ 100",
        "S -> @ 0.1 * S",
        "S -> X @ 0.0015 * S * X",
        "X -> @ 0.3 * X + 1.5 * min(X, 10)",
    ]
    return build(reactions, {"S": 250, "X": 200}, pathogens=X).scaled(scale)


def twins(n, births):
    """Two independent logistic populations, each of which starts with n of at most 2 n."""
    reactions = [
        reaction
        for x in "XY"
        for reaction in (f"-> {x} @ {births} * {x} * ({2 * n} - {x}) / {2 * n}", f"{x} -> @ {x}")
    ]
    return build(reactions, {"X": n, "Y": n}, pathogens=X | {"y": ["Y"]})


def test_an_open_population_in_two_dimensions():
    """From a separate sparse LU solve on a rectangle of 86,580 states."""
    question = q(wang(0.4))
    found = master.mean_time(question)
    assert found.converged and found.value == pytest.approx(7350.536, rel=1e-7)
    assert master.affordable(question, "time") and not master.affordable(question, "time", budget=1e6)


@pytest.mark.parametrize("n", [60, 150])
def test_a_huge_time_in_two_dimensions_keeps_its_digits(n):
    """Each time is exponential, with a mean from the sums of products of its rates. The first takes half."""
    i = np.arange(1, 2 * n + 1)
    births = 4 * i * (2 * n - i) / (2 * n)
    steps = [np.cumprod(np.append(1, births[k:-1]) / i[k:]).sum() for k in range(n)]
    found = master.mean_time(q(twins(n, 4), pathogen="any"))
    assert sum(steps) > 1e30
    assert found.converged and found.value == pytest.approx(sum(steps) / 2, rel=1e-9)


def test_a_tiny_probability_in_two_dimensions_keeps_its_digits():
    """Gambler's ruin at odds of 2 to 1, at a pace set by a second count that wanders widely."""
    reactions = ["-> X @ 2 * (1 + Y)", "X -> @ (1 + Y) * min(X, 1)", "-> Y @ 4000", "Y -> @ 20 * Y"]
    found = master.probability(q(build(reactions, {"X": 200, "Y": 200}, pathogens=X), before="X >= 300"))
    check(found, 2.0**-200)
    assert "truncated" in found.detail


@pytest.mark.parametrize(
    "reactions",
    [
        ["S -> X @ S * X / 20", "X -> Y @ X", "Y -> R @ Y", "R -> S @ R"],
        ["S -> X @ S * X / 20", "X -> R @ X", "X -> Y @ X", "Y -> X @ Y"],
        ["3 S -> 3 X @ S * (S - 1) * (S - 2) / 900", "X -> S @ 2 * X", "X -> R @ X", "R -> S @ R"],
    ],
)
def test_elimination_against_sparse_lu(reactions):
    """Three dimensions, many communicating classes, and long jumps."""
    model = build(reactions, {"S": 20, "X": 4, "Y": 0, "R": 0}, pathogens={"x": ["X", "Y"]})
    chain = StateSpace(q(model)).whole(10_000)
    generator = sparse.csc_array((sparse.diags(chain.speeds) - chain.moves).T)
    truth = sparse.linalg.spsolve(generator, np.eye(1, chain.size)[0])
    np.testing.assert_allclose(Elimination(chain).factor(Budget(0, 1e9)).occupation(), truth, rtol=1e-7)


def test_a_rare_loss_of_the_rival_that_leads_to_a_far_longer_stay():
    """The box must reach the state without Y, though next to no run does. Compared with all the states."""
    reactions = [
        "-> X @ 4 * X * (200 - X) / 200",
        "X -> @ X + 2.5 * X * min(Y, 1)",
        "-> Y @ 2 * Y * (400 - Y) / 400",
        "Y -> @ Y",
    ]
    question = q(build(reactions, {"X": 25, "Y": 200}, pathogens=X | {"y": ["Y"]}), pathogen="x")
    whole = StateSpace(question).whole(200_000)
    truth = Elimination(whole).factor(Budget(0, 1e10)).occupation().sum()
    found = master.mean_time(question)
    assert truth > 1e10 and found.converged and found.value == pytest.approx(truth, rel=1e-6)


def test_a_budget_and_a_deadline_leave_bounds_that_hold():
    question = q(wang(0.1))
    truth = master.mean_time(question).value
    short = master.mean_time(question, budget=1e6)
    assert not short.converged and 0 < short.low <= truth < short.high
    with pytest.raises(sc.ModelError, match="budget of 10"):
        master.mean_time(question, budget=10)
    deadline = Deadline(stages=2)
    with pytest.raises(OutOfTime):
        master.probability(q(sc.load("birth-death"), 5), deadline=deadline)
    truth = birth_death_pmf(1.2, 1, 5, 10, 2)[0]
    assert [x.low <= truth <= x.high and not x.converged for x in deadline.answers] == [True, True]


def test_a_city_is_refused_before_the_work(monkeypatch):
    sizes, factor = [], Elimination.factor
    monkeypatch.setattr(Elimination, "factor", lambda x, b: sizes.append(x.chain.size) or factor(x, b))
    assert not master.affordable(q(wang(50)), "time")
    with pytest.raises(sc.ModelError, match="too many states"):
        master.mean_time(q(wang(50)))
    assert max(sizes, default=0) < 50_000


@pytest.mark.slow
def test_fade_out_of_an_sirs_agrees_with_simulation():
    reactions = ["S -> X @ 2 * S * X / 1500", "X -> R @ X", "R -> S @ 0.05 * R"]
    model = build(reactions, {"S": 750, "X": 36, "R": 714}, pathogens=X)
    exact = sc.extinction_time(model)
    runs = sc.extinction_time(model, method="ensemble", runs=4000, seed=1)
    assert exact.method == "master" and exact.converged
    assert abs(runs.value - exact.value) < runs.high - runs.low
