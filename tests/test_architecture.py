import ast
import subprocess
import sys
from pathlib import Path

import stochco as sc

LAYERS = [
    "model",
    "catalog",
    "formats",
    "engine",
    "deterministic",
    "ensemble",
    "extinction",
    "plot",
    "explore",
    "cli",
]


def test_imports_at_module_level_point_only_upward():
    root = Path(sc.__file__).parent
    for rank, layer in enumerate(LAYERS):
        for file in (root / layer).rglob("*.py"):
            depth = len(file.relative_to(root).parts)
            for node in ast.parse(file.read_text(encoding="utf-8")).body:
                if isinstance(node, ast.ImportFrom) and node.level == depth and node.module:
                    assert node.module.split(".")[0] not in LAYERS[rank + 1 :], file


def test_the_command_line_and_the_model_layer_import_nothing_heavy():
    script = "import sys, stochco.cli; stochco.load('sir');"
    script += "print({'numba', 'scipy', 'pandas', 'sympy'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_every_export_is_documented():
    assert all(getattr(sc, name).__doc__ for name in sc.__all__)
