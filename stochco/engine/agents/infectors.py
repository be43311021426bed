"""Drawing the individual who caused an infection, for the line list."""

from __future__ import annotations

from ..backend import tape
from ..backend.jit import inline, kernel
from ..backend.streams import uniform
from ..backend.structs import signed
from .population import Population


@kernel
def draw_infector(population: Population, reaction: int) -> int:
    """Draw an individual by its share of the reaction's rate. Return its number, or -1 for an import."""
    run, starts = population.run, population.attribution_start
    first, last = starts[reaction], starts[reaction + 1]
    if first == last:
        return -1
    tape.execute(population.attribution_tape, run.registers)
    target = uniform(population.tracing) * run.rates[reaction]
    for i in range(first, last):
        target -= run.registers[population.attribution_node[i]]
        compartment = population.attribution_of[i]
        if target < 0.0 and population.sizes[compartment]:
            row = _by_weight(population, compartment, population.moves[reaction, 3])
            return signed(population.names[row])
    return -1


@inline
def _by_weight(population: Population, compartment: int, p: int) -> int:
    """Draw a member's row by its infectiousness: by rejection, or if that drags on, by a walk through all."""
    members, size, stream = population.members, population.sizes[compartment], population.tracing
    for _ in range(size):
        row = signed(members[compartment, int(uniform(stream) * size)])
        if p < 0 or population.totals[p, compartment] < 0:
            return row
        if uniform(stream) * population.strongest[p] < population.infectiousness[row, p]:
            return row
    so_far = 0.0
    for i in range(size):
        weight = population.infectiousness[members[compartment, i], p]
        so_far += weight
        if uniform(stream) * so_far <= weight:
            row = signed(members[compartment, i])
    return row
