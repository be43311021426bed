import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import build

import stochco as sc

SIR = """[model]
name = "mine"  # Kermack–McKendrick
until = 20

[parameters]
beta = 0.3
gamma = { value = 0.1, doc = "Recovery" }

[compartments]
S = 99
Infected = 1

[reactions]
infection = "S -> Infected @ beta * S * Infected / 100"
recovery = "Infected -> @ gamma * Infected"

[pathogens]
flu = ["Infected"]

[scenarios.big]
set = { Infected = 10 }
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma * Infected", "gamma * Infectd", "Did you mean 'Infected'"),
        ("Infected -> @", "Infectd -> @", "Did you mean 'Infected'"),
        ("{ Infected = 10 }", "{ Infectd = 10 }", "Did you mean 'Infected'"),
        ('["Infected"]', '["infected"]', "Did you mean 'Infected'"),
        ("until = 20", "untill = 20", "Did you mean 'until'"),
        ("[parameters]", "[paramters]", "Did you mean 'parameters'"),
        ("value = 0.1", "vale = 0.1", "Did you mean 'value'"),
        ("beta = 0.3", "beta = 0,3", "beta = 0.3"),
        ("beta = 0.3", "beta = .3", "beta = 0.3"),
        ("beta = 0.3", "beta = 1/3", 'beta = "1/3"'),
        ("@ gamma", "@ 0·1", "decimal point"),
        ("beta = 0.3", "beta = nan", "finite"),
        ("beta = 0.3", "beta = true", "finite number"),
        ("beta = 0.3", 'beta = "2 * gamma"', r"\[expressions\]"),
        ("beta = 0.3", "t = 0.3", "is the time"),
        ("S = 99", "S = 9,999", "S = 9999"),
        ("S = 99", "S = -1", "not negative"),
        ("S = 99", 'S = "S + 1"', "circular"),
        ("S = 99", "beta = 99", "both"),
        ("S = 99", '"=1+1" = 99', "cannot be a name"),
        ("S = 99", "time = 99", "dimension"),
        ("recovery =", '"../x" =', "cannot be a name"),
        ("recovery =", "infection =", "twice"),
        ('name = "mine"', 'name = "../x"', "cannot be a model's name"),
        ("until = 20", "until = 0", "above 0"),
        ("until = 20", "format = 2", "Upgrade"),
        ("S -> Infected", "S <-> Infected", "each direction"),
        ("S -> Infected", "S -> 1.5 Infected", "whole coefficients"),
        ("@ gamma", "gamma", "no rate"),
        ("beta * S * Infected", "beta S Infected", r"beta \* S \* Infected"),
    ],
)
def test_a_fault_is_explained_and_its_line_quoted(old, new, message):
    with pytest.raises(sc.ModelError, match=message) as error:
        sc.loads(SIR.replace(old, new))
    number = SIR[: SIR.index(old)].count("\n") + 1
    assert f"line {number}: " in str(error.value)
    assert new in str(error.value).splitlines()[-1]


@pytest.mark.parametrize(
    "source",
    ["", "x = " + "[" * 10_000, "a." * 10_000 + "b = 1", "#" * 65_000_000, "[model]\nname = 3"],
    ids=len,
)
def test_hopeless_text_is_refused(source):
    with pytest.raises(sc.ModelError):
        sc.loads(source)


def test_at_start_needs_a_condition():
    with pytest.raises(sc.ModelError, match="only to an event with 'when'"):
        build(["X -> @ X"], {"X": 1}, events=[{"at": 0, "at_start": False, "set": {"X": 0}}])


def test_circular_expressions():
    with pytest.raises(sc.ModelError, match="circular: . uses . uses ."):
        build(["-> X @ a"], {"X": 0}, expressions={"a": "b", "b": "a + 1"})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings(tmp_path, encoding, newline):
    path = tmp_path / "a model.toml"
    path.write_bytes(SIR.replace("\n", newline).encode(encoding))
    assert sc.load(path) == sc.loads(SIR)


def test_pasted_signs():
    pasted = SIR.replace("->", "→").replace("*", "×").replace(" = ", "\u00a0= ").replace('"mine"', "“mine”")
    assert sc.loads(pasted) == sc.loads(SIR)


@pytest.mark.parametrize("names", ["S Sa S_h E", "I N beta gamma", "lambda Lambda pi β", "x0 exp C zero"])
def test_renaming_changes_no_result(names):
    def run(s, i, b, g):
        source = (
            f"[parameters]\n{b} = 2\n{g} = 1\n[compartments]\n{s} = 30\n{i} = 3\n[reactions]\n"
            f'a = "{s} -> {i} @ {b} * {s} * {i} / ({s} + {i})"\nb = "{i} -> {s} @ {g} * {i}"'
        )
        return sc.simulate(sc.loads(source), 5, runs=20, method="ssa", seed=1).data[i].values

    assert np.array_equal(run(*names.split()), run("p", "q", "r", "s"))


def test_a_models_own_pi_is_never_the_number():
    def model(parameters, **tables):
        return build(["-> S @ mu"], {"S": 0}, parameters, **tables)

    assert model({"mu": "2 * pi"}).parameters["mu"] == 2 * np.pi
    for call in (
        lambda: model({"pi": 20, "mu": "pi / 1000"}),
        lambda: model({"mu": "pi / 1000"}, expressions={"pi": "20"}),
        lambda: model({"pi": 20, "mu": 1}, scenarios={"long": {"until": "2 * pi"}}),
        lambda: model({"pi": 20, "mu": 1}).set(pi="2 * pi"),
    ):
        with pytest.raises(sc.ModelError, match="uses 'pi'"):
            call()


def test_a_rate_that_outlives_its_reactant_warns_and_stops_at_zero():
    with pytest.warns(sc.StochcoWarning, match="(?s)does not vanish when I is 0.*in reactions"):
        model = build(["I -> R @ 5"], {"I": 3, "R": 0})
    runs = sc.simulate(model, runs=50, seed=1)
    assert runs.data["I"].min() == 0
    assert (runs.data["R"][:, -1] == 3).all()


def test_set_and_scaled_return_copies():
    model = sc.loads(SIR)
    assert model.set(beta=1, Infected=5).scaled(4).initial == {"S": 396, "Infected": 20}
    assert model.scaled(49).set(Infected=1).initial == {"S": 4851, "Infected": 1}
    assert model.scaled(2).scaled(3).scale == 6
    assert model.set({"beta": "1/4"}).parameters["beta"] == 0.25
    assert model.set(pd.Series({"beta": 1, "S": 5})) == model.set(beta=1, S=5)
    assert model == sc.loads(SIR)
    with pytest.raises(TypeError):
        model.parameters["beta"] = 2
    with pytest.raises(sc.ModelError, match="Did you mean 'Infected'"):
        model.set(Infectd=10)


def test_initial_counts_follow_parameters_and_each_other():
    model = build(["I -> S @ I"], {"S": "n - I", "I": "0.29 * n"}, {"n": 100})
    assert model.initial == {"S": 71, "I": 29}
    assert sc.simulate(model, seed=1).data["I"][0, 0] == 29
    assert model.set(n=200, I=1).initial == {"S": 199, "I": 1}


def test_a_formula_set_after_scaling_reads_counts_at_that_scale():
    named = {"ill": "I", "all": "4 * n"}
    model = build(["I -> R @ I"], {"S": 90, "I": 10, "R": 0}, {"n": 100}, expressions=named).scaled(4)
    changed = model.set(S="all - I", R="I")
    assert changed.initial == {"S": 360, "I": 40, "R": 40}
    assert changed.set(I=1).initial == {"S": 399, "I": 1, "R": 1}
    assert sc.loads(sc.dumps(changed)) == changed
    with pytest.raises(sc.ModelError, match="formula of 'ill'"):
        model.set(R="ill")


def test_fractions_are_rounded_with_a_warning_and_the_ode_follows():
    with pytest.warns(sc.StochcoWarning, match="Infected from 1.5 to 2"):
        runs = sc.simulate(sc.loads(SIR).scaled(1.5), runs=3, seed=1)
    assert sc.compare(runs)["ode"].isel(time=0).values.tolist() == [149, 2]
    with pytest.raises(sc.ModelError, match="would remove 'flu'"):
        sc.simulate(sc.loads(SIR).scaled(0.1))


@pytest.mark.parametrize("name", sc.models())
def test_text_and_pickles_read_back_as_the_same_model(name):
    model = sc.load(name).scaled(3.3)
    model = model.set({model.compartments[0]: 7})
    assert sc.loads(sc.dumps(model)) == model
    assert pickle.loads(pickle.dumps(model)) == model


def test_awkward_text_survives_dumps():
    event = {"when": "β > 3", "at_start": False, "doc": 'a "b" \\ \r\n c', "set": {"β": 0}}
    model = build(["-> β @ 1"], {"β": 0}, events=[event])
    assert sc.loads(sc.dumps(model)) == model


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sc.load("mukandavire2009-malria"), "Did you mean 'mukandavire2009-malaria'"),
        (lambda: sc.load("sis-treatment", scenario="outbrake"), "Did you mean 'outbreak'"),
        (lambda: sc.load(SIR), "loads"),
        (lambda: sc.simulate("sir"), "needs a model"),
        (lambda: sc.simulate(sc.load("sir"), untill=3), "Did you mean 'until'"),
        (lambda: sc.simulate(sc.load("sir"), method="SSA"), "Did you mean 'ssa'"),
        (lambda: sc.simulate(sc.load("sir"), runs=0), "at least 1"),
        (lambda: sc.simulate(sc.load("sir"), runs=2.5), "whole"),
        (lambda: sc.simulate(sc.load("sir"), seed=-1), "at least 0"),
        (lambda: sc.simulate(sc.load("sir"), until=float("nan")), "finite"),
        (lambda: sc.simulate(sc.load("sir"), points=[2, 1]), "must rise"),
        (lambda: sc.simulate(sc.load("sir"), count="infecton"), "Did you mean 'infection'"),
        (lambda: sc.simulate(sc.load("sir"), runs=10**9, points=10**4), "GB of memory.*fewer runs"),
        (lambda: sc.simulate(sc.load("sir").set(S=2.0**53)), "2\\^53"),
        (lambda: sc.load("sir").scaled(0), "above 0"),
        (lambda: sc.load("sir").set("beta"), "name=value"),
        (lambda: sc.open_result(None), "must name a file"),
        (lambda: sc.open_result("."), "is a folder"),
        (lambda: sc.simulate(sc.load("sir")).save("runs.csv"), "runs.nc"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(sc.ModelError, match=message):
        call()


def test_a_guessed_code_page_is_named_where_it_could_matter(tmp_path):
    source = SIR.replace("[model]", '[model]\ndoc = "Малярия"')
    (tmp_path / "m.toml").write_bytes(source.encode("cp1251"))
    with pytest.warns(sc.StochcoWarning, match="Windows-1252. If line 2"):
        sc.load(tmp_path / "m.toml")


def test_a_markdown_fence_is_named():
    with pytest.raises(sc.ModelError, match="code fence"):
        sc.loads("```toml\n" + SIR + "```\n")
