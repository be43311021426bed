"""Every kind of result has a table and a provenance, comes back whole from its file, and can be repeated."""

import dataclasses
import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import build
from result_examples import KINDS, SAVED, example

import stochco as sc
from stochco.deterministic import analysis
from stochco.deterministic.continuation import bifurcation

each_kind = pytest.mark.parametrize("kind", KINDS)


def assert_same(a, b):
    """Compare everything public, and what is shown."""
    assert type(a) is type(b)
    if isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, check_exact=True)
        assert a.attrs == b.attrs
    if isinstance(a, xr.Dataset):
        xr.testing.assert_identical(a, b)
    elif isinstance(a, np.ndarray):
        np.testing.assert_array_equal(a, b, strict=True)
    elif hasattr(a, "save"):
        assert (repr(a), a._repr_html_()) == (repr(b), b._repr_html_())
        assert_same(a.to_frame(), b.to_frame())
        names = ["model", "provenance"] if isinstance(a, pd.DataFrame) else dir(a)
        for name in names:
            if not name.startswith("_") and not callable(getattr(a, name)):
                assert_same(getattr(a, name), getattr(b, name))
    elif not isinstance(a, pd.DataFrame):
        np.testing.assert_equal(plain(a), plain(b))


def plain(value):
    """Open up lists of dataclasses, so that NaN can equal NaN."""
    return [dataclasses.asdict(item) for item in value] if isinstance(value, list) else value


def reopened(result, folder):
    result.save(folder / "result.nc", overwrite=True)
    return sc.open_result(folder / "result.nc")


@each_kind
def test_a_result_comes_back_whole(kind, tmp_path):
    result = example(kind)
    back = reopened(result, tmp_path)
    assert_same(back, result)
    assert_same(reopened(back, tmp_path), result)
    assert json.loads(xr.load_dataset(tmp_path / "result.nc").attrs["provenance"]) == result.provenance
    with pytest.raises(sc.ModelError, match="exists"):
        result.save(tmp_path / "result.nc")


@each_kind
@pytest.mark.slow
def test_rerun_repeats_a_result_whose_seed_was_drawn(kind):
    result = KINDS[kind](None)
    assert_same(sc.rerun(json.dumps(result.provenance, allow_nan=False)), result)


@each_kind
def test_a_sample_of_each_kind_still_opens(kind):
    saved, fresh = sc.open_result(SAVED / f"{kind}.nc"), example(kind)
    assert type(saved) is type(fresh)
    assert len(saved.to_frame())
    assert saved.provenance["function"] == fresh.provenance["function"]
    assert saved._repr_html_() and saved.plot().figure.axes


@pytest.mark.parametrize("kind", ["tree", "survival_curve", "quasi_stationary", "analysis"])
def test_rerun_repeats_a_seeded_result(kind):
    assert_same(sc.rerun(example(kind).provenance), example(kind))


def test_the_samples_keep_their_numbers():
    # SIS with beta = 2, gamma = 1 and N = 100 has the action N (log R0 - 1 + 1 / R0).
    assert sc.open_result(SAVED / "extinction_path.nc").action == pytest.approx(100 * (math.log(2) - 0.5))
    found = sc.open_result(SAVED / "analysis.nc")
    assert (found.r0, str(found.formulas["disease"])) == ({"disease": pytest.approx(2)}, "beta/gamma")


def test_an_analysis_and_a_diagram_are_not_computed_again(monkeypatch, tmp_path):
    results = [reopened(example(kind), tmp_path) for kind in ("analysis", "bifurcation")]
    for module in (analysis, bifurcation):
        monkeypatch.delattr(module, "R0Function")
    for result in results:
        assert_same(result, example(result._kind))


def test_a_reopened_diagram_still_follows_its_fold(tmp_path):
    diagram = example("bifurcation")
    assert_same(*(d.fold_curve("gamma", (0.9, 1.1)) for d in (diagram, reopened(diagram, tmp_path))))


@pytest.mark.parametrize(
    "rate", ["b", "b * exp(-c) / sqrt(c)", "max(b, c) * pi", "where(b > c, b, c)", "b^0.7"]
)
def test_a_formula_comes_back_as_it_was(rate, tmp_path):
    reactions = [f"I -> 2 I @ ({rate}) * I", "I -> @ I / 3"]
    found = sc.analyze(build(reactions, {"I": 1}, {"b": 2, "c": 0.5}, pathogens={"x": ["I"]}))
    assert found.formulas["x"] is not None
    assert reopened(found, tmp_path).formulas == found.formulas


@pytest.mark.slow
def test_stages_tallies_and_names_that_are_also_labels(tmp_path):
    model = build(
        {"catch": "S -> β @ r0 * S * β / 20", "recover": "β -> S + stage @ β"},
        {"S": 10, "β": 10, "stage": 0},
        {"r0": 2},
        pathogens={"x": ["β"]},
        waiting={"recover": {"distribution": "gamma", "shape": 2}},
    )
    for result in (sc.analyze(model), sc.bifurcation(model, "r0"), sc.extinction_path(model)):
        assert_same(reopened(result, tmp_path), result)


@pytest.mark.slow
def test_empty_tables_and_infinite_values(tmp_path):
    healthy = sc.simulate(sc.load("sis").set(I=0), until=1, method="agents", seed=1).tree()
    chart = sc.extinction_map(sc.load("sis"), "beta", [0.3, 0.5], scales=[1, 2], by=math.inf, runs=5, seed=1)
    assert healthy.cases.empty and chart.boundary.empty
    for result in (healthy, chart, sc.Estimate(5, 4, math.inf, "by hand", converged=False)):
        assert_same(reopened(result, tmp_path), result)
    assert_same(sc.rerun(json.dumps(chart.provenance, allow_nan=False)), chart)


def test_a_part_of_an_analysis_that_fails_is_left_out_by_name(monkeypatch, tmp_path):
    def fail(whole):
        raise sc.SimulationError("The search gave up.")

    monkeypatch.setattr(analysis, "equilibrium_states", fail)
    with pytest.warns(sc.StochcoWarning, match="saved without (equilibria|invasion). The search gave up"):
        back = reopened(sc.analyze(sc.load("sis")), tmp_path)
    assert back.r0 == {"disease": pytest.approx(2)}  # beta / gamma
    with pytest.raises(sc.SimulationError, match="gave up"):
        back.to_frame()


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"stochco_kind": "forecast"}, "'forecast'. Upgrade"),
        ({"state": "{}"}, "damaged"),
        ({"state": "{"}, "damaged"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(attrs, message, tmp_path):
    data = xr.load_dataset(SAVED / "estimate.nc").assign_attrs(attrs)
    data.to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(sc.ModelError, match=message):
        sc.open_result(tmp_path / "other.nc")


def test_a_survival_curve_is_still_a_data_frame():
    curve = example("survival_curve")
    assert isinstance(curve, pd.DataFrame) and set(curve.attrs) == {"method", "seed", "notes"}
    assert type(curve[curve["time"] > 1]) is type(curve.to_frame()) is pd.DataFrame
    assert_same(pickle.loads(pickle.dumps(curve)), curve)
