"""The chain of a model's long-lived states."""

from __future__ import annotations

from collections import Counter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from ..extinction.metastable.result import NO_INFECTION, ExtinctionChain
from . import style

_BEND = 0.22
"""Of an arrow that would otherwise lie on another, or cross a state."""


@style.styled
def plot_chain(chain: ExtinctionChain, *, ax: Axes | None) -> Figure:
    """Draw a row of states for each number of pathogens. An arrow is thick if it is the usual way out."""
    counts = {**{name: len(held) for name, held in chain.states.items()}, NO_INFECTION: 0}
    widths, moves = Counter(counts.values()), chain.to_frame()
    rows = sorted(widths)
    figure, ((axes,),) = style.panels(1, 1, max(7, 2.8 * max(widths.values())), 1.4 + 1.5 * len(rows), ax)
    leaving, places, boxes, filled = moves.groupby("from")["rate"].sum(), {}, {}, Counter[int]()
    for name, count in counts.items():
        filled[count] += 1
        places[name] = np.array(
            [(filled[count] - 0.5) / widths[count], (rows.index(count) + 0.5) / len(rows)]
        )
        stay = f"\nmean stay {1 / leaving[name]:.3g}" if name in leaving else ""
        box = {"boxstyle": "round,pad=0.5", "fc": "#DCEEF9" if count else "#EEEEEE", "ec": style.GREY}
        text = axes.text(*places[name], name + stay, ha="center", va="center", bbox=box, parse_math=False)
        boxes[name] = text.get_bbox_patch()
    for source, target, rate, low, high, converged in moves.itertuples(index=False):
        start, end = places[source], places[target]
        blocked = any(np.allclose(place, (start + end) / 2, atol=0.1) for place in places.values())
        bend = _BEND if blocked or counts[source] == counts[target] else 0.0
        arrow = FancyArrowPatch(
            tuple(start),
            tuple(end),
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={bend}",
            mutation_scale=15,
            patchA=boxes[source],
            patchB=boxes[target],
            lw=0.8 + 2.2 * rate / leaving[source],
            color=style.BLUE,
            zorder=4,
        )
        label = f"{rate:.3g}\n{'' if converged else 'roughly '}{low:.2g} to {high:.2g}"
        behind = {"fc": "white", "ec": "none", "pad": 1.5}
        # Arrows are laid out in inches, so the label of a bent one is placed on the arrow itself.
        axes.annotate(
            label,
            (0.5, 0.5),
            xycoords=axes.add_patch(arrow),
            ha="center",
            va="center",
            size=8,
            bbox=behind,
            zorder=5,
        )
    axes.set(xlim=(0, 1), ylim=(0, 1))
    axes.set_axis_off()
    unit = chain.model.time_unit or "unit of time"
    return style.finish(figure, ax, f"{chain.model.title}: rates per {unit}, with 95% intervals")
