"""`simulate`: many runs of a model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .. import memory
from ..arguments import public, whole
from ..engine.methods import METHODS
from ..engine.runtime.job import Job
from ..engine.runtime.plan import Plan
from ..errors import ModelError, choose
from ..model import validate
from ..model.core import Model, reaction_names
from ..model.counts import with_whole_counts
from ..model.grid import output_times
from ..model.transforms.stages import Lowered, lower
from . import choice, driver
from .progress import bar
from .result import Ensemble, Recording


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
    config = driver.settings(method, seed, threads, max_events, epsilon)
    model, form, config, notes = prepare(model, config, times[-1])
    plan = config.plan(form.model, form.reactions(counted))
    if every_event:
        if runs != 1 or METHODS[config.method].family == "leaping":
            raise ModelError("record='events' needs runs=1 and an exact method.")
        recording = _every_event(form, plan, config, times[-1])
    else:
        job = driver.make_job(form.model, plan, config, runs, times[-1], times)
        with bar(progress, f"{model.title} ({config.method})", runs) as report:
            driver.execute(plan, job, config, report)
        recording = Recording(
            times, dict(zip(labels(plan), [*job.counts, *job.reals], strict=True)), _per_run(job)
        )
    recording = replace(recording, series=form.merge(recording.series, model, counted))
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
    return Ensemble(model, settings, recording, notes)


def prepare(
    model: Model, config: driver.Settings, until: float
) -> tuple[Model, Lowered, driver.Settings, tuple[str, ...]]:
    """Round the counts and settle the method.

    Return the model, the form to simulate, the settings and notes.
    """
    model = with_whole_counts(model)
    method, notes = choice.resolve(model, config.method, until, config.epsilon)
    form = Lowered(model) if method == "agents" else lower(model).warned()
    notes += form.approximations
    if method == "langevin" and model.pathogens:
        notes.append(choice.DIFFUSION_WARNING)
    return model, form, replace(config, method=method), (*notes, *reinfection_notes(model, model.pathogens))


def reinfection_notes(model: Model, pathogens: Iterable[str]) -> Iterator[str]:
    """Yield a note for each pathogen that can come back after it has died out."""
    for pathogen in pathogens:
        if sources := validate.returns(model, model.network.carriers(pathogen)):
            yield (
                f"'{pathogen}' can return from zero through {' and '.join(sources)}. "
                "Extinction here means the first time that it is absent."
            )


def labels(plan: Plan) -> list[str]:
    """Return the names of what a plan records."""
    return [*plan.network.compartments, *(f"count:{name}" for name in plan.counted), *plan.network.outputs]


def _per_run(job: Job) -> dict[str, np.ndarray]:
    return {
        "status": job.status,
        "end_time": job.ended,
        "events": job.steps,
        "extinction_time": job.extinct_at,
    }


def _every_event(form: Lowered, plan: Plan, config: driver.Settings, until: float) -> Recording:
    """Run once to learn how long the log is, and again to fill it."""
    job = driver.make_job(form.model, plan, config, 1, until)
    job.logging = True
    rows, columns = driver.execute(plan, job, config)[0].runs[0].logged, 2 + plan.tables.recorded.size
    memory.require(
        3.0 * rows * columns, f"Recording {rows:,} events", "Record on a grid, or shorten the horizon."
    )
    job.log = np.empty((rows, columns))
    job.control[:] = 0
    driver.execute(plan, job, config)
    names = np.array([*form.causes(), "(end)", "(event)", "(start)"], object)[job.log[:, 1].astype(int)]
    times, _, *values = job.log[names != ""].T
    series = {
        label: column[None].astype(np.int64 if i < len(plan.tracked) else float)
        for i, (label, column) in enumerate(zip(labels(plan), values, strict=True))
    }
    return Recording(times.copy(), series, _per_run(job), names[names != ""])
