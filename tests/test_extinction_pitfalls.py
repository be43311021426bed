"""Models on which an estimator could be confidently wrong."""

import numpy as np
import pytest
from helpers import Z, build

import stochco as sc

X = '[pathogens]\nx = ["X"]\n'
SEEDED = {"seed": 1, "threads": 1}


@pytest.mark.parametrize("trigger", ["at = 1000", 'when = "t > 1000"'])
def test_a_run_that_waits_for_an_event_is_not_at_rest(trigger):
    model = build(["X -> @ g * X"], {"X": 1}, {"g": 0}, f"{X}[[events]]\n{trigger}\nset = {{ g = 1 }}")
    assert abs(sc.extinction_time(model, runs=400, **SEEDED).value - 1001) < Z / 20
    with pytest.warns(sc.StochcoWarning, match="only a lower bound"):
        assert sc.extinction_time(model, until=50, runs=10, **SEEDED).value == 50
