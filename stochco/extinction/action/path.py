"""The most likely path from an endemic state to extinction, and its action."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...arguments import public
from ...deterministic.equilibria.relevance import widened
from ...deterministic.equilibria.search import equilibria, present
from ...deterministic.equilibria.steady import Face, autonomous, without_infection
from ...deterministic.equilibria.totals import drift_advice
from ...deterministic.faces import closure
from ...deterministic.periodic.seasonal import is_seasonal
from ...deterministic.stability import is_stable
from ...deterministic.vector_field import VectorField
from ...errors import ModelError, SimulationError, warn
from ...formats.results import Result, column_labels, describe
from ...model.core import Model
from ...model.lowered import lower
from ..endemic import drifting_total_advice
from ..question import Question, ask
from .routes import GONE, Route, can_vanish, routes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class ExtinctionPath(Result):
    """How a large population most likely loses a pathogen. The log mean time grows as `action` * scale.

    Attributes
    ----------
    model : Model
        The model, with any Erlang waiting times written as stages.
    pathogen : str
        What dies out: a name, ``any`` or ``all``.
    action : float
        Per unit of scale.
    error : float
        An estimate of the numerical error in `action`, from refining the mesh.
    converged : bool
        False if the action did not settle, or another route may be cheaper.
    notes : tuple of str
        The route taken, its rivals, and what is left out.
    provenance : dict
        Plain JSON (the model's text, the settings and the versions) from which `rerun` repeats it.

    Examples
    --------
    >>> path = sc.extinction_path(sc.load("sis"))
    >>> path.converged
    True
    """

    model: Model
    pathogen: str
    action: float
    error: float
    converged: bool
    notes: tuple[str, ...]
    _table: pd.DataFrame
    provenance: Mapping[str, Any] = field(default_factory=dict)
    _kind = "extinction_path"
    _also_saved = ("_table",)

    def to_frame(self) -> pd.DataFrame:
        """Return the points of the path.

        Returns
        -------
        pandas.DataFrame
            Rows of ``stage``, the ``action`` so far in it, the counts and their momenta ``p_X``. Where a
            total is conserved, one of its compartments has momentum 0 and the others are relative to it.
            A tally is NaN, since the path takes unbounded time. A label that the model also uses as a name
            gets a trailing underscore.

        Examples
        --------
        >>> path = sc.extinction_path(sc.load("sis"))
        >>> list(path.to_frame())
        ['stage', 'action', 'S', 'I', 'p_S', 'p_I']
        """
        return self._table.copy()

    def plot(self) -> Figure:
        """Draw the counts, the momenta and the action along the path.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> path = sc.extinction_path(sc.load("sis"))
        >>> len(path.plot().axes)
        3
        """
        from ...plot.path import plot_path

        return plot_path(self)

    def __repr__(self) -> str:
        subject = Question(self.model, self.pathogen).subject
        state = "" if self.converged else ", NOT CONVERGED"
        head = f"Action for the extinction of {subject}: {self.action:.8g} per unit of scale"
        return "\n  ".join([f"{head} (numerical error {self.error:.1g}{state})", *self.notes])


@public
def extinction_path(model: Model, *, pathogen: str | None = None) -> ExtinctionPath:
    """Return the most likely path from the stable endemic state to extinction, and its action.

    This is the large-population (WKB) limit of the jump process. Paths over each saddle and paths on
    which infection fades out directly are minimised, and the cheapest is returned; no search can prove
    that there is none cheaper.

    Parameters
    ----------
    model : Model
        Its ODE must have a stable endemic state.
    pathogen : str, optional
        Needed if there are several; also ``any`` or ``all``.

    Returns
    -------
    ExtinctionPath

    Examples
    --------
    For SIS among N hosts, the action is N (log R0 - 1 + 1 / R0). Here N is 100 and R0 is 2.

    >>> round(sc.extinction_path(sc.load("sis")).action, 3)
    19.315
    """
    ask(model, pathogen).refuse_local("The most likely path")
    provenance = describe("extinction_path", model, {"pathogen": pathogen})
    if is_seasonal(model):
        raise ModelError(
            "The path to extinction is for constant rates, and this model has seasons. Use "
            "extinction_time or extinction_season, or multiply the seasons by a parameter of 0."
        )
    lower(model).warned()  # Unlike the ODE, the path would also depend on any dispersion.
    model = VectorField.of_ode(model).model
    unit = autonomous(replace(model, scale=1.0))
    question = ask(unit.model, pathogen)
    notes = []
    if model.network.events:
        notes.append("Events are left out.")
        warn("The path to extinction leaves out the model's events.")
    if unit.system.timed:
        notes.append("The rates are held at their values at t = 0.")
    steady_states = [np.array(list(rest.state.values())) for rest in equilibria(unit.model)]
    state: np.ndarray | None = _endemic(question, unit, steady_states, notes, drifting_total_advice(model))
    stages: list[Route] = []
    doubts: list[str] = []
    while state is not None and not _extinct(question, state):
        face = Face(unit, state, np.flatnonzero(state == 0).tolist())
        mortal = [name for name in present(unit.model, state) if can_vanish(face, name)]
        if not mortal:
            raise ModelError(
                f"Infection returns from zero in this model, so {question.subject} cannot die out for good."
            )
        if advice := drift_advice(model, face):
            raise ModelError(
                f"A total that drifts at no cost leaves the time to extinction no action. {advice}"
            )
        found = routes(face, steady_states, mortal)
        if not found:
            raise SimulationError(
                "No path to extinction was found on which all rates are finite and not negative."
            )
        best, rivals = found[0], found[1:]
        stages.append(best)
        notes.append(f"Stage {len(stages)}: {_in_words(best)}.")
        notes += [f"Less likely: {_in_words(rival)}." for rival in rivals if rival.converged]
        if not best.converged:
            doubts.append("Refining the mesh did not settle the action.")
        if any(not r.converged and r.action - 10 * r.error < best.action for r in rivals):
            doubts.append("Another route, which did not converge, may be cheaper.")
        carriers = unit.network.carriers(best.pathogen)
        empty = np.union1d(carriers, np.flatnonzero(state == 0))
        state = without_infection(unit, best.end, carriers)
        if not _extinct(question, state):
            state = Face(unit, state, empty.tolist()).steady_state_from(state)
            if state is None:
                doubts.append(
                    f"Without {best.pathogen} the ODE reaches no equilibrium, so the path stops early."
                )
    slowest = max(stages, key=lambda stage: stage.action)
    if len(stages) > 1:
        notes.append("Each loss is for good, so the action is that of the slowest stage, not their sum.")
    if doubts:
        warn(f"The path to extinction has not converged. {' '.join(doubts)}")
    rows = np.vstack([_rows(number, stage, model) for number, stage in enumerate(stages, 1)])
    names = model.compartments
    stage, action, *momenta = column_labels(["stage", "action", *(f"p_{name}" for name in names)], names)
    table = pd.DataFrame(rows, columns=[stage, action, *names, *momenta]).astype({stage: int})
    remarks = (*notes, *doubts)
    return ExtinctionPath(
        model, question.pathogen, slowest.action, slowest.error, not doubts, remarks, table, provenance
    )


def _extinct(question: Question, x: np.ndarray) -> bool:
    return any(not x[group].any() for group in question.groups)


def _endemic(
    question: Question, unit: VectorField, steady_states: list[np.ndarray], notes: list[str], advice: str
) -> np.ndarray:
    """Return the stable endemic state. Other pathogens count only if the model starts with them."""
    occupied = np.isin(np.arange(unit.size), closure(unit, np.flatnonzero(unit.start)))
    if _extinct(question, occupied):
        others = [name for name in unit.network.pathogens if name not in question.pathogens]
        seeds = set(unit.network.carriers(*question.pathogens)) - set(unit.network.carriers(*others))
        occupied = np.isin(np.arange(unit.size), closure(unit, {*np.flatnonzero(unit.start), *seeds}))
    face = Face(unit, unit.start, np.flatnonzero(~occupied).tolist())
    endemic = [x for x in steady_states if not x[~occupied].any() and not _extinct(question, x)]
    stable = [x for x in endemic if is_stable(face, x)]
    if not stable:
        what = "every pathogen" if question.pathogen == "any" else " or ".join(question.pathogens)
        raise ModelError(
            f"The ODE has no stable equilibrium with {what} present, so there is no endemic state to leave "
            f"and no action. Use extinction_probability, or see stochco.equilibria(model). {advice}".strip()
        )
    if len(stable) == 1:
        return stable[0]
    reached = face.steady_state_from(unit.start)
    chosen = stable[-1] if reached is None else min(stable, key=lambda x: float(np.abs(x - reached).sum()))
    notes.append(
        f"There are {len(stable)} stable endemic states. This is the action from the one in the path's first "
        "row; the mean time also depends on the others, and may grow at another rate."
    )
    warn(notes[-1])
    return chosen


def _in_words(route: Route) -> str:
    manner = "fades out directly" if route.downhill is None else "crosses a saddle and then dies out unaided"
    return f"{route.pathogen} {manner}, with action {route.action:.6g}"


def _rows(number: int, route: Route, model: Model) -> np.ndarray:
    """Return a stage's rows of the frame."""
    system, path = route.system, route.path
    x = np.vstack([system.origin, system.states(path.counts)])
    p = np.zeros_like(x)
    p[1:, system.kept] = path.momenta
    cost = np.append(0, path.so_far)
    if route.downhill is None:
        infected = x[:, system.field.network.carriers(route.pathogen)].sum(axis=1)
        shown = np.flatnonzero(infected >= GONE * infected[0])[-1] + 2
        x, p, cost = x[:shown], p[:shown], cost[:shown]
    else:
        fall = np.vstack([system.states(np.exp(path.logs[-1])), route.downhill])
        x, p = np.vstack([x, fall]), np.vstack([p, 0 * fall])
        cost = np.append(cost, np.full(len(fall), route.action))
    x, p = widened(x, system.field.model, model, np.nan), widened(p, system.field.model, model, 0.0)
    return np.column_stack([np.full(len(x), number), cost, x * model.scale, p])
