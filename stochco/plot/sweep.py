"""A sweep's response to its factors, and its sensitivity indices."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..study.result import Sweep
from . import style


@style.styled
def plot_sweep(sweep: Sweep, outcome: str | None, kind: str, time: float | None) -> Figure:
    """A grid of two factors is a map; other designs get a panel for each factor."""
    frame, names = sweep.outcome(outcome, time), list(sweep.points)
    label = frame.attrs["name"].replace("$", r"\$")
    if kind != "response":
        figure = _indices(sweep.prcc(outcome, time) if kind == "prcc" else sweep.sobol(outcome, time))
    elif sweep.data["error"].ndim == 2:
        figure, ((axes,),) = style.panels(1, 1, 7, 5)
        grid = frame.pivot(
            index=names[1], columns=names[0], values="mean" if frame["mean"].notna().any() else "ode"
        )
        figure.colorbar(axes.pcolormesh(grid.columns, grid.index, grid, cmap=style.COLOUR_MAP), label=label)
        axes.set(xlabel=names[0], ylabel=names[1])
    else:
        columns = min(len(names), 3)
        rows = math.ceil(len(names) / columns)
        figure, panels = style.panels(rows, columns, 3 + 3.2 * columns, 1.3 + 3 * rows, sharey=True)
        for axes, name in zip(panels.flat, names, strict=False):
            shown, line = frame.sort_values(name), "-" * (len(names) == 1)
            axes.vlines(shown[name], shown["mean_low"], shown["mean_high"], color=style.BLUE, alpha=0.5, lw=1)
            axes.plot(shown[name], shown["mean"], f"o{line}", ms=3, label="Stochastic, with its 95% interval")
            if shown["ode"].notna().any():
                axes.plot(shown[name], shown["ode"], line or "x", ms=4, color="black", label="ODE")
            axes.set(
                xlabel=name,
                ylabel=label,
                xscale="log" if 0 < 100 * shown[name].min() <= shown[name].max() else "linear",
            )
        for axes in panels.flat[len(names) :]:
            axes.remove()
    style.headline(figure, f"{sweep.model.title}: {frame.attrs['name']}")
    style.legend_below(figure)
    return figure


def _indices(table: pd.DataFrame) -> Figure:
    figure, ((axes,),) = style.panels(1, 1, 7, 1.8 + 0.5 * len(table))
    sets = (
        {"prcc": "Partial rank correlation"}
        if "prcc" in table
        else {"first": "First order", "total": "Total"}
    )
    table = table.sort_values(list(sets)[-1], key=np.abs)
    for i, (key, label) in enumerate(sets.items()):
        low, high = (table[end if key == "prcc" else f"{key}_{end}"] for end in ("low", "high"))
        rows = np.arange(len(table)) + 0.38 * (i - (len(sets) - 1) / 2)
        axes.barh(
            rows,
            table[key],
            0.36,
            xerr=np.abs([table[key] - low, high - table[key]]),
            label=label,
            color=style.PALETTE[5 - i],
        )
    axes.axvline(0, color="black", lw=0.8)
    axes.set_yticks(range(len(table)), table.index)
    axes.set_xlabel(
        ("Correlation" if "prcc" in table else "Share of the variance") + ", with its 95% interval"
    )
    return figure
