"""The output times of a simulation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import memory
from ..arguments import real, whole
from ..errors import ModelError
from .core import Model, horizon


def output_times(model: Model, until: float | None, points: int | Sequence[float], width: int) -> np.ndarray:
    """Return the times, the last of which is the horizon, if `width` numbers at each fit in memory."""
    if not isinstance(points, list | tuple | range | np.ndarray):
        count = whole("points", points, least=2)
        what = f"{count:,} points of {width:,} value(s) each"
        memory.require(count * (width + 1.0), what, "Ask for fewer runs or points.")
        return np.linspace(0.0, horizon(model, until), count)
    times = np.array([real("Each output time", time) for time in points])
    if not times.size or times[0] < 0 or times[-1] <= 0 or np.any(np.diff(times) <= 0):
        raise ModelError("Output times must rise from 0 or later to a last time above 0.")
    if until is not None and horizon(model, until) != times[-1]:
        raise ModelError(f"The last output time, {times[-1]:g}, is the horizon; leave out until={until:g}.")
    return times
