"""A network and what to record of it, laid out as the tables that the algorithms read."""

from __future__ import annotations

from collections.abc import Iterable, Sequence, Sized
from itertools import accumulate
from typing import Any

import numpy as np

from ...model.core import Model
from ...model.events import Event
from ...model.expressions.graph import TIME
from ...model.expressions.tree import Expr
from ...model.network import Network
from ...model.system import System
from ..agents.transmission import Transmission
from ..backend import tape
from ..backend.structs import scratch
from ..leaping.sensitivity import Sensitivity
from .job import BY_COUNT, BY_SHARE, NO_MOVE, Job, Run, Tables


class Plan:
    """Depends on the structure alone: any parameter values, counts and scale use the same plan."""

    def __init__(
        self, network: Network, counted: Sequence[str] = (), stops: Sequence[Expr] = (), family: str = "exact"
    ) -> None:
        """A run ends as soon as one of `stops` holds; the value of each is recorded after the outputs."""
        system = self.system = System(network)
        graph = self.graph = system.graph
        self.network, self.counted = network, tuple(counted)
        loads = [graph.total(network.carriers(name)) for name in network.pathogens]
        stop_nodes = [system.counted.condition(tree) for tree in stops]
        triggers = system.triggers()
        self.watched = [
            *(graph.apply("le", x, graph.zero) for x in loads),
            graph.fold("max", stop_nodes),
            *triggers,
        ]
        outputs = [*(system.counted.terms[name].node for name in network.outputs), *stop_nodes]
        assigned = [node for i in range(len(network.events)) for node in system.assignments(i)]
        amounts = [system.move_amount(i) for i in range(len(network.events))]
        sense = self.sensitivity = (
            Sensitivity(system, [*stop_nodes, *triggers]) if family == "leaping" else None
        )
        self.transmission = Transmission(system) if family == "agents" else None
        trees = [*(w.spread for w in network.waiting.values()), *(d.k for d in network.dispersion.values())]
        self.spreads = {tree: system.scaled.value(tree) for tree in trees if tree}
        roots = [
            *(self.transmission.nodes if self.transmission else ()),
            *self.spreads.values(),
            *(node for _, node in ([*sense.steep, *sense.edges] if sense else ())),
            *system.propensities,
            *self.watched,
            *outputs,
            *assigned,
            *amounts,
        ]

        tallies = {name: len(graph.nodes) + i for i, name in enumerate(counted)}
        self.tracked = [*range(system.size), *tallies.values()]
        self.changes = [
            {network.index[name]: step for name, step in reaction.change.items()}
            | ({tallies[reaction.name]: 1} if reaction.name in tallies else {})
            for reaction in network.reactions
        ]
        self.blank = np.append(tape.literals(graph), np.zeros(len(tallies)))
        self.timed = any(graph.varies[node] & TIME for node in (*system.propensities, *self.watched))
        self.tables = Tables(
            size=system.size,
            rates=system.propensities,
            change_start=offsets(self.changes),
            change_slot=[slot for change in self.changes for slot in change],
            change_by=[step for change in self.changes for step in change.values()],
            recorded=[*self.tracked, *outputs],
            tracked=len(self.tracked),
            watched=self.watched,
            pathogens=len(loads),
            armed=[0.0] * (len(loads) + 1) + [float(not event.at_start) for event in network.events],
            set_start=offsets(event.assignments for event in network.events),
            set_slot=[system.inputs[name] for event in network.events for name in event.assignments],
            set_value=assigned,
            move_kind=[_move_kind(event) for event in network.events],
            move_amount=amounts,
            move_sources=[len(event.move.sources) if event.move else 0 for event in network.events],
            fixed_tape=tape.fixed(graph, roots),
            rate_tape=tape.moving(graph, system.propensities),
            watch_tape=tape.moving(graph, self.watched),
            event_tape=tape.moving(graph, [*assigned, *amounts]),
            output_tape=tape.moving(graph, outputs),
        )
        self.memo: dict[Any, Any] = {}

    def registers(self, model: Model) -> np.ndarray:
        """Return the registers at the start of a run, with the constants worked out."""
        registers = self.blank.copy()
        inputs = np.array([model.inputs(list(model.initial.values()))])
        tape.evaluate_rows(
            self.tables.fixed_tape, registers, inputs, np.zeros(0, np.uint32), np.zeros((1, 0))
        )
        return registers

    def run(self, job: Job) -> Run:
        """Return fresh working space for one run at a time."""
        sizes = [self.blank.size, len(self.changes), len(self.watched), self.tables.set_slot.size]
        ends = list(accumulate(sizes, initial=0))
        floats, ints = scratch(ends[-1]), scratch(8 + len(self.network.events), np.int64)
        return Run(
            job=job,
            tables=self.tables,
            registers=floats[: ends[1]],
            rates=floats[ends[1] : ends[2]],
            seen=floats[ends[2] : ends[3]],
            assigned=floats[ends[3] :],
            stream=ints[:4].view(np.uint64),
            event_stream=ints[4:8].view(np.uint64),
            pending=ints[8:],
            rounding_space=scratch(job.rounding.room),
        )


def _move_kind(event: Event) -> int:
    if not event.move:
        return NO_MOVE
    return BY_SHARE if event.move.by_share else BY_COUNT


def offsets(groups: Iterable[Sized]) -> list[int]:
    """Return where each group starts, and the last ends, when they are laid end to end."""
    return list(accumulate(map(len, groups), initial=0))


def plan_of(
    network: Network, counted: Sequence[str] = (), stops: Sequence[Expr] = (), family: str = "exact"
) -> Plan:
    """Return the plan, reusing the network's recent ones."""
    plans = network.memo.setdefault(Plan, {})
    key = (tuple(counted), tuple(stops), family)
    if (plan := plans.get(key)) is None:
        if len(plans) >= 32:
            plans.clear()
        plan = plans[key] = Plan(network, counted, stops, family)
    return plan
