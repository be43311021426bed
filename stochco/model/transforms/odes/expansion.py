"""An equation as signed terms whose factors are never negative."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from ....errors import ModelError, shorten
from ...expressions.tree import Expr, total
from ...populations import summed_compartments
from .fingerprints import Fingerprints
from .signs import ROUNDING, Signs
from .terms import StepLimit, Term, TooLargeError, gathered, summed, whole_power

MAX_TERMS = 2_000
_MAX_DEPTH = 150


class Expansion:
    """Multiplies out sums of rates. Forces of infection, totals and shares such as 1 - p stay whole."""

    def __init__(self, signs: Signs, suggest_pathogens: bool = False) -> None:
        """`suggest_pathogens` says whether the user could name the infected before the conversion."""
        self.signs, self.prints, self.named = signs, Fingerprints(signs.network), signs.network.expressions
        self.suggest_pathogens = suggest_pathogens and not signs.network.pathogens
        self.steps_left = StepLimit(150_000)
        self.doubts: list[tuple[str, str]] = []
        """Where the equations have several readings: a message, and the compartment that it is about."""
        self.owner = ""
        """The compartment whose equation is being expanded."""
        self._exchanges: set[Expr] = set()
        """Differences that no other count multiplies, as in d * (S2 - S1). They are plainly two flows."""

    def equation(self, owner: str, tree: Expr) -> list[Term]:
        """Return the terms of one compartment's equation."""
        self.owner = owner
        parts = tree.args if tree.op == "+" else (tree,)
        self._exchanges = set(map(self._core, parts))
        terms = [replace(term, origin=part) for part in parts for term in self._spread(part, 0)]
        gains = {frozenset(term.factors.items()): term for term in terms if term.coefficient > 0}
        for loss in terms:
            gain = gains.get(frozenset(loss.factors.items()))
            if gain and loss.coefficient < 0 and self.signs.vanishes(loss, owner):
                self._doubt(
                    f"{gain} and -{loss} in the equation of {owner} were merged into their net rate. If they "
                    "are separate events, which have more noise and may have another R0, give their rates "
                    "different names."
                )
        return gathered(terms)

    def opened(self, owner: str, term: Term) -> list[Term]:
        """Write out the first factor that hides a sum of rates, if there is one."""
        for factor, inner in self._compound_factors(owner, term):
            parts = self._summands(inner, 0) or self._with_remainder(inner) or self._spread(inner, 0)
            unchanged = [part.factors for part in parts] == [{factor: 1}]
            if all(part.coefficient > 0 for part in parts) and not unchanged:
                return [part * term.without(factor) for part in parts]
        return []

    def positive_parts(self, owner: str, term: Term) -> Iterator[Term]:
        """Yield the parts that are added in each factor of a term that is a varying difference."""
        for factor, inner in self._compound_factors(owner, term):
            if inner.op == "+" and not self.signs.fixed(inner):
                parts = self._spread(inner, 0)
                if any(part.coefficient < 0 for part in parts):
                    yield from (part * term.without(factor) for part in parts if part.coefficient > 0)

    def is_total(self, tree: Expr, member: str) -> bool:
        """Whether this is a sum of compartments, or the name of one, that includes `member`."""
        members = summed_compartments(self.signs.network, tree)
        return len(members) > 1 and member in members

    def signed(self, tree: Expr) -> list[Term]:
        """Return a factor as it is, negated, or as its positive part less its negative part."""
        low, high = self.signs.range(tree)
        if low >= 0:
            return [Term(factors={tree: 1})]
        if high <= 0 and low < -ROUNDING:
            return [Term(Fraction(-1), {-tree: 1})]
        return [Term(factors={tree.positive_part(): 1}), Term(Fraction(-1), {(-tree).positive_part(): 1})]

    def _doubt(self, text: str) -> None:
        self.doubts.append((f"Ambiguous: {text}", self.owner))

    def _compound_factors(self, owner: str, term: Term) -> Iterator[tuple[Expr, Expr]]:
        """Yield each factor that is a sum or a named expression, with its formula."""
        self.owner = owner
        for factor, power in term.factors.items():
            if power == 1 and (factor.name in self.named or factor.op == "+"):
                yield factor, self.named.get(factor.name, factor)

    def _with_remainder(self, tree: Expr) -> list[Term] | None:
        """Read a sum as a remainder and other classes: N - I - (1 - s) * V is (N - I - V) + s * V."""
        if tree.op != "+" or self.signs.fixed(tree):
            return None
        for remainder in self.signs.remainders:
            weights: dict[Expr, list[Term]] = {}
            for term in self._spread(total([*tree.args, -remainder]), 0):
                varying = Term(factors={x: n for x, n in term.factors.items() if not self.signs.fixed(x)})
                weights.setdefault(varying.tree, []).append(term * varying**-1)
            rest = {x: summed(terms) for x, terms in weights.items()}
            rest = {x: weight for x, weight in rest.items() if any(self.prints.of(weight))}
            if rest and all(x.op == "name" and self.signs.range(w)[0] >= 0 for x, w in rest.items()):
                others = [Term(factors={weight: 1, x: 1}) for x, weight in rest.items()]
                return [Term(factors={remainder: 1}), *others]
        return None

    def _core(self, tree: Expr) -> Expr:
        """Return a term without its sign and the factors that read no count."""
        network = self.signs.network
        while True:
            tree = self.named.get(tree.name, tree)
            inner = [x for x in tree.args if not network.uses(x).isdisjoint(network.index)]
            if tree.op not in ("neg", "*") or len(inner) != 1:
                return tree
            tree = inner[0]

    def _summands(self, tree: Expr, depth: int) -> list[Term] | None:
        """Return the rates in a varying sum such as s + (a - b) * N / K, if none as written is negative."""
        if tree.op != "+" or self.signs.fixed(tree) or any(self.signs.range(x)[0] < 0 for x in tree.args):
            return None
        terms: list[Term] = []
        for arg in tree.args:
            doubts, parts = len(self.doubts), self._spread(arg, depth + 1)
            if any(part.coefficient < 0 for part in parts):
                del self.doubts[doubts:]
                parts = [Term(factors={arg: 1})]
            terms += parts
        return gathered(terms)

    def _spread(self, tree: Expr, depth: int) -> list[Term]:
        """Expand a tree that is not a factor of anything, so that even a difference comes apart."""
        if tree.op == "+":
            return gathered(term for arg in tree.args for term in self._spread(arg, depth + 1))
        if tree.op == "neg":
            return [term.times(-1) for term in self._spread(tree.args[0], depth + 1)]
        return self._factor(tree, depth + 1)

    def _factor(self, tree: Expr, depth: int) -> list[Term]:
        self.steps_left.spend(1)
        if depth > _MAX_DEPTH:
            raise TooLargeError
        if tree.op == "number":
            return gathered([Term(Fraction(repr(tree.value)))])
        if tree.op == "neg":
            return [term.times(-1) for term in self._factor(tree.args[0], depth + 1)]
        if tree.op == "+":
            return self._sum(tree, tree, depth)
        if tree.op == "*":
            terms, varying = [Term()], [arg for arg in tree.args if not self.signs.fixed(arg)]
            nonlinear = len(varying) > 1 or any(arg.op == "^" for arg in varying)
            for arg in tree.args:
                parts = self._factor(arg, depth + 1)
                if nonlinear and self.signs.fixed(arg):
                    parts = self._coefficient(arg, parts)
                if len(terms) * len(parts) > MAX_TERMS:
                    raise TooLargeError
                self.steps_left.spend(sum(1 + len(term.factors) // 4 for term in terms) * len(parts))
                terms = gathered(term * part for term in terms for part in parts)
            return terms
        if power := -1 if tree.op == "inv" else whole_power(tree):
            return self._power(tree.args[0], power, depth)
        if inner := self.named.get(tree.name):
            if self.signs.fixed(tree) and inner.op == "+":
                return self._sum(inner, tree, depth)
            if self.signs.range(tree)[0] < 0:
                return self._factor(inner, depth + 1)
        return self.signed(tree)

    def _coefficient(self, tree: Expr, parts: list[Term]) -> list[Term]:
        """Keep b - c whole in (b - c) * S * I, where it is seldom two opposite events."""
        if tree.op == "neg":
            return [x.times(-1) for x in self._coefficient(tree.args[0], [x.times(-1) for x in parts])]
        if self.named.get(tree.name, tree).op != "+" or len({x.coefficient > 0 for x in parts}) < 2:
            return parts
        low, high = self.signs.range(tree)
        whole = low > 0 or high < 0
        reading = "kept whole, as one net rate" if whole else "multiplied out into opposite channels"
        self._doubt(
            f"({shorten(tree)}) was {reading}. The other reading has the same ODE, but not the same noise or "
            "R0; for that one, write reactions in place of the equations."
        )
        return self.signed(tree) if whole else parts

    def _power(self, base: Expr, power: int, depth: int) -> list[Term]:
        if base.op in ("*", "number", "neg", "^") and len(parts := self._factor(base, depth + 1)) < 2:
            if not parts and power < 0:
                raise ModelError(f"The equation of {self.owner} divides by zero.", ("odes", self.owner))
            return [part**power for part in parts]
        whole = Term(factors={base: power})
        return [whole] if self.signs.range(base)[0] >= 0 else self.signed(whole.tree)

    def _sum(self, tree: Expr, label: Expr, depth: int) -> list[Term]:
        """Expand a sum that is a factor, or keep it whole as `label`."""
        whole = [Term(factors={label: 1})]
        if self.is_total(tree, self.owner):
            return whole
        parts = self._spread(tree, depth)
        if len(parts) < 2 or all(part.coefficient > 0 for part in parts):
            return parts
        low = self.signs.range(tree)[0]
        if self.signs.fixed(tree):
            # 1 - p is a share; b - d is two rates.
            if not any(part.coefficient > 0 and not part.factors for part in parts):
                return parts
            if low > -ROUNDING:
                return self.signed(label)
        elif low >= 0:
            return self._summands(tree, depth) or whole
        elif tree in self._exchanges:
            return parts
        hint = ""
        if self.suggest_pathogens and not self.signs.fixed(tree):
            hint = f' If it is the susceptibles, add disease = ["{self.owner}"] under [pathogens].'
        self._doubt(
            f"({shorten(summed(parts))}) can be negative, so it was multiplied out into opposite channels. "
            "If it is one net rate, keep it whole as the rate of one reaction: that has less noise, and may "
            f"have another R0.{hint}"
        )
        return parts
