"""Rate rules for what is no count, such as a clock or a waning contact rate, solved exactly."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ...model.expressions.parser import parse
from ...model.expressions.tree import COMPARISONS, Expr, number, product, symbol, total
from ...model.network import Event, Network
from .document import unsupported
from .rate_of import summands
from .symbols import Symbols

_ZERO, _ONE = number(0), number(1)
_STEADY = parse("start + a * span")
_GROWTH = parse("start * exp(b * span)")
# (exp(x) - 1) / x, in a form that keeps its digits near 0
_RELAXATION = parse(
    "start * exp(b * span) + a * where(b == 0, span, tanh(b * span / 2) * (exp(b * span) + 1) / b)"
)


@dataclass(frozen=True)
class ClosedForm:
    """The solution of dx/dt = a + b x, where only events change a and b."""

    a: Expr
    b: Expr
    start: str
    """The name of the value at time 0, or at `since`."""
    since: str | None
    """The name of the time of the last event that changed x, a or b, if there can be one."""

    @property
    def tree(self) -> Expr:
        """The value at time t."""
        form = _RELAXATION
        if self.b == _ZERO:
            form = _STEADY
        elif self.a == _ZERO:
            form = _GROWTH
        span = parse(f"t - {self.since}" if self.since else "t")
        return form.substitute({"a": self.a, "b": self.b, "start": symbol(self.start), "span": span})


def solve(symbols: Symbols) -> tuple[dict[str, ClosedForm], list[Event]]:
    """Turn each parameter or size that has a simple solution from a count into a named expression.

    Also returns events that keep, in parameters, the conditions on time in those rules.
    """
    rules = symbols.derivatives
    not_species = [own for own in rules if symbols.ids[own] not in symbols.species]
    smooth = [
        own for own in not_species if _linear(rules[own], own, symbols) and not _is_a_source(own, symbols)
    ]
    if len(smooth) == len(symbols.starts):
        smooth = []  # A model needs something to count.
    switches: list[Event] = []
    solutions = {own: _solution(own, switches, symbols) for own in smooth}
    for own in rules.keys() - smooth:
        if symbols.at_start(symbol(own)) < 0:
            raise unsupported(
                f"the rate rule for '{own}', which starts below 0 and has no simple solution",
                "Give it an assignment rule, or write it as the difference of two counts.",
            )
    return solutions, switches


def _steady(tree: Expr, symbols: Symbols) -> bool:
    """Whether a formula is constant between events and switches in time."""
    if tree.op in COMPARISONS:
        return symbols.continuous.intersection(tree.names()) <= {"t"}
    return tree.name not in symbols.continuous and all(_steady(arg, symbols) for arg in tree.args)


def _is_a_source(own: str, symbols: Symbols) -> bool:
    """Whether another quantity gains a part of what this one loses, as in I' = -g I and R' = g I."""

    def leaves(tree: Expr) -> set[Expr]:
        return {x for x in tree.walk() if not x.args and symbols.ids.get(x.name) not in symbols.volumes}

    rules, ours = symbols.derivatives, leaves(symbols.derivatives[own])
    gains = [x for name, rule in rules.items() if name != own for x in summands(rule) if x.op != "neg"]
    return any(
        symbol(own) in theirs and theirs <= ours and (len(theirs) > 1 or theirs == ours)
        for theirs in map(leaves, [*gains, *symbols.laws.values()])
    )


def _switched(tree: Expr, own: str, switches: list[Event], symbols: Symbols) -> Expr:
    """Replace each comparison of the time by a parameter, and add the events that keep it up to date."""
    if tree.op not in COMPARISONS or "t" not in tree.names():
        return replace(tree, args=tuple(_switched(arg, own, switches, symbols) for arg in tree.args))
    flag = symbols.add_parameter(f"{own}_switch")
    switches += [Event({flag: _ONE}, when=tree), Event({flag: _ZERO}, when=Expr("not", (tree,)))]
    return symbol(flag)


def _solution(own: str, switches: list[Event], symbols: Symbols) -> ClosedForm:
    rule = _switched(symbols.derivatives[own], own, switches, symbols)
    coefficients = _linear(rule, own, symbols)
    assert coefficients is not None
    initial = symbols.starts.pop(own)
    restarts = symbols.ids[own] in symbols.assigned or not symbols.fixed(total(coefficients))
    if initial.names() and symbols.fixed(initial) and not restarts:
        start = symbols.names.fresh(f"{own}_start")
        symbols.expressions[start] = initial
    else:
        start = symbols.add_parameter(f"{own}_start", symbols.at_start(symbol(own)))
    solution = ClosedForm(*coefficients, start, symbols.add_parameter(f"{own}_since") if restarts else None)
    symbols.expressions[own] = solution.tree
    symbols.outputs.append(own)
    return solution


def _linear(tree: Expr, name: str, symbols: Symbols) -> tuple[Expr, Expr] | None:
    """Return a and b if `tree` is a + b * name, and both are constant between events and switches in time."""
    if tree == symbol(name):
        return _ZERO, _ONE
    if _steady(tree, symbols):
        return tree, _ZERO
    moving = [i for i, arg in enumerate(tree.args) if tree.op == "+" or not _steady(arg, symbols)]
    if tree.op == "where" and 0 not in moving:
        moving = [1, 2]
    elif tree.op not in ("+", "neg") and not (tree.op == "*" and len(moving) == 1):
        return None
    pairs = [pair for i in moving if (pair := _linear(tree.args[i], name, symbols))]
    if len(pairs) < len(moving):
        return None

    def rebuilt(parts: list[Expr]) -> Expr:
        if set(parts) == {_ZERO}:
            return _ZERO
        if tree.op == "+":
            return total(part for part in parts if part != _ZERO)
        args = [*tree.args[: moving[0]], *parts, *tree.args[moving[-1] + 1 :]]
        return product(x for x in args if x != _ONE) if tree.op == "*" else Expr(tree.op, tuple(args))

    return rebuilt([a for a, _ in pairs]), rebuilt([b for _, b in pairs])


def restarted(event: Event, solutions: Mapping[str, ClosedForm], network: Network) -> Event:
    """Make an event start afresh each solution whose value or coefficients it changes."""
    changes = dict(event.changes)
    for name, solution in solutions.items():
        read = {name, *network.uses(solution.a), *network.uses(solution.b)}
        if solution.since and not read.isdisjoint(event.changes):
            changes[solution.start] = changes.pop(name, symbol(name))
            changes[solution.since] = symbol("t")
    return replace(event, changes=changes)
