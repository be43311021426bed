"""How likely is extinction across the bistable window, and how does that change with scale?"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import brentq
from shared import (
    GREY,
    PALETTE,
    Tables,
    dots,
    headline,
    legend_below,
    main,
    panels,
    styled,
)

import stochco as sc


def ode_step(model: sc.Model, parameter: str, span: tuple[float, float], cases: str) -> float:
    """Return the R0 above which the ODE keeps the disease for ever, from the model's start."""

    def left(value: float) -> float:
        return float(sc.solve_ode(model.set({parameter: value}), 20 * model.until, 2)[cases][-1]) - 1

    (r0,) = sc.r0(model.set({parameter: brentq(left, *span, xtol=1e-4)})).values()
    return r0


def measure(quick: bool) -> Tables:
    # Scale: runs at each point. The master equation needs none.
    clinic = {1: None, 4: None} if quick else {1: None, 4: None, 16: None}
    village = {1: 30} if quick else {1: 150, 4: 60, 16: 20}
    cases = [
        (sc.load("sis-treatment"), "beta", (1.5, 3.5), "I", np.linspace(0.6, 1, 3 if quick else 17), clinic),
        (
            sc.load("mukandavire2009-malaria", "fig5"),
            "beta_M",
            (0.5, 1.3),
            "I_M",
            np.linspace(0.76, 1, 3 if quick else 13),
            village,
        ),
    ]
    curves, marks = [], []
    for model, parameter, span, ill, grid, sizes in cases:
        fold = sc.bifurcation(model, parameter, span).folds[0]
        (r0,) = sc.r0(model.set({parameter: fold.value})).values()
        marks.append({"model": model.name, "fold": r0, "step": ode_step(model, parameter, span, ill)})
        for scale, runs in sizes.items():
            question = {"method": "ssa", "runs": runs} if runs else {"method": "master"}
            design = {f"r0:{parameter}": grid}
            data = sc.sweep(
                model.scaled(scale), design, runs=0, ode=False, extinction={"lost": question}, seed=scale
            ).data
            lost = data.sel(question="lost")
            found = {"value": lost["estimate"], "low": lost["estimate_low"], "high": lost["estimate_high"]}
            curves.append(pd.DataFrame({"model": model.name, "scale": scale, "r0": grid, **found}))
    return {"curves": pd.concat(curves), "marks": pd.DataFrame(marks)}


@styled
def draw(tables: Tables) -> Figure:
    figure, grid = panels(1, 2, 9.5, 4)
    titles = ("sis-treatment, by 50 days (exact)", "Malaria village, by 100 years (95% intervals)")
    for axes, mark, title in zip(grid[0], tables["marks"].itertuples(), titles, strict=True):
        curves = tables["curves"][tables["curves"]["model"] == mark.model]
        axes.axvspan(mark.fold, 1, color=GREY, alpha=0.12, lw=0, label="Bistable window")
        axes.plot([curves["r0"].min(), mark.step, mark.step, 1], [1, 1, 0, 0], "k--", lw=1, label="ODE")
        for colour, (scale, rows) in zip(PALETTE, curves.groupby("scale"), strict=False):
            dots(axes, rows["r0"], rows, colour, f"Scale {scale}", "-")
        axes.set(title=title, xlabel="$R_0$", ylabel="Probability of extinction")
    headline(figure, "Noise smears the ODE's step")
    legend_below(figure, 5)
    return figure


if __name__ == "__main__":
    main(sys.modules[__name__])
