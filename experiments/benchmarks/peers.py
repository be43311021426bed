"""Other simulators, each given the same model through its public API.

Each class is built from a model, outside the timing, and its ``run(runs, seed)`` returns the counts at
the horizon, a row per run, having recorded 101 points.
"""

from __future__ import annotations

import math
import os
import sys

import numpy as np

import stochco as sc
from stochco.model.expressions.tree import Expr, number, symbol

POINTS = 101


def inlined(model: sc.Model) -> list[Expr]:
    """Return the rates with the parameters' values and the named expressions written in."""
    values = {name: number(value) for name, value in model.parameters.items()}
    for name, tree in model.network.ordered_expressions.items():
        values[name] = tree.substitute(values)
    return [reaction.rate.substitute(values) for reaction in model.reactions]


def mass_action(model: sc.Model, r: int) -> float | None:
    """Return k if reaction r has the rate k times its reactants, which peers run on a faster path."""
    rate = inlined(model)[r]
    factors = rate.args if rate.op == "*" else (rate,)
    if sorted(f.name for f in factors if f.names()) != sorted(model.reactions[r].reactants):
        return None
    numbers = [factor for factor in factors if not factor.names()]
    return math.prod(f.value for f in numbers) if all(f.op == "number" for f in numbers) else None


def sbml(model: sc.Model) -> str:
    """Write SBML with Antimony, independently of our own exporter."""
    import antimony

    lines = ["compartment cell = 1", "unit substance = item"]
    lines += [f"species {name} in cell = {count!r}" for name, count in model.initial.items()]
    lines += [f"{name} = {value!r}" for name, value in model.parameters.items()]
    lines += [f"{name} := {tree}" for name, tree in {**model.network.expressions, "t": "time"}.items()]
    lines += [f"{r.name}: {r.arrow.replace('->', '=>')}; {r.rate}" for r in model.reactions]
    antimony.clearPreviousLoads()
    if antimony.loadAntimonyString("\n".join(lines)) < 0:
        raise RuntimeError(antimony.getLastError())
    return antimony.getSBMLString(antimony.getMainModuleName())


class Stochco:
    name = "stochco"

    def __init__(self, model: sc.Model, **options: object) -> None:
        self.model, self.options = model, {"method": "ssa", "threads": 1, **options}

    def run(self, runs: int, seed: int) -> np.ndarray:
        data = sc.simulate(self.model, runs=runs, points=POINTS, seed=seed, **self.options).data
        return np.transpose([data[name].values[:, -1] for name in self.model.compartments])


class Rebop:
    name = "rebop"

    def __init__(self, model: sc.Model) -> None:
        import rebop

        self.model, self.system = model, rebop.Gillespie()
        self.start = {name: int(count) for name, count in model.initial.items()}
        for r, (reaction, rate) in enumerate(zip(model.reactions, inlined(model), strict=True)):
            sides = [
                [n for n, k in side.items() for _ in range(k)]
                for side in (reaction.reactants, reaction.products)
            ]
            self.system.add_reaction(mass_action(model, r) or str(rate), *sides)

    def run(self, runs: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        results = [self.system.run(self.start, self.model.until, POINTS - 1, rng=rng) for _ in range(runs)]
        return np.array([[result[name].values[-1] for name in self.start] for result in results])


class BareRebop(Rebop):
    """rebop's compiled core without the xarray wrapper. This is not its public API."""

    name = "rebop, unwrapped"

    def run(self, runs: int, seed: int) -> np.ndarray:
        core, rows = self.system.gillespie, []
        for k in range(runs):
            core.set_init(self.start)
            _, result = core.run(self.model.until, POINTS - 1, params={}, seed=seed * 10**6 + k)
            rows.append([result[name][-1] for name in self.start])
        return np.array(rows)


class RoadRunner:
    name = "libRoadRunner"

    def __init__(self, model: sc.Model) -> None:
        import roadrunner

        self.model, self.runner = model, roadrunner.RoadRunner(sbml(model))
        self.runner.setIntegrator("gillespie")
        self.runner.integrator.variable_step_size = False
        self.runner.timeCourseSelections = list(model.compartments)

    def run(self, runs: int, seed: int) -> np.ndarray:
        self.runner.integrator.seed, rows = seed, []
        for _ in range(runs):
            self.runner.reset()
            rows.append(np.array(self.runner.simulate(0, self.model.until, POINTS)[-1]))
        return np.array(rows)


class Copasi:
    name = "COPASI"

    def __init__(self, model: sc.Model) -> None:
        import basico

        self.model, self.handle = model, basico.load_model_from_string(sbml(model))

    def run(self, runs: int, seed: int) -> np.ndarray:
        import basico

        options = {
            "duration": self.model.until,
            "intervals": POINTS - 1,
            "method": "directMethod",
            "model": self.handle,
        }
        options |= {"use_numbers": True, "use_seed": True, "max_steps": 10**9, "automatic": False}
        frames = [basico.run_time_course(seed=seed * 10**6 + k, **options) for k in range(runs)]
        return np.array([[frame[name].values[-1] for name in self.model.compartments] for frame in frames])


class GillesPy2Tau:
    """GillesPy2's C++ tau-leaping. It needs a C++ compiler, and rates that are constant or of degree 1."""

    name = "GillesPy2"

    def __init__(self, model: sc.Model, until: float) -> None:
        import gillespy2

        # It looks for SCons, which it installs beside Python, on the path.
        os.environ["PATH"] += os.pathsep + os.path.dirname(sys.executable)
        system = gillespy2.Model(name="benchmark")
        names = {name: symbol(f"x_{name}") for name in model.compartments}
        system.add_species(
            [gillespy2.Species(f"x_{n}", int(count), mode="discrete") for n, count in model.initial.items()]
        )
        for reaction, rate in zip(model.reactions, inlined(model), strict=True):
            left, right = (
                {f"x_{n}": k for n, k in side.items()} for side in (reaction.reactants, reaction.products)
            )
            if not rate.names():
                rate = number(rate.value * model.scale)
            system.add_reaction(
                gillespy2.Reaction(
                    reaction.name, left, right, propensity_function=f"1.0 * {rate.substitute(names)}"
                )
            )
        system.timespan(gillespy2.TimeSpan.linspace(until, POINTS))
        self.model, self.solver, self.tolerance = model, gillespy2.TauLeapingCSolver(system), 0.03

    def run(self, runs: int, seed: int) -> np.ndarray:
        results = self.solver.run(number_of_trajectories=runs, seed=seed, tau_tol=self.tolerance)
        return np.array([[result[f"x_{name}"][-1] for name in self.model.compartments] for result in results])
