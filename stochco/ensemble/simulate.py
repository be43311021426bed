"""`simulate`: many runs of a model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arguments import public, whole
from ..engine.methods import METHODS
from ..errors import ModelError, choose
from ..model.core import Model, reaction_names
from ..model.grid import output_times
from ..model.lowered import lower
from . import driver
from .progress import bar
from .result import Ensemble
from .simulation import Simulation


@public
def simulate(
    model: Model,
    until: float | None = None,
    runs: int = 1,
    points: int | Sequence[float] = 101,
    method: str = "auto",
    seed: int | None = None,
    threads: int | None = None,
    *,
    count: str | Sequence[str] | bool = (),
    record: str = "grid",
    epsilon: float = driver.EPSILON,
    max_events: int = driver.MAX_EVENTS,
    progress: bool = False,
) -> Ensemble:
    """Simulate independent runs. Run k depends only on the model, the method, the seed and k.

    Args:
        until: The horizon; the model's own by default.
        points: A number of evenly spaced output times, both ends included, or the times themselves.
        method: ``ssa`` (exact), ``tau``, ``hybrid``, ``langevin``, ``agents``, or ``auto``, which picks
            one from the work that a run would take.
        seed: Drawn, and kept in the result, if not given.
        threads: All cores by default.
        count: Reactions whose cumulative firings are recorded as ``count:NAME``; True for all.
        record: ``grid``, or ``events`` for the state after every event of one exact run.
        epsilon: For the approximate methods, the share by which one step may change a rate.
        max_events: A run that needs more events, or steps, than this raises `SimulationError`.
        progress: Whether to show a bar on standard error.
    """
    runs, counted = whole("runs", runs), reaction_names(model, count)
    every_event = choose("record", record, ("grid", "events")) == "events"
    times = output_times(model, until, points, runs * (len(model.compartments) + len(counted)))
    if every_event and method == "auto":
        method = "agents" if lower(model).approximations else "ssa"
    simulation = Simulation(
        model, driver.settings(method, seed, threads, max_events, epsilon), times, counted
    )
    model, config = simulation.model, simulation.config
    if every_event:
        if runs != 1 or METHODS[config.method].family == "leaping":
            raise ModelError("record='events' needs runs=1 and an exact method.")
        recording = simulation.every_event()
    else:
        with bar(progress, f"{model.title} ({config.method})", runs) as report:
            recording = simulation.record(runs, report=report)
    settings = {
        "until": times[-1],
        "runs": runs,
        "points": times if np.ndim(points) else times.size,
        "method": config.method,
        "seed": config.seed,
        "count": counted,
        "record": record,
        "epsilon": config.epsilon,
        "max_events": config.max_events,
    }
    return Ensemble(model, settings, recording, simulation.notes)
