"""A few infections in a model with rates in t or scheduled events."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...errors import Kind, Note, warn
from ...model.seasons import period_of
from ..master.relevance import Subsystem
from ..question import Question
from ..timeline import Timeline
from .backward import TimedProcess
from .invasion import Invasion, linearise
from .surroundings import Moment, Surroundings

_UNSEEN = Note(
    "Infection cannot take off from a few cases, so extinction is called certain. A branching process would "
    "not see an endemic state that lasts in spite of that."
)


class TimedInvasion(Invasion):
    """The processes behind a question. The `field` and `state` are those at which infection is fastest."""

    def __init__(self, question: Question, reach: float = 0.0) -> None:
        """It can be asked about cases that arrive up to the time `reach`."""
        self.question, model = question, question.model
        model.network.require_small("Method 'branching'")
        period = period_of(model)
        part = Subsystem(
            replace(question, by=math.inf) if period else question, "branching", follows_time=True
        )
        self.surroundings = Surroundings(Timeline(part, "branching", period))
        self._label(model.network)
        self.timed = [TimedProcess(self.surroundings, types, reach) for types in self.subsets]
        self.processes = [process.outline for process in self.timed]
        self.field, self.state = self.surroundings.field, self.surroundings.start
        for process in self.timed:
            channels = process.channels
            moments = {sample.inputs.tobytes(): sample.inputs for sample in channels.peaks.values()}
            for inputs in moments.values() or [np.append(self.state, self.field.inputs[self.state.size :])]:
                field, state = Moment(model, inputs), inputs[: self.state.size]
                self._require_lines(field, state)
                linearise(field, state, channels.types)
            for c in np.flatnonzero(channels.children.sum(axis=1) > 1).tolist():
                if c in channels.peaks:
                    self.field = Moment(model, channels.peaks[c].inputs)
        self._require_no_return()
        self.notes = tuple(self._cautions())

    def by(self, times: np.ndarray) -> np.ndarray:
        return np.array(
            [self.combine([process.from_start(time) for process in self.timed]) for time in times]
        )

    def ultimate(self) -> np.ndarray:
        (found,) = self.by(np.array([math.inf]))
        if not found[1] and self.field.start[self.infected].any():
            self.notes = (*self.notes, _UNSEEN)
        return found

    def arriving(self, times: np.ndarray, within: float) -> np.ndarray:
        """Return the probabilities of extinction and of survival, for cases that arrive at each time."""
        period = self.surroundings.timeline.period
        phases, places = np.unique(times % period if period else times, return_inverse=True)
        outcomes = np.stack([process.arriving(phases, within) for process in self.timed], axis=1)
        return np.array([self.combine(list(rows)) for rows in outcomes])[places]

    def alone(self, time: float, within: float) -> dict[str, np.ndarray]:
        """Return the two probabilities by compartment, for one case that arrives there at `time`."""
        model, period = self.question.model, self.surroundings.timeline.period
        outcomes = np.tile([1.0, 0.0], (len(model.compartments), len(self.timed), 1))
        for k, (process, types) in enumerate(zip(self.timed, self.subsets, strict=True)):
            outcomes[types, k] = process.alone(time % period if period else time, within).T
        return {model.compartments[i]: self.combine(list(outcomes[i])) for i in self.infected}

    def _place(self) -> str:
        return "the disease-free cycle" if self.surroundings.moving else super()._place()

    def _cautions(self) -> Iterator[Note]:
        surroundings = self.surroundings
        place = f"held at {self._place()}"
        if surroundings.moving and not surroundings.timeline.period:
            place = "following the ODE without infection, from the model's start"
        elif surroundings.moving:
            place = f"following {self._place()}"
        elif surroundings.kicked:
            place += ", but for events"
        yield Note(
            f"An approximation: each infection spreads on its own, with all else {place}.", Kind.APPROXIMATION
        )
        for note in self._far_start():
            warn(note)
            yield note
        yield from self._crowding()
