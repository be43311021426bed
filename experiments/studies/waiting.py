"""How does the mean time to extinction grow with scale, and with distance from the fold?"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from shared import (
    GREY,
    PALETTE,
    Tables,
    endemic,
    headline,
    legend_below,
    limits,
    main,
    panels,
    styled,
)

import stochco as sc


def measure(quick: bool) -> Tables:
    model = sc.load("sis-treatment")
    fold = sc.bifurcation(model, "beta", (1.5, 3.5)).folds[0].value
    scales = (1, 10, 20) if quick else (1, 2, 4, 7, 10, 15, 20, 40, 80)
    times, slopes = [], []
    for beta in (2.2, 2.4) if quick else (2.1, 2.12, 2.15, 2.2, 2.3, 2.4):
        here = model.set(beta=beta)
        found = [sc.extinction_time(endemic(here.scaled(scale)), method="master") for scale in scales]
        times += [{"beta": beta, "scale": s, **limits(e)} for s, e in zip(scales, found, strict=True)]
        path = sc.extinction_path(here)
        slope = np.log(found[-1].value / found[-2].value) / (scales[-1] - scales[-2])
        slopes.append(
            {
                "beta": beta,
                "distance": beta - fold,
                "action": path.action,
                "error": path.error,
                "slope": slope,
            }
        )
    return {"times": pd.DataFrame(times), "slopes": pd.DataFrame(slopes)}


@styled
def draw(tables: Tables) -> Figure:
    figure, ((left, right),) = panels(1, 2, 9.5, 4.2)
    slopes, times = tables["slopes"], tables["times"].query("scale <= 20")
    for colour, point in zip(PALETTE, slopes.itertuples(), strict=False):
        rows = times[times["beta"] == point.beta]
        scale, last = rows["scale"], rows.iloc[-1]
        left.plot(scale, rows["value"], "o", ms=4, color=colour, label=f"β = {point.beta}")
        left.plot(scale, last["value"] * np.exp(point.action * (scale - last["scale"])), color=colour, lw=1)
        right.plot(point.distance, point.slope, "o", color=colour, zorder=3)
    left.set(yscale="log", xlabel="Scale (hundreds of people)", ylabel="Mean time to extinction (days)")
    left.set(title="Exact times; lines have the action as slope", xticks=[1, 5, 10, 15, 20])
    distance, action = slopes["distance"], slopes["action"]
    right.loglog(distance, action, "k", lw=1, label="Action")
    right.loglog(distance, action[0] * (distance / distance[0]) ** 1.5, ":", color=GREY, label="Power 3/2")
    right.set(xlabel="β above the fold (per day)", ylabel="Growth of ln(time) per unit of scale")
    right.set(title="Slope of the exact times, and the action")
    ticks = [0.02, 0.05, 0.1, 0.2]
    right.set_xticks(ticks, map(str, ticks))
    right.minorticks_off()
    headline(figure, "The wait is exponential in the population (sis-treatment)")
    legend_below(figure)
    return figure


if __name__ == "__main__":
    main(sys.modules[__name__])
