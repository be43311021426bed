"""Rate rules, and kinetic laws of either sign."""

import math

import numpy as np
import pytest
from helpers import ALPHA, final, fit
from sbml_helpers import assert_roadrunner_agrees, decay, document, event, reaction, species
from scipy import stats

import stochco as sc


def pools(amount=True, **starts):
    return [species(name, f'initialAmount="{x}"', amount) for name, x in starts.items()]


def arrows(model):
    return [channel.arrow for channel in model.reactions]


SIR = {"S": "-b * S * I", "I": "b * S * I - g * I", "R": "g * I"}
RATES = {"b": 0.004, "g": 0.1}
STARTS = {"S": 95, "I": 5, "R": 0}


@pytest.mark.parametrize(
    "text",
    [
        document(pools(**STARTS), values=RATES, rates=SIR),
        document(pools(amount=False, **STARTS), values=RATES, rates=SIR),
        document([""], values={**RATES, **STARTS}, rates=SIR),
    ],
    ids=["amounts", "concentrations", "parameters"],
)
def test_rate_rules_become_the_moves_that_they_describe(text):
    model = sc.loads(text)
    assert arrows(model) == ["S -> I", "I -> R"]
    assert_roadrunner_agrees(text, sc.solve_ode(model, 40, 9))


def test_a_parameter_that_feeds_another_is_a_count():
    model = sc.loads(decay(values={"I": 9, "R": 0}, rates={"I": "-0.3 * I", "R": "0.3 * I"}))
    assert arrows(model) == ["X ->", "I -> R"]


@pytest.mark.parametrize("rule", ["0.1 * X", "X / 10", "death"])
def test_a_tally_rises_with_its_reaction(rule):
    model = sc.loads(decay(values={"total": 0}, rates={"total": rule}))
    runs = sc.simulate(model, 10, 2000, 2, "ssa", seed=1)
    assert (final(runs, "X") + final(runs, "total") == 100).all()
    assert fit(final(runs, "total"), stats.binom.pmf(range(101), 100, 1 - 1 / math.e)) > ALPHA


def test_a_rule_supplies_the_end_that_a_reaction_lacks():
    infection = reaction("infection", {}, {"I": 1}, "0.01 * S * I")
    assert arrows(sc.loads(document(pools(S=9, I=1), [infection], rates={"S": "-0.01 * S * I"}))) == [
        "S -> I"
    ]


def test_fractional_products_are_the_chances_of_each_fate():
    text = document(pools(E=30, A=0, I=0), [reaction("onset", {"E": 1}, {"A": 0.3, "I": 0.7}, "E")])
    with pytest.warns(sc.StochcoWarning, match="'onset' has a fractional stoichiometry"):
        model = sc.loads(text)
    assert_roadrunner_agrees(text, sc.solve_ode(model, 3, 4))
    runs = sc.simulate(model, 50, 2000, 2, "ssa", seed=1)
    assert (final(runs, "A") + final(runs, "I") == 30).all()
    assert fit(final(runs, "A"), stats.binom.pmf(range(31), 30, 0.3)) > ALPHA


SMOOTH = {
    "clock": ({"q": 0}, "1", []),
    "decay": ({"q": 0.5, "k": 0.3}, "-k * q", []),
    "relaxation": ({"q": 0.5, "k": 0.3}, "k * (0.1 - q)", []),
    "no relaxation": ({"q": 0.5, "k": 0}, "0.1 - k * q", []),
    "through zero": ({"q": 0.5}, "-0.25", []),
    "from a date": ({"q": 0.5}, "piecewise(-0.3 * q, time > 2.2 && time < 6.1, 0)", []),
    "reset": ({"q": 0.5}, "0.1", [event("q > 0.73", {"q": "q / 2"})]),
    "new rate": ({"q": 0.5, "k": 0}, "-k * q", [event("time >= 2.2", {"k": 0.4}, delay=1)]),
}


@pytest.mark.parametrize("case", SMOOTH)
def test_a_smooth_parameter_is_solved_and_never_rounded(case):
    values, rule, events = SMOOTH[case]
    text = decay("0.1 * q^2 * X", values=values, rates={"q": rule}, events=events)
    model = sc.loads(text)
    ode = sc.solve_ode(model, 7, 8)
    assert_roadrunner_agrees(text, ode)
    runs = sc.simulate(model, 7, 300, 8, "ssa", seed=1)
    np.testing.assert_allclose(runs.data["q"][0], ode["q"], atol=1e-7)
    # Individuals survive independently. The exact test also serves where hardly any do.
    start = round(float(ode["X"][0]))
    assert (
        stats.binomtest(int(final(runs, "X").sum()), 300 * start, float(ode["X"][-1]) / start).pvalue > ALPHA
    )


