"""Barley et al.: does co-infection add 3% to deaths at rho = 1, and double them near 30?"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from shared import (
    GREY,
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

DEATHS = ["malaria_death", "hiv_death", "coinfection_death"]


def amplified(rho: float) -> sc.Model:
    return sc.load("barley2007").set({f"rho_{k}": rho for k in (1, 2, 3, 4)})


def measure(quick: bool) -> Tables:
    def deaths(model: sc.Model, seed: int) -> pd.DataFrame:
        sums = {"deaths": [f"count:{name}" for name in DEATHS]}
        return beside(
            model.scaled(0.01),
            sums,
            runs=10 if quick else 200,
            points=np.array([1, 5, 10]) * YEAR,
            method="tau",
            seed=seed,
        )

    alone = [sc.load("barley2007", name) for name in ("hiv-only", "malaria-only")]
    hiv, malaria = deaths(alone[0], 100), deaths(alone[1], 101)
    base = hiv["value"] + malaria["value"]
    base_error = np.hypot(hiv["high"] - hiv["value"], malaria["high"] - malaria["value"]) / base
    frames = []
    for rho in (1, 30) if quick else (1, 2, 4, 7, 10, 15, 20, 25, 30):
        both = deaths(amplified(rho), rho)
        ratio = both["value"] / base
        half = ratio * np.hypot(both["high"] / both["value"] - 1, base_error)  # The delta method.
        columns = {
            "ode": both["ode"] / (hiv["ode"] + malaria["ode"]),
            "value": ratio,
            "low": ratio - half,
            "high": ratio + half,
        }
        frames.append(pd.DataFrame({"rho": rho, "years": both["time"] / YEAR, **columns}))

    # The paper gives no horizon. Is there one at which both of its numbers hold?
    times = np.geomspace(0.1, 100, 400) * YEAR

    def total(model: sc.Model) -> np.ndarray:
        ode = sc.solve_ode(model, times[-1], times, count=DEATHS)
        return sum(ode[f"count:{name}"].to_numpy() for name in DEATHS)

    apart = total(alone[0]) + total(alone[1])
    horizons = {"years": times / YEAR, **{f"rho{rho}": total(amplified(rho)) / apart for rho in (1, 30)}}
    return {"ratios": pd.concat(frames), "horizons": pd.DataFrame(horizons)}


@styled
def draw(tables: Tables) -> Figure:
    figure, ((left, right),) = panels(1, 2, 9.5, 4.2, sharey=True)
    for colour, (years, rows) in zip(PALETTE, tables["ratios"].groupby("years"), strict=False):
        left.plot(rows["rho"], rows["ode"], color=colour, label=f"By year {years:g}")
        dots(left, rows["rho"], rows, colour)
    left.plot([1, 30], [1.03, 2], "kx", ms=8, label="Printed")
    left.set(title="The ODE (lines) and ensembles (dots)", xlabel="Amplification ρ", yscale="log")
    left.set(ylabel="Deaths, over those of the two diseases apart")
    left.set_yticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    for colour, rho in zip(PALETTE[3:], (1, 30), strict=False):
        right.semilogx(
            tables["horizons"]["years"], tables["horizons"][f"rho{rho}"], color=colour, label=f"ρ = {rho}"
        )
    right.axhline(2, color=GREY, ls=":", label="Doubled")
    right.set(title="The ODE, at every horizon", xlabel="Horizon (years)")
    headline(figure, "Barley et al.: the extra deaths depend on the horizon")
    legend_below(figure, 7)
    return figure


if __name__ == "__main__":
    main(sys.modules[__name__])
