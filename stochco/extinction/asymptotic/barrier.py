"""What the large-population limit says of a mean time, and the models for which it says nothing.

The mean time from the endemic state is C scale^power exp(action scale). The power is 0 over a saddle, and
-1/2 where infection fades out directly (Assaf and Meerson 2010, 2017).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...deterministic.equilibria.search import equilibria, present
from ...deterministic.equilibria.steady import Face
from ...deterministic.stability import is_stable
from ...deterministic.vector_field import VectorField
from ...errors import ModelError
from ...model.caching import cached
from ...model.core import Model
from ..action.routes import Route, can_vanish, routes
from ..endemic import drifting_total_advice
from ..question import Question
from ..splitting import estimator as splitting
from ..splitting.landscape import Landscape


@dataclass(frozen=True)
class Barrier:
    """The cheapest way out of the one endemic state."""

    question: Question
    """About only the classes that bear on it."""
    route: Route
    """At scale 1."""
    rivals: tuple[Route, ...]
    relaxation: float

    @property
    def height(self) -> float:
        """The action times the scale."""
        return self.route.action * self.question.model.scale

    @property
    def leading(self) -> float:
        """The natural logarithm of the mean time, but for a constant and terms that vanish."""
        return self.height + self.route.power * math.log(self.height)

    def rivalry(self, height: float) -> float:
        """Return roughly how much other routes lower the log mean time, at the scale of this `height`."""
        excess = np.array([rival.action / self.route.action - 1 for rival in self.rivals])
        # Their prefactors are unknown, and may have another power.
        return math.log1p(math.sqrt(height) * np.exp(-excess.clip(0) * height).sum())


def refusal(reason: str, advice: str = "Use method 'splitting' or 'ensemble'.") -> ModelError:
    """Return the error by which the method declines."""
    return ModelError(f"Method 'asymptotic' {reason} {advice}")


def barrier_of(question: Question) -> Barrier:
    """Return the barrier, which is sought once for a model, or raise the reason why there is none."""
    found = _barrier_or_refusal(question.model, question.pathogen)
    if isinstance(found, str):
        raise ModelError(found)
    return found


@cached
def _barrier_or_refusal(model: Model, pathogen: str) -> Barrier | str:
    try:
        Question(model, pathogen).refuse_local("Method 'asymptotic'")
        return _find(Question(model, pathogen).pared())
    except ModelError as error:
        return str(error)


def _find(question: Question) -> Barrier:
    model = question.model
    if not splitting.applies(question):
        raise refusal("needs a model without events, in which nothing depends on t.", "Use method 'auto'.")
    if advice := drifting_total_advice(model):
        raise refusal("needs an endemic state, and this model's runs never settle.", advice)
    landscape, unit = Landscape(question), VectorField(replace(model, scale=1.0))
    state = landscape.centre / model.scale
    face = Face(unit, state, np.flatnonzero(state == 0).tolist())
    if not (landscape.attractors and is_stable(face, state)):
        raise refusal(f"needs a stable equilibrium with {question.subject}, and the ODE has none.")
    if doubts := landscape.doubts():
        raise refusal(f"takes only one long-lived state. {' '.join(doubts)}", "Use method 'auto'.")
    mortal = [name for name in present(model, state) if name in question.pathogens and can_vanish(face, name)]
    if not mortal:
        raise refusal("needs an infection that stays away once it has gone, and this one returns from zero.")
    found = routes(face, [np.array(list(rest.state.values())) for rest in equilibria(unit.model)], mortal)
    if not (found and found[0].converged):
        raise refusal("needs the action, and the path to extinction has not converged.")
    best, *rivals = found
    if any(not rival.converged and rival.action - 10 * rival.error < best.action for rival in rivals):
        raise refusal("needs the action, and a route that has not converged may be the cheapest.")
    return Barrier(question, best, tuple(rival for rival in rivals if rival.converged), landscape.relaxation)
