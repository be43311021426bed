"""The arctangent, from which SBML's inverse trigonometric functions are built."""

import math

import pytest
from helpers import assert_mean, build, final

import stochco as sc


@pytest.mark.parametrize(
    "method", ["ssa", *(pytest.param(x, marks=pytest.mark.slow) for x in ("tau", "hybrid", "langevin"))]
)
def test_atan_of_a_count_and_of_the_time(method):
    """Arrivals are Poisson, and the integral of atan(t) from 0 to 1 is pi/4 - log(2)/2."""
    steady = build(["-> X @ 400 * atan(Y)", "Y -> Y + Z @ Y"], {"X": 0, "Y": 1, "Z": 0})
    assert_mean(final(sc.simulate(steady, 1, 500, 2, method, seed=1), "X"), 100 * math.pi)
    rising = build(["-> X @ 400 * atan(t)"], {"X": 1000})
    mean = 1000 + 400 * (math.pi / 4 - math.log(2) / 2)
    assert_mean(final(sc.simulate(rising, 1, 500, 2, method, seed=1), "X"), mean)


def test_the_slope_of_atan_gives_r0():
    """The slope of atan at 0 is 1, so R0 = 3 * 2 / 4."""
    model = build(["-> I @ 3 * atan(2 * I)", "I -> @ 4 * I"], {"I": 1}, pathogens={"flu": ["I"]})
    assert sc.r0(model)["flu"] == pytest.approx(1.5)
