import numpy as np
import pytest
import sympy
from helpers import build, python_value, random_expression

import stochco as sc
from stochco.deterministic.vector_field import VectorField
from stochco.model.expressions.parser import parse
from stochco.model.system import system_of


def rate(expression, x=3.0, y=2.0, scale=1.0):
    model = build([f"-> A @ {expression}"], {"A": x / scale, "B": y / scale}, {"a": 5}).scaled(scale)
    field = VectorField(model)
    system = system_of(model.network)
    compiled = field.rates(field.start)[0]
    assert system.graph.evaluate(system.rates, model.inputs(field.start))[0] == pytest.approx(
        compiled, rel=1e-12
    )
    return compiled


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("a*A^2", 45), ("-A^2", -9), ("2^3^2", 512), ("2**-1", 0.5), ("8/4/2", 1), ("8-4-2", 2), ("2*-3", -6),
        ("-2^-2", -0.25),
        ("1 < B < A", 1), ("1 < A < B", 0), ("not A > B or B == 2", 1), ("A and not B", 0),
        ("A != 3", 0), ("mod(-1, A)", 2), ("mod(7, -A)", -2), ("ceil(A / B)", 2), ("floor(49 / (A + 46))", 1),
        ("max(1, A, B)", 3), ("where(A >= 3, 7, 1/0)", 7), ("0/(A - 3)", 0), ("(A - 3) * log(A - 3)", 0),
        ("cos(pi)", -1), ("a − A × B · 2", -7), ("a\u00a0*\u202fA²", 45), ("[A + B] * {a}", 25),
        ("10⁻¹", 0.1), ("2·10⁻¹ + 2·10^2 + 0.5·4 + A²·2", 220.2), ("max(0,1) + where(A,2,3)", 3),
    ],
)  # fmt: skip
def test_value(expression, value):
    assert rate(expression) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("beta S I", r'"beta \* S \* I"'),
        ("2S", r'"2 \* S"'),
        ("0,3 * I", r'"0.3 \* I"'),
        ("0·25", "decimal point"),
        ("1⋅10×10⁻³", "decimal point"),
        ("min(I, 1,000)", "comma between digits"),
        ("max(0,5 * I, K)", "comma between digits"),
        ("beta(S + I)", r"beta \* \("),
        ("S(t)", "write S, not"),
        ("epx(1)", "Did you mean 'exp'"),
        ("(1 + 2", r"expected '\)'"),
        ("1 +", "found the end"),
        ("", "found the end"),
        ("I = 2", "'=='"),
        ("where(1, 2)", "takes 3"),
        ("1e999", "too large"),
        ('__import__("os")', "not a function"),
        ("a.b", "expected the end"),
        ("(" * 10_000 + "1" + ")" * 10_000, "nested more than 100"),
        ("-" * 10_000 + "1", "nested more than 100"),
        ("2^" * 10_000 + "1", "nested more than 100"),
        ("exp(" * 10_000 + "1" + ")" * 10_000, "nested more than 100"),
    ],
    ids=lambda value: value[:20],
)
def test_refusal(expression, message):
    with pytest.raises(sc.ModelError, match=message) as error:
        parse(expression)
    assert len(str(error.value)) < 400


def test_long_and_deep_expressions_within_the_limits():
    assert rate(" + ".join(["A"] * 5000)) == 15000
    assert rate("(" * 49 + "A" + " * 1 + 1)" * 49) == 52
    assert rate("abs(" * 99 + "A" + ")" * 99) == 3


def test_named_expressions_do_not_blow_up():
    chain = {"e0": "A"} | {f"e{i + 1}": f"e{i} * e{i} / e{i}" for i in range(2000)}
    model = build(["-> A @ e2000"], {"A": 2}, expressions=chain)
    assert VectorField(model).rates(np.array([2.0]))[0] == 2


@pytest.mark.parametrize("seed", range(40))
def test_random_expressions_match_python_at_any_scale_and_print_back(seed):
    rng = np.random.default_rng(seed)
    expression, scale = random_expression(rng, ["A", "B", "a"]), rng.choice([1, 0.3, 7])
    expected = scale * python_value(expression, {"A": 3 / scale, "B": 2.5 / scale, "a": 5})
    assert rate(expression, 3, 2.5, scale) == pytest.approx(expected, rel=1e-9)
    assert parse(str(parse(expression))) == parse(expression)


@pytest.mark.parametrize("seed", range(15))
def test_derivatives_match_sympy(seed):
    expression = random_expression(np.random.default_rng(seed), ["A", "B"])
    a, b = sympy.symbols("A B", positive=True)
    scope = {"A": a, "B": b, "where": lambda c, x, y: sympy.Piecewise((x, c), (y, True))}
    symbolic = sympy.sympify(expression, scope)
    expected = [float(symbolic.diff(x).subs({a: 1.37, b: 0.61})) for x in (a, b)]
    field = VectorField(build([f"-> A @ {expression}"], {"A": 1.37, "B": 0.61}))
    assert field.rate_jacobian(field.start)[0] == pytest.approx(expected, rel=1e-9, abs=1e-12)
