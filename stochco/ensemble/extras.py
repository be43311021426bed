"""What is set beside an ensemble: the ODE, the linear-noise variance and R0.

The runs cost far more than these do, and stand without them. So an extra that fails, for whatever reason, or
that would take long, is left out with a note.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..deterministic.ode import noise
from ..deterministic.ode.solve import solve
from ..deterministic.reproduction.next_generation import r0
from ..errors import Kind, Note, StochcoError, collecting, shorten, warn
from ..model.caching import cached
from ..model.lowered import lower
from .result import Ensemble

STEPS = 500_000
"""The most work for an extra, in steps of the ODE solver: about ten seconds, or a millennium of seasons."""

T = TypeVar("T")


@dataclass(frozen=True)
class Extra(Generic[T]):
    """A value, or a stand-in for it with the note that says why it is left out."""

    value: T
    left_out: str = ""
    warnings: tuple[str, ...] = ()

    def warned(self) -> T:
        """Issue the warnings and the note, and return the value."""
        for message in filter(None, (*self.warnings, self.left_out)):
            warn(message)
        return self.value


@cached
def _attempts(runs: Ensemble) -> dict[str, Extra]:
    """A table and a plot of one ensemble share their extras."""
    return {}


def ode_beside(runs: Ensemble, limit: int = STEPS) -> Extra[dict[str, np.ndarray]]:
    """Return each variable of the ODE at the ensemble's times; NaN if it is left out."""
    times, positions = np.unique(runs._recording.times, return_inverse=True)

    def at_times() -> dict[str, np.ndarray]:
        columns = solve(runs.model, times, tuple(runs._settings["count"]), limit=limit)
        return {name: column[positions] for name, column in columns.items()}

    missing = dict.fromkeys(runs._recording.series, np.full(positions.size, np.nan))
    return _attempt(runs, "The ODE", at_times, missing)


def predicted_variance(runs: Ensemble) -> Extra[np.ndarray]:
    """Return the linear-noise variance by variable and time; NaN where there is none."""
    missing = np.full((len(runs._recording.series), runs._recording.times.size), np.nan)
    if ode_beside(runs).left_out or _needs_individuals(runs):
        return Extra(missing)
    return _attempt(runs, "The linear-noise variance", lambda: _variance(runs), missing)


def reproduction_numbers(runs: Ensemble) -> Extra[dict[str, float]]:
    """Return each pathogen's R0; none if it is left out."""
    return _attempt(runs, "R0", lambda: r0(runs.model) if runs.model.pathogens else {}, {})


def omissions(runs: Ensemble) -> list[str]:
    """Return a note for each part of the ODE and of the linear-noise variance that is left out."""
    if note := ode_beside(runs).left_out:
        return [note, "The linear-noise variance is left out, since it needs the ODE."]
    variance = predicted_variance(runs)
    if variance.left_out:
        return [variance.left_out]
    blank = runs._recording.times[np.isnan(variance.value).all(axis=0)]
    if not blank.size:
        return []
    if _needs_individuals(runs):
        return ["The linear-noise variance is left out, since it cannot follow the model's individuals."]
    return [
        f"The linear-noise variance is left out from t = {blank.min():g}: by then the counts have made a "
        "rate jump or decided an event, and it does not hold past that."
    ]


def ode_changes_waiting_times(runs: Ensemble) -> bool:
    """Return whether the ODE replaces any of the model's waiting times by an exponential one."""
    return bool(lower(runs.model, "ode").approximations)


def _needs_individuals(runs: Ensemble) -> bool:
    return runs.method == "agents" and bool(lower(runs.model).approximations)


def _attempt(runs: Ensemble, name: str, compute: Callable[[], T], missing: T) -> Extra[T]:
    known = _attempts(runs)
    if name not in known:
        value, reason = missing, ""
        with collecting() as warnings:
            try:
                value = compute()
            except StochcoError as error:
                reason = str(error)
            except Exception as error:
                reason = f"It failed with {type(error).__name__}: {shorten(error, 200)}"
        note = reason and Note(f"{name} is left out. {reason}", Kind.LEFT_OUT)
        known[name] = Extra(value, note, tuple(warnings))
    return known[name]


def _variance(runs: Ensemble) -> np.ndarray:
    times, positions = np.unique(runs._recording.times, return_inverse=True)
    return noise.variances(runs.model, runs._settings["count"], times, STEPS)[positions].T