def test_a_concentration_in_a_growing_compartment():
    text = document(pools(amount=False, X=100), rates={"cell": "0.1 * cell", "X": "-0.3 * X"})
    text = text.replace('size="2" constant="true"', 'size="2" constant="false"')
    with pytest.warns(sc.StochcoWarning, match="conversion to channels: Ambiguous"):
        ode = sc.solve_ode(sc.loads(text), 5)
    # The amount, concentration times size, changes at 0.1 - 0.3 per head.
    assert [float(ode[name][-1]) for name in ("X", "cell")] == pytest.approx(
        [100 / math.e, 2 * math.exp(0.5)]
    )


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (decay(values={"q": 0.5}, rates={"q": "-q^2"}), "'q' has a rate rule with no simple solution"),
        (decay(pools=pools(X=9, age=0), rates={"age": "1"}), "'age' changes at a constant rate"),
        (decay(pools=pools(X=9, days=0), rates={"days": "X"}), "'days' matches no reaction"),
    ],
)
def test_a_doubtful_count_is_named_and_keeps_its_ode(text, warning):
    with pytest.warns(sc.StochcoWarning, match=warning):
        model = sc.loads(text)
    assert_roadrunner_agrees(text, sc.solve_ode(model, 5, 6))


def exchange(law, reversible="true", **more):
    return document(pools(A=30, B=0), [reaction("r", {"A": 1}, {"B": 1}, law, reversible=reversible)], **more)


ARRANGED = {
    "plain": exchange("cell * (2 * A - B) / 2"),
    "negated": exchange("-(B - 2 * A)"),
    "negative factor": exchange("-2 * (B / 2 - A)"),
    "negative parameter": exchange("2 * A + k * B", values={"k": -1}),
    "nested": exchange("A - (B - A)"),
    "several terms": exchange("0.5 * (A - B) + 1.5 * A - (1 - p) * B", values={"p": 0.5}),
    "function": exchange("net(B, A)", functions={"net": "lambda(x, y, -x + 2 * y)"}),
    "rules": exchange("2 * v", values={"v": 0, "w": 0}, rules={"v": "-w / 2", "w": "B - 2 * A"}),
    "through a total": exchange("2 * A * N / 30 - B", values={"N": 0}, rules={"N": "A + B"}),
}


@pytest.mark.parametrize("case", ARRANGED)
def test_a_reversible_law_keeps_both_directions_however_it_is_arranged(case):
    """Each of the 30 moves on its own, so B is binomial."""
    model = sc.loads(ARRANGED[case])
    assert arrows(model) == ["A -> B", "B -> A"]
    ode = sc.solve_ode(model, 1, 2, count=True)
    moved = 20 * (1 - math.exp(-3))
    assert float(ode["B"][-1]) == pytest.approx(moved)
    assert float(ode["count:r_reverse"][-1]) == pytest.approx(20 - moved / 3)


def test_a_difference_that_is_not_marked_reversible_is_split_with_a_warning():
    with pytest.warns(sc.StochcoWarning, match="mark it reversible"):
        model = sc.loads(exchange("3 * A - B", "false"))
    runs = sc.simulate(model, 1, 2000, 2, "ssa", seed=1)
    assert fit(final(runs, "B"), stats.binom.pmf(range(31), 30, 0.75 * (1 - math.exp(-4)))) > ALPHA


def growth(start, law, **more):
    return document(pools(X=start), [reaction("grow", {}, {"X": 1}, law)], **more)


NET = {
    "above capacity": growth(200, "0.1 * X * (1 - X / 100)"),
    "a capacity that jumps pass": growth(10, "X * (1 - X / 1000.5)"),
    "in shares": growth(0.01, "1 - X / 0.1155"),
    "seasonal": growth(50, "X * sin(time)"),
    "after an event": growth(50, "k * X", values={"k": 0.1}, events=[event("time > 3.3", {"k": -0.2})]),
    "always": growth(50, "-0.1 * X"),
}


