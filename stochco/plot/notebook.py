"""How results look in a notebook. Each function is named for the ``_kind`` of result that it shows.

All text is escaped: by `_row`, `_line` and `_page`, and by pandas for its own table.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from html import escape
from typing import TYPE_CHECKING

from ..errors import StochcoError
from ..model.core import Model
from ..model.equations import sections

if TYPE_CHECKING:
    from ..deterministic.analysis import Analysis
    from ..deterministic.continuation.bifurcation import Bifurcation
    from ..ensemble.result import Ensemble
    from ..ensemble.tracing import TransmissionTree
    from ..extinction.action.path import ExtinctionPath
    from ..extinction.branching.risk import OutbreakRisk
    from ..extinction.estimate import Estimate
    from ..extinction.map import ExtinctionMap
    from ..extinction.metastable.result import ExtinctionChain
    from ..extinction.quasi import QuasiStationary
    from ..extinction.season import ExtinctionSeason
    from ..extinction.survival import SurvivalCurve
    from ..study.result import Sweep

ROWS = 30
"""A longer table is cut short, and says so."""
TALLY_NOTE = (
    "A class that no rate reads is inf where it still grows, and has no value where the way there sets it."
)


def model(shown: Model) -> str:
    """Show the reactions, with the model's other parts folded away."""
    parts = [_line(text.strip()) for text in shown.notes.get(("model",), {}).values()]
    for heading, rows in sections(shown).items():
        body = "".join(_row("td", [_text(cell, 10) for cell in row]) for row in rows)
        state = " open" if heading == "Reactions" else ""
        parts.append(f"<details{state}><summary>{escape(heading)}</summary><table>{body}</table></details>")
    return _page(shown.title, parts)


def ensemble(runs: Ensemble) -> str:
    """Show each variable at the last output time, and the share of runs that have lost each pathogen."""
    import numpy as np

    from ..ensemble import intervals

    recording, layout, count = runs._recording, runs._layout, len(runs)
    when = f"t = {recording.times[-1]:g}"
    finals = [(layout.title(name), recording.series[name][:, -1]) for name in layout.whole]
    if count == 1:
        parts = [_table(f"At {when}", ("variable", "value"), [(name, x[0]) for name, x in finals])]
    else:
        rows = []
        for name, x in finals:
            mean, half = x.mean(), float(intervals.half_width(x.std(ddof=1), count))
            rows.append((name, *_limits(mean, mean - half, mean + half), *np.quantile(x, (0.05, 0.5, 0.95))))
        parts = [_table(f"At {when}", ("variable", "mean", "95% interval", "5%", "median", "95%"), rows)]
    # A diffusion misjudges extinction, so that is not offered unasked.
    if count > 1 and runs.model.pathogens and runs.method != "langevin":
        ends = runs.extinction().drop_duplicates("pathogen", keep="last")
        lost = [(end.pathogen, *_limits(end.extinct, end.low, end.high)) for end in ends.itertuples()]
        parts.append(_table(f"Extinct by {when}", ("pathogen", "share of runs", "95% interval"), lost))
    title = f"Ensemble of {runs.model.title}: {count:,} run(s) by {runs.method}, seed {runs.seed}"
    return _page(title, parts, runs.notes)


def estimate(answer: Estimate) -> str:
    """Show the same sentence as in a terminal, so that a bound or an approximation reads the same."""
    head = repr(replace(answer, notes=()))
    return _page(head, [] if answer.converged else [_line("Not converged.")], answer.notes)


def analysis(found: Analysis) -> str:
    """Show R0 with its formula, the invasion numbers and the equilibria."""
    from ..deterministic.periodic.seasonal import is_seasonal
    from ..model.lowered import totals

    try:
        numbers = [(name, value, found.formulas[name] or "no simple one") for name, value in found.r0.items()]
        caption = "Reproduction numbers at the start" if found.at_start else "Basic reproduction numbers"
        parts = [_table(caption, ("pathogen", "R0", "formula"), numbers)]
    except StochcoError as error:
        parts = [_line(f"No R0: {error}")]
    try:
        names = totals(found.model.initial)
        title = "Cycles of the ODE, at t = 0" if is_seasonal(found.model) else "Equilibria of the ODE"
        if found.model.network.arrays:
            title += ", summed over strata"
        states = [
            (" + ".join(e.pathogens) or "none", e.stability, *totals(e.state).values())
            for e in found.equilibria
        ]
        parts.append(_table(title, ("infection", "stability", *names), states))
        if not all(math.isfinite(count) for e in found.equilibria for count in e.state.values()):
            parts.append(_line(TALLY_NOTE))
        if len(found.model.pathogens) > 1:
            invasions = [(name, *pair) for name, row in found.invasion.items() for pair in row.items()]
            parts.append(_table("Invasion numbers", ("invader", "resident", "number"), invasions))
    except StochcoError as error:
        parts.append(_line(f"The search of the equilibria stopped: {error}"))
    return _page(f"Analysis of {found.model.title}", parts)


def bifurcation(diagram: Bifurcation) -> str:
    """Show the threshold, its direction, the bistable window and the critical points."""
    title, *findings = diagram._findings(digits=6)
    rows = [
        (kind, point.value, point.r0, " + ".join(point.pathogens) or "none", point.period)
        for kind, points in diagram._critical_points.items()
        for point in points
    ]
    table = _table("Critical points", ("kind", diagram.parameter, "R0", "infection", "period"), rows)
    parts = [_line(f"{finding}.") for finding in findings]
    return _page(title, [*parts, table or _line("No critical point was found in this range.")], diagram.notes)


