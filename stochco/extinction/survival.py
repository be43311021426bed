"""`SurvivalCurve`: the chance that a pathogen is still there, over time. `make_curve` constructs one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..formats.results import Result
from ..model.core import Model


class _Plotter(pd.plotting.PlotAccessor):
    """The ``plot`` of pandas, except that a call that says nothing of what to draw draws the curve."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if args or kwargs.keys() - {"ax"}:
            return super().__call__(*args, **kwargs)
        from ..plot.extinction import plot_survival

        ax = kwargs.get("ax")
        figure = plot_survival(self._parent, ax=ax)
        return figure.axes[0] if ax is None else ax


class SurvivalCurve(Result, pd.DataFrame):
    """The chance that a pathogen is still there, as `survival_curve` returns it: a DataFrame.

    The columns are ``time``, ``survival``, its 95% interval ``low`` to ``high`` at each time, and a band,
    ``band_low`` to ``band_high``, for all times at once. A copy or a selection is a plain DataFrame.

    Attributes
    ----------
    model : Model
        The model that was asked about.
    attrs : dict
        The ``method``, the ``seed`` and the ``notes``.
    provenance : dict
        Plain JSON (the model's text, the settings and the versions) from which `rerun` repeats it.

    Examples
    --------
    >>> curve = sc.survival_curve(sc.load("sis"), until=2, points=3, runs=20, seed=1)
    >>> curve["time"].tolist()
    [0.0, 1.0, 2.0]
    >>> len(curve.plot().lines)
    1
    """

    model: Model
    provenance: Mapping[str, Any]
    _metadata = ["model", "provenance"]  # noqa: RUF012
    _kind = "survival_curve"

    @property
    def plot(self) -> _Plotter:
        """``plot()`` or ``plot(ax=...)`` draws the curve. It returns the Axes, as for any DataFrame."""
        return _Plotter(self)

    def to_frame(self) -> pd.DataFrame:
        """Return a copy as a plain DataFrame.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> curve = sc.survival_curve(sc.load("sis"), until=2, points=3, runs=20, seed=1)
        >>> type(curve.to_frame()).__name__
        'DataFrame'
        """
        return self.copy()

    def _state(self) -> dict[str, Any]:
        return {"model": self.model, "table": self.to_frame(), "attrs": self.attrs}

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> SurvivalCurve:
        return make_curve(state["model"], state["table"], state["attrs"], state["provenance"])


def make_curve(
    model: Model, columns: Mapping[str, Any], attrs: Mapping[str, Any], provenance: Mapping[str, Any]
) -> SurvivalCurve:
    """Return a curve with the columns and ``attrs`` that `SurvivalCurve` lists."""
    curve = SurvivalCurve(columns)
    curve.model, curve.attrs, curve.provenance = model, dict(attrs), provenance
    return curve
