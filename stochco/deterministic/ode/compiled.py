"""Solving an ODE in compiled code, when its derivatives are nodes of a system's graph."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.integrate import LSODA, OdeSolver, Radau

from ...engine.backend import dormand_prince, tape
from ...model.system import System

_STIFF_SOLVERS = ((LSODA, 2000), (Radau, 5000))
"""Each with the steps that it may take between two stops. It needs more only where it is stuck."""


class CompiledOde:
    """The `variables` are inputs or variables of the graph, and the `slopes` their derivatives.

    The first `counts` of them are read as 0 where they are negative. Threads may share one.
    """

    def __init__(self, system: System, variables: Sequence[int], slopes: Sequence[int], counts: int) -> None:
        self.system, self.variables, self.slopes, self.counts = system, variables, slopes, counts
        self._fixed, self._moving = tape.fixed(system.graph, slopes), tape.moving(system.graph, slopes)
        self._literals = tape.literals(system.graph)

    def solve(
        self,
        inputs: np.ndarray,
        start: np.ndarray,
        stops: np.ndarray,
        rtol: float,
        atol: float | np.ndarray,
        most_steps: int,
    ) -> np.ndarray:
        """Return a row for each stop that is reached within `most_steps`, beginning with `start`.

        `inputs` are the system's. The stops may descend, and must include every jump and kink in time.
        """
        registers, size = self._registers(inputs), start.size
        problem = dormand_prince.Problem(
            tape=self._moving,
            registers=registers,
            time_slot=self.system.time,
            variables=self.variables,
            slopes=self.slopes,
            counts=self.counts,
            rtol=rtol,
            atol=np.broadcast_to(atol, size).copy(),
            step=np.ptp(stops) / 100,
            steps_left=most_steps,
            stages=np.empty((dormand_prince.STAGES, size)),
            trial=np.empty(size),
        )
        states = np.empty((len(stops), size))
        states[0] = start
        return states[: dormand_prince.integrate(problem, np.array(stops, float), states)]

    def solve_stiff(
        self, inputs: np.ndarray, start: np.ndarray, stops: np.ndarray, rtol: float, atol: float | np.ndarray
    ) -> np.ndarray:
        """Like `solve`, but by SciPy, whose steps are slow and can be long where the ODE is stiff."""
        registers, variables = self._registers(inputs), np.array(self.variables)
        slopes, no_inputs = np.array(self.slopes, np.uint32), np.zeros((1, 0))
        lowest = np.where(np.arange(start.size) < self.counts, 0.0, -np.inf)

        def derivative(elapsed: float, y: np.ndarray) -> np.ndarray:
            registers[variables] = np.maximum(y, lowest)
            registers[self.system.time] = min(max(first + elapsed, earliest), latest)
            values = np.empty((1, y.size))
            tape.evaluate_rows(self._moving, registers, no_inputs, slopes, values)
            return np.asarray(values[0])

        states = [start]
        for first, last in pairwise(stops):
            earliest, latest = min(first, last), np.nextafter(max(first, last), -np.inf)
            # LSODA is the faster, but from a smooth start it may never notice that the ODE is stiff.
            for method, most_steps in _STIFF_SOLVERS:
                solver = method(derivative, 0.0, states[-1], last - first, rtol=rtol, atol=atol)
                if _finishes(solver, most_steps):
                    states.append(solver.y)
                    break
            else:
                break
        return np.array(states)

    def _registers(self, inputs: np.ndarray) -> np.ndarray:
        registers = self._literals.copy()
        tape.evaluate_rows(self._fixed, registers, inputs[None], np.zeros(0, np.uint32), np.zeros((1, 0)))
        return registers


def _finishes(solver: OdeSolver, most_steps: int) -> bool:
    """Step a solver, and return whether it reaches its end with finite values."""
    # A Jacobian that is not finite raises a ValueError.
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):
        for _ in range(most_steps):
            solver.step()
            if solver.status != "running" or not np.isfinite(solver.y).all():
                break
    return solver.status == "finished" and bool(np.isfinite(solver.y).all())


def net_flows(system: System, changes: np.ndarray | sparse.csr_array, rates: Sequence[int]) -> list[int]:
    """Return the nodes of ``changes @ rates``."""
    graph, entries = system.graph, sparse.coo_array(changes)
    flows = [graph.zero] * changes.shape[0]
    for i, r, step in zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True):
        term = graph.apply("mul", graph.number(abs(step)), rates[r])
        flows[i] = graph.apply("add" if step > 0 else "sub", flows[i], term)
    return flows
