"""`analyze`: what a paper works out by hand about its ODE."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arguments import public
from ..errors import ModelError, choose, suggest, warn
from ..formats.results import Result, column_labels, describe
from ..model.core import Model
from ..model.strata import parts_of
from .equilibria import search
from .equilibria.search import Equilibrium, equilibrium_states, searched_space
from .equilibria.steady import Face
from .periodic.cycles import all_cycles, as_equilibria
from .periodic.floquet import Cycle
from .periodic.reproduction import periodic_number
from .periodic.threshold import PeriodicR0Function
from .reproduction.next_generation import reproduction_number, warn_of_omissions
from .reproduction.sensitivity import all_indices
from .reproduction.threshold import R0Function, r0_function
from .stability import is_stable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CELLS = 32
"""A larger array has only the index of all its cells together, since each index costs two R0."""


@dataclass(repr=False, eq=False)
class Analysis(Result):
    """A model's thresholds and equilibria. Each is computed when it is first read, and all by `save`.

    Attributes
    ----------
    model : Model
        The model that is analysed.
    at_start : bool
        Whether R0 is that at the model's start.

    Examples
    --------
    >>> analysis = sc.analyze(sc.load("sis"))
    >>> analysis.formulas
    {'disease': beta/gamma}
    """

    model: Model
    at_start: bool = False
    _kind = "analysis"
    _also_saved = ("disease_free", "r0", "formulas", "sensitivity", "equilibria", "invasion")

    def __post_init__(self) -> None:
        _ = self._response  # A model that cannot be analysed is refused at once.

    @cached_property
    def provenance(self) -> dict[str, Any]:
        """Plain JSON (the model's text, the settings and the versions) from which `rerun` repeats it."""
        return describe("analyze", self.model, {"at_start": self.at_start})

    @cached_property
    def _response(self) -> R0Function:
        return r0_function(self.model, self.at_start)

    @cached_property
    def disease_free(self) -> dict[str, float]:
        """Where the start settles once its cases are removed; if `at_start`, the start without its cases.

        With a period, it is the state of that cycle at t = 0.
        """
        counts = self._response.original_counts()
        return dict(zip(self.model.compartments, counts.tolist(), strict=True))

    @cached_property
    def r0(self) -> dict[str, float]:
        """Each pathogen's basic reproduction number."""
        return self._response.checked_numbers()

    @cached_property
    def formulas(self) -> dict[str, Any]:
        """Each R0 as a SymPy expression, or None. A symbol such as ``S_0`` is S when free of disease.

        With a period it is None, since R0 is then the root of an equation in the solutions of an ODE.
        """
        from .reproduction.formula import r0_formula

        if isinstance(self._response, PeriodicR0Function):
            return dict.fromkeys(self.r0)
        return {name: r0_formula(self._response, name) for name in self.r0}

    @cached_property
    def sensitivity(self) -> dict[str, dict[str, float]]:
        """By pathogen and parameter, the normalised index d log R0 / d log parameter.

        It is NaN for a parameter that shapes a waiting time. The index of an array is that of all its cells
        changing by one factor. If it has up to 32 cells, each has an index too.
        """
        arrays: dict[str, list[str]] = {}
        for name in self.model.parameters:
            arrays.setdefault(parts_of(name)[0], []).append(name)
        moved: dict[str, list[str]] = {}
        for name, cells in arrays.items():
            moved[name] = cells
            if len(cells) <= _MOST_CELLS:
                moved |= {cell: [cell] for cell in cells}
        indices = all_indices(self._response, moved)
        return {pathogen: {name: row[pathogen] for name, row in indices.items()} for pathogen in self.r0}

    @cached_property
    def equilibria(self) -> list[Equilibrium]:
        """All that can be found, from the least infected to the most. With a period, they are cycles."""
        if isinstance(self._response, PeriodicR0Function):
            return as_equilibria(self.model, self._cycles)
        whole = searched_space(self._response.field)
        return [search.equilibrium_at(self.model, whole, x) for x in self._states]

    @cached_property
    def _states(self) -> list[np.ndarray]:
        return equilibrium_states(searched_space(self._response.field))

    @cached_property
    def _cycles(self) -> list[Cycle]:
        assert isinstance(self._response, PeriodicR0Function)
        return all_cycles(self._response.period_map)

    @cached_property
    def invasion(self) -> dict[str, dict[str, float]]:
        """By pathogen and resident (``"hiv"``, or ``"hiv + tb"``), its reproduction number among them."""
        field = self._response.field
        found: dict[str, dict[str, float]] = {pathogen: {} for pathogen in self.r0}
        if len(found) == 1:
            return found  # There is no resident to search for.
        for pathogen, numbers in found.items():
            for residents, state, number_of in self._residents:
                if pathogen in residents:
                    continue
                warn_of_omissions(field, state, pathogen, "invasion number")
                name, number = " + ".join(residents), number_of(pathogen)
                if name in numbers:
                    warn(
                        f"'{name}' has several stable equilibria. The invasion number of '{pathogen}' is "
                        f"given at the most infected; at another it is {numbers[name]:.7g}."
                    )
                numbers[name] = number
        return found

    @cached_property
    def _residents(self) -> list[tuple[tuple[str, ...], np.ndarray, Callable[[str], float]]]:
        """The endemic states that are stable as long as nothing else arrives.

        Each is given by its pathogens, its mean counts, and the reproduction number of an invader.
        """
        if isinstance(self._response, PeriodicR0Function):
            return [
                (cycle.pathogens, cycle.orbit.mean, partial(periodic_number, cycle.period_map, cycle.state))
                for cycle in self._cycles
                if cycle.pathogens and cycle.stability(cycle.shooting.empty) == "stable"
            ]
        field = self._response.field
        return [
            (equilibrium.pathogens, x, partial(reproduction_number, field, x))
            for equilibrium, x in zip(self.equilibria, self._states, strict=True)
            if equilibrium.pathogens and is_stable(Face(field, x, np.flatnonzero(x == 0).tolist()), x)
        ]

    def next_generation(self, pathogen: str | None = None) -> pd.DataFrame:
        """Return who infects whom: the matrix whose spectral radius is R0. A model with a period has none.

        Parameters
        ----------
        pathogen : str, optional
            Needed only if there are several.

        Returns
        -------
        pandas.DataFrame
            The new infections in each compartment (row) that one in each compartment (column) causes in its
            life. Only compartments that new infections enter are listed.

        Examples
        --------
        >>> matrix = sc.analyze(sc.load("ross-macdonald")).next_generation()
        >>> round(float(matrix.loc["I_V", "I_H"]), 6)
        6.25
        """
        from .reproduction.infectors import who_infects_whom

        response, known = self._response, self.model.pathogens
        if isinstance(response, PeriodicR0Function):
            raise ModelError(
                "A model with a period has no next-generation matrix, since whom a case infects depends on "
                "the season. outbreak_risk (--risk) answers by the place and time of the first case."
            )
        if pathogen is None and len(known) != 1:
            raise ModelError(f"Say which pathogen. {suggest('', known)}")
        name = choose("pathogen", pathogen or next(iter(known)), known)
        return who_infects_whom(response.field, response.state, name)

    def to_frame(self) -> pd.DataFrame:
        """Return the `equilibria` as a table.

        Returns
        -------
        pandas.DataFrame
            Rows of ``stability``, ``pathogens`` and the counts, which for a cycle are those at t = 0. A label
            that the model also uses as a name gets a trailing underscore.

        Examples
        --------
        >>> analysis = sc.analyze(sc.load("sis"))
        >>> analysis.to_frame()["stability"].tolist()
        ['unstable', 'stable']
        """
        import pandas as pd

        names = self.model.compartments
        rows = [[e.stability, " + ".join(e.pathogens), *e.state.values()] for e in self.equilibria]
        return pd.DataFrame(rows, columns=[*column_labels(("stability", "pathogens"), names), *names])

    def plot(self, pathogen: str | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw the `sensitivity` of R0 to each parameter.

        Parameters
        ----------
        pathogen : str, optional
            By default each gets a panel.
        ax : matplotlib.axes.Axes, optional
            Axes to draw on. By default a new figure is made. They take one pathogen.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> analysis = sc.analyze(sc.load("sis"))
        >>> len(analysis.plot().axes)
        1
        """
        from ..plot.bifurcation import plot_sensitivity

        return plot_sensitivity(self, pathogen, ax=ax)

    def __repr__(self) -> str:
        numbers = ", ".join(f"{name} {value:.7g}" for name, value in self.r0.items())
        return f"<Analysis of {self.model.title}: R0 {'at the start ' if self.at_start else ''}of {numbers}>"


@public
def analyze(model: Model, *, at_start: bool = False) -> Analysis:
    """Return the disease-free state, R0 with its formula and indices, invasion numbers and equilibria.

    R0 is that of the next-generation matrix (van den Driessche and Watmough, 2002).

    Parameters
    ----------
    model : Model
        If it has a ``period``, R0 is the periodic one and the equilibria are cycles. Otherwise its events are
        left out, and rates that depend on time are held at t = 0.
    at_start : bool, optional
        Take R0, with its formula and indices, at the model's start, as in `r0`. By default it is taken at the
        disease-free state that the start settles to.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> analysis = sc.analyze(sc.load("sis"))
    >>> round(analysis.r0["disease"], 6), round(analysis.sensitivity["disease"]["gamma"], 6)
    (2.0, -1.0)
    """
    return Analysis(model, at_start)