def tree(found: TransmissionTree) -> str:
    """Show the cases in each generation."""
    groups = found.cases.groupby("generation")
    rows = [(number, len(cases), cases["time"].min()) for number, cases in groups]
    return _page(repr(found)[1:-1], [_table("By generation", ("generation", "cases", "first at"), rows)])


def survival_curve(curve: SurvivalCurve) -> str:
    """Show the table as pandas does, with the method and the notes."""
    title = f"Survival in {curve.model.title}, by {curve.attrs['method']}"
    return _page(title, [curve.to_frame()._repr_html_() or ""], curve.attrs["notes"])


def outbreak_risk(found: OutbreakRisk) -> str:
    """Show the risk at some of the times, and its extremes."""
    sample = found._sample()
    table = _table(found._extremes(), list(sample), list(sample.itertuples(index=False)))
    if (cases := found.by_first_case) is not None:
        caption = f"From one case at t = {found.times[0]:g}"
        table += _table(caption, list(cases), list(cases.itertuples(index=False)))
    return _page(f"{found.model.title}: {found.question}", [table], found.notes)


def extinction_season(season: ExtinctionSeason) -> str:
    """Show the chance of each part of the period."""
    frame = season.to_frame()
    table = _table(f"By {season.method}", list(frame), list(frame.itertuples(index=False)))
    return _page(f"{season.model.title}: {season.question}", [table], season.notes)


def extinction_path(path: ExtinctionPath) -> str:
    """Show the same sentence as in a terminal, and the routes."""
    return _page(repr(replace(path, notes=())), [], path.notes)


def extinction_chain(chain: ExtinctionChain) -> str:
    """Show the mean times, which pathogen goes first, and the rates between the states."""
    answers = [_line(repr(answer)) for answer in (*chain.times.values(), *chain.first.values())]
    rows = [
        (source, target, *_limits(*rate), "" if converged else "not converged")
        for source, target, *rate, converged in chain.to_frame().itertuples(index=False)
    ]
    table = _table("Rates between the states", ("from", "to", "rate", "95% interval", ""), rows)
    return _page(f"Long-lived states of {chain.model.title}", [*answers, table], chain.notes)


def extinction_map(chart: ExtinctionMap) -> str:
    """Show the probabilities, with a row for each R0."""
    grid, attrs = chart.data["probability"].to_pandas().T, chart.data.attrs
    rows = [(f"{r0:.4g}", *(f"{chance:.3g}" for chance in row)) for r0, *row in grid.itertuples()]
    table = _table(f"By R0 and {grid.columns.name}", ("R0", *(f"{size:g}" for size in grid.columns)), rows)
    return _page(f"{chart.diagram.model.title}: {attrs['question']}", [table], attrs["notes"])


def quasi_stationary(found: QuasiStationary) -> str:
    """Show the means and the rate of extinction."""
    rows = [(name, *_limits(*row)) for name, row in found.means[["mean", "low", "high"]].iterrows()]
    table = _table("Given that it has not died out", ("compartment", "mean", found.rate.interval), rows)
    return _page("Quasi-stationary distribution", [table, estimate(found.rate)])


def sweep(study: Sweep) -> str:
    """Show the default outcome at each point, and the points that failed."""
    frame, factors, failures = study.outcome(), list(study.points), study.failures
    if frame[["mean", "ode"]].isna().all(axis=None):
        frame = study.outcome(study.model.compartments[-1])
    name: str = frame.attrs["name"]
    points = study.points.itertuples(index=False)
    values = frame[["mean", "mean_low", "mean_high", "ode"]].to_numpy()
    rows = [(*point, *_limits(*limits), ode) for point, (*limits, ode) in zip(points, values, strict=True)]
    if name in study.data["variable"].values:
        caption, columns = f"{name} at t = {study.data['time'].values[-1]:g}", ("mean", "95% interval")
    else:
        caption, columns = name, ("estimate", "limits")
    parts = [
        _table(caption, (*factors, *columns, "ODE"), rows),
        _table("Failed", list(failures), list(failures.itertuples(index=False))),
    ]
    notes = [note for note in dict.fromkeys(study.data["notes"].values.ravel().tolist()) if note]
    if len(notes) > 3:
        notes[3:] = [f"{len(notes) - 3:,} more are in data['notes']."]
    return _page(repr(study)[1:-1], parts, notes)


def _limits(value: float, low: float, high: float) -> tuple[str, str]:
    """Write a value and its interval, with the digits that the interval justifies."""
    from ..extinction.estimate import digits

    if math.isnan(value):
        return "", ""
    if not low < high:
        return _text(value), ""
    middle, lower, upper = digits(value, low, high)
    return middle, "" if lower == upper else f"{lower} to {upper}"


def _text(cell: object, digits: int = 6) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else f"{cell:.{digits}g}"
    return "" if cell is None else str(cell)


def _table(caption: str, columns: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Return a table without its empty columns, or nothing if there are no rows."""
    if not rows:
        return ""
    cells = [[_text(cell) for cell in row] for row in rows[:ROWS]]
    used = [k for k in range(len(columns)) if any(row[k] for row in cells)]
    if len(rows) > ROWS:
        caption += f" (the first {ROWS} of {len(rows):,} rows)"
    head, body = _row("th", [columns[k] for k in used]), (_row("td", [row[k] for k in used]) for row in cells)
    return f"{_line(caption)}<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"


def _row(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(x)}</{tag}>' for x in cells) + "</tr>"


def _line(text: str) -> str:
    return f'<p style="white-space:pre-line">{escape(text)}</p>'


def _page(title: str, parts: Iterable[str], notes: Iterable[str] = ()) -> str:
    body = "".join([*parts, *(_line(f"Note: {note}") for note in notes)])
    return f'<div class="tex2jax_ignore mathjax_ignore"><strong>{escape(title)}</strong>{body}</div>'
