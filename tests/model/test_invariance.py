"""A model written another way is the same model: its R0, fold and exact extinction answers do not change."""

import re
import warnings

import numpy as np
import pytest

import stochco as sc

pytestmark = pytest.mark.filterwarnings("ignore:.*reproduction number of")


def original(seed):
    """A closed SIRS with saturating treatment, which gives a backward bifurcation."""
    random = np.random.default_rng(seed)
    size = int(random.integers(25, 40))
    ranges = {"b": (2.6, 3.4), "g": (0.3, 0.6), "r": (3, 4), "K": (0.5, 1), "w": (3, 6), "d": (0.1, 0.2)}
    return {
        "parameters": {"N": size} | {name: random.uniform(*span) for name, span in ranges.items()},
        "compartments": {"S": size - 9, "I": 7, "R": 2},
        "odes": {
            "S": "-b*S*I/N + w*R + d*I",
            "I": "b*S*I/N - g*I - r*I/(1 + I/K) - d*I",
            "R": "g*I + r*I/(1 + I/K) - w*R",
        },
        "pathogens": {"flu": ["I"]},
    }


def rewritten(odes, replacements):
    return {name: re.sub(r"\w+", lambda m: replacements.get(m[0], m[0]), text) for name, text in odes.items()}


def tally(tables, random):
    tables["compartments"]["C"] = 0
    tables["odes"]["C"] = str(random.choice(["b*S*I/N", "g*I", "0.3*I"]))


def eliminate(tables, random):
    name = str(random.choice(["S", "R"]))
    del tables["compartments"][name], tables["odes"][name]
    rest = " - ".join(["N", *(x for x in tables["compartments"] if x != "C")])
    if random.random() < 0.5:
        tables["expressions"] = {name: rest}
    else:
        tables["odes"] = rewritten(tables["odes"], {name: f"({rest})"})


def change_unit(tables, random):
    name = str(random.choice(list(tables["compartments"])))
    size = str(random.choice(["N", "1000", "0.25"]))
    for table in ("odes", "expressions"):
        tables[table] = rewritten(tables.get(table, {}), {name: f"({size}*{name})"})
    tables["odes"][name] = f"({tables['odes'][name]})/{size}"
    tables["compartments"][name] = {"value": f"{tables['compartments'][name]}/{size}", "size": size}


def rename(tables, random):
    names = dict(zip("SIRC", random.permutation(["E", "lambda", "β", "S_1"]).tolist(), strict=True))
    for table in ("odes", "expressions"):
        tables[table] = rewritten(tables.get(table, {}), names)
    for table in ("parameters", "compartments", "odes", "expressions"):
        order = random.permutation(list(tables[table])).tolist()
        tables[table] = {names.get(name, name): tables[table][name] for name in order}
    tables["pathogens"] = {"flu": [names["I"]]}


def answers(tables):
    with warnings.catch_warnings(action="ignore"):
        model = sc.build(**tables)
    diagram = sc.bifurcation(model, "b", (0.3, 6))
    assert diagram.direction == "backward"
    return [
        sc.r0(model)["flu"],
        diagram.folds[0].value,
        sc.extinction_time(model, method="master").value,
        sc.extinction_probability(model, by=3, method="master").value,
    ]


CHANGES = [tally, eliminate, change_unit, rename]


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(n, marks=pytest.mark.heavy) for n in range(10, 150))]
)
def test_rewriting_changes_no_answer(seed):
    """Each change alone, then random sets of them."""
    random, tables = np.random.default_rng([1, seed]), original(seed)
    expected = answers(tables)
    for change in [CHANGES[seed]] if seed < len(CHANGES) else [x for x in CHANGES if random.random() < 0.7]:
        change(tables, random)
    assert answers(tables) == pytest.approx(expected, rel=1e-7)
