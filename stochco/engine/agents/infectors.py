"""Drawing the individual who caused an infection, for the line list."""

from __future__ import annotations

from ..backend import tape
from ..backend.jit import inline, kernel
from ..backend.streams import uniform
from ..backend.structs import signed
from .population import Crowd


@kernel
def draw_infector(crowd: Crowd, reaction: int) -> int:
    """Draw an individual by its share of the reaction's rate. Return its number, or -1 for an import."""
    run, first, last = crowd.run, crowd.blame_start[reaction], crowd.blame_start[reaction + 1]
    if first == last:
        return -1
    tape.execute(crowd.blame_tape, run.registers)
    target = uniform(crowd.tracing) * run.rates[reaction]
    for i in range(first, last):
        target -= run.registers[crowd.blame_node[i]]
        if target < 0.0 and crowd.sizes[crowd.blame_of[i]]:
            return signed(crowd.names[_by_weight(crowd, crowd.blame_of[i], crowd.moves[reaction, 3])])
    return -1


@inline
def _by_weight(crowd: Crowd, compartment: int, p: int) -> int:
    """Draw a member's row by its infectiousness: by rejection, or if that drags on, by a walk through all."""
    members, size, stream = crowd.members, crowd.sizes[compartment], crowd.tracing
    for _ in range(size):
        row = signed(members[compartment, int(uniform(stream) * size)])
        if (
            p < 0
            or crowd.totals[p, compartment] < 0
            or uniform(stream) * crowd.strongest[p] < crowd.infectiousness[row, p]
        ):
            return row
    so_far = 0.0
    for i in range(size):
        weight = crowd.infectiousness[members[compartment, i], p]
        so_far += weight
        if uniform(stream) * so_far <= weight:
            row = signed(members[compartment, i])
    return row
