"""Exports of schedules and moves."""

import pytest
from sbml_helpers import assert_roadrunner_agrees, bare

import stochco as sc


def campaign(**timing):
    event = {"move": {"from": "S", "to": "V", "share": 0.5}, **timing}
    return sc.build(
        parameters={"first": 2},
        compartments={"S": 800, "V": 0},
        reactions={"none": "V -> S @ 0 * V"},
        events=[event],
    )


def export(model):
    with pytest.warns(sc.StochcoWarning, match="other tools see their means"):
        return sc.dumps(model, format="sbml")


@pytest.mark.parametrize(
    ("timing", "firings"), [({"at": ["first", 2]}, 1), ({"at": [0, 3], "every": 3}, 4), ({"at": [1, 4]}, 2)]
)
def test_times_that_coincide_act_once(timing, firings):
    text = export(campaign(**timing).scaled(10))
    ode = sc.solve_ode(sc.loads(bare(text)), 10.1, 4)
    assert float(ode["S"][-1]) == pytest.approx(8000 / 2**firings)
    assert_roadrunner_agrees(text, ode)


def test_an_edited_export_says_that_its_moves_are_no_longer_random():
    text = export(campaign(at=1)).replace('initialAmount="800"', 'initialAmount="900"')
    with pytest.warns(sc.StochcoWarning) as said:
        sc.loads(text)
    assert "random moves are dropped" in str(said[-1].message)
