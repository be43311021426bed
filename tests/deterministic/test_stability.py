"""Every analysis draws the line between growth and decay in the same place."""

import math

import numpy as np
import pytest
from helpers import build

import stochco as sc
from stochco.deterministic.stability import classify, unstable_modes


@pytest.mark.parametrize(
    ("eigenvalues", "stability", "modes"),
    [
        ([-1e-11, -1], "stable", 0),
        ([1e-11, -1], "unstable", 1),
        ([1e-15, -1], "marginal", 0),
        ([1e-15 + 1j, 1e-15 - 1j], "marginal", 0),
        ([0.1 + 1j, 0.1 - 1j, 0], "unstable", 2),
        ([np.nan], "marginal", 0),
        ([], "marginal", 0),
    ],
)
@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_the_verdict_does_not_depend_on_the_unit_of_time(eigenvalues, stability, modes, unit):
    values = unit * np.array(eigenvalues)
    assert (classify(values), unstable_modes(values)) == (stability, modes)


@pytest.mark.parametrize(
    ("death", "stability"), [(0.3, "marginal"), (0.3 + 1e-15, "marginal"), (0.3 + 1e-5, "stable")]
)
def test_equilibria_and_branching_agree_on_what_is_critical(death, stability):
    """The births add up to 0.3 but for rounding. Only a subcritical process has a finite mean time."""
    reactions = ["-> I @ 0.1 * I", "-> I @ 0.2 * I", "I -> @ death * I"]
    model = build(reactions, {"I": 1}, {"death": death}, pathogens={"flu": ["I"]})
    assert sc.equilibria(model)[0].stability == stability
    assert math.isfinite(sc.extinction_time(model, method="branching").value) == (stability == "stable")
