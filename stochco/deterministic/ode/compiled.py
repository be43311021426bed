"""Solving an ODE in compiled code, when its derivatives are nodes of a system's graph."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...engine.backend import dormand_prince, tape
from ...model.system import System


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
        registers, size = self._literals.copy(), start.size
        tape.evaluate_rows(self._fixed, registers, inputs[None], np.zeros(0, np.uint32), np.zeros((1, 0)))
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


def net_flows(system: System, changes: np.ndarray, rates: Sequence[int]) -> list[int]:
    """Return the nodes of ``changes @ rates``."""
    graph, flows = system.graph, []
    for row in changes:
        flow = graph.zero
        for r in np.flatnonzero(row).tolist():
            term = graph.apply("mul", graph.number(abs(row[r])), rates[r])
            flow = graph.apply("add" if row[r] > 0 else "sub", flow, term)
        flows.append(flow)
    return flows
