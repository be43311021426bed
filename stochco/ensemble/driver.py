"""The one driver behind every method: lays out a batch of runs, and sees it through on threads."""

from __future__ import annotations

import os
import secrets
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .. import memory
from ..arguments import fraction, whole
from ..engine import methods
from ..engine.backend.streams import stream_key
from ..engine.backend.structs import scratch
from ..engine.runtime import schedule
from ..engine.runtime.failures import PopulationFull, Unscheduled, explain
from ..engine.runtime.firing import assign_address
from ..engine.runtime.job import CANCEL, CANCELLED, DONE, Job
from ..engine.runtime.plan import Plan, plan_of
from ..engine.runtime.rounding import rounding_of
from ..model import individuals
from ..model.core import Model
from ..model.expressions.tree import Expr
from .progress import Report

MAX_EVENTS = 1_000_000_000
EPSILON = 0.03
_POLL = 0.1


@dataclass(frozen=True)
class Settings:
    """How to simulate. `settings` checks a user's arguments and makes one."""

    method: str
    seed: int
    threads: int
    max_events: int = MAX_EVENTS
    epsilon: float = EPSILON

    def plan(self, model: Model, counted: Sequence[str] = (), stops: Sequence[Expr] = ()) -> Plan:
        """Return the plan that this method needs."""
        return plan_of(model.network, counted, stops, methods.METHODS[self.method].family)


def settings(
    method: str, seed: int | None, threads: int | None, max_events: int = MAX_EVENTS, epsilon: float = EPSILON
) -> Settings:
    """Check the arguments, draw a seed if none is given, and use every core unless told otherwise."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return Settings(
        method,
        secrets.randbits(48) if seed is None else whole("seed", seed, least=0),
        cores if threads is None else min(whole("threads", threads), 1024),
        min(whole("max_events", max_events), 2**62),
        fraction("epsilon", epsilon),
    )


def make_job(
    model: Model,
    plan: Plan,
    config: Settings,
    runs: int,
    until: float,
    times: np.ndarray | Sequence[float] = (),
    first: int = 0,
) -> Job:
    """Lay out runs number `first` on, with room for their results."""
    tables, points = plan.tables, len(times)
    recorded = tables.recorded.size
    memory.require(
        runs * (recorded * (points + 1.0) + tables.pathogens + 3),
        f"{runs:,} runs of {recorded} variable(s) at {points:,} times",
        "Ask for fewer runs or points.",
    )
    is_whole = methods.METHODS[config.method].whole
    integers = tables.tracked if is_whole else 0
    if plan.transmission:
        individuals.check(model)
    job = Job(
        tables=tables,
        initial=plan.registers(model),
        key=stream_key(config.seed),
        first=first,
        runs=runs,
        until=until,
        max_steps=config.max_events,
        epsilon=config.epsilon,
        times=np.append(times, np.inf),
        assign=assign_address() if model.network.events else 0,
        rounding=rounding_of(model),
        whole=is_whole,
        room=min(2 * sum(model.initial.values()) + 100_000, 2**40),
        control=scratch(CANCEL + 1, np.int64),
        counts=np.empty((integers, runs, points), np.int64),
        reals=np.empty((recorded - integers, runs, points)),
        final=np.empty((runs, recorded)),
        extinct_at=np.empty((runs, tables.pathogens)),
        ended=np.empty(runs),
        status=np.empty(runs, np.int64),
        steps=np.empty(runs, np.int64),
    )
    _list_schedule(plan, job, schedule.FIRST_LENGTH)
    return job


def _list_schedule(plan: Plan, job: Job, length: int) -> None:
    firings = schedule.listed(plan.network, job.initial, job.until, length)
    job.event_times = np.array([*(firing.time for firing in firings), np.inf])
    job.event_order = np.array([firing.event for firing in firings])


def execute(plan: Plan, job: Job, config: Settings, report: Report | None = None) -> list[methods.Worker]:
    """Simulate the job's runs, or raise `SimulationError`."""
    length = schedule.FIRST_LENGTH
    while True:
        workers = methods.METHODS[config.method].workers_for(plan, job, min(config.threads, job.runs))
        try:
            work(workers, plan, job, config, report)
            return workers
        except PopulationFull:
            job.room *= 4
        except Unscheduled:
            if length >= schedule.LONGEST:
                raise
            length *= 8
            _list_schedule(plan, job, length)
        job.control[:] = 0


def work(
    workers: Sequence[methods.Worker], plan: Plan, job: Job, config: Settings, report: Report | None = None
) -> None:
    """Simulate the job's runs with workers that were hired for it."""
    _on_threads([worker.ready() for worker in workers], job, report)
    failed = [run for worker in workers for run in worker.runs if run.status < CANCELLED]
    if failed:
        raise explain(plan, min(failed, key=lambda run: run.index), config.seed)


def _on_threads(tasks: Sequence[Callable[[], None]], job: Job, report: Report | None) -> None:
    """The calling thread only waits, so that it can show progress and hear Ctrl-C."""
    errors: list[BaseException] = []
    finished = threading.Semaphore(0)

    def attempt(task: Callable[[], None]) -> None:
        try:
            task()
        except BaseException as error:
            errors.append(error)
            job.control[CANCEL] = 1
        finally:
            finished.release()

    try:
        for task in tasks:
            threading.Thread(target=attempt, args=(task,), daemon=True).start()
        waiting = len(tasks)
        while waiting:
            waiting -= finished.acquire(timeout=_POLL)
            if report:
                report(job.first + int(job.control[DONE]))
    except BaseException:
        job.control[CANCEL] = 1
        raise
    if errors:
        raise errors[0]
