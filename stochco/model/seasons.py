"""A model's period: checking that everything repeats with it, and finding one that is plain to see."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from ..errors import Kind, ModelError, Note, shorten
from .caching import cached
from .core import Model
from .expressions.derivative import differentiate
from .expressions.graph import STATE, TIME
from .probe import Probe, fixed_value
from .system import system_of
from .transforms.unforced import without_idle_forcing

KEY = ("model", "period")
START_DATE = ("model", "start_date")
"""Where a model's notes keep the date of t = 0. Loading has turned all other dates into times."""
_POINTS = 2048
_CYCLES = (1, 2, 7, 1001)
"""The shifts that are tried, in periods."""
_TOLERANCE = 1e-6
"""The share of its range by which a term may differ after one period."""
_STRAYS = 0.002
"""The share of the points that may differ by more, since rounding can move one across a jump."""
_MOST_HARMONICS = 400
"""A period is suggested only if it is at most so many times the longest of the model's own."""


@cached
def period_of(model: Model) -> float | None:
    """Return the period that the model states, if any, after checking it at the present values."""
    if (tree := model.network.period) is None:
        return None
    model.network.check_names(tree, KEY)
    if varying := model.network.uses(tree) & model.network.varying:
        raise ModelError(f"The period must be fixed, but '{min(varying)}' changes during a run.", KEY)
    if not 0 < (period := fixed_value(model, tree)) < math.inf:
        raise ModelError(f"The period is {period:g}; it must be above 0 and finite.", KEY)
    if fault := next(_faults(model, period), ""):
        if _has_idle_seasons(model):
            return None
        other = plain_period(model)
        advice = f"The model repeats every {other:.10g}." if other else "Mend that, or remove the period."
        raise ModelError(f"The period is {period:.10g}, but {fault}. {advice}", KEY)
    return period


def _has_idle_seasons(model: Model) -> bool:
    """Return whether the period is only for seasons that are switched off, so a campaign may break it."""
    flat = without_idle_forcing(model)
    repeating = system_of(flat.network).reads_time or any(event.every for event in model.network.events)
    return flat is not model and not repeating


def is_timed(model: Model) -> bool:
    """Return whether time alone changes anything: a rate, a condition or a scheduled event."""
    system = system_of(model.network)
    return system.reads_time or bool(system.timed_triggers) or any(event.at for event in model.network.events)


def period_advice(model: Model) -> str:
    """Return a sentence that suggests a period, if the model states none and plainly has one."""
    period = None if model.network.period else plain_period(model)
    return f"It repeats every {period:.10g}: write period = {period:.10g} under [model]." if period else ""


@cached
def plain_period(model: Model) -> float | None:
    """Return the common period of the model's waves, remainders, series and events, if all repeats."""
    lengths = [length for length in _own_periods(model) if 0 < length < math.inf]
    if not lengths:
        return None
    longest = max(lengths)
    shares = [Fraction(longest / length).limit_denominator(_MOST_HARMONICS) for length in lengths]
    if (multiple := math.lcm(*(share.denominator for share in shares))) > _MOST_HARMONICS:
        return None
    period = float(f"{longest * multiple:.14g}")
    return None if any(_faults(model, period)) else period


def _own_periods(model: Model) -> Iterator[float]:
    system = system_of(model.network)
    graph, inputs = system.graph, model.inputs(np.ones(system.size))
    for i in graph.needed([node for _, node in _formulas(model)]):
        op, args, _ = graph.nodes[i]
        if op == "series":
            yield graph.tables[args[1]].repeat or 0.0
        elif op in ("sin", "cos", "floor") and graph.varies[i] & TIME:
            speed = abs(graph.evaluate(differentiate(graph, args, {system.time: graph.one}), inputs)[0])
            yield (1 if op == "floor" else 2 * math.pi) / float(speed) if speed else 0.0
    yield from (fixed_value(model, event.every) for event in model.network.events if event.every)


def _formulas(model: Model) -> Iterator[tuple[str, int]]:
    """Yield the node of everything that shapes a run, each with its place in words."""
    network, system = model.network, system_of(model.network)
    for reaction, rate in zip(network.reactions, system.rates, strict=True):
        yield f"the rate of '{shorten(reaction.name)}'", rate
    for i, event in enumerate(network.events):
        condition = [system.scaled.condition(event.when)] if event.when else []
        for node in (*condition, *system.assignments(i), system.move_amount(i)):
            yield f"event {i + 1}", node


