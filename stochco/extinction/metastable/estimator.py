"""Splitting as an `Estimator`, with a chain for the mean times that need one."""

from __future__ import annotations

from dataclasses import replace

from ...errors import Note
from ..endemic import drifting_total_advice
from ..estimate import Estimate, digits
from ..estimator import Estimator, Request
from ..question import Question
from ..splitting import estimator as splitting
from ..splitting.landscape import Landscape
from .chain import Chain
from .domains import domains, obstacle


def needs_chain(question: Question) -> bool:
    """Return whether runs can stay long somewhere, and can end in more than one way or by several stages."""
    if question.is_local:  # The chain's moves are losses of a whole pathogen.
        return False
    part = question.pared()
    if part.holds_at_start(*part.stops) or not splitting.applies(part) or drifting_total_advice(part.model):
        return False
    if obstacle(part):
        # The chain will refuse. Only the loss of all, where each can bring the others back, needs no chain.
        return part.pathogen != "all" or bool(Landscape(part).doubts())
    found = [domain for choices in domains(part).values() for domain in choices]
    if not any(domain.lasting for domain in found):
        return False
    # The ODE's attractors may also hold a pathogen that the start lacks, or lack one that can arise.
    return sum(len(domain.ways) for domain in found) > 1 or not Landscape(part).attractors


def mean_time(request: Request) -> Estimate:
    """Return the mean time. From a chain, it has a note on which pathogen goes first."""
    if not needs_chain(request.question):
        return splitting.ESTIMATOR.mean_time(request)
    key, precision = ("time", request.question.pathogen), request.precision or splitting.PRECISION
    with request.reporting("Splitting (events)") as report:
        chain = Chain(request, request.budget or splitting.BUDGET, report)
        chain.refine([key], precision, lambda: request.deadline.offer(chain.estimate(key)))
    estimate = chain.estimate(key)
    notes = [*estimate.notes, *chain.shortfall([key], precision)]
    if chain.values and len(chain.pathogens) > 1:
        notes.append(_first_loss(chain))
    return replace(estimate, notes=tuple(notes))


def _first_loss(chain: Chain) -> Note:
    if chain.measurer.slight:
        first = max(chain.pathogens, key=lambda name: chain.values["first", name])
        return Note(
            f"'{first}' is likely to be lost first. extinction_chain (--chain) gives each one's chance."
        )
    chances = [_chance(name, chain.estimate(("first", name), 1.0)) for name in chain.pathogens]
    return Note(f"The chance of being lost first: {'; '.join(chances)}.")


def _chance(name: str, first: Estimate) -> str:
    value, low, high = digits(first.value, first.low, first.high)
    return f"{name} {value} ({'' if first.converged else 'roughly '}{low} to {high})"


ESTIMATOR: Estimator = replace(
    splitting.ESTIMATOR,
    mean_time=mean_time,
    suits=lambda question, quantity: (
        splitting.ESTIMATOR.suits(question, quantity) or (quantity == "time" and needs_chain(question))
    ),
)
