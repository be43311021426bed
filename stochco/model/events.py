"""Events: changes of parameters or counts, on a schedule or when a condition turns true."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from .expressions.tree import Expr, number, product, symbol, total


@dataclass(frozen=True)
class Transfer:
    """An event's ``move``: individuals drawn at random from some compartments, and put in another."""

    sources: tuple[str, ...]
    """With none, the individuals arrive from outside."""
    target: str | None
    """With none, they leave the model."""
    amount: Expr
    by_share: bool
    """Whether `amount` is each individual's chance of moving. Otherwise it is how many move in all."""

    @property
    def means(self) -> dict[str, Expr]:
        """The expected counts after the move: the sources', then the target's."""
        present = total(map(symbol, self.sources))
        share, moved = self.amount, product([self.amount, present])
        if not self.by_share:
            moved = Expr("min", (self.amount, present)) if self.sources else self.amount
            some_stay = Expr("<", (moved, present))
            share = Expr("where", (some_stay, product([moved, present.inverted()]), number(1)))
        staying = total([number(1), -share])
        means = {name: product([staying, symbol(name)]) for name in self.sources}
        if self.target:
            means[self.target] = total([symbol(self.target), moved])
        return means

    def __str__(self) -> str:
        words = ["move", f"a share {self.amount}" if self.by_share else str(self.amount)]
        if self.sources:
            words += ["from", ", ".join(self.sources)]
        return " ".join([*words, f"to {self.target}" if self.target else "out"])


@dataclass(frozen=True)
class Event:
    """A change of parameters or counts, at given times or when a condition turns true."""

    changes: Mapping[str, Expr]
    at: tuple[Expr, ...] = ()
    when: Expr | None = None
    at_start: bool = True
    """Whether a condition that already holds at time 0 fires then."""
    every: Expr | None = None
    """The period with which each of the times repeats, up to and including `until`."""
    until: Expr | None = None
    move: Transfer | None = None
    each: str = ""
    """In a short form, the indices for which the event is repeated, such as ``a in age``."""

    @property
    def assignments(self) -> dict[str, Expr]:
        """What the event does in the ODE: the means of its move, then its changes."""
        return {**(self.move.means if self.move else {}), **self.changes}

    def timing(self) -> Iterator[tuple[str, Expr]]:
        """Yield the formulas of the schedule, each with its key in the file."""
        for time in self.at:
            yield "at", time
        if self.every:
            yield "every", self.every
        if self.until:
            yield "until", self.until

    def describe(self) -> tuple[str, str]:
        """Return when the event fires, and what it does."""
        moment = f"when {self.when}" if self.when else f"at {', '.join(map(str, self.at))}"
        if self.every:
            moment += f", every {self.every}"
        if self.until:
            moment += f" until {self.until}"
        if self.each:
            moment += f", for {self.each}"
        actions = [f"{name} = {tree}" for name, tree in self.changes.items()]
        return moment, ", ".join([str(self.move), *actions] if self.move else actions)
