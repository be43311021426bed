"""The two things that units decide: the name of the time unit, and whether amounts are individuals."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from .document import libsbml

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800, "year": 31_557_600}


def time_unit(source: Any) -> str:
    """Return the name of an SBML model's time unit, or nothing if it declares none."""
    name = source.getTimeUnits() if source.getLevel() > 2 else "time"
    definition = source.getUnitDefinition(name)
    if definition is None:
        return name if source.getLevel() > 2 else ""
    for known, seconds in _SECONDS.items():
        if math.isclose(_size(definition, ("second",)), seconds, rel_tol=1e-3):
            return known
    return definition.getName() or ("" if name == "time" else name)


def cautions(source: Any) -> Iterator[str]:
    """Yield a warning for each declared unit of substance that is not one individual."""
    default = source.getSubstanceUnits() if source.getLevel() > 2 else "substance"
    for name in sorted({species.getSubstanceUnits() or default for species in source.getListOfSpecies()}):
        definition = source.getUnitDefinition(name)
        if definition is None and name in ("", "substance", "item", "dimensionless"):
            continue
        if definition is None or _size(definition, ("item", "dimensionless")) != 1:
            yield (
                f"Amounts are in the unit '{name}', and 1 of it is read as one individual. The ODE is not "
                "affected, but the noise is: scale the model by the number of individuals in that unit."
            )


def declare(target: Any, unit: str) -> None:
    """Set the units of a model that is being written."""
    target.setSubstanceUnits("item")
    target.setExtentUnits("item")
    if unit in _SECONDS:
        if unit != "second":
            definition = target.createUnitDefinition()
            definition.setId(unit)
            part = definition.createUnit()
            part.initDefaults()
            part.setKind(libsbml().UNIT_KIND_SECOND)
            part.setMultiplier(_SECONDS[unit])
        target.setTimeUnits(unit)


def _size(definition: Any, kinds: tuple[str, ...]) -> float:
    """Return how many of a base unit the definition is, or NaN if it is something else."""
    if definition.getNumUnits() == 1:
        unit = definition.getUnit(0)
        plain = unit.getExponentAsDouble() == 1 and abs(unit.getScale()) < 300
        if plain and libsbml().UnitKind_toString(unit.getKind()) in kinds:
            return unit.getMultiplier() * 10.0 ** unit.getScale()
    return math.nan
