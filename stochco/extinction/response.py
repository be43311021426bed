"""The probability of extinction as a function of one factor, read at a point by any estimator."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..engine.methods import METHODS
from ..engine.runtime.failures import LimitError
from ..ensemble import intervals
from ..ensemble.progress import Report
from ..errors import StochcoError, collecting
from . import ensemble
from .estimate import Estimate
from .estimator import Request
from .registry import find
from .sample import RUN_COST, Sample
from .splitting import estimator as splitting

Z95 = float(-special.ndtri(intervals.TAIL))
_TAIL = 2e-4
"""The chance that one look at a sample puts it on the wrong side of the target. A search takes dozens."""
_RARE = 1e-3
"""Below this target, ``auto`` prefers splitting to an ensemble."""
_SPLITTING_ERROR = 0.05
"""The standard error that matches splitting's usual precision."""
_FEWEST_RARE_OUTCOMES = 100
"""By default an ensemble is large enough to expect so many of the rarer outcome."""
_FIRST_RUNS = 16
SEARCH_ERROR = 0.25
"""The standard error, in log-odds, of the rough readings that search."""
_ROUGH_SHARE, _FINE_SHARE = 1 / 50, 1 / 8
"""The shares of the remaining budget that an estimator gets, if it does not say what it has spent."""
_COST_MARGIN = 1.3
"""Runs at a new point may cost this much more than the last did."""


class BudgetSpent(Exception):
    """The next piece of work would not fit in the budget."""


@dataclass(frozen=True)
class Reading:
    """The probability at one point, beside the target."""

    estimate: Estimate
    excess: float
    """Its log-odds, less those of the target."""
    error: float
    """The standard error of `excess`."""
    side: int
    """1 if it is beyond doubt that the probability reaches the target, -1 if that it does not, else 0."""
    warnings: tuple[str, ...] = ()

    @property
    def exact(self) -> bool:
        """Whether it has a value, and bounds in place of a sampling error."""
        return self.estimate.interval == "bounds" and not math.isnan(self.estimate.value)


def excess(probability: float, target: float) -> float:
    """Return the difference in log-odds. It is finite, and above 0 if the target is reached."""
    odds = special.logit(np.clip([probability, target], 1e-300, 1 - 1e-16))
    return math.copysign(max(abs(odds[0] - odds[1]), 1e-100), probability - target)


