"""The values of arrays, from files and from Python's objects, and stratified models in other forms."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stochco as sc
from stochco.cli.options import load_model
from stochco.formats.loading import stored_model
from stochco.model.core import cell_by_cell

AGES = ["0-4", "5-74", "75+"]
MATRIX = np.array([[1.5, 2, 0], [4, 5, 6], [0, 8, 9]])
FRAME = pd.DataFrame(MATRIX, AGES, AGES)
LONG = FRAME.stack().rename("contacts").rename_axis(["who", "whom"])


def model_with(matrix=MATRIX, sizes=(10, 20, 30), ages=AGES):
    return sc.build(
        dimensions={"age": ages},
        parameters={"C[age, age]": matrix},
        compartments={"S[age]": sizes, "I[age]": 1},
        reactions={
            "infection[a in age]": "S[a] -> I[a] @ S[a] * sum(b in age, C[a, b] * I[b])",
            "ageing[a in age]": "S[a] -> S[a + 1] @ S[a]",
        },
        pathogens={"flu": ["I"]},
    )


@pytest.fixture
def file(tmp_path):
    def write(text, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return {"file": str(tmp_path / "data.csv"), **options}

    return write


@pytest.mark.parametrize(
    "given",
    [
        FRAME,
        FRAME.iloc[[2, 0, 1], [1, 2, 0]],
        pd.DataFrame(MATRIX),
        pd.DataFrame(MATRIX[::-1, ::-1], index=AGES[::-1]),
        LONG,
        LONG[LONG > 0].reset_index(),
        xr.DataArray(FRAME.iloc[::-1], dims=["who", "whom"]),
        FRAME.to_dict("index"),
        {"value": FRAME},
    ],
)
def test_matrices_from_python(given):
    assert model_with(given) == model_with()


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2,0\n4,5,6\n0,8,9\n",
        "Contacts a day\n\n1,5;2;0\n4;5;6\n0;8;9\nSource: a survey\n",
        FRAME.iloc[[2, 0, 1], [1, 2, 0]].to_csv(),
        FRAME.to_csv(index_label="age", sep="\t"),
        FRAME.to_csv(index_label=False),
        FRAME.iloc[::-1, ::-1].to_csv(index=False),
        FRAME.iloc[::-1, ::-1].to_csv(header=False),
        FRAME.assign(age=AGES).to_csv(index=False),
        LONG.to_csv(),
        LONG[LONG > 0][::-1].to_csv(header=False),
    ],
)
def test_matrices_from_files(file, text):
    model = model_with(file(text))
    assert model == model_with() == stored_model(sc.dumps(model))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("10\n20\n30\n", {}),
        ("people\n10\n20\n30\n", {}),
        ("10,20,30\n", {}),
        ("75+,0-4,5-74\n30,10,20\n", {}),
        ("age,people\n75+,30\n0–4,10\n5-74,20\n", {}),
        ("people,age\n30,75+\n10,0-4\n20,5-74\n", {}),
        ("deaths,age,people\n1,75+,30\n1,0-4,10\n1,5-74,20\n", {"column": "people"}),
    ],
)
def test_vectors_from_files(file, text, options):
    assert model_with(sizes=file(text, **options)) == model_with()


def test_labels_from_a_column(file):
    table = file("Age,people\n0-4,10\n5-74,20\n75+,30\n")
    assert model_with(sizes=table, ages=table) == model_with()


def test_named_dimensions_may_come_in_any_order():
    counts = xr.DataArray([[1, 2], [3, 4]], {"sex": ["m", "f"], "v": [1, 2]})
    for given in (counts, counts.to_series(), counts.to_pandas(), counts.to_series().reset_index(name="n")):
        model = sc.build(
            dimensions={"v": 2, "sex": ["f", "m"]}, compartments={"X[v, sex]": given}, reactions={}
        )
        assert list(model.initial.values()) == [3, 1, 4, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3,4\n" * 4, "needs 3 by 3 values, but data.csv has 4 by 4"),
        ("1,2,3\n4,5,6\n", "needs 3 by 3 values, but data.csv has 2 by 3"),
        ("1,2,3\n4,5\n7,8,9\n", "line 2: there are 2 values"),
        ("1,2,3\n4,-5,6\n7,8,9\n", r"C\[5-74,5-74\] is -5"),
        ("1,2,3\n4,NA,6\n7,8,9\n", r"line 2: C\[5-74,5-74\] is 'NA'"),
        (FRAME.rename(index={"75+": "80+"}).to_csv(), r"line 4: '80\+' is not a label of age"),
        (",2,3\n4,5,6\n7,8,9\n", r"line 1: C\[0-4,0-4\] is empty"),
        (FRAME.assign(remarks="checked").to_csv(), "line 1: 'remarks' is not a label"),
        (FRAME.iloc[:, :2].to_csv(index_label="age"), r"lacks '75\+'"),
        (FRAME.iloc[:2].to_csv(), r"lacks '75\+'"),
        (LONG.to_csv() + "0-4,0-4,3\n", r"line 11: C\[0-4,0-4\] comes twice"),
    ],
)
def test_faults_in_a_file_are_named(file, text, message):
    with pytest.raises(sc.ModelError, match=message):
        model_with(file(text))


def test_faults_in_objects_are_named():
    for given, message in [
        (MATRIX[:2], "needs 3 by 3 values, but has 2 by 3"),
        (FRAME.rename(columns={"0-4": "0-5"}), "'0-5' is not a label"),
        (FRAME.replace(8, np.nan), r"C\[75\+,5-74\]' must be a finite number"),
        (-MATRIX, r"C\[0-4,0-4\] is -1.5"),
    ]:
        with pytest.raises(sc.ModelError, match=message):
            model_with().set(C=given)
    with pytest.raises(sc.ModelError, match=r"'75\+' of age is missing"):
        model_with(sizes=pd.Series({"0-4": 1, "5-74": 2}))
    signed = model_with({"value": -MATRIX, "signed": True})
    assert sc.loads(sc.dumps(signed)).set(C=-2 * MATRIX).parameters["C[0-4,0-4]"] == -3


def test_a_stored_model_may_name_no_file():
    text = sc.dumps(model_with())
    for old in ("[10, 20, 30]", '["0-4", "5-74", "75+"]'):
        with pytest.raises(sc.ModelError, match="may name no file"):
            stored_model(text.replace(old, '{ file = "data.csv" }'))


def test_the_command_line_takes_cells_lists_and_files(file, tmp_path):
    (tmp_path / "model.toml").write_text(sc.dumps(model_with(1, 0)))
    changes = [f"C=@{file(FRAME.to_csv())['file']}", "S=[5, 10, 15]", "I[0-4]=2"]
    model = load_model(str(tmp_path / "model.toml"), None, changes, 2, ["I[0-4],I[75+]"], ["I[75+]=7"])
    assert model.parameters == model_with().parameters
    assert list(model.initial.values()) == [10, 20, 30, 4, 2, 7]
    assert model.pathogens["flu"] == ("I[0-4]", "I[75+]")


def test_equations_have_a_line_for_each_array():
    model = model_with()
    infection = "S[a] * sum(b in age, C[a,b] * I[b])"
    assert model.equations().splitlines() == [
        f"dS[a]/dt = (a > 0-4) * S[a - 1] - {infection} - (a < 75+) * S[a]",
        f"dI[a]/dt = {infection}",
    ]
    assert r"\sum_{b \in \mathrm{age}} C_{a,b} \, I_{b}" in model.equations(latex=True)
    assert len(cell_by_cell(model).equations().splitlines()) == 6
    assert sc.loads(sc.dumps(cell_by_cell(model))) == model


def test_the_diagram_has_a_box_for_each_array():
    texts = [text.get_text() for text in model_with().diagram().axes[0].texts]
    assert [text for text in texts if re.match(r"\$[SI]_", text)] == [
        rf"${x}_{{\mathrm{{age}}}}$" for x in "SI"
    ]


def test_sbml_has_the_flat_model():
    pytest.importorskip("libsbml")
    model = model_with()
    text = sc.dumps(model, format="sbml")
    assert sc.loads(text) == model
    flat = sc.loads(re.sub(r"(?s)<annotation>.*?</annotation>", "", text))
    assert flat.compartments[:3] == ("S_0_4", "S_5_74", "S_75_")
    assert (flat.parameters["C_75__5_74"], len(flat.reactions)) == (8, 5)
