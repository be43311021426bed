"""Runs that can be paused, read, changed and resampled: the basis of splitting and of particle methods."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..engine.backend.streams import stream_key
from ..engine.runtime.job import STOPPED
from ..errors import ModelError
from ..model.core import Model
from ..model.expressions.tree import Expr
from ..model.lowered import variables
from . import driver


class RunSet:
    """Runs of a flat model that share one time, after the system state of dust2.

    Every run draws from a new random stream at each `advance`. So copies made by `reorder` are independent
    from then on, and nothing depends on the threads. The limit on events applies to each `advance`.

    Attributes
    ----------
    time : float
        The time that the runs have reached. Events that are due then have fired, if they have advanced.
    names : tuple of str
        The columns of `values`: compartments, counted reactions, and the parameters that events set.
    stopped_at : ndarray
        When each run met a stop condition, or infinity. A run that has stopped never changes again.
    stops_met : ndarray of bool
        By run and stop condition, whether it held when the run stopped.
    extinct_at : ndarray
        By run and pathogen, the first time that it was absent, or infinity.
    """

    def __init__(
        self, model: Model, config: driver.Settings, counted: Sequence[str] = (), stops: Sequence[Expr] = ()
    ) -> None:
        """Make an empty set. `restart` fills it."""
        if config.method == "agents":
            raise ModelError("Runs of method 'agents' cannot be paused or copied. Use 'ssa' or 'tau'.")
        self.model, self.config, self._stops = model, config, len(stops)
        self.plan = config.plan(model, counted, stops)
        self.names = (*variables(model, counted)[: len(self.plan.tracked)], *self.plan.assigned)
        self._initial = self.plan.initial(model)[self.plan.tables.carried]
        self._executor: driver.Executor | None = None
        self._streams_used = 0
        self.restart(np.zeros((0, len(model.compartments))))

    def restart(self, counts: np.ndarray, time: float = 0.0) -> None:
        """Replace the runs by new ones, one for each row of `counts`.

        Events scheduled before `time` never fire, so parameters start at the model's values.
        """
        if not 0 <= time < math.inf:
            raise ModelError(f"Runs cannot start at t = {time:g}. Give a finite time from 0 on.")
        self.time, self._past = time, math.nextafter(time, -math.inf)
        self._states = np.tile(self._initial, (len(counts), 1))
        self.counts[:] = counts
        self.stopped_at = np.full(len(counts), np.inf)
        self.stops_met = np.zeros((len(counts), self._stops), bool)
        self.extinct_at = np.full((len(counts), len(self.model.pathogens)), np.inf)

    @property
    def values(self) -> np.ndarray:
        """A row for each run, by `names`. Write to it to set them; the next `advance` fires any triggers."""
        return self._states[:, : len(self.names)]

    @property
    def counts(self) -> np.ndarray:
        """The compartments' columns of `values`."""
        return self._states[:, : self.plan.system.size]

    def reorder(self, chosen: np.ndarray) -> None:
        """Make run i a copy of run ``chosen[i]``. Runs may be repeated or left out."""
        self._states = self._states.take(chosen, axis=0)
        self.stopped_at = self.stopped_at.take(chosen)
        self.stops_met = self.stops_met.take(chosen, axis=0)
        self.extinct_at = self.extinct_at.take(chosen, axis=0)

    def advance(self, until: float) -> int:
        """Simulate up to a time, and return the number of steps taken. After an error, nothing has moved."""
        if not self.time <= until < math.inf:
            raise ModelError(f"Runs at t = {self.time:g} cannot advance to t = {until:g}.")
        stopped = self.stopped_at < np.inf
        live = np.flatnonzero(~stopped) if stopped.any() else slice(None)
        starts = self._states[live]
        count = len(starts)
        # An executor that fails is not kept, since its threads may still be winding down.
        executor, self._executor = self._executor, None
        if executor is None or count > len(executor.job.ends):
            # Spare rows let the set grow without a new job and new threads at each step.
            job = driver.make_job(self.model, self.plan, self.config, 2 * count + 64, math.inf)
            job.key, job.ends = stream_key(self.config.seed, 1), np.empty((job.runs, self._initial.size))
            executor = driver.Executor(self.plan, job, self.config)
        job = executor.job
        job.starts, job.runs, job.first = starts, count, self._streams_used
        job.start, job.until = self.time, until
        executor.run(past=self._past)
        self._states[live] = job.ends[:count]
        self.stopped_at[live] = np.where(job.status[:count] == STOPPED, job.ended[:count], np.inf)
        self.stops_met[live] = job.final[:count, job.final.shape[1] - self._stops :] != 0
        self.extinct_at[live] = np.minimum(self.extinct_at[live], job.extinct_at[:count])
        self.time = self._past = until
        self._executor = executor
        self._streams_used += count
        return int(job.steps[:count].sum())