class Response:
    """It shares one budget among its readings, and gives each its own random numbers.

    Effort is asked for as a standard error in log-odds, which means the same to every sampling estimator.
    """

    def __init__(
        self, name: str, pose: Callable[[float], Request], target: float, whole: Request, report: Report
    ) -> None:
        """`pose` gives the request at a value of the factor, and `whole` has the settings of the search."""
        self.name, self.pose, self.target, self.whole, self.report = name, pose, target, whole, report
        self.method = whole.method
        self.sampler = self._choose_sampler()
        self.simulates = self.sampler == "ensemble" or self.sampler in METHODS
        self.budget = whole.budget or (ensemble.BUDGET if self.simulates else splitting.BUDGET)
        if self.simulates and whole.runs and not (whole.budget or whole.precision):
            self.budget = math.inf
        self.count = self.runs = 0
        self.spent = 0.0
        self._run_costs: list[float] = []

    def _choose_sampler(self) -> str:
        whole = self.whole
        if whole.method != "auto":
            return whole.method
        if whole.runs is not None:
            self.method = "ensemble"
        elif self.target < _RARE and whole.suits(find("splitting"), "probability"):
            return "splitting"
        return "ensemble"

    @property
    def usual_error(self) -> float:
        """The effort to end with, if no precision is asked for."""
        if not self.simulates:
            return _SPLITTING_ERROR
        rarer = min(self.target, 1 - self.target)
        return self._error_of(self.whole.runs or max(ensemble.RUNS, _FEWEST_RARE_OUTCOMES / rarer))

    def affordable_error(self, readings: float) -> float:
        """Return the least error at which the rest of the budget is likely to buy so many readings."""
        if not self._run_costs:
            return 0.0
        cost = _COST_MARGIN * readings * max(self._run_costs[-3:])
        return self._error_of(max((self.budget - self.spent) / cost, 1))

    def _error_of(self, runs: float) -> float:
        return 1 / math.sqrt(runs * self.target * (1 - self.target))

    def read(self, value: float, error: float, for_fit: bool = False) -> Reading:
        """Compute the probability. Unless it is `for_fit`, an ensemble stops once its side is clear."""
        self.whole.deadline.check()
        seed = int(np.random.SeedSequence([self.whole.config.seed, self.count]).generate_state(1, "u8")[0])
        try:
            with collecting() as warnings:
                request = self.pose(value)
                config, deadline = replace(request.config, seed=seed), self.whole.deadline.for_part()
                reading = self._read(replace(request, config=config, deadline=deadline), error, for_fit)
        except StochcoError as fault:
            fault.args = (f"At {self.name} = {value:.6g}: {fault}",)
            raise
        self.count += 1
        self.report(self.count)
        return replace(reading, warnings=tuple(warnings))

    def _read(self, request: Request, error: float, for_fit: bool) -> Reading:
        method = self.sampler if self.method == "auto" else self.method
        if self.method == "auto" and not for_fit and request.suits(find("master"), "probability"):
            method = "master"
        if method == self.sampler and self.simulates:
            return self._simulate(request, error, for_fit)
        if "precision" in find(method).options:
            share = (self.budget - self.spent) * (_FINE_SHARE if error < SEARCH_ERROR else _ROUGH_SHARE)
            request = replace(request, precision=min(Z95 * error * (1 - self.target), 0.9), budget=share)
            self.spent += share
        elif self.whole.method != "auto":
            request = replace(request, budget=self.whole.budget)
        return self._judge(find(method).probability(replace(request, method=method)))

    def _judge(self, estimate: Estimate) -> Reading:
        value, low, high = (excess(x, self.target) for x in (estimate.value, estimate.low, estimate.high))
        if estimate.interval == "bounds":
            return Reading(estimate, value, 0.0, _side(low, high))
        # The interval is stretched to the search's stricter level on a logarithmic scale, as splitting's is.
        logs = np.log(np.maximum([estimate.value, estimate.low, estimate.high], 1e-300) / self.target)
        side = _side(*(logs[0] - special.ndtri(_TAIL) / Z95 * (logs[1:] - logs[0])))
        # A limit that was cut off at 0 or 1 says nothing about the error.
        widths = [value - low] if estimate.high >= 1 else [value - low, high - value]
        return Reading(estimate, value, float(np.mean(widths)) / Z95, side)

    def _simulate(self, request: Request, error: float, for_fit: bool) -> Reading:
        config, notes = request.simulator
        most = max(round((self._error_of(1) / error) ** 2), 1)
        longest = int(min((self.budget - self.spent) / _FIRST_RUNS, config.max_events))
        if longest < RUN_COST < config.max_events:
            raise BudgetSpent
        config = replace(config, max_events=longest)
        sample = Sample(request.question, config, lambda done: request.deadline.check())
        before, cost, side = self.spent, 0.0, 0
        while sample.runs < most and (for_fit or not side):
            runs = min(max(_FIRST_RUNS, sample.runs * (8 if for_fit else 2)), most)
            if self.spent + cost * (runs - sample.runs) > self.budget:
                raise BudgetSpent
            try:
                hits = sample.extend(runs).times.size
            except LimitError:
                if longest < request.config.max_events:
                    raise BudgetSpent from None
                raise
            cost = sample.work / runs
            self.spent = before + cost * runs
            side = _side(*(float(x) - self.target for x in intervals.proportion(hits, runs, _TAIL)))
        self.runs += runs
        self._run_costs.append(cost)
        low, high = map(float, intervals.proportion(hits, runs))
        # Adding a half to each count removes the log-odds' bias of order 1/runs (Haldane, 1956).
        log_odds = excess((hits + 0.5) / (runs + 1), self.target)
        error = math.sqrt(1 / (hits + 0.5) + 1 / (runs - hits + 0.5))
        return Reading(Estimate(hits / runs, low, high, "ensemble", notes=notes), log_odds, error, side)


def _side(low: float, high: float) -> int:
    if low > 0:
        return 1
    return -1 if high < 0 else 0
