"""The page's three charts, drawn by Bokeh in the project's colours."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from bokeh.models.annotations.legends import Legend
from bokeh.models.text import PlainText
from bokeh.plotting import figure

from ..plot import style
from ..plot.ensemble import sample_runs
from .diagram import Diagram
from .view import View

OUTCOMES = ("Automatic", "At the end", "At the peak", "Extinction time")


def _chart(title: str, x: str, y: str, height: int = 320) -> Any:
    chart: Any = figure(height=height, sizing_mode="stretch_width", tools="", toolbar_location=None)
    chart.title.text, chart.grid.visible, chart.outline_line_color = title, False, None
    chart.xaxis.axis_label, chart.yaxis.axis_label = PlainText(text=x), PlainText(text=y)
    chart.axis.axis_label_text_font_style, chart.axis.minor_tick_line_color = "normal", None
    legend: Any = Legend(orientation="horizontal", border_line_color=None)
    legend.update(padding=0, margin=2, spacing=12)
    chart.add_layout(legend, "below")
    return chart


def _time(view: View) -> tuple[float, str]:
    divisor, label = style.time_axis(view.model, view.times[-1])
    return divisor, label.replace(r"\$", "$")


def paths(view: View) -> Any:
    """Draw some runs, coloured by their fate, with the band of all runs and the ODE."""
    divisor, label = _time(view)
    title = "Sample paths and the ODE" if np.isfinite(view.ode).any() else "Sample paths"
    chart = _chart(title, label, f"{view.label} (count)")
    times, died = view.times / divisor, np.isfinite(view.extinct_at)
    low, high = np.quantile(view.paths, (0.05, 0.95), axis=0)
    chart.varea(times, low, high, color=style.GREY, alpha=0.15, legend_label="Middle 90% of runs")
    kept = "A run that keeps it" if view.probability else "A run"
    for fate, colour, name in ((False, style.BLUE, kept), (True, style.RED, "A run that loses it")):
        if shown := [view.paths[k] for k in sample_runs(len(died), died) if died[k] == fate]:
            chart.multi_line([times] * len(shown), shown, color=colour, alpha=0.75, legend_label=name)
    chart.line(times, view.paths.mean(axis=0), color="black", width=2, dash="dashed", legend_label="Mean")
    if np.isfinite(view.ode).any():
        chart.line(times, view.ode, color="black", width=3, legend_label="ODE")
    chart.x_range.range_padding = 0
    return chart


def histogram(view: View, outcome: str) -> Any:
    """Draw one outcome of every run. By default it is the end, or the peak if nearly all runs end at 0."""
    died, mark = np.isfinite(view.extinct_at), None
    if outcome == "Automatic":
        outcome = "At the peak" if np.mean(view.paths[:, -1] == 0) > 0.95 else "At the end"
    if outcome == "Extinction time":
        divisor, label = _time(view)
        title = f"Extinction times ({np.sum(~died):,} runs that keep it are not shown)"
        values, died = view.extinct_at[died] / divisor, died[died]
        edges = np.linspace(0, view.times[-1] / divisor, 41)
    else:
        end = outcome == "At the end"
        title = "Outcomes: the end of each run" if end else "Outcomes: each run's peak, over the output times"
        values, mark = (view.paths[:, -1], view.ode[-1]) if end else (view.paths.max(axis=1), view.ode.max())
        label, width = f"{view.label} (count)", max(math.ceil(np.ptp(values) / 40), 1)
        edges = values.min() - 0.5 + width * np.arange(np.ptp(values) // width + 2)
    chart, bottom = _chart(title, label, "Runs"), np.zeros(len(edges) - 1)
    kept = "Keeps it" if view.probability else "Runs"
    for chosen, colour, name in ((died, style.RED, "Loses it"), (~died, style.BLUE, kept)):
        top = bottom + np.histogram(values[chosen], edges)[0]
        if chosen.any():
            sides = {"left": edges[:-1], "right": edges[1:], "bottom": bottom, "top": top}
            chart.quad(**sides, fill_color=colour, line_color=None, legend_label=name)
        bottom = top
    height = max(bottom.max(), 1)
    if mark is None or np.isnan(mark):
        chart.line(edges[[0, -1]], [0, 0], color=style.GREY)
    else:
        chart.line([mark, mark], [0, height], color="black", width=2, legend_label="ODE")
    chart.y_range.start = 0
    return chart


def branches(diagram: Diagram, view: View) -> Any:
    """Draw the equilibria, and the start of the runs among them."""
    title = "Cycles of the ODE, by their means" if diagram.cycles else "Equilibria of the ODE"
    chart = _chart(title, diagram.parameter, f"{view.label} (count)")
    start = view.paths[0, 0]
    top = max([start, 1, *(stretch.y.max() for stretch in diagram.stretches)])
    if diagram.window:
        chart.varea(
            list(diagram.window), 0, top, color=style.ORANGE, alpha=0.18, legend_label="Can persist, R0 < 1"
        )
    for kind, dash in (("stable", "solid"), ("unstable", "dashed"), ("marginal", "dotted")):
        for _, x, y in (stretch for stretch in diagram.stretches if stretch.stability == kind):
            width = 3 if kind == "stable" else 1.5
            chart.line(x, y, color=style.BLUE, width=width, dash=dash, legend_label=kind.capitalize())
    chart.line([diagram.value] * 2, [0, top], color=style.GREY, dash="dotted")
    chart.scatter([diagram.value], [start], size=11, color=style.RED, legend_label="The start")
    return chart
