"""The public questions about extinction, and the choice of a method for each."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..arguments import fraction, positive, public, whole
from ..deterministic.vector_field import VectorField
from ..engine.methods import METHODS
from ..ensemble import choice, driver
from ..ensemble.progress import bar
from ..ensemble.provenance import describe
from ..ensemble.simulation import reinfection_notes
from ..errors import Kind, ModelError, Note, choose, shorten, warn
from ..model.core import Model, horizon
from ..model.counts import with_whole_counts
from ..model.expressions.tree import Expr
from ..model.grid import output_times
from ..model.lowered import lower
from . import ensemble, master, splitting
from .branching import estimator as branching
from .estimate import Effort, Estimate
from .question import Question, ask

if TYPE_CHECKING:
    import pandas as pd

ESTIMATORS = ("auto", "ensemble", "branching", "master", "splitting")
_BUDGETS = {"ensemble": 1e10, "splitting": 1e11}
_FEW = 10
"""With fewer extinctions than this in an ensemble, ``auto`` turns to splitting."""


@public
def extinction_probability(
    model: Model,
    *,
    by: float | None = None,
    before: str | None = None,
    pathogen: str | None = None,
    method: str = "auto",
    at_start: bool = False,
    runs: int | None = None,
    precision: float | None = None,
    budget: float | None = None,
    seed: int | None = None,
    threads: int | None = None,
    epsilon: float = driver.EPSILON,
    max_events: int = driver.MAX_EVENTS,
    progress: bool = False,
) -> Estimate:
    """Estimate the probability that a pathogen dies out `by` a time, `before` a condition holds, or both.

    Args:
        by: With neither this nor `before`, the model's horizon; for ``branching``, ever. It may be infinite.
        before: A condition in counts, such as ``"I >= 100"``.
        pathogen: Needed if there are several; also ``any`` or ``all``.
        method: ``auto``, ``ensemble``, ``branching``, ``master`` or ``splitting``. A simulation method, such
            as ``tau``, means an ensemble by that method.
        at_start: For ``branching``: spread among the start's counts, and not those that they settle to.
        runs: The size of an ensemble, 4,000 by default; with `precision`, the most. It makes ``auto`` an
            ensemble.
        precision: Go on until the interval's half-width is this share of the value. Splitting aims at 0.1.
        budget: The work allowed, in events of the exact kernel: 1e10 for an ensemble, 1e11 for splitting.
    """
    if by is None and before is None and method != "branching":
        by = horizon(model, None)
    question = ask(with_whole_counts(model), pathogen, by, before, at_start)
    if question.before and _holds(question, question.before):
        warn(_held_at_start(question))
    request = _Request(
        question,
        method,
        runs,
        precision,
        budget,
        driver.settings("ssa", seed, threads, max_events, epsilon),
        progress,
    )
    if method != "auto":
        estimate = request.run(method, "probability")
    elif runs is None and not request.individual and master.affordable(request.question, "probability"):
        estimate = request.run("master", "probability")
    else:
        estimate = request.run("ensemble", "probability", trial=runs is None)
        rare = estimate.value * ensemble.RUNS < _FEW
        if runs is None and rare and request.config.method == "ssa" and splitting.applies(request.question):
            split = request.run("splitting", "probability")
            estimate = (
                split
                if split.converged
                else replace(estimate, notes=(*estimate.notes, "Splitting did not converge."))
            )
        elif runs is None and precision:
            estimate = request.run("ensemble", "probability")
    return request.finish(
        estimate,
        str(question),
        "extinction_probability",
        {"by": by if by != math.inf else "inf", "before": before},
    )


@public
def extinction_time(
    model: Model,
    *,
    pathogen: str | None = None,
    method: str = "auto",
    at_start: bool = False,
    until: float | None = None,
    runs: int | None = None,
    precision: float | None = None,
    budget: float | None = None,
    seed: int | None = None,
    threads: int | None = None,
    epsilon: float = driver.EPSILON,
    max_events: int = driver.MAX_EVENTS,
    progress: bool = False,
) -> Estimate:
    """Estimate the mean time from the initial state until a pathogen is first absent.

    An ensemble follows each run `until` a time, by default as long as the budget allows. If any outlast
    it, the result is a lower bound, and says so. Other arguments are those of `extinction_probability`.
    """
    question = ask(with_whole_counts(model), pathogen, until and positive("until", until), at_start=at_start)
    request = _Request(
        question,
        method,
        runs,
        precision,
        budget,
        driver.settings("ssa", seed, threads, max_events, epsilon),
        progress,
    )
    if until is not None and method in ("branching", "master", "splitting"):
        raise ModelError(f"Method '{method}' has no horizon. Leave out until.")
    can_split = False
    if method == "auto":
        method = "ensemble"
        if runs is None and until is None and not request.individual:
            if master.affordable(request.question, "time"):
                method = "master"
            elif can_split := splitting.applies(request.question, settled=True):
                events = min(budget or math.inf, _BUDGETS["ensemble"]) / ensemble.RUNS
                method = (
                    "ensemble"
                    if ensemble.affordable_horizon(request.question, request.config, events)[1]
                    else "splitting"
                )
    unit = f" ({model.time_unit})" if model.time_unit else ""
    label = f"Mean time to extinction of {question.subject}{unit}"
    estimate = request.run(method, "mean_time")
    if can_split and method == "ensemble" and not estimate.converged:
        estimate = request.run("splitting", "mean_time")
    return request.finish(estimate, label, "extinction_time", {"until": until})


@public
def survival_curve(
    model: Model,
    until: float | None = None,
    points: int | Sequence[float] = 101,
    *,
    pathogen: str | None = None,
    method: str = "ensemble",
    at_start: bool = False,
    runs: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Return the chance that the pathogen is still there: ``time``, ``survival``, ``low`` and ``high``.

    `low` and `high` hold at each time, and ``band_low`` and ``band_high`` at all times at once (95%).
    `method` is ``ensemble``, a simulation method, ``master`` or ``branching``. ``attrs`` has the notes and
    seed. `at_start` is as in `extinction_probability`.
    """
    import pandas as pd

    times = output_times(model, until, points, 6)
    question = ask(with_whole_counts(model), pathogen, times[-1], at_start=at_start)
    choose("method", method, ("ensemble", "master", "branching", *METHODS))
    request = _Request(question, method, runs, None, None, driver.settings("ssa", seed, threads), progress)
    if method in ("master", "branching"):
        value, low, high = (master if method == "master" else branching).survival(request.question, times)
        columns: Sequence[Any] = value, low, high, low, high
        notes = list(branching.notes(request.question)) if method == "branching" else []
    else:
        notes, runs = [*request.choose_simulator(method)], request.runs or ensemble.RUNS
        with bar(progress, "Survival", runs) as report:
            columns = ensemble.survival(request.question, request.config, runs, times, report)
    names = ("survival", "low", "high", "band_low", "band_high")
    frame = pd.DataFrame({"time": times, **dict(zip(names, columns, strict=True))})
    frame.attrs = {
        "method": method,
        "seed": request.config.seed,
        "notes": [*notes, *request.caveats, *reinfection_notes(model, question.pathogens)],
    }
    return frame


