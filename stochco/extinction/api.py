"""The public questions about extinction."""

from __future__ import annotations

from dataclasses import replace

from ..arguments import public, whole
from ..engine.methods import METHODS
from ..ensemble import choice, driver
from ..ensemble.progress import bar
from ..ensemble.provenance import describe
from ..ensemble.simulate import reinfection_notes
from ..errors import choose, warn
from ..model.core import Model, horizon
from ..model.counts import with_whole_counts
from . import ensemble
from .estimate import Estimate
from .question import ask


@public
def extinction_probability(
    model: Model,
    *,
    by: float | None = None,
    before: str | None = None,
    pathogen: str | None = None,
    method: str = "auto",
    runs: int = 4000,
    seed: int | None = None,
    threads: int | None = None,
    epsilon: float = driver.EPSILON,
    max_events: int = driver.MAX_EVENTS,
    progress: bool = False,
) -> Estimate:
    """Estimate the probability that a pathogen dies out `by` a time, `before` a condition holds, or both."""
    choose("method", method, ("auto", "ensemble", *METHODS))
    if by is None and before is None:
        by = horizon(model, None)
    question = ask(with_whole_counts(model), pathogen, by, before)
    how, runs = driver.settings("ssa", seed, threads, max_events, epsilon), whole("runs", runs)
    simulator, notes = choice.resolve(
        question.model, method if method in METHODS else "auto", question.by, how.epsilon
    )
    how = replace(how, method=simulator)
    if simulator == "langevin":
        warn(choice.DIFFUSION_WARNING)
    with bar(progress, str(question), runs) as report:
        estimate = ensemble.probability(question, how, runs, report)
    settings = {
        "by": by,
        "before": before,
        "pathogen": question.pathogen,
        "runs": runs,
        "seed": how.seed,
        "method": method,
        "epsilon": epsilon,
    }
    return replace(
        estimate,
        question=str(question),
        notes=(*notes, *reinfection_notes(model, question.pathogens)),
        provenance=describe("extinction_probability", question.model, settings),
    )
