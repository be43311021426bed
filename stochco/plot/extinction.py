"""Estimates, the extinction map, survival curves and quasi-stationary distributions."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..extinction.branching.risk import OutbreakRisk
from ..extinction.estimate import Estimate, written
from ..extinction.map import ExtinctionMap
from ..extinction.quasi import QuasiStationary
from ..extinction.season import ExtinctionSeason
from ..extinction.survival import SurvivalCurve
from . import style
from .bifurcation import draw_branches

_LARGEST_DRAWN = 300
"""The logarithm past which Matplotlib's margins and ticks may overflow."""
_FEW_POINTS = 25
_LOG_AXIS = "Logarithm to base 10"


@style.styled
def plot_map(chart: ExtinctionMap, *, ax: Axes | None) -> Figure:
    """Over infections, the diagram lies on the map; over scale, above it."""
    data, by_scale = chart.data, "scale" in chart.data.dims
    axis = "scale" if by_scale else "infections"
    if by_scale and ax is None:
        figure, ((top,), (main,)) = style.panels(2, 1, 8.6, 7.2, sharex=True, height_ratios=(1, 2))
        draw_branches(top, chart.diagram, None, "r0")
        top.set_xlabel("")
    else:
        figure, ((main,),) = style.panels(1, 1, 8.6, 5.6, ax)
    if not by_scale:
        draw_branches(main, chart.diagram, None, "r0", shade=False)
    sizes = data[axis].values
    rows = range(sizes.size) if by_scale else sizes
    chances = data["probability"]
    mesh = main.pcolormesh(data["r0"], rows, chances, cmap=style.COLOUR_MAP, vmin=0, vmax=1, zorder=0)
    main.figure.colorbar(mesh, ax=main, label="Probability of extinction")
    heights = range(len(chart.boundary)) if by_scale else chart.boundary[axis]
    main.plot(chart.boundary["r0"], heights, color=style.RED, lw=2.2, label="The ODE's basin boundary")
    for line in main.lines:
        outline = patheffects.withStroke(linewidth=line.get_linewidth() + 2, foreground="white")
        line.set_path_effects([outline])
    corners = mesh.get_coordinates()
    main.set(xlim=corners[0, [0, -1], 0], ylim=corners[[0, -1], 0, 1])
    if by_scale:
        main.set(xlabel=f"$R_0$, moved by {chart.diagram.parameter}", ylabel="Scale")
        main.set_yticks(list(rows), [f"{size:g}" for size in sizes])
    else:
        main.set_ylabel(f"Infected with {chart.diagram.pathogen}: at the start, or at equilibrium")
    return style.finish(figure, ax, f"{chart.diagram.model.title}: {data.attrs['question']}", 3)


@style.styled
def plot_survival(curve: SurvivalCurve, *, ax: Axes | None) -> Figure:
    """Draw a survival curve with its band."""
    figure, ((axes,),) = style.panels(1, 1, 7, 4.2, ax)
    divisor, label = style.time_axis(curve.model, curve["time"].iloc[-1])
    times = curve["time"].to_numpy() / divisor
    (line,) = axes.plot(times, curve["survival"], lw=2, label=f"Estimate ({curve.attrs['method']})")
    low, high = curve["band_low"], curve["band_high"]
    axes.fill_between(times, low, high, color=line.get_color(), alpha=0.25, lw=0, label="95% band")
    axes.set(xlabel=label, ylabel="Probability that infection remains", xlim=times[[0, -1]], ylim=(0, 1.02))
    return style.finish(figure, ax, f"{curve.model.title}: survival")


@style.styled
def plot_risk(found: OutbreakRisk, *, ax: Axes | None) -> Figure:
    """Draw the risk of an outbreak against the time of arrival. Few times are drawn as points too."""
    figure, ((axes,),) = style.panels(1, 1, 7, 4.2, ax)
    divisor, label = style.time_axis(found.model, found.times[-1])
    axes.plot(found.times / divisor, found.risk, lw=2, marker="o" if found.times.size < _FEW_POINTS else "")
    axes.set(xlabel=label.replace("Time", "Time of arrival"), ylabel=found.question.partition(", by ")[0])
    axes.margins(x=0 if found.times.size >= _FEW_POINTS else 0.03)
    top = max(np.max(line.get_ydata()) for line in axes.lines)
    axes.set_ylim(0, 1.08 * top or 1)
    return style.finish(figure, ax, f"{found.model.title}: risk of an outbreak")


