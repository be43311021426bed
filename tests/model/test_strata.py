"""Stratified models, against closed forms and against the same models written out cell by cell."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats

import stochco as sc
from stochco.extinction.question import ask
from stochco.model.core import reaction_names, start_counts
from stochco.model.validate import MAX_COMPARTMENTS

SIR = """
[dimensions]
age = ["child", "adult"]

[parameters]
beta = 0.05
"C[age, age]" = { value = [[9, 1], [4, 6]], doc = "Contacts a day" }
"gamma[age]" = [0.2, 0.25]

[compartments]
"S[age]" = [600, 400]
"I[age]" = [1, 0]
"R[age]" = 0

[expressions]
"N[a in age]" = "S[a] + I[a] + R[a]"
"force[a in age]" = "beta * sum(b in age, C[a, b] * I[b] / N[b])"

[reactions]
"infection[a in age]" = "S[a] -> I[a] @ force[a] * S[a]"
"recovery[a in age]" = "I[a] -> R[a] @ gamma[a] * I[a]"

[pathogens]
disease = ["I"]
"""


def reactions(model):
    return {reaction.name: str(reaction) for reaction in model.reactions}


def reads_back(model):
    again = sc.loads(text := sc.dumps(model))
    assert again == model
    assert sc.dumps(again) == text
    return again


def ring(n):
    forward = sparse.eye(n, k=1) + sparse.eye(n, k=1 - n)
    return 0.05 * (forward + forward.T)


def patches(matrix, **tables):
    return sc.build(
        dimensions={"v": matrix.shape[0]},
        parameters={"M[v, v]": matrix},
        compartments={"X[v]": 10},
        **{"reactions": {"travel[i in v, j in v]": "X[i] -> X[j] @ M[i, j] * X[i]"}, **tables},
    )


def test_each_cell_has_its_entry():
    model = reads_back(sc.loads(SIR))
    assert model.compartments == ("S[child]", "S[adult]", "I[child]", "I[adult]", "R[child]", "R[adult]")
    assert model.pathogens["disease"] == ("I[child]", "I[adult]")
    assert reactions(model)["recovery[adult]"] == "I[adult] -> R[adult] @ gamma[adult] * I[adult]"
    assert '"infection[a in age]"' in sc.dumps(model)
    assert pickle.loads(pickle.dumps(model)).set(C=[[1, 0], [0, 1]]) == model.set(C=np.eye(2))


def test_rows_of_the_matrix_are_those_infected():
    # With C = [[0, 5], [0, 0]] only adults infect, and only children. No adult recovers, so S decays at
    # beta * 5 * I / N among children.
    model = sc.loads(SIR).set(C=[[0, 5], [0, 0]], gamma=0, I=[0, 100])
    end = sc.solve_ode(model, until=10)
    children = end["S"].sel(age="child")
    assert float(children[-1]) == pytest.approx(600 * np.exp(-0.05 * 5 * 100 / 500 * 10), rel=1e-5)


def test_r0_is_the_radius_of_the_next_generation_matrix():
    # Diekmann, Heesterbeek and Roberts (2010): K[a, b] = beta C[a, b] N[a] / N[b] / gamma[b].
    sizes, contacts = np.array([600, 400]), np.array([[9, 1], [4, 6]])
    matrix = 0.05 * contacts * sizes[:, None] / sizes / np.array([0.2, 0.25])
    assert sc.r0(sc.loads(SIR).set(I=0))["disease"] == pytest.approx(max(np.linalg.eigvals(matrix)))


def test_ageing_stops_at_the_last_group():
    model = sc.build(
        dimensions={"age": ["0-4", "5-74", "75+"]},
        compartments={"S[age]": 5},
        expressions={"younger[a in age]": "S[a - 1]"},
        reactions={"ageing[a in age]": "S[a] -> S[a + 1] @ S[a] / 5", "death": "S[75+] -> @ S[75+]"},
    )
    assert list(reactions(reads_back(model)).values()) == [
        "S[0-4] -> S[5-74] @ S[0-4] / 5",
        "S[5-74] -> S[75+] @ S[5-74] / 5",
        "S[75+] -> @ S[75+]",
    ]
    assert [str(tree) for tree in model.network.expressions.values()] == ["0", "S[0-4]", "S[5-74]"]


def test_several_dimensions_and_classes_with_fewer():
    model = sc.build(
        dimensions={"age": 2, "village": ["north", "south"]},
        parameters={"a": 0.3},
        compartments={"H[age, village]": [[1, 2], [3, 4]], "H[2, south]": 9, "V[village]": 7, "W": 1},
        expressions={"all": "sum(a in age, v in village, a * H[a, v]) * [1 + W]"},
        reactions={"bite[v in village]": "V[v] -> @ a * V[v] * sum(a in age, H[a, v])"},
    )
    assert list(reads_back(model).initial.values()) == [1, 2, 3, 9, 7, 7, 1]
    assert reactions(model)["bite[south]"] == "V[south] -> @ a * V[south] * (H[1,south] + H[2,south])"
    assert model.set(W="sum(a in age, v in village, H[a, v])").initial["W"] == 15


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, np.ndarray.tolist])
def test_zeros_and_the_diagonal_make_no_reaction(form):
    given = form(np.array([[5.0, 1, 0], [0, 0, 2], [0, 0, 0]]))
    model = patches(np.eye(3)).set(M=given)
    assert list(reactions(reads_back(model))) == ["travel[1,2]", "travel[2,3]"]
    assert list(model.parameters) == ["M[1,1]", "M[1,2]", "M[2,3]"]


def test_any_cell_can_be_set():
    matrix = ring(30).toarray()
    model = patches(matrix).set({"X[4]": 3})
    matrix[0, 9] = 0.5
    assert reads_back(model.set({"M[1, 10]": 0.5})) == patches(matrix).set({"X[4]": 3})
    assert model.set(M=2 * ring(30)).network is model.network
    # A cell that is named alone stays, so that it can be varied from 0.
    closed = reads_back(model.set({"M[1,2]": 0, "M[1,5]": 0}))
    assert closed.parameters["M[1,5]"] == 0
    assert {"travel[1,2]", "travel[1,5]"} <= reactions(closed).keys()
    assert "travel[1,2]" not in reactions(model.set({"M[1, v]": 0}))


def test_a_zero_in_a_vector_stays():
    assert "recovery[child]" in reactions(sc.loads(SIR).set(gamma=[0, 1]))


def test_scenarios_and_events_reach_zeros():
    model = patches(
        np.zeros((3, 3)),
        scenarios={"road": {"set": {"M[1, 3]": 2}}, "all": {"set": {"M": np.ones((3, 3))}}},
        events=[{"at": 1, "set": {"M[2, 1]": 1}}, {"at": 2, "set": {"M[i in v, j in v]": "M[j, i]"}}],
    )
    assert list(reactions(reads_back(model))) == ["travel[1,2]", "travel[2,1]"]
    assert "travel[3,1]" in reactions(reads_back(model.with_scenario("road")))
    assert len(model.with_scenario("all").reactions) == 6


def test_commuting_visits_only_the_cells_that_are_not_zero(monkeypatch):
    monkeypatch.setattr("stochco.model.transforms.strata.formulas.MAX_TERMS", 30 * 200)
    model = patches(
        ring(200),
        expressions={
            "P[i in v, j in v]": "where(i == j, 1 - sum(k in v, M[i, k]), M[i, j])",
            "met[i in v]": "sum(j in v, X[j] * sum(k in v, P[i, k] * P[j, k]))",
        },
    )
    met = model.network.expressions["met[1]"]
    assert [name for name in met.names() if name[0] == "X"] == ["X[1]", "X[2]", "X[3]", "X[199]", "X[200]"]
    assert len(model.network.expressions) == 3 * 200 + 200


def test_events_waiting_times_outputs_and_series_take_indices():
    extra = """
    "local[a in age]" = ["I[a]"]
    [model]
    outputs = ["force", "N[child]"]
    [series]
    "school[age]" = { times = [0, 9], values = [[1, 2], [3, 4]] }
    [waiting]
    "recovery[a in age]" = { distribution = "gamma", shape = "20 * gamma[a]" }
    [dispersion]
    disease = { k = 0.5, among = ["I"] }
    [[events]]
    for = "a in age"
    at = 5
    move = { from = "S[a]", to = "R[a]", share = "gamma[a]" }
    [[events]]
    when = "sum(a in age, I[a]) > 9"
    set = { C = [[0, 1], [2, 0]] }
    """
    network = reads_back(sc.loads(SIR + extra)).network
    assert network.outputs == ("force[child]", "force[adult]", "N[child]")
    assert network.series["school[adult]"].values == (3, 4)
    assert str(network.waiting["recovery[adult]"].spread) == "20 * gamma[adult]"
    assert network.dispersion["disease"].among == ("I[child]", "I[adult]")
    assert network.pathogens["local[adult]"] == ("I[adult]",)
    assert [event.describe() for event in network.events[1:]] == [
        ("at 5", "move a share gamma[adult] from S[adult] to R[adult]"),
        (
            "when I[child] + I[adult] > 9",
            "C[child,child] = 0, C[child,adult] = 1, C[adult,child] = 2, C[adult,adult] = 0",
        ),
    ]


def test_a_constant_total_in_each_patch():
    model = sc.build(
        dimensions={"v": 2},
        parameters={"mu": 0.1},
        compartments={"S[v]": [5, 7], "R[v]": 1},
        expressions={"N[v]": "S[v] + R[v]"},
        reactions={
            "birth[v]": "-> S[v] @ mu * N[v]",
            "loss[v]": "S[v] -> @ mu * S[v]",
            "death[v]": "R[v] -> @ mu * R[v]",
        },
        constant=["N"],
    )
    assert reactions(reads_back(model)) == {f"death[{v}]": f"R[{v}] -> S[{v}] @ mu * R[{v}]" for v in (1, 2)}


def test_migrants_cannot_leave_a_patch_of_constant_size():
    with pytest.raises(sc.ModelError, match=r"'travel\[1,2\]' changes both X\[1\] and X\[2\]"):
        patches(ring(3), constant=["X"])


def test_erlang_stages_in_each_group():
    # The survival function of a gamma time of shape 3 and mean 1 / gamma, in each group.
    model = sc.loads(SIR + '[waiting]\nrecovery = { distribution = "gamma", shape = 3 }').set(beta=0, I=100)
    left = sc.solve_ode(model, until=5)["I"].values[-1]
    assert left == pytest.approx(100 * stats.gamma.sf(5, 3, scale=1 / (3 * np.array([0.2, 0.25]))), rel=1e-5)


def test_odes_keep_the_zeros_that_can_be_set():
    model = sc.build(
        dimensions={"v": 3},
        parameters={"M[v, v]": [[0, 1, 0], [0, 0, 2], [0, 0, 0]], "n[v]": [10, 20, 30]},
        compartments={"X[v]": 4},
        odes={"X[i in v]": "sum(j in v, (i != j) * (M[j, i] * X[j] - M[i, j] * X[i]))"},
    )
    assert [r.arrow for r in model.reactions] == ["X[1] -> X[2]", "X[2] -> X[3]"]
    assert reads_back(model).set({"M[3,1]": 1}).reactions[-1].arrow == "X[3] -> X[1]"


def test_sizes_take_indices():
    model = sc.build(
        dimensions={"v": 2},
        parameters={"n[v]": [100, 200]},
        compartments={"x[i in v]": {"value": [0.1, 0.2], "size": "n[i]"}},
        reactions={"loss[i in v]": "x[i] -> @ x[i]"},
        scenarios={"half": {"set": {"x": 0.5}}},
    )
    assert list(reads_back(model).initial.values()) == [10, 40]
    assert list(model.with_scenario("half").initial.values()) == [50, 100]


def test_arguments_take_cells_and_arrays():
    model = sc.loads(SIR)
    assert model.set({"S[a in age]": "1000 - I[a]"}).initial["S[child]"] == 999
    assert model.scaled(2).set(I={"adult": 3, "child": 4}).initial["I[adult]"] == 3
    assert reads_back(model.with_pathogens(flu=["I", "R[child]"])).pathogens["flu"][1:] == (
        "I[adult]",
        "R[child]",
    )
    assert reaction_names(model, ["infection", "recovery[ adult ]"])[1:] == (
        "infection[adult]",
        "recovery[adult]",
    )
    assert start_counts(model, {"I": [2, 3], "R[adult]": 1}) == {"I[child]": 2, "I[adult]": 3, "R[adult]": 1}
    assert str(ask(model, None, before="sum(a in age, I[a]) > 9").before) == "I[child] + I[adult] > 9"


def test_a_network_that_was_changed_is_written_cell_by_cell():
    model = sc.loads(SIR).set(C=[[1, 0], [2, 3]])
    fewer = replace(model, network=replace(model.network, reactions=model.reactions[1:]))
    for flat in (fewer, reads_back(fewer)):
        with pytest.raises(sc.ModelError, match=r"No formula reads C\[child,adult\]"):
            flat.set({"C[child,adult]": 1})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma[a] * I[a]", "gamma[a] * I[chlid]", r"Did you mean 'child'\?\n.*recovery\[a in age\]"),
        ("gamma[a] * I[a]", "gamma * I[a]", r"'gamma' has a cell for each age.*\n.*recovery\[a in age\]"),
        ("gamma[a] * I[a]", "beta[a] * I[a]", "declared with dimensions"),
        ("gamma[a] * I[a]", "a * I[a]", "index 'a' is no number"),
        ("C[a, b] *", "C[a] *", r"the array is C\[age,age\]"),
        ("sum(b in age,", "sum(a in age,", "already in use"),
        ("sum(b in age,", "sum(", "starts with its index"),
        ("[600, 400]", "[600, -1]", r"'S\[adult\]' is -1.*\n.*\"S\[age\]\" ="),
        ("[600, 400]", "[600, 400, 3]", "needs 2 values, but has 3"),
        ("[4, 6]", "[-4, 6]", r"C\[adult,child\] is -4.*\n.*C\[age, age\]"),
        ("[4, 6]", "[4]", "'adult' has 1"),
        ("[pathogens]", '[waiting]\ngamma = "fixed"\n[pathogens]', "Unknown reaction 'gamma'"),
        ('"R[age]"', '"R[aeg]"', "Did you mean 'age'"),
        ('"R[age]"', "R[age]", "needs quotes"),
        ('["child", "adult"]', str(MAX_COMPARTMENTS), f"{3 * MAX_COMPARTMENTS:,} compartments"),
        ('["child", "adult"]', '["a", "b"]', "both an index and a label"),
    ],
)
def test_faults_quote_the_indexed_line(old, new, message):
    with pytest.raises(sc.ModelError, match=message):
        sc.loads(SIR.replace(old, new))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"reactions": {"go[i in v, j in v]": "X[i] -> X[j] @ X[i]"}}, "4,000,000 reactions"),
        ({"expressions": {"share[i in v]": "X[i] / sum(j in v, X[j])"}}, "Name a sum"),
        ({"series": {"rain[v, v]": {"times": [0], "values": [1]}}}, "4,000,000 cells"),
        ({"events": [{"for": "i in v", "at": 1, "move": {"from": "X", "share": 0.1}}]}, "not 4,000,000"),
    ],
)
def test_too_much_is_refused_before_it_is_written_out(tables, message):
    with pytest.raises(sc.ModelError, match=message):
        patches(ring(2000), **tables)


def test_a_caution_is_given_once_for_all_cells():
    with pytest.warns(sc.StochcoWarning, match="1 more cell") as caught:
        sc.loads(SIR.replace("gamma[a] * I[a]", "gamma[a]"))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("sum(j in v, M[j, i] * X[j])", lambda M, x: M.T @ x),
        ("sum(j in v, M[i, j] - M[j, i] + 1)", lambda M, x: (M - M.T + 1).sum(1)),
        ("sum(j in v, k in v, M[i, k] * M[j, k] * X[j])", lambda M, x: M @ M.T @ x),
        ("sum(j in v, X[j] * sum(k in v, M[i, k] * M[k, j]))", lambda M, x: M @ M @ x),
        ("sum(j in v, M[j, j] * X[i])", lambda M, x: M.trace() * x),
        ("sum(j in v, M[i, j + 1] * X[j])", lambda M, x: M[:, 1:] @ x[:-1]),
        ("sum(j in v, M[2, j - 2] * X[j]) * X[i]", lambda M, x: M[1, :-2] @ x[2:] * x),
        ("sum(j in v, exp(M[i, j]) + 1 / (1 + M[i, j]))", lambda M, x: (np.exp(M) + 1 / (1 + M)).sum(1)),
        ("sum(j in v, where(M[i, j], 0, X[j]))", lambda M, x: (M == 0) @ x),
        ("sum(j in v, where(i == j, 2, -M[i, j]) * X[j])", lambda M, x: (2 + M.diagonal()) * x - M @ x),
        ("sum(j in v, (j < i) * X[j] + (i == j))", lambda M, x: x.cumsum() - x + 1),
    ],
)
def test_leaving_out_zeros_changes_no_value(formula, expected):
    random = np.random.default_rng(1)
    matrix, counts = random.random((9, 9)) * (random.random((9, 9)) < 0.3), random.random(9)
    model = sc.build(
        dimensions={"v": 9},
        parameters={"M[v, v]": 0, "X[v]": counts},
        compartments={"Y[i in v]": f"100 + {formula}"},
        reactions={},
    )
    assert list(model.set(M=matrix).initial.values()) == pytest.approx(100 + expected(matrix, counts))


def test_an_event_opens_a_road():
    model = patches(np.zeros((2, 2)), events=[{"at": 1, "set": {"M[1, 2]": 0.5}}])
    assert sc.solve_ode(model, until=3)["X"].values[-1] == pytest.approx(
        [10 / np.e, 20 - 10 / np.e], rel=1e-5
    )
