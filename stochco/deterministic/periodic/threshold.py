"""The periodic R0 as a function of the parameters."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...errors import ModelError, warn
from ...model.core import Model
from ...model.individuals import spread_parameters
from ..equilibria.steady import require_pathogens, uninfected_start, without_infection
from ..reproduction.next_generation import unlike_start
from ..reproduction.threshold import R0Function, refuse_shapes
from ..vector_field import VectorField
from .averaged import AveragedField
from .disease_free import disease_free_cycle
from .period_map import INVASION_RTOL, PeriodMap
from .reproduction import periodic_number
from .seasonal import check_rates, original_states, period_map_of


class PeriodicR0Function(R0Function):
    """Its `field` has the mean rates, and its `state` the mean counts. They serve only to find omissions."""

    step, noise = 5e-4, INVASION_RTOL
    powers = 5
    """Further out, rates are so fast or periods so long that each R0 takes seconds."""

    def __init__(self, model: Model, at_start: bool = False, moving: str | None = None) -> None:
        self.period_map, self.at_start = period_map_of(model, moving), at_start
        self.model, self.shapes = self.period_map.field.model, spread_parameters(model.network)
        require_pathogens(self.model.network)
        cycle = None if at_start else disease_free_cycle(self.period_map)
        if cycle is None and not at_start:
            warn("Without infection the model has no cycle to settle to, so its cured initial state is used.")
        self.held = cycle is None
        """Whether the counts stay at the start, and only the rates follow the seasons."""
        self.start = self._start(self.period_map) if cycle is None else cycle
        """The counts without infection, at phase 0."""
        self.field, self.state = self._means(self.period_map, self.start)

    def at(self, changes: Mapping[str, float]) -> tuple[VectorField, np.ndarray]:
        return self._means(*self.cycle_at(changes))

    def cycle_at(self, changes: Mapping[str, float]) -> tuple[PeriodMap, np.ndarray]:
        """Return the map and its disease-free state at phase 0, with other parameters."""
        if not changes:
            return self.period_map, self.start
        refuse_shapes(self.shapes, changes)
        period_map = self.period_map.moved(changes)
        check_rates(AveragedField(period_map))
        x = self._start(period_map) if self.held else disease_free_cycle(period_map, self.start)
        if x is None:
            raise ModelError("Without infection the model has no cycle to settle to.")
        return period_map, x

    def r0(self, pathogen: str, changes: Mapping[str, float]) -> float:
        return periodic_number(*self.cycle_at(changes), pathogen, self.held)

    def numbers(self, changes: Mapping[str, float]) -> dict[str, float]:
        period_map, x = self.cycle_at(changes)
        return {name: periodic_number(period_map, x, name, self.held) for name in self.model.pathogens}

    def caution(self, pathogen: str) -> str:
        now = periodic_number(self.period_map, uninfected_start(self.field), pathogen, held=True)
        return unlike_start(self.field, self.state, pathogen, numbers=(self.r0(pathogen, {}), now))

    def original_counts(self) -> np.ndarray:
        period_map, x = self.period_map, self.start
        if self.held:
            return original_states(period_map, x, None)
        return original_states(
            period_map, period_map.at_time_zero(x), period_map.orbit(x, period_map.filled(x))
        )

    def _start(self, period_map: PeriodMap) -> np.ndarray:
        field = period_map.field
        infected = field.network.carriers(*field.network.pathogens)
        return uninfected_start(field) if self.at_start else without_infection(field, field.start, infected)

    def _means(self, period_map: PeriodMap, x: np.ndarray) -> tuple[VectorField, np.ndarray]:
        return AveragedField(period_map), x if self.held else period_map.orbit(x, period_map.filled(x)).mean
