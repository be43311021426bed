"""`Model.start_at`: an equilibrium as the initial state, in whole counts."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ...errors import ModelError, choose, warn
from ...model.core import START_STATES, Model, started_at
from ..periodic.averaged import AveragedField
from ..periodic.period_map import PeriodMap
from ..periodic.seasonal import is_seasonal
from ..periodic.starts import cycle_start
from ..stability import is_stable
from ..vector_field import VectorField
from .search import equilibrium_states, present, searched_space, sought_pathogens, whole_space
from .steady import Face, autonomous, disease_free, require_pathogens
from .totals import original_counts

_LARGEST_WEIGHT = 12
"""A total is kept in rounding if multiplying by no more than this makes its weights whole."""


def start_at(model: Model, state: str) -> Model:
    """Return the model started at its ``endemic`` or ``disease-free`` state."""
    endemic = choose("state to start at:", state, START_STATES) == "endemic"
    require_pathogens(model.network)
    model.network.require_small("Starting at an equilibrium")
    plain = VectorField(model)
    if is_seasonal(model):
        period_map = PeriodMap(plain)
        exact, plain = cycle_start(model, endemic), AveragedField(period_map)
        if values := period_map.parameters_at_time_zero():
            model = model.set({**values, **model.initial})
    else:
        field = autonomous(model)
        exact = original_counts(field, _endemic(model, field) if endemic else disease_free(field))
    exact = np.where(np.isfinite(exact), exact, plain.start)
    counts = rounded_state(exact, whole_space(plain).laws)
    for name in set(present(model, exact)) - set(present(model, counts)):
        raise ModelError(
            f"The endemic state holds {exact[model.network.carriers(name)].sum():.3g} cases of '{name}', "
            "which round to none. Raise the scale first."
        )
    return started_at(model, counts)


def _endemic(model: Model, field: VectorField) -> np.ndarray:
    """Return the most infected stable state. If the model starts with any pathogens, others stay absent."""
    network, whole = field.network, searched_space(field)
    wanted, absent = sought_pathogens(field)
    face = Face(field, field.start, absent)
    found = [x for x in equilibrium_states(whole) if present(field.model, x) and not x[absent].any()]
    if not found:
        raise ModelError(
            f"No equilibrium with {' or '.join(wanted)} was found, so there is no endemic state to start at. "
            "See stochco.equilibria(model), or give the counts."
        )
    stable = [x for x in found if is_stable(face, x)]
    *others, taken = stable or found

    def describe(x: np.ndarray) -> str:
        infected = x[network.carriers(*wanted)].sum()
        return f"{infected:.6g} infected with {' + '.join(present(field.model, x))}"

    if not stable:
        warn(f"No endemic state of {model.name} is stable. It starts at the one that has {describe(taken)}.")
    elif others:
        warn(
            f"There are {len(stable)} stable endemic states. The model starts at the one that has "
            f"{describe(taken)}, and not {' or '.join(map(describe, others))}."
        )
    return taken


def rounded_state(x: np.ndarray, laws: np.ndarray) -> np.ndarray:
    """Round each count up or down, as little as keeps every total in `laws` at its nearest whole value."""
    rows = []
    for law in laws:
        multiples = np.outer(np.arange(1, _LARGEST_WEIGHT + 1), law)
        rows += list(np.rint(multiples[np.abs(multiples - np.rint(multiples)).max(axis=1) < 1e-6][:1]))
    nearest, floor = np.floor(x + 0.5), np.floor(x)
    if not rows:
        return nearest
    weights, fractions = np.array(rows), x - floor
    rounded_up = np.rint(weights @ fractions)
    best = optimize.milp(
        1 - 2 * fractions,
        integrality=np.ones(x.size),
        bounds=optimize.Bounds(0, np.ceil(fractions)),
        constraints=optimize.LinearConstraint(weights, rounded_up, rounded_up),
    )
    return floor + np.rint(best.x) if best.success else nearest