def check_at_start(at_start: bool, method: str) -> None:
    """Raise if `at_start` is asked of a method to which it means nothing."""
    if at_start and method != "branching":
        raise ModelError(
            f"at_start (--at-start) is for method 'branching'. Method '{method}' always begins at the start."
        )


def _holds(question: Question, *conditions: Expr) -> bool:
    """Return whether any of the conditions holds at the start."""
    field = VectorField(question.model)
    held = field.evaluate(
        conditions, lambda system: list(map(system.counted.condition, conditions)), field.start
    )
    return bool(held.any())


def _held_at_start(question: Question) -> str:
    model = question.model
    read = model.network.uses(question.stops[-1])
    counts = ", ".join(f"{name} = {count:g}" for name, count in model.initial.items() if name in read)
    message = f"The condition {question.before} holds at the start, so the probability is 0."
    if counts:
        message += f" It reads counts ({shorten(counts)}), not shares of a population."
    if counts and model.scale != 1:
        message += f" At this scale, one unit of the model's formulas is {model.scale:,.10g} individuals."
    return message


class _Request:
    """A question, with the user's checked settings."""

    def __init__(
        self,
        question: Question,
        method: str,
        runs: int | None,
        precision: float | None,
        budget: float | None,
        config: driver.Settings,
        progress: bool,
    ) -> None:
        self.original, self.config, self.progress = question, config, progress
        form = lower(question.model)
        self.individual = method == "agents" or (method in ("auto", "ensemble") and bool(form.approximations))
        self.caveats = () if self.individual else form.warned().approximations
        self.question = question if self.individual else replace(question, model=form.flat)
        self.method = choose("method", method, (*ESTIMATORS, *METHODS))
        check_at_start(question.at_start, method)
        self.runs = None if runs is None else whole("runs", runs)
        self.precision = None if precision is None else fraction("precision", precision)
        self.budget = None if budget is None else positive("budget", budget)
        if runs is not None and method in ("branching", "master", "splitting"):
            warn(
                f"Method '{method}' does not use runs."
                + " Give precision or budget." * (method == "splitting")
            )

    def choose_simulator(self, method: str) -> list[Note]:
        """Settle how an ensemble is simulated, and return the notes on that."""
        question = self.question
        wanted = method if method in METHODS else "auto"
        simulator, notes = choice.resolve(lower(question.model), wanted, question.by, self.config.epsilon)
        if simulator == "ssa":  # An exact ensemble needs no explanation.
            notes = [note for note in notes if note.kind != Kind.METHOD_CHOICE]
        self.config = replace(self.config, method=simulator)
        if simulator == "langevin":
            warn(choice.DIFFUSION_WARNING)
            notes.append(choice.DIFFUSION_WARNING)
        return notes

    def run(self, method: str, quantity: str, trial: bool = False) -> Estimate:
        """Call an estimator. A `trial` is an ensemble of the usual size."""
        if method in ("master", "branching"):
            return getattr(master if method == "master" else branching, quantity)(self.question)
        if method == "splitting" and _holds(self.question, *self.question.stops):
            method = "ensemble"
        estimator: Callable[..., Estimate] = getattr(
            splitting if method == "splitting" else ensemble, quantity
        )
        if method == "splitting":
            effort = Effort(None, self.precision or 0.1, self.budget or _BUDGETS[method])
            with bar(self.progress, "Splitting (events)", None) as report:
                return estimator(self.question, replace(self.config, method="ssa"), effort, report)
        notes = self.choose_simulator(method)
        effort = Effort(self.runs, None if trial else self.precision, self.budget or _BUDGETS["ensemble"])
        with bar(
            self.progress,
            f"Runs ({self.config.method})",
            None if effort.precision else self.runs or ensemble.RUNS,
        ) as report:
            estimate = estimator(self.question, self.config, effort, report)
        return replace(estimate, notes=(*estimate.notes, *notes))

    def finish(self, estimate: Estimate, label: str, function: str, settings: dict[str, Any]) -> Estimate:
        """Add the question, the notes that hold for any method, and the provenance."""
        question, config = self.original, self.config
        if not estimate.converged:
            warn(f"{label}: {' '.join(estimate.notes)}", Kind.NOT_CONVERGED)
        settings |= {
            "pathogen": question.pathogen,
            "method": self.method,
            "runs": self.runs,
            "precision": self.precision,
        }
        settings |= {
            "budget": self.budget,
            "seed": config.seed,
            "epsilon": config.epsilon,
            "max_events": config.max_events,
        }
        if question.at_start:
            settings["at_start"] = True
        return replace(
            estimate,
            question=label,
            notes=(*estimate.notes, *self.caveats, *reinfection_notes(question.model, question.pathogens)),
            provenance=describe(function, question.model, settings),
        )
