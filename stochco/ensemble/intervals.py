"""95% confidence intervals."""

from __future__ import annotations

from typing import Any

import numpy as np

TAIL = 0.025


def proportion(hits: Any, trials: Any, tail: float = TAIL) -> tuple[np.ndarray, np.ndarray]:
    """Return the Clopper-Pearson interval, whose coverage is at least 95% everywhere, at 0 and 1 too."""
    from scipy.special import betaincinv

    hits, misses = np.asarray(hits, float), np.asarray(trials - hits, float)
    low = np.where(hits > 0, betaincinv(np.maximum(hits, 1), misses + 1, tail), 0.0)
    high = np.where(misses > 0, betaincinv(hits + 1, np.maximum(misses, 1), 1 - tail), 1.0)
    return low, high


def half_width(deviation: Any, samples: Any) -> np.ndarray:
    """Return the half-width of Student's interval for a mean; NaN for fewer than two samples."""
    from scipy.special import stdtrit

    samples = np.where(np.asarray(samples) > 1, samples, np.nan)
    return stdtrit(samples - 1, 1 - TAIL) * deviation / np.sqrt(samples)
