"""Whole initial counts for the stochastic methods."""

from __future__ import annotations

import math

from ..errors import Kind, ModelError, warn
from .core import Model

MAX_COUNT = 9e15
"""Just under 2^53, past which double precision no longer holds every whole number."""

_LARGEST_SHARE = 100
"""Shares may be percentages."""


def with_whole_counts(model: Model) -> Model:
    """Return the model with its initial counts rounded, warning if that changes any."""
    initial = model.initial
    for name, count in initial.items():
        if count >= MAX_COUNT:
            raise ModelError(
                f"The initial count of '{name}' is {count:g}. Counts from 9e15 (about 2^53) up cannot be "
                "held exactly; lower the count or the scale."
            )
    rounded = {name: float(math.floor(x + 0.5)) for name, x in initial.items() if not x.is_integer()}
    if not rounded:
        return model
    counts = {**initial, **rounded}
    advice = _scale_advice(model)
    for pathogen, carriers in model.pathogens.items():
        before = sum(initial[name] for name in carriers)
        if before > 0 and not any(counts[name] for name in carriers):
            raise ModelError(
                f"Rounding to whole counts would remove '{pathogen}', which starts at {before:g} in all. "
                f"{advice}"
            )
    changes = ", ".join(f"{name} from {initial[name]:.12g} to {count:.0f}" for name, count in rounded.items())
    warn(f"Initial counts were rounded to whole numbers: {changes}. {advice}".strip(), Kind.ROUNDING)
    return model.set(counts)


def _scale_advice(model: Model) -> str:
    """Return what to do about a start that has less than one individual in some class, or nothing."""
    counts = [count for count in model.initial.values() if count > 0]
    if min(counts) >= 1:
        return ""
    # The next power of ten that gives the smallest class one individual.
    scale = 10.0 ** min(math.ceil(math.log10(model.scale) - math.log10(min(counts)) - 1e-9), 15)
    if max(counts) > _LARGEST_SHARE:
        return f"Set whole counts, or give each class an individual with --scale {scale:.15g}."
    return (
        "The model looks as if it is in shares of a population, but 1 counts as one individual. Give the "
        f"population's size with --scale (in Python, scaled), such as --scale {max(scale, 1000):.15g}."
    )
