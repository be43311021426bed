"""Which comes first in a stratified model: moves in a chain, a cell and its array, a name and an index."""

import pytest

import stochco as sc
from stochco.model.core import start_counts

COHORTS = """
[model]
until = 2
[dimensions]
age = 3
[parameters]
k = 0
"g[age]" = 1
[compartments]
"S[age]" = [100, 10, 1]
[reactions]
"death[a in age]" = "S[a] -> @ k * g[a] * S[a]"
"""


@pytest.mark.parametrize(
    ("target", "share", "expected"),
    [("a + 1", 1, [0, 100, 11]), ("a + 1", 0.5, [50, 55, 6]), ("a - 1", 1, [110, 1, 0])],
)
def test_a_chain_of_moves_takes_everyone_one_step(target, share, expected):
    move = f'move = {{ from = "S[a]", to = "S[{target}]", share = {share} }}'
    model = sc.loads(f'{COHORTS}[[events]]\nat = 1\nfor = "a in age"\n{move}')
    assert sc.solve_ode(model)["S"].values[-1] == pytest.approx(expected)


def test_moves_in_a_circle_fire_in_the_order_of_the_labels():
    move = 'move = { from = "S[a]", to = "S[b]", share = 1 }'
    model = sc.loads(f'{COHORTS}[[events]]\nat = 1\nfor = "a in age, b in age"\n{move}')
    assert [event.move.sources[0] for event in model.network.events] == sorted(2 * model.compartments)


def test_a_cell_keeps_its_own_value_when_its_array_is_set_after_it():
    model = sc.loads(COHORTS + '[scenarios.other]\nset = { "g[2]" = 5, g = 2, "S[2]" = 7, S = 3 }')
    for changed in (model.set({"g[2]": 5, "S[2]": 7}, g=2, S=3), model.with_scenario("other")):
        assert [changed.parameters[f"g[{a}]"] for a in (1, 2, 3)] == [2, 5, 2]
        assert list(changed.initial.values()) == [3, 7, 3]
    assert start_counts(model, {"S[2]": 7, "S": 3}) == {"S[1]": 3, "S[2]": 7, "S[3]": 3}


def test_comparing_a_number_with_an_index_that_is_also_a_parameter_is_refused():
    with pytest.raises(sc.ModelError, match="'k' is both an index and a name"):
        sc.loads(COHORTS + '"birth[k in age]" = "-> S[k] @ 10 * (k == 1)"')


def test_repeats_of_an_event_may_not_read_what_an_earlier_one_has_set():
    def model(assignments):
        event = {"at": 1, "for": "a in age", "set": assignments}
        counts = {"S[age]": [100, 10, 1], "T": 0}
        return sc.build(dimensions={"age": 3}, compartments=counts, reactions={}, events=[event], until=2)

    assert sc.solve_ode(model({"T": "T + S[a]"}))["T"][-1] == 111
    with pytest.raises(sc.ModelError, match="fire one by one"):
        model({"S[a]": "S[a - 1]"})
