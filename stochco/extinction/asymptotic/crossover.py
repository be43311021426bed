"""The prefactor near R0 = 1, where a saddle lies close to no infection, on one side of it or the other.

Neither power of the scale holds until the saddle is several standard deviations z away, which may take a
population far larger than any that can be measured. Till then the Gaussian integral across the saddle is cut
short at no infection. The distance is worked out as if the barrier were cubic, so it is rough.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ...deterministic.equilibria.steady import without_infection
from ...model.caching import cached
from ..action.routes import Route
from .extrapolation import Shape

_ROUGHNESS = np.geomspace(1 / 6, 3, 12)
"""The factors by which the distance may be off."""
_DOUBT = 0.1
"""The relative error of the Gaussian integral's term."""
_FADING = 0.1
"""The share of the cases below which a path is fading out."""


def shapes(route: Route, heights: np.ndarray) -> list[Shape]:
    """Return what the log prefactor may hold at these heights, for each likely distance of the saddle."""
    found = []
    for distance in _distance(route) * _ROUGHNESS:
        z = distance * np.sqrt(heights)
        if route.downhill is None:
            term = np.log(z * np.sqrt(np.pi / 2) * special.erfcx(z / np.sqrt(2)))
        else:
            term = special.log_ndtr(z)
        # Cut short, the integral also keeps the odd terms that would have cancelled.
        odd = heights**-0.5 / (1 + z**2)
        found.append(Shape(term, np.column_stack([_DOUBT * term, odd])))
    return found


@cached
def _distance(route: Route) -> float:
    """Return z under a barrier of height 1."""
    field, endemic = route.system.field, route.system.origin
    carriers = field.network.carriers(route.pathogen)
    cases = endemic[carriers].sum()
    if route.downhill is not None:
        return np.sqrt(6) * route.downhill[0, carriers].sum() / cases
    # Here the saddle is at negative counts, and the further the faster a few cases would grow.
    states = route.system.states(route.path.counts)
    fading = states[states[:, carriers].sum(axis=1) < _FADING * cases]
    slopes = [
        field.jacobian(without_infection(field, x, carriers))[np.ix_(carriers, carriers)] for x in fading
    ]
    values, vectors = np.linalg.eig(np.nan_to_num(slopes, posinf=0, neginf=0).transpose(0, 2, 1))
    growth = values.real.max(axis=1)
    fastest = np.abs(growth).argmax()
    weights = np.abs(vectors[fastest, :, values[fastest].real.argmax()])
    noise = (weights @ field.changes[carriers]) ** 2 @ field.rates(endemic)
    pull = 2 * abs(growth[fastest]) * (weights @ endemic[carriers]) ** 2 / noise
    return max(pull / route.action / np.sqrt(6), 1e-9)
