"""The extinction map, survival curves and quasi-stationary distributions."""

from __future__ import annotations

import pandas as pd
from matplotlib import patheffects
from matplotlib.figure import Figure

from ..extinction.map import ExtinctionMap
from ..model.core import Model
from . import style
from .bifurcation import draw_branches


@style.styled
def plot_map(chart: ExtinctionMap) -> Figure:
    """Over infections, the diagram lies on the map; over scale, above it."""
    data, by_scale = chart.data, "scale" in chart.data.dims
    axis = "scale" if by_scale else "infections"
    figure, axes = style.panels(
        1 + by_scale, 1, 8.6, 5.6 + 1.6 * by_scale, sharex=True, height_ratios=(1, 2)[not by_scale :]
    )
    top, main = axes[0, 0], axes[-1, 0]
    draw_branches(top, chart.diagram, None, "r0", shade=by_scale)
    sizes = data[axis].values
    rows = range(sizes.size) if by_scale else sizes
    mesh = main.pcolormesh(
        data["r0"], rows, data["probability"], cmap=style.COLOUR_MAP, vmin=0, vmax=1, zorder=0
    )
    figure.colorbar(mesh, ax=main, label="Probability of extinction")
    heights = range(len(chart.boundary)) if by_scale else chart.boundary[axis]
    main.plot(chart.boundary["r0"], heights, color=style.RED, lw=2.2, label="The ODE's basin boundary")
    for line in main.lines:
        line.set_path_effects(
            [patheffects.withStroke(linewidth=line.get_linewidth() + 2, foreground="white")]
        )
    corners = mesh.get_coordinates()
    main.set(xlim=corners[0, [0, -1], 0], ylim=corners[[0, -1], 0, 1], xlabel=top.get_xlabel())
    if by_scale:
        top.set_xlabel("")
        main.set_yticks(list(rows), [f"{size:g}" for size in sizes])
    main.set_ylabel(
        "Scale" if by_scale else f"Infected with {chart.diagram.pathogen}: at the start, or at equilibrium"
    )
    style.headline(figure, f"{chart.diagram.model.title}: {data.attrs['question']}")
    style.legend_below(figure, 3)
    return figure


@style.styled
def plot_survival(model: Model, curve: pd.DataFrame) -> Figure:
    """Draw a survival curve with its band."""
    figure, ((axes,),) = style.panels(1, 1, 7, 4.2)
    divisor, label = style.time_axis(model, curve["time"].iloc[-1])
    times = curve["time"] / divisor
    axes.fill_between(times, curve["band_low"], curve["band_high"], alpha=0.25, lw=0, label="95% band")
    axes.plot(times, curve["survival"], lw=2, label=f"Estimate ({curve.attrs['method']})")
    axes.set(
        xlabel=label,
        ylabel="Probability that infection remains",
        ylim=(0, 1.02),
        xlim=(times.iloc[0], times.iloc[-1]),
    )
    style.headline(figure, f"{model.title}: survival")
    style.legend_below(figure)
    return figure


@style.styled
def plot_quasi_stationary(model: Model, marginal: pd.Series) -> Figure:
    """Draw the distribution of the infected."""
    figure, ((axes,),) = style.panels(1, 1, 7, 4.2)
    axes.bar(marginal.index, marginal, width=1)
    axes.set(xlabel="Infected (count)", ylabel="Probability, given survival")
    style.headline(figure, f"{model.title}: quasi-stationary distribution")
    return figure
