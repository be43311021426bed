"""Moving many walkers, each from its own state, through one short stretch of time after another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..engine.backend.streams import stream_key
from ..engine.methods import METHODS, Worker
from ..engine.runtime.job import STOPPED
from ..errors import ModelError
from ..model.core import Model
from ..model.expressions.tree import Expr
from . import driver
from .progress import Report

_WALKER_COST, _STEP_COST = 250, 100_000
"""The bookkeeping for each walker and each step, in events of the exact kernel."""


class Step(NamedTuple):
    states: np.ndarray
    reached: np.ndarray
    """Which walkers met the first stop condition and no other."""
    stopped: np.ndarray
    elapsed: np.ndarray
    """The time at which each stopped walker did so, and the whole stretch for the others."""


class Stepper:
    """Every walker gets a fresh random stream at every step, so nothing depends on the threads."""

    def __init__(self, model: Model, stops: Sequence[Expr], config: driver.Settings, user: str) -> None:
        self.model, self.config, self.stops = model, config, len(stops)
        self.plan = config.plan(model, stops=stops)
        if self.plan.timed or model.network.events:
            raise ModelError(f"{user} needs a model without events, in which nothing depends on t.")
        self.rng = np.random.default_rng(stream_key(config.seed, 2))
        self.events = self.overhead = self._drawn = self._room = 0
        """The work so far, in events; `overhead` is the part that does not grow with the walkers."""
        self.report: Report = lambda events: None
        self._workers: list[Worker] = []

    def __call__(self, states: np.ndarray, span: float) -> Step:
        count = len(states)
        if count > self._room or not self._workers:
            self._room = 2 * count + 64
            self._job = driver.make_job(self.model, self.plan, self.config, self._room, span)
            self._job.key = stream_key(self.config.seed, 1)
            self._workers = METHODS[self.config.method].workers_for(self.plan, self._job, self.config.threads)
        job = self._job
        job.starts, job.runs, job.first, job.until = states, count, self._drawn, span
        job.control[:] = 0
        driver.work(self._workers, self.plan, job, self.config)
        self._drawn, self.overhead = self._drawn + count, self.overhead + _STEP_COST
        self.events += int(job.steps[:count].sum()) + _WALKER_COST * count + _STEP_COST
        self.report(self.events)
        stopped, flags = job.status[:count] == STOPPED, job.final[:count, -self.stops :] != 0
        reached = stopped & flags[:, 0] & ~flags[:, 1:].any(axis=1)
        ends = job.final[:count, : states.shape[1]].copy()
        return Step(ends, reached, stopped, np.where(stopped, job.ended[:count], span))
