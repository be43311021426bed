"""One look for every figure, in Okabe and Ito's colour-blind-safe palette."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import matplotlib as mpl
import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ..model.core import Model

P = ParamSpec("P")

BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#777777",
)
PALETTE = (BLUE, RED, GREEN, PURPLE, ORANGE, SKY, GREY)
COLOUR_MAP = "cividis"
_SETTINGS: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.use": True,
    "figure.dpi": 110,
    "figure.titlesize": 12,
    "font.size": 10,
    "legend.frameon": False,
}


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Draw in the project's style, leaving the user's own Matplotlib settings as they were."""

    @functools.wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Figure:
        # A notebook's backend must start outside the context, which would undo its settings.
        plt.draw_if_interactive()
        with mpl.rc_context(_SETTINGS):
            return draw(*args, **kwargs)

    return wrapper


class _Figure(Figure):
    def _repr_mimebundle_(self, **_: Any) -> None:
        """A notebook is showing this as a cell's value, so it must not draw it again when the cell ends."""
        if "inline" in mpl.get_backend():
            plt.close(self)


def panels(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, Any]:
    """Return a figure of this size in inches, and its axes as a two-dimensional array."""
    return plt.subplots(rows, columns, figsize=(width, height), squeeze=False, FigureClass=_Figure, **options)


def legend_below(figure: Figure, columns: int = 4) -> None:
    """Put one legend for all panels under them, where it hides nothing."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=columns)


def time_axis(model: Model, span: float) -> tuple[float, str]:
    """Return what to divide times by, and the axis label: long spans of days are shown in years."""
    unit = model.time_unit.replace("$", r"\$")
    if unit in ("day", "days") and span >= 3 * 365:
        return 365.0, "Time (years)"
    return 1.0, f"Time ({unit}{'s' if len(unit) > 2 and unit[-1] != 's' else ''})" if unit else "Time"


def headline(figure: Figure, text: str) -> None:
    """Give a figure its title, taken as plain text."""
    figure.suptitle(text, x=0.01, ha="left", fontweight="bold", parse_math=False)