@pytest.mark.parametrize("case", NET)
def test_a_net_rate_runs_either_way(case):
    with pytest.warns(sc.StochcoWarning, match="'grow' can be negative.*more noise"):
        model = sc.loads(NET[case])
    assert arrows(model) == ["-> X", "X ->"]
    assert_roadrunner_agrees(NET[case], sc.solve_ode(model, 10, 11))


def sis(infection, recovery="I", start=1, reversible="false"):
    reactions = [
        reaction("a", {}, {"I": 1}, infection, reversible=reversible),
        reaction("b", {"I": 1}, {}, recovery),
    ]
    return document(pools(I=start), reactions)


NEVER_NEGATIVE = {
    "a share": exchange("A * (1 - 0.2)"),
    "conserved": exchange("A * (1 - B / 30)"),
    "a bounded wave": exchange("A * (1 + cos(time))"),
    "a difference of a total": exchange("N - B", "false", values={"N": 0}, rules={"N": "A + B"}),
    "a remainder": sis("2 * (1000 - I) * I / 1000"),
    "a remainder marked reversible": sis("2 * (1000 - I) * I / 1000", reversible="true"),
    "a remainder in shares": sis("2 * (1 - I) * I", start=0.01),
    "a remainder with a rule": document(
        pools(I=1, S=0), [reaction("a", {}, {"I": 1}, "0.1 * S", reversible="true")], rules={"S": "100 - I"}
    ),
    "below capacity": growth(10, "X * (1 - X / 100)"),
}


@pytest.mark.parametrize("case", NEVER_NEGATIVE)
def test_a_law_that_is_never_negative_stays_one_channel(case):
    text = NEVER_NEGATIVE[case]
    assert len(sc.loads(text).reactions) == text.count("<reaction ")


@pytest.mark.parametrize("rule", ["piecewise(0, k == 1, 0.1 * X)", "0.1 * X * min(1, 0.95 / k)"])
def test_a_tally_that_parts_from_a_reaction_at_a_switch_keeps_its_own_rate(rule):
    text = decay(values={"total": 0, "k": 0.5}, rates={"total": rule}, events=[event("time > 2.2", {"k": 1})])
    with pytest.warns(sc.StochcoWarning, match="'total' has a rate rule"):
        model = sc.loads(text)
    assert_roadrunner_agrees(text, sc.solve_ode(model, 7, 8))


def test_reversible_pairing_keeps_both_directions():
    """By detailed balance, the chance of b pairs is proportional to 0.1^b / (b! (10 - 2 b)!)."""
    pairing = reaction("r", {"A": 2}, {"B": 1}, "0.1 * A * (A - 1) - B", reversible="true")
    runs = sc.simulate(sc.loads(document(pools(A=10, B=0), [pairing])), 10, 2000, 2, "ssa", seed=1)
    weights = np.array([0.1**b / math.factorial(b) / math.factorial(10 - 2 * b) for b in range(6)])
    assert fit(final(runs, "B"), weights / weights.sum()) > ALPHA


def test_a_rate_that_a_late_event_turns_negative_is_found():
    text = exchange("k * A", "false", values={"k": 0.001}, events=[event("time > 500", {"k": -0.0001})])
    with pytest.warns(sc.StochcoWarning, match="'r' can be negative|does not vanish"):
        model = sc.loads(text)
    assert_roadrunner_agrees(text, sc.solve_ode(model, 700, 4))


def advice(starts, rates):
    with pytest.warns(sc.StochcoWarning) as said:
        sc.loads(document(pools(**starts), values={"a": 0.3, "b": 0.1, "K": 50}, rates=rates))
    return [str(item.message) for item in said]


def test_the_converter_gives_advice_that_holds_for_sbml():
    (message,) = advice({"X": 5}, {"X": "a * X * (1 - X / K)"})
    assert "keep it whole as the rate of one reaction" in message
    assert "[" not in message


def test_advice_that_sbml_cannot_express_says_where_it_goes():
    rates = {"s": "-a * s * y", "i": "a * s * y", "x": "-b * x * i", "y": "b * x * i"}
    (message,) = advice({"s": 0.99, "i": 0.01, "x": 0.9, "y": 0.1}, rates)
    assert "size = 10000 }. SBML has no such line: add it to the TOML file" in message
