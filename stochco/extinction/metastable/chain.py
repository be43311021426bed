"""The Markov chain of the long-lived states, solved from the measurements, with jackknife intervals."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ...ensemble import intervals
from ...ensemble.progress import Report
from ...errors import Kind, ModelError, Note
from ..estimate import Estimate
from ..estimator import Request
from ..splitting.walkers import OutOfBudget
from .domains import Domain, Way, domains, obstacle
from .measure import END, Measurer, Tally

START = "start"
Key = tuple[Hashable, ...]
"""(``time``, a pathogen, ``any`` or ``all``), (``first``, pathogen), or (``rate``, from, to)."""

_FIRST, _FEWEST = 8, 16
"""The replicates of every measurement, and of one that matters."""
_MATTERS = 0.05
"""The share of the variance from which a measurement matters."""
_SIZE = 6
"""The walkers in a bin."""


@dataclass(eq=False)
class _Measurement:
    """The replicates of the runs from the start, or of one way out."""

    batch: Callable[[int, int], Tally]
    rows: Tally = field(default_factory=dict)
    count: int = 0
    events: float = 0.0

    def extend(self, replicates: int, measurer: Measurer) -> None:
        before = measurer.events
        more = self.batch(replicates, _SIZE)
        self.rows = {
            key: np.append(self.rows.get(key, np.zeros(self.count)), more.get(key, np.zeros(replicates)))
            for key in {**self.rows, **more}
        }
        self.count, self.events = self.count + replicates, self.events + measurer.events - before

    def means(self, without: int | None = None) -> dict[tuple[str, Hashable], float]:
        chosen = np.arange(self.count) != without
        return {key: float(row[chosen].mean()) for key, row in self.rows.items()}


class Chain:
    """Measures the chain of a question until the quantities that are `wanted` are precise enough."""

    def __init__(self, request: Request, budget: float, report: Report) -> None:
        question = request.question.pared()
        if reason := obstacle(question):
            raise ModelError(f"{reason} Use method 'ensemble' or 'master'.")
        found = domains(question)
        self.measurer = measurer = Measurer(found, request.config, budget, report)
        self.pathogens = measurer.everything
        self.states = [domain for choices in found.values() for domain in choices if domain.lasting]
        # The ways out of the later states come first, since their rates tell when arrivals have settled.
        self.measurements: dict[Hashable, _Measurement] = {
            way: _Measurement(partial(measurer.by_way, way)) for state in self.states for way in state.ways
        }
        self.measurements[START] = _Measurement(partial(measurer.from_start, question.model))
        self.values: dict[Key, float] = {}
        self._variances: dict[Key, np.ndarray] = {}
        self._skews: dict[Key, np.ndarray] = {}

    def refine(
        self, wanted: list[Key], precision: float, on_answer: Callable[[], None], also: Sequence[Key] = ()
    ) -> None:
        """Add replicates where they help most. The quantities `also` named need only a sound interval.

        If the budget ends before there is any answer, `values` stays empty.
        """
        parts = list(self.measurements.values())
        try:
            for part in parts:
                part.extend(_FIRST, self.measurer)
            while True:
                self._solve()
                on_answer()
                worst = max(wanted, key=self.width)
                few = [part for key in (*wanted, *also) for part in self._too_few(key)]
                if not few and self.width(worst) <= precision:
                    return
                gains = np.minimum(self._variances[worst], 1e6) / [max(part.events, 1) for part in parts]
                part = few[0] if few else parts[int(gains.argmax())]
                affordable = 0.9 * (self.measurer.budget - self.measurer.events) * part.count / part.events
                if (more := int(min(max(_FIRST, part.count / 2), affordable))) < 2:
                    return
                part.extend(more, self.measurer)
        except OutOfBudget:
            return

    def width(self, key: Key) -> float:
        """Return the half-width of the interval for a logarithm, with Satterthwaite's degrees of freedom."""
        variances = self._variances[key]
        if not 0 < (variance := variances.sum()) < 1e3:
            return 0.0 if variance == 0 else math.inf
        freedom = variance**2 / np.sum(variances**2 / [part.count - 1 for part in self.measurements.values()])
        return float(intervals.half_width(math.sqrt(variance * (freedom + 1)), freedom + 1))

    def estimate(self, key: Key, most: float = math.inf) -> Estimate:
        """Return a quantity with its interval, and any reason to doubt it."""
        detail = (
            f"a chain of {len(self.states)} long-lived state(s), work of {self.measurer.events:.2g} events"
        )
        value, doubts = self.values.get(key, math.nan), self._doubts(key)
        low, high = 0.0, most
        if 0 < value < math.inf and self.width(key) < math.inf:
            low, high = value / math.exp(self.width(key)), min(value * math.exp(self.width(key)), most)
        notes = tuple(Note(f"Not converged. {doubt}", Kind.NOT_CONVERGED) for doubt in doubts)
        value = min(value, most) if value < math.inf else math.nan
        return Estimate(value, min(low, most), high, "splitting", "", detail, notes, converged=not doubts)

    def shortfall(self, wanted: list[Key], precision: float) -> list[Note]:
        """Return a note if the precision was not reached."""
        if not self.values or not precision < (width := max(map(self.width, wanted))) < math.inf:
            return []
        return [Note(f"The budget of events ran out at a precision of {width:.2g}, short of {precision:g}.")]

    def _doubts(self, key: Key) -> list[str]:
        if not self.values:
            return ["The budget ran out before every way out had been measured."]
        doubts = list(dict.fromkeys(self.measurer.doubts))
        for way, part in self.measurements.items():
            if not isinstance(way, Way):
                continue
            early, late = part.rows["rate", 0], part.rows["rate", 1]
            noise = 1.7 * intervals.half_width(np.std(late - early, ddof=1), part.count)
            if not part.rows["mass", None].any():
                doubts.append(f"No walker found one of the ways out of {way.domain.name}.")
            elif part in self._mattering(key) and abs(np.mean(late - early)) > max(noise, 0.05 * late.mean()):
                doubts.append(f"A rate of leaving {way.domain.name} was still changing when it was measured.")
        if self.width(key) == math.inf or self._too_few(key):
            doubts.append("The interval rests on a few replicates, and may be too narrow.")
        return doubts

    def _mattering(self, key: Key) -> list[_Measurement]:
        shares = zip(self.measurements.values(), self._variances[key], strict=True)
        return [part for part, variance in shares if variance > _MATTERS * self._variances[key].sum()]

    def _too_few(self, key: Key) -> list[_Measurement]:
        """Return the measurements that matter, but have too few replicates for their skew."""
        skews = zip(self.measurements.values(), self._skews[key], strict=True)
        few = [part for part, skew in skews if part.count < _FEWEST * max(1, skew**2 / 2)]
        return [part for part in self._mattering(key) if part in few]

    def _solve(self) -> None:
        means = {name: part.means() for name, part in self.measurements.items()}
        solve = partial(solve_chain, self.states, self.pathogens)
        values, variances, skews = solve(means), [], []
        for name, part in self.measurements.items():
            others = [list(solve({**means, name: part.means(k)}).values()) for k in range(part.count)]
            with np.errstate(all="ignore"):
                logs = np.log(others)
                variance = (part.count - 1) * logs.var(axis=0)
                skews.append(np.mean((logs - logs.mean(axis=0)) ** 3, axis=0) / logs.std(axis=0) ** 3)
                constant = np.ptp(others, axis=0) == 0
            variances.append(np.where(constant, 0, np.nan_to_num(variance, nan=np.inf)))
        self.values, self._variances = values, dict(zip(values, np.transpose(variances), strict=True))
        self._skews = dict(zip(values, np.transpose(skews), strict=True))