@style.styled
def plot_quasi_stationary(found: QuasiStationary, compartments: Sequence[str], *, ax: Axes | None) -> Figure:
    """Draw the distribution of the sum of some compartments, or of the infected."""
    marginal = found.marginal(*compartments)
    figure, ((axes,),) = style.panels(1, 1, 7, 4.2, ax)
    axes.bar(marginal.index, marginal, width=1)
    axes.set(xlabel=f"{' + '.join(compartments) or 'Infected'} (count)", ylabel="Probability, given survival")
    return style.finish(figure, ax, f"{found._title}: quasi-stationary distribution")


@style.styled
def plot_estimate(estimate: Estimate, *, ax: Axes | None) -> Figure:
    """Draw a point with its limits, on a new row. An arrowhead says that there is no upper limit."""
    figure, ((axes,),) = style.panels(1, 1, 7, 2, ax)
    value, low, high = written(estimate)
    lines = [f"{estimate.method}: {value}"]
    if low != high:
        lines.append(f"{estimate.interval} {low} to {high}")
    if not estimate.converged:
        lines.append("not converged")
    rows = [label.get_text() for label in axes.get_yticklabels()] if axes.containers else []
    points = np.array([estimate.value, estimate.low, estimate.high])
    logarithms = np.array([estimate.log10, estimate.log10_low, estimate.log10_high])
    if axes.get_xlabel() != _LOG_AXIS and any(_LARGEST_DRAWN < x < math.inf for x in logarithms):
        _redraw_as_logarithms(axes)
    middle, lower, upper = logarithms if axes.get_xlabel() == _LOG_AXIS else points
    unbounded = upper == math.inf
    with np.errstate(invalid="ignore"):
        spread = [[middle - lower], [0 if unbounded else upper - middle]]
    axes.errorbar(middle, len(rows), xerr=np.abs(spread), fmt=">" if unbounded else "o", lw=2)
    if math.isfinite(middle) and axes.get_xlabel() != _LOG_AXIS:
        # Bounds that agree to ten digits would otherwise get ticks of that length.
        axes.update_datalim([(0.99 * middle, len(rows)), (1.01 * middle, len(rows))])
        axes.autoscale_view()
    axes.set_yticks(range(len(rows) + 1), [*rows, "\n".join(lines)], parse_math=False)
    axes.set_ylim(len(rows) + 0.5, -0.5)
    return style.finish(figure, ax, textwrap.fill(estimate.question, 70))


def _redraw_as_logarithms(axes: Axes) -> None:
    """Move the estimates that are already on the axes to their logarithms."""
    with np.errstate(divide="ignore", invalid="ignore"):
        for line in axes.lines:
            line.set_xdata(np.log10(np.asarray(line.get_xdata(), float)))
        for bars in axes.collections:
            if isinstance(bars, LineCollection):
                ends = [bar for bar in map(np.asarray, bars.get_segments()) if bar.size]
                bars.set_segments([np.column_stack([np.log10(bar[:, 0]), bar[:, 1]]) for bar in ends])
    axes.set(xlabel=_LOG_AXIS, xscale="linear")
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.relim()


@style.styled
def plot_season(season: ExtinctionSeason, *, ax: Axes | None) -> Figure:
    """A bar for each part of the period, and the level that they would have without seasons."""
    figure, ((axes,),) = style.panels(1, 1, 7.5, 4.2, ax)
    table = season.to_frame()
    middle, period, chance = (table["start"] + table["end"]) / 2, table["end"].iloc[-1], table["probability"]
    axes.bar(middle, chance, 0.92 * period / len(table), color=style.SKY)
    if (table["high"] > table["low"]).any():
        axes.vlines(middle, table["low"], table["high"], color="black", lw=1, label="95% interval")
    axes.axhline(1 / len(table), color=style.GREY, ls=":", label="If every part were alike")
    label = style.time_axis(season.model, 0)[1].replace("Time", "Time within the period")
    axes.set(xlabel=label, ylabel="Probability", xlim=(0, period))
    return style.finish(figure, ax, f"{season.model.title}: {season.question}")