def _faults(model: Model, period: float) -> Iterator[str]:
    """Name what does not repeat with this period."""
    for number, event in enumerate(model.network.events, 1):
        if event.at and (event.until or not event.every):
            yield f"event {number} does not repeat for ever"
        elif event.every:
            every = fixed_value(model, event.every)
            if not (every > 0 and math.isclose(period / every, round(period / every), rel_tol=1e-9)):
                yield f"event {number} repeats every {every:.10g}"
            elif (first := max(fixed_value(model, time) for time in event.at)) > every * (1 + 1e-9):
                yield f"event {number} does not begin until t = {first:g}"
    graph = system_of(model.network).graph
    probe = Probe(model, _POINTS, (1.0, 1.0), 1.0, model.network.assigned)
    times = period * (np.arange(_POINTS) + math.sqrt(0.5)) / _POINTS
    shifted = [probe.replacing({"t": times + period * cycles}) for cycles in (0, *_CYCLES)]
    checked: set[int] = set()
    for place, root in _formulas(model):
        for node in sorted(_timed_parts(model, root) - checked):
            checked.add(node)
            first, *later = (points.evaluate([node])[0] for points in shifted)
            allowed = _TOLERANCE * np.ptp(first[np.isfinite(first)].tolist() or [0]) + 1e-12 * np.abs(first)
            for cycles, values in zip(_CYCLES, later, strict=True):
                with np.errstate(invalid="ignore"):
                    if np.mean(np.abs(values - first) > cycles * allowed) > _STRAYS:
                        yield f"{place} is not the same a period later"
            if graph.varies[node] & TIME and (moment := _lone_moment(model, node)) is not None:
                yield f"{place} changes at t = {moment:g}, and only then"


def _timed_parts(model: Model, root: int) -> set[int]:
    """Return the largest parts of a formula that read t and no count, or all of it if t itself is one."""
    system = system_of(model.network)
    graph = system.graph
    readers = [i for i in graph.needed([root]) if graph.varies[i] & STATE]
    parts = {root, *(arg for i in readers for arg in graph.nodes[i].args)}
    parts = {i for i in parts if graph.varies[i] & (STATE | TIME) == TIME}
    return {root} if any(_grows(model, i) for i in parts) else parts


def _grows(model: Model, node: int) -> bool:
    """Return whether a node holds t outside any wave or remainder, as a sum or a multiple of it does."""
    system = system_of(model.network)
    op, args, _ = system.graph.nodes[node]
    timed = [arg for arg in args if system.graph.varies[arg] & TIME]
    linear = op in ("add", "sub", "neg", "mul") or (op == "div" and timed == [args[0]])
    return node == system.time or (linear and len(timed) == 1 and _grows(model, timed[0]))


def _lone_moment(model: Model, node: int) -> float | None:
    """Return a time that a formula singles out, as t < 5 and exp(-(t - 5)^2) do. Sampling could miss it."""
    system = system_of(model.network)
    graph, inputs = system.graph, model.inputs(np.ones(system.size))
    live, stack = set(), [node]
    while stack:  # What is multiplied by a parameter of 0 has no effect.
        op, args, _ = graph.nodes[at := stack.pop()]
        fixed = [arg for arg in args if not graph.varies[arg] and arg not in graph.tables]
        if at not in live and not (op == "mul" and 0 in graph.evaluate(fixed, inputs)):
            live.add(at)
            stack += [arg for arg in args if graph.varies[arg] & TIME]
    for i in sorted(live):
        op, args, _ = graph.nodes[i]
        growing = [arg for arg in args if _grows(model, arg)]
        if op == "series" and not graph.tables[args[1]].repeat:
            return graph.tables[args[1]].times[-1]
        squared = op == "mul" and len(growing) == 2
        if squared or (len(growing) == 1 and op in ("lt", "le", "eq", "min", "max", "abs", "pow")):
            if any(graph.varies[arg] & (STATE | TIME) and arg not in growing for arg in args):
                continue
            gap = graph.fold("sub", args) if op in ("lt", "le", "eq", "min", "max") else growing[0]
            level, speed = graph.evaluate(
                [gap, *differentiate(graph, [gap], {system.time: graph.one})], inputs
            )
            if speed and -level / speed > 0:
                return float(-level / speed)
    return None


def start_date(model: Model) -> str | None:
    """Return the date of t = 0, if the model gives one."""
    return model.notes.get(START_DATE, {}).get("date")


def series_notes(model: Model, until: float) -> Iterator[Note]:
    """Yield a note for each end of a series that a run goes beyond, unless the user has allowed that."""
    for name, series in model.network.series.items():
        times, values = series.times, series.values
        if series.repeat or len(times) == 1:
            continue
        if times[0] >= until:
            yield Note(
                f"The series '{name}' has its first point at t = {times[0]:g}, so it stays at {values[0]:g} "
                f"up to the horizon of {until:g}. If its times are years or dates, give start_date under "
                '[model], and a date_format such as "year".',
                Kind.APPROXIMATION,
            )
            continue
        # The last step is taken to be as long as the longest of the others.
        end = times[-1] + (0 if series.linear else np.diff(times).max())
        ends = [("first", 0, "before")] if times[0] > 0 else []
        if until > end and not math.isclose(until, end):
            ends.append(("last", -1, "after"))
        for which, i, side in [] if series.hold else ends:
            yield Note(
                f"The series '{name}' has its {which} point at t = {times[i]:g}, and is held at "
                f'{values[i]:g} {side} it. Give it more points or a repeat, or beyond = "hold" if this is '
                "meant.",
                Kind.APPROXIMATION,
            )
