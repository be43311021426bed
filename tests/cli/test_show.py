import os
import subprocess
import sys
from dataclasses import replace

import pytest

import stochco as sc
from stochco.model.equations import latex
from stochco.model.expressions.parser import parse


def test_equations_as_text():
    lines = sc.load("sis-treatment").equations().splitlines()
    assert lines[1] == "dI/dt = lambda * S - gamma * I - r * I / (1 + I / K)"
    assert "N = S + I" in lines
    assert "divided by 4" in sc.load("sir").scaled(4).equations()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("beta_H * S / N", r"\frac{\beta_{H} \, S}{N}"),
        ("λ1 - (a - b)", r"\lambda_{1} - \left(a - b\right)"),
        ("-a*b + c*(-d)", r"-a \, b + c \, \left(-d\right)"),
        ("(-a)^2 * 3", r"{\left(-a\right)}^{2} \cdot 3"),
        ("1e-7 * rate_a_b", r"1 \times 10^{-7} \, \mathrm{rate}_{a,b}"),
    ],
)
def test_latex(text, expected):
    assert latex(parse(text)) == expected


def test_the_notebook_view_escapes_text():
    page = replace(sc.load("sir"), name="a<b>", notes={("model",): {"doc": "<script>"}})._repr_html_()
    assert "<script>" not in page and "<b>" not in page and "&lt;script&gt;" in page


@pytest.mark.parametrize("name", ["sis-treatment", "mukandavire2009"])
def test_no_text_in_a_diagram_overlaps(name):
    model = sc.load(name)
    texts = model.diagram().axes[0].texts
    assert {f"${latex(parse(c))}$" for c in model.compartments} <= {text.get_text() for text in texts}
    boxes = [text.get_window_extent() for text in texts]
    assert not any(a.overlaps(b) for i, a in enumerate(boxes) for b in boxes[:i])


def test_a_diagram_takes_any_name_and_function():
    reactions = {
        "a": "é_ -> 2 _x @ é_ * abs(floor(t)) * (not t >= 1)",
        "b": "-> é_ @ sqrt(ceil(t)) * (t < 1 or t != 3)",
    }
    model = sc.build(compartments={"é_": 1, "_x": 1}, reactions=reactions)
    figure = model.diagram()
    figure.canvas.draw()
    assert len(figure.axes[0].patches) == 4


def test_show(cli, tmp_path):
    assert "dI/dt" in cli("show", "sir")[1]
    assert r"\frac{dS}{dt} &= -" in cli("show", "sir", "--latex")[1]
    for suffix, start in {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF"}.items():
        path = tmp_path / f"flow.{suffix}"
        assert cli("show", "sir", "--diagram", path)[0] == 0
        assert path.read_bytes().startswith(start)
    assert "exists" in cli("show", "sir", "--diagram", path)[2]
    assert cli("show", "sir", "--diagram", path, "--force")[0] == 0
    assert ".svg" in cli("show", "sir", "--diagram", tmp_path / "flow.doc")[2]


def test_a_printed_file_reads_back_in_any_locale(tmp_path):
    source = tmp_path / "greek.toml"
    source.write_text('[parameters]\nβ = 2\n[compartments]\nX = 1\n[odes]\nX = "−β·X"', encoding="utf-8")
    command = [sys.executable, "-m", "stochco", "convert", source]
    printed = subprocess.check_output(command, env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert str(sc.loads(printed.decode()).reactions[0]) == "X -> @ β * X"
