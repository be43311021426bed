"""Global sensitivity indices of an outcome over a design."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arguments import optional
from ..errors import ModelError, warn


def prcc(points: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    """Correlate ranks after regressing out the other factors.

    The interval is Fisher's, with Bonett and Wright's error.
    """
    known = np.isfinite(values)
    if not known.all():
        warn(f"{np.sum(~known):,} points have no value, and are left out of the correlations.")
    ranks = points[known].assign(**{"(outcome)": values[known]}).rank().to_numpy()
    spare = len(ranks) - points.shape[1] - 2
    if spare < 1 or not ranks.std(axis=0).all():
        raise ModelError("A partial correlation needs more points, and factors and an outcome that vary.")
    rows = []
    for i in range(points.shape[1]):
        others = np.column_stack([np.ones(len(ranks)), np.delete(ranks, [i, -1], axis=1)])
        left = ranks[:, [i, -1]] - others @ np.linalg.lstsq(others, ranks[:, [i, -1]], rcond=None)[0]
        value = np.corrcoef(left.T)[0, 1] if left.std(axis=0).min() > 1e-9 else np.nan
        middle, reach = (
            np.arctanh(np.clip(value, -1 + 1e-15, 1 - 1e-15)),
            1.96 * np.sqrt((1 + value**2 / 2) / spare),
        )
        rows.append([value, np.tanh(middle - reach), np.tanh(middle + reach)])
    return pd.DataFrame(rows, pd.Index(points.columns, name="factor"), ["prcc", "low", "high"])


def sobol(names: Sequence[str], values: np.ndarray) -> pd.DataFrame:
    """Call SALib, whose intervals come from a bootstrap."""
    if not np.isfinite(values).all() or not np.ptp(values):
        raise ModelError("Sobol indices need a value at every point, and an outcome that varies.")
    problem = {"num_vars": len(names), "names": list(names), "bounds": [[0, 1]] * len(names)}
    found = optional("SALib.analyze.sobol", "sensitivity").analyze(
        problem, values, calc_second_order=False, num_resamples=500, seed=1
    )
    columns: dict[str, np.ndarray] = {}
    for label, key in (("first", "S1"), ("total", "ST")):
        value, reach = found[key], found[f"{key}_conf"]
        columns |= {label: value, f"{label}_low": value - reach, f"{label}_high": value + reach}
    return pd.DataFrame(columns, pd.Index(names, name="factor"))
