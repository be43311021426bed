"""Stopping an estimator early, at a time limit or on Ctrl-C, with the last answer that it offered.

The clock only decides after which offer the work ends. The provenance records that number, so that `rerun`
gives the same answer without a clock.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ..arguments import positive, whole
from .estimate import Estimate

TimeLimit = float | Mapping[str, int] | None
"""Seconds, or as a provenance records it, ``{"stages": the number of answers offered}``."""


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

    def for_part(self) -> Deadline:
        """Return the same clock for a part of the work, whose answers are to another question."""
        return replace(self, stages=math.inf, answers=[])
