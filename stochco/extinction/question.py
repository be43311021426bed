"""What is being asked: of which pathogen, by when, and before what."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arguments import positive
from ..deterministic.equilibria.relevance import bearing_on_pathogens
from ..deterministic.vector_field import VectorField
from ..errors import ModelError, choose, shorten
from ..model.core import Model, read_formula
from ..model.expressions.tree import COMPARISONS, Expr, number, symbol, total
from ..model.labels import NAME_THE_INFECTED
from ..model.system import System
from .stratum import carriers_in


@dataclass(frozen=True)
class Question:
    """Extinction of `pathogen`, which may also be ``any``, ``all``, or one in a stratum: ``flu[north]``."""

    model: Model
    pathogen: str
    by: float = math.inf
    before: Expr | None = None
    at_start: bool = False
    """Whether a branching process spreads among the start's counts, and not those that they settle to."""

    @property
    def pathogens(self) -> tuple[str, ...]:
        """The pathogens concerned."""
        if self.pathogen in ("any", "all"):
            return tuple(self.model.pathogens)
        return (self.pathogen.partition("[")[0],)

    @property
    def is_local(self) -> bool:
        """Whether it is about one stratum, while the pathogen may remain in others."""
        return "[" in self.pathogen

    def refuse_local(self, what: str) -> None:
        """Raise if it is about one stratum, which `what` cannot answer."""
        if self.is_local:
            raise ModelError(
                f"{what} is about extinction everywhere, and not in one stratum. Ask about "
                f"'{self.pathogens[0]}'; or for '{self.pathogen}', ask for a probability or a mean time by "
                "method 'ensemble', 'master' or 'splitting'."
            )

    @property
    def groups(self) -> list[list[int]]:
        """Sets of compartments; there is extinction as soon as any one set is empty."""
        carriers = self.model.network.carriers
        if self.is_local:
            return [carriers_in(self.model.network, self.pathogen)]
        if self.pathogen == "any":
            return [carriers(name) for name in self.pathogens]
        return [carriers(*self.pathogens)]

    @property
    def stops(self) -> tuple[Expr, ...]:
        """The condition of extinction, then the rival condition if there is one."""
        names = self.model.compartments
        empty = [Expr("<=", (total(symbol(names[i]) for i in group), number(0))) for group in self.groups]
        goal = empty[0] if len(empty) == 1 else Expr("or", tuple(empty))
        return (goal, self.before) if self.before else (goal,)

    @property
    def subject(self) -> str:
        """The pathogen, in words."""
        return {"any": "any pathogen", "all": "all pathogens"}.get(self.pathogen, self.pathogen)

    def holds_at_start(self, *conditions: Expr) -> bool:
        """Return whether any of these conditions on the counts holds at the start."""
        field = VectorField(self.model)
        return bool(field.compute(_conditions, field.start, 0.0, conditions).any())

    def centres(self, attractors: list[np.ndarray]) -> list[np.ndarray]:
        """Return those of the ODE's endemic attractors that the question is about."""
        return attractors

    def pared(self) -> Question:
        """Return the question about only the classes that bear on it. A model with events stays whole."""
        network = self.model.network
        if network.events:
            return self
        read = network.uses(self.before) if self.before else ()
        return replace(self, model=bearing_on_pathogens(self.model, read))

    def __str__(self) -> str:
        by = f" by {duration(self.model, self.by)}" if self.by < math.inf else ""
        before = f" before {self.before}" if self.before else ""
        return f"P({self.subject} extinct{by}{' and' if by and before else ''}{before})"


def _conditions(system: System, trees: tuple[Expr, ...]) -> list[int]:
    return [system.counted.condition(tree) for tree in trees]


def duration(model: Model, time: float) -> str:
    """Write a time with the model's unit."""
    unit = model.time_unit
    plural = "s" if time != 1 and len(unit) > 2 and not unit.endswith("s") else ""
    return f"{time:,.10g} {unit}{plural}" if unit else f"t = {time:,.10g}"


def ask(
    model: Model,
    pathogen: str | None,
    by: float | None = None,
    before: str | None = None,
    at_start: bool = False,
) -> Question:
    """Check the arguments and return the question."""
    if not model.pathogens:
        raise ModelError(f"Extinction of what? {NAME_THE_INFECTED}")
    if pathogen is None and len(model.pathogens) > 1:
        raise ModelError(f"Say which pathogen: {', '.join(model.pathogens)}, any or all.")
    name = check_pathogen(model, pathogen or next(iter(model.pathogens)))
    limit = math.inf if by is None or by in (math.inf, "inf") else positive("by", by)
    return Question(
        model, name, limit, None if before is None else _parse_condition(model, before), bool(at_start)
    )


def check_pathogen(model: Model, name: str) -> str:
    """Return `name` if extinction can be asked of it."""
    if isinstance(name, str) and "[" in name:
        carriers_in(model.network, name)
        return name
    return choose("pathogen", name, [*model.pathogens, "any", "all"])


def _parse_condition(model: Model, text: str) -> Expr:
    tree = read_formula(model.network, text) if isinstance(text, str) else number(0)
    if tree.op not in (*COMPARISONS, "and", "or", "not"):
        raise ModelError(f'before must be a condition such as "I >= 100", not {shorten(repr(text))}.')
    return tree
