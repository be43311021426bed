"""Agents on one core: events a second and memory, by population size. Each size runs in a fresh process."""

from __future__ import annotations

import json
import resource
import subprocess
import sys

from timing import seconds, table

import stochco as sc

CLOCKS = """[waiting]
onset = { distribution = "gamma", shape = 2.5 }
recovery = { distribution = "lognormal", sigma = 0.5 }
"""


def megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(people: float, clocks: bool) -> list[float]:
    model = sc.loads(sc.dumps(sc.load("seir")) + CLOCKS * clocks).set(S=990, E=0, I=10)
    sc.simulate(model, method="agents")
    before, runs = megabytes(), max(1, int(1e6 / people))

    def work() -> sc.Ensemble:
        return sc.simulate(model.scaled(people / 1000), runs=runs, method="agents", seed=1, threads=1)

    events = float(work().outcomes["events"].sum())
    return [events / seconds(work, 3 if people < 1e7 else 1) / 1e6, megabytes() - before, megabytes()]


def main() -> None:
    # A child would inherit this process's peak memory, so even compiling is left to one.
    subprocess.check_output([sys.executable, __file__, "1000", "0"])
    rows = []
    for people in (1e4, 1e5, 1e6, 1e7):
        plain, clocked = (
            json.loads(subprocess.check_output([sys.executable, __file__, str(people), flag]))
            for flag in "01"
        )
        rows.append([f"{people:,.0f}", plain[0], *clocked])
    table(["People (SEIR)", "Million events/s", "With clocks", "MB added", "MB, whole process"], rows)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(measure(float(sys.argv[1]), sys.argv[2] == "1")))
    else:
        main()
