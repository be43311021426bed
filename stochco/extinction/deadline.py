"""Stopping an estimator early, at a time limit or on Ctrl-C, with the last answer that it offered.

The clock only decides after which offer the work ends. The provenance records that number, so that `rerun`
gives the same answer without a clock.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from ..arguments import positive, whole
from ..errors import Kind, Note
from .estimate import Estimate

T = TypeVar("T")

TimeLimit = float | Mapping[str, int] | None
"""Seconds, or as a provenance records it, ``{"stages": the number of answers offered}``."""


STOPPED_EARLY = Note("Stopped early. This is the answer so far.", Kind.STOPPED)


class OutOfTime(Exception):
    """The work must stop. This is no `StochcoError`, so that estimators let it pass."""


@dataclass(frozen=True)
class Deadline:
    """Long work calls `check` every second or so, and `offer` whenever it has a better answer."""

    end: float = math.inf
    """On the monotonic clock."""
    stages: float = math.inf
    answers: list[Estimate] = field(default_factory=list)

    @classmethod
    def of(cls, limit: TimeLimit) -> Deadline:
        """Check a user's `time_limit`, and start the clock."""
        if isinstance(limit, Mapping) and limit.keys() == {"stages"}:
            return cls(stages=whole("stages", limit["stages"], least=0))
        return cls() if limit is None else cls(time.monotonic() + positive("time_limit", limit))

    def check(self) -> None:
        """Raise `OutOfTime` if the limit has been reached."""
        if len(self.answers) >= self.stages or time.monotonic() > self.end:
            raise OutOfTime

    def offer(self, answer: Estimate) -> None:
        """Keep an answer that is true as it stands: an interval that covers, or a bound. Then `check`."""
        self.answers.append(answer)
        self.check()

    def attempt(self, work: Callable[[], T], settings: dict[str, Any]) -> T | None:
        """Return the result of `work`. If it is stopped, return None and note the stage in `settings`."""
        try:
            self.check()
            return work()
        except (OutOfTime, KeyboardInterrupt) as stop:
            if isinstance(stop, KeyboardInterrupt) and not self.answers:
                raise
        settings["time_limit"] = {"stages": len(self.answers)}
        return None

    def so_far(self, method: str, span: tuple[float, float], note: Note | None = None) -> Estimate:
        """Return the last answer, or else the `span` of all possible ones, with a `note` on why it ended."""
        if self.answers:
            estimate, reason = self.answers[-1], STOPPED_EARLY
        else:
            estimate = Estimate(math.nan, *span, method, detail="no answer yet", interval="bounds")
            reason = Note("Stopped before there was any answer. Give a longer time_limit.", Kind.STOPPED)
        return replace(estimate, notes=(note or reason, *estimate.notes), converged=False)

    def for_part(self) -> Deadline:
        """Return the same clock for a part of the work, whose answers are to another question."""
        return replace(self, stages=math.inf, answers=[])
