"""`sc.build`: a model from Python objects."""

import copy
import tomllib

import numpy as np
import pandas as pd
import pytest

import stochco as sc
from stochco import catalog

SIS = {
    "parameters": {"beta": 0.5, "gamma": 0.25},
    "compartments": {"S": 99, "I": 1},
    "reactions": {"infection": "S -> I @ beta * S * I / 100", "recovery": "I -> S @ gamma * I"},
    "pathogens": {"flu": ["I"]},
    "events": [{"at": [1, 2], "set": {"beta": 0.125}}],
}


@pytest.mark.parametrize("name", sc.models())
def test_the_tables_of_a_file_give_the_same_model(name):
    tables = tomllib.loads(catalog.path(name).read_text(encoding="utf-8"))
    assert sc.build(**tables) == sc.load(name)


def test_numpy_and_pandas_values_are_read_as_plain_ones():
    model = sc.build(
        parameters=pd.Series(SIS["parameters"]),
        compartments={"S": np.int64(99), "I": np.array(1.0)},
        reactions=pd.Series(SIS["reactions"]),
        pathogens={"flu": np.array(["I"])},
        events=({"at": np.arange(1, 3), "set": {"beta": np.float32(0.125)}},),
        until=np.int32(10),
    )
    assert sc.dumps(model) == sc.dumps(sc.build(**SIS, until=10))


def test_a_column_of_a_data_frame_is_a_list():
    events = [{"at": pd.DataFrame({"day": [1, 2]})["day"], "set": {"beta": 0.125}}]
    assert sc.build(**SIS | {"events": events}) == sc.build(**SIS)


def test_settings_may_be_given_directly_and_the_arguments_are_left_alone():
    tables = SIS | {"model": {"name": "flu"}}
    before = copy.deepcopy(tables)
    model = sc.build(**tables, until=10, scale=2)
    assert (model.name, model.until, model.initial["S"]) == ("flu", 10, 198)
    assert model == sc.build(**SIS, model={"name": "flu", "until": 10, "scale": 2})
    assert tables == before


@pytest.mark.parametrize(
    ("change", "message", "place"),
    [
        ({"reactions": {"end": "I -> S @ gama * I"}}, "Did you mean 'gamma'", "reactions['end']"),
        ({"compartments": {"S": np.nan, "I": 1}}, "finite", "compartments['S']"),
        ({"parameters": pd.Series([1, 2], ["beta", "beta"])}, "twice", "parameters"),
        ({"parameters": [0.5, 0.25]}, "must be a table", "parameters"),
        ({"events": [{"at": 1, "set": {"bta": 0}}]}, "Did you mean 'beta'", "events[0]['set']"),
        ({"untill": 10}, "Did you mean 'until'", "model['untill']"),
    ],
)
def test_an_error_names_its_place(change, message, place):
    with pytest.raises(sc.ModelError, match=message) as error:
        sc.build(**SIS | change)
    assert str(error.value).endswith(f"\n  in {place}")


def test_a_setting_may_be_given_only_once():
    with pytest.raises(sc.ModelError, match="'until' is given both"):
        sc.build(**SIS, model={"until": 1}, until=2)


def test_a_warning_names_its_place():
    with pytest.warns(sc.StochcoWarning, match=r"does not vanish.*\n  in reactions\['end'\]"):
        sc.build(compartments={"I": 3}, reactions={"end": "I -> @ 5"})