def solve_chain(
    states: list[Domain],
    pathogens: tuple[str, ...],
    means: Mapping[Hashable, Mapping[tuple[str, Hashable], float]],
) -> dict[Key, float]:
    """Return the mean times, the chance that each pathogen goes first, and the rates between the states.

    The chain's nodes are the start, the states, and the ways out, which stand for the runs that have just
    taken them. Each is eliminated in turn, without subtraction (Grassmann, Taksar and Heyman 1985).
    """
    nodes: list[Hashable] = [*(name for name in means if name != START), *states, START]
    rewards = [("time", name) for name in (*pathogens, "any", "all")] + [
        ("first", name) for name in pathogens
    ]
    column: dict[Hashable, int] = {name: i for i, name in enumerate([*nodes, END, *rewards])}
    table, size, leaving = np.zeros((len(nodes), len(column))), len(nodes) + 1, {}

    def add_time(row: np.ndarray, held: tuple[str, ...], time: float) -> None:
        names = [*held, "all", *(["any"] if held == pathogens else [])]
        row[[column["time", name] for name in names]] += time

    for name, measured in means.items():
        row = table[column[name]]
        if not (mass := measured["mass", None]):
            row[column[END]] = 1.0
            continue
        for (kind, what), value in measured.items():
            if kind == "time" and isinstance(what, tuple):
                add_time(row, what, value / mass)
            elif kind in ("to", "first"):
                row[column[what if kind == "to" else (kind, what)]] = value / mass
        row[:size] /= row[:size].sum()
    with np.errstate(all="ignore"):
        for state in states:
            row = table[column[state]]
            for way in state.ways:
                row[column[way]] = rate = (means[way]["rate", 0] + means[way]["rate", 1]) / 2
                if state.pathogens == pathogens and not way.level:
                    row[column["first", way.pathogen]] = rate
            add_time(row, state.pathogens, 1.0)
            leaving[state] = row[:size].sum()
            row /= leaving[state]
        rates: dict[Key, float] = {}
        for i, node in enumerate(nodes[:-1]):
            if states and node is states[0]:  # Only the states and the start are left.
                pairs = [(a, b) for a in states for b in (*states, END) if a is not b]
                rates = {("rate", a, b): leaving[a] * table[column[a], column[b]] for a, b in pairs}
            table[i, i] = 0.0
            table[i] /= table[i, :size].sum()
            for later in table[i + 1 :]:
                if later[i]:
                    later += later[i] * table[i]
                    later[i] = 0.0
    totals: dict[Key, float] = {key: float(table[-1, column[key]]) for key in rewards}
    first = sum(totals["first", name] for name in pathogens) or math.nan
    return {**totals, **{("first", name): totals["first", name] / first for name in pathogens}, **rates}
