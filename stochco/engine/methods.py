"""The simulation methods, behind one contract: given a job, return a worker for each thread."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..arguments import public
from ..errors import ModelError
from ..model.core import Model
from .agents import simulation as agents
from .backend.structs import Struct, scratch
from .exact import direct, lanes, sparse, thinning
from .leaping import hybrid, langevin, leap, tau
from .runtime.job import Job, Run
from .runtime.plan import Plan, plan_of

_FEWEST_FOR_LANES = 3
"""With fewer runs than this for each thread, the scalar kernel is faster."""
_MOST_GENERATED = 200
"""The most reactions and compartments, together, that get a generated kernel."""


class Worker(NamedTuple):
    """A compiled function, its one argument, and the runs that it works in."""

    function: Any
    argument: Struct
    runs: list[Run]

    def ready(self) -> Callable[[], None]:
        """Compile now, where Ctrl-C is heard, and return the work to do on a thread."""
        if not self.function.overloads:
            self.function.compile((self.argument._numba_type_,))
        return lambda: self.function(self.argument)


class Method(NamedTuple):
    workers_for: Callable[[Plan, Job, int], list[Worker]]
    family: str
    """``exact``, ``leaping`` or ``agents``: what its plan must hold."""
    whole: bool
    """Whether its counts are whole numbers."""


def _exact(plan: Plan, job: Job, threads: int) -> list[Worker]:
    if plan.timed:
        clocks = [thinning.workspace(plan, job) for _ in range(threads)]
        return [Worker(thinning.simulate, clock, [clock.run]) for clock in clocks]
    if sparse.suits(plan):
        return [
            Worker(sparse.simulate, g, [g.run]) for g in [sparse.workspace(plan, job) for _ in range(threads)]
        ]
    if job.logging or not plan.changes or len(plan.changes) + len(plan.tracked) > _MOST_GENERATED:
        return [Worker(direct.simulate, run, [run]) for run in [plan.run(job) for _ in range(threads)]]
    width = lanes.WIDTH if job.runs >= _FEWEST_FOR_LANES * threads else 1
    return [Worker(lanes.simulate, *lanes.workspace(plan, job, width)) for _ in range(threads)]


def _leaping(function: Any, plan: Plan, job: Job, threads: int) -> list[Worker]:
    leapers = [leap.workspace(plan, job) for _ in range(threads)]
    return [Worker(function, leaper, [leaper.run]) for leaper in leapers]


def _hybrid(plan: Plan, job: Job, threads: int) -> list[Worker]:
    return [
        worker._replace(
            argument=hybrid.Hybrid(
                leaper=worker.argument, base=scratch(plan.system.size), opening=scratch(len(plan.changes))
            )
        )
        for worker in _leaping(hybrid.simulate, plan, job, threads)
    ]


def _agents(plan: Plan, job: Job, threads: int) -> list[Worker]:
    populations = [agents.workspace(plan, job, threads) for _ in range(threads)]
    return [Worker(agents.simulate, population, [population.run]) for population in populations]


METHODS = {
    "ssa": Method(_exact, "exact", whole=True),
    "tau": Method(partial(_leaping, tau.simulate), "leaping", whole=True),
    "hybrid": Method(_hybrid, "leaping", whole=True),
    "langevin": Method(partial(_leaping, langevin.simulate), "leaping", whole=False),
    "agents": Method(_agents, "agents", whole=True),
}


@public
def kernel_source(model: Model) -> str:
    """Return the Python source of the model's exact kernel, for reading."""
    plan = plan_of(model.network)
    if plan.timed or not plan.changes or sparse.suits(plan):
        raise ModelError("This model runs from tables: it is large, depends on t, or has no reactions.")
    return lanes.source_of(plan, plan.registers(model)).text
