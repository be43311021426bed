"""`SurvivalCurve`: the chance that a pathogen is still there, over time.

Construct one with `make_curve`::

    make_curve(
        model,
        {"time": times, "survival": ..., "low": ..., "high": ..., "band_low": ..., "band_high": ...},
        {"method": method, "seed": seed, "notes": [...]},
        describe("survival_curve", model, settings),
    )

`settings` are the keywords with which ``survival_curve(model, **settings)`` gives the same curve: ``points``
(the times), ``pathogen``, ``method``, ``at_start``, ``runs`` and the ``seed`` that was drawn.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..model.core import Model


class SurvivalCurve(pd.DataFrame):
    """The chance that a pathogen is still there, as a DataFrame with a row per time."""

    _metadata = ["model", "provenance"]  # noqa: RUF012


def make_curve(
    model: Model, columns: Mapping[str, Any], attrs: Mapping[str, Any], provenance: Mapping[str, Any]
) -> SurvivalCurve:
    """Return a curve with these columns, ``attrs`` and provenance."""
    curve = SurvivalCurve(columns)
    curve.model, curve.attrs, curve.provenance = model, dict(attrs), provenance
    return curve
