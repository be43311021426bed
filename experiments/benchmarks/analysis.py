"""The time of a whole bifurcation diagram of the 12-compartment model, with its table."""

from __future__ import annotations

from timing import seconds, table

import stochco as sc


def diagram(scenario: str) -> None:
    sc.bifurcation(sc.load("mukandavire2009", scenario), "beta_M").to_frame()


def main() -> None:
    sc.bifurcation(sc.load("sis"), "beta")
    rows = [[name, seconds(lambda name=name: diagram(name))] for name in ("fig2", "fig3", "fig5", "fig6b")]
    table(["Scenario", "Seconds"], rows)


if __name__ == "__main__":
    main()
