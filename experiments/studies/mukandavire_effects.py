"""Mukandavire et al., figures 7 to 9: what do sigma, vartheta and psi do to cases and deaths?"""

import sys

import pandas as pd
from matplotlib.figure import Figure
from shared import (
    PALETTE,
    YEAR,
    Tables,
    beside,
    dots,
    headline,
    legend_below,
    main,
    panels,
    styled,
)

import stochco as sc

CASES = {
    "HIV": ["hiv_infection"],
    "Malaria": ["malaria_infection"],
    "Mixed": ["hiv_infection_E_M", "hiv_infection_I_M", "malaria_infection_I_H", "malaria_infection_A_H"],
}
# The paper does not define its deaths. These go by cause: AIDS, malaria alone, and malaria with HIV.
DEATHS = {
    "HIV": ["aids_death", "aids_death_E_AM", "aids_death_A_HM"],
    "Malaria": ["malaria_death"],
    "Mixed": ["malaria_death_I_HM", "malaria_death_A_HM"],
}
FIGURES = {
    "sigma": ("fig7", (1, 0.75, 0.5, 0.25, 0), CASES),
    "vartheta": ("fig8", (1, 2, 5, 10, 20, 50), CASES),
    "psi": ("fig9", (1, 2, 5, 10, 20, 50), DEATHS),
}


def measure(quick: bool) -> Tables:
    frames = []
    for parameter, (scenario, values, reactions) in FIGURES.items():
        model = sc.load("mukandavire2009", scenario)
        sums = {label: [f"count:{name}" for name in names] for label, names in reactions.items()}
        for seed, value in enumerate((values[0], values[-1]) if quick else values):
            rows = beside(
                model.set({parameter: value}), sums, runs=20 if quick else 1000, points=[10 * YEAR], seed=seed
            )
            frames.append(rows.assign(parameter=parameter, setting=value))
    return {"totals": pd.concat(frames)}


@styled
def draw(tables: Tables) -> Figure:
    figure, grid = panels(3, 3, 9.5, 6.8)
    labels = {
        "sigma": ("Figure 7", "σ, sexual activity with malaria", "New cases"),
        "vartheta": ("Figure 8", "ϑ, susceptibility with HIV", "New cases"),
        "psi": ("Figure 9", "ψ, AIDS mortality with malaria", "Deaths"),
    }
    for row, (parameter, (title, across, up)) in zip(grid, labels.items(), strict=True):
        totals = tables["totals"][tables["totals"]["parameter"] == parameter]
        for axes, (quantity, rows) in zip(row, totals.groupby("quantity"), strict=True):
            axes.plot(rows["setting"], rows["ode"], "k", lw=1, label="ODE")
            dots(axes, rows["setting"], rows, PALETTE[0], "Mean of runs, with 95% interval")
            axes.set(title=f"{title}: {quantity}", xlabel=across, ylabel=f"{up} in 10 years")
            if parameter != "sigma":
                axes.set(xscale="log")
                axes.set_xticks(rows["setting"], [f"{value:g}" for value in rows["setting"]])
    headline(figure, "Mukandavire et al.: three effects of co-infection")
    legend_below(figure)
    return figure


if __name__ == "__main__":
    main(sys.modules[__name__])
