"""Matching what leaves one equation with what enters others."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product

from ...expressions.tree import Expr, symbol
from .expansion import MAX_TERMS, Expansion
from .signs import ROUNDING
from .terms import Term, TooLargeError, gathered, summed

_MOST_SHARES = 10
"""The terms among which every subset is tried as the parts of another."""
_MOST_LEVELS = 6
"""How deep named expressions are written out in search of a partner."""


@dataclass(frozen=True)
class Channel:
    """One individual moving at a rate. An end that is None is outside the model."""

    source: str | None
    target: str | None
    term: Term
    tallies: tuple[str, ...] = ()
    """The compartments that count it."""


@dataclass(eq=False)
class End:
    """A term of an equation that has no partner yet."""

    owner: str
    term: Term

    @property
    def out(self) -> bool:
        return self.term.coefficient < 0


class Pairing:
    """Finds `flows` that add up to the equations, and `doubts` wherever it had to choose."""

    def __init__(self, expansion: Expansion, equations: Mapping[str, Expr]) -> None:
        self.expansion, self.signs, self.prints = expansion, expansion.signs, expansion.prints
        self.flows: list[Channel] = []
        self.doubts, self.steps_left = expansion.doubts, expansion.steps_left
        self.ends: list[End] = []
        for name, tree in equations.items():
            self.ends += [End(name, term) for term in self._netted(name, expansion.equation(name, tree))]
            if len(self.ends) > MAX_TERMS:
                raise TooLargeError
        self._open_doubts: list[tuple[tuple[str, str], list[End]]] = []
        """Doubts that hold only if one of their ends never finds a partner."""
        # A class that nothing else reads pairs last, so that a tally of cases cannot take the cases' place.
        network = self.signs.network
        read = {name for owner, tree in equations.items() for name in network.uses(tree) - {owner}}
        read |= network.infected
        unread = [end for end in self.ends if end.owner not in read]
        self.ends = [end for end in self.ends if end.owner in read]
        for ends in ([], unread):
            self.ends += ends
            while self._pair_multiples() or self._pair_sums() or self._write_out_one():
                self.steps_left.spend(len(self.ends))
            self._pair_partial_shares()
        self.flows += [_alone(end) for end in self.ends if end.owner in read or end.out]
        for owner in equations:
            if owner not in read:
                self._read_as_tally([end for end in self.ends if end.owner == owner and not end.out])
        self.doubts += [doubt for doubt, ends in self._open_doubts if any(end in self.ends for end in ends)]

    def _read_as_tally(self, ends: list[End]) -> None:
        """Read the inflows of one unread class as a tally of other flows, or else as births."""
        whole = len(ends) > 1 and self._tally(ends[0].owner, Term(factors={summed(x.term for x in ends): 1}))
        for end in ends:
            if whole or self._tally(end.owner, end.term):
                self.ends.remove(end)
            else:
                self.flows.append(_alone(end))

    def _tally(self, owner: str, term: Term) -> bool:
        """Let `owner` count the flows whose rates add up to `term`, if there are any."""
        counted = [] if self.signs.fixed(term.tree) else self._adding_up_to(owner, term, _MOST_LEVELS)
        for i in counted:
            self.flows[i] = replace(self.flows[i], tallies=(*self.flows[i].tallies, owner))
        return bool(counted)

    def _adding_up_to(self, owner: str, term: Term, levels: int) -> list[int]:
        shape = self.prints.shape(term)
        rest = [(i, f) for i, f in enumerate(self.flows) if owner not in (f.source, f.target, *f.tallies)]
        near = [(i, flow.term) for i, flow in rest if self.prints.shape(flow.term) == shape][:_MOST_SHARES]
        self.steps_left.spend(len(self.flows) // 8 + 2 ** len(near) // 16)
        if chosen := self.prints.adding_up_to(term, dict(near)):
            return list(chosen)
        parts = self.expansion.opened(owner, term) if levels else []
        found = [self._adding_up_to(owner, part, levels - 1) for part in parts]
        flat = [i for chosen in found for i in chosen]
        return flat if all(found) and len(set(flat)) == len(flat) else []

    def _netted(self, owner: str, terms: list[Term]) -> list[Term]:
        """Read x - p * x as (1 - p) * x, where p * x cannot be an outflow."""
        losses = [t for t in terms if t.coefficient < 0 and not self.signs.vanishes(t, owner)]
        for gain in [term for term in terms if term.coefficient > 0 and losses]:
            self.steps_left.spend(len(losses))
            cuts = [loss for loss in losses if self._share(loss, gain)]
            if cuts and (rest := self._rest(gain, cuts)) is not None:
                terms = [term for term in terms if term is not gain and term not in cuts] + rest
                losses = [loss for loss in losses if loss not in cuts]
        return terms

    def _share(self, part: Term, whole: Term) -> Term | None:
        """Return part / whole if `part` is `whole` with further fixed factors, from 0 to 1 in all."""
        if any(part.factors.get(x) != n for x, n in whole.factors.items()):
            return None
        share = part * whole**-1
        fits = self.signs.fixed(share.tree) and self.signs.range(share.tree)[1] <= 1
        return share.times(1 if share.coefficient > 0 else -1) if fits else None

    def _rest(self, whole: Term, parts: list[Term]) -> list[Term] | None:
        """Return what is left of `whole` after the shares, unless they exceed it."""
        shares = [share.times(-1) for part in parts if (share := self._share(part, whole))]
        left = gathered([Term(), *shares])
        if len(left) > 1 and self.signs.range(summed(left))[0] > -ROUNDING:
            return [term * whole for term in self.expansion.signed(summed(left))]
        return None if any(term.coefficient < 0 for term in left) else [term * whole for term in left]

    def _groups(self, key: Callable[[Term], Hashable]) -> Iterator[tuple[list[End], list[End]]]:
        """Yield the outflows and the inflows that share a key."""
        groups = defaultdict(list)
        for end in self.ends:
            groups[key(end.term)].append(end)
        for group in groups.values():
            outs, ins = [end for end in group if end.out], [end for end in group if not end.out]
            if outs and ins:
                yield outs, ins

    def _move(self, source: str, target: str, term: Term) -> None:
        if source != target:
            self.flows.append(Channel(source, target, term))
            return
        doubt = (
            f"Ambiguous: {term} enters {source}, and was cancelled against part of what leaves it. If it is "
            "births, as in vertical transmission, the noise and R0 differ: give births and deaths rates of "
            "different names."
        )
        self.doubts.append((doubt, source))

    def _pair_multiples(self) -> bool:
        """Pair terms that are equal up to a number."""
        paired = False
        for outs, ins in list(self._groups(self.prints.kind)):
            self.steps_left.spend(len(outs) * len(ins))
            outs.sort(key=lambda end: not self.signs.vanishes(end.term, end.owner))
            before = len(self.flows)
            words = [" and ".join(f"{end.owner} at {end.term}" for end in side[:4]) for side in (outs, ins)]
            for out, into in sorted(product(outs, ins), key=lambda pair: pair[0].owner != pair[1].owner):
                if out.term.coefficient and into.term.coefficient:
                    paired |= self._transfer(out, into)
            self.ends = [end for end in self.ends if end.term.coefficient]
            left = [end for end in (*outs, *ins) if end.term.coefficient]
            if (made := self.flows[before:]) and (left or len(outs) > 1 or _could_be_products(ins)):
                chosen = ", ".join(f"{flow.source} -> {flow.target}" for flow in made[:6])
                rest = ", and the rest as births or deaths" if left else ""
                doubt = (
                    f"Ambiguous: one rate leaves {words[0]}, and enters {words[1]}. It was read as "
                    f"{chosen}{rest}, one individual at a time. Other pairs, or one event that moves "
                    "several, have the same ODE.",
                    outs[0].owner,
                )
                if left and len(outs) == 1:
                    self._open_doubts.append((doubt, left))
                else:
                    self.doubts.append(doubt)
        return paired

    def _transfer(self, out: End, into: End) -> bool:
        ratio = self.prints.ratio(into.term, out.term)
        if ratio is None:
            return False
        taken, given = min(ratio, Fraction(1)), min(1 / ratio, Fraction(1))
        leaving, entering = out.term.times(taken), into.term.times(given)
        self._move(out.owner, into.owner, min(leaving, entering, key=lambda term: len(str(term.tree))))
        out.term, into.term = out.term.times(1 - taken), into.term.times(1 - given)
        return True

    def _pair_sums(self) -> bool:
        """Pair one term with several that add up to it, as p * x and (1 - p) * x do."""
        for outs, ins in self._groups(self.prints.shape):
            for whole in (*outs, *ins):
                others = ins if whole.out else outs
                likely = sorted(others, key=lambda end: -len(end.term.factors.keys() & whole.term.factors))
                terms = {end: end.term for end in likely[:_MOST_SHARES]}
                self.steps_left.spend(2 ** len(terms) // 16)
                if parts := self.prints.adding_up_to(whole.term, terms, fewest=2):
                    for part in parts:
                        source, target = (whole, part) if whole.out else (part, whole)
                        self._move(source.owner, target.owner, part.term)
                    self.ends = [end for end in self.ends if end is not whole and end not in parts]
                    return True
        return False

    def _write_out_one(self) -> bool:
        """Write out one named expression, if its parts have partners in other equations."""
        parts = {end: self._parts(end.owner, end.term) for end in self.ends}
        inside = {end: set(map(self.prints.shape, terms)) for end, terms in parts.items()}
        holders = defaultdict(list)
        for end, shapes in inside.items():
            for shape in {*shapes, self.prints.shape(end.term)}:
                holders[shape, end.out].append(end)
        for end, shapes in sorted(inside.items(), key=lambda item: -len(item[1])):
            others = dict.fromkeys(other for shape in shapes for other in holders[shape, not end.out])
            if not self._is_renewal(end) and any(self._meets(end, other, parts) for other in others):
                self.ends.remove(end)
                self.ends += [End(end.owner, part) for part in self.expansion.opened(end.owner, end.term)]
                return True
        return False

    def _is_renewal(self, end: End) -> bool:
        """Whether this is an inflow in proportion to a total that includes its own compartment."""
        varying = [x for x in end.term.factors if not self.signs.fixed(x)]
        return not end.out and len(varying) == 1 and self.expansion.is_total(varying[0], end.owner)

    def _meets(self, end: End, other: End, parts: Mapping[End, list[Term]]) -> bool:
        """Whether some part of one is a part of the other, or a share of it."""
        if other.owner == end.owner or self._is_renewal(other):
            return False
        ours, theirs = parts[end], [other.term, *parts[other]]
        self.steps_left.spend(len(ours) * len(theirs))
        pairs = product(theirs, ours) if end.out else product(ours, theirs)
        return any(self.prints.kind(a) == self.prints.kind(b) or self._share(a, b) for a, b in pairs)

    def _parts(self, owner: str, term: Term, levels: int = _MOST_LEVELS) -> list[Term]:
        """Return the terms that appear as named expressions are written out, level by level."""
        parts = self.expansion.opened(owner, term) if levels else []
        self.steps_left.spend(4 * len(parts))
        return [x for part in parts for x in (part, *self._parts(owner, part, levels - 1))]

    def _pair_partial_shares(self) -> None:
        """Pair an outflow x with inflows p * x, and let the rest of it leave the model."""
        for outs, ins in list(self._groups(self.prints.shape)):
            self.steps_left.spend(len(outs) * len(ins))
            for out in sorted(outs, key=lambda end: -len(end.term.factors)):
                # Every rate per head is a "share" of the bare compartment.
                bare = out.term.factors == {symbol(out.owner): 1}
                unpaired = [end for end in ins if end in self.ends and end.owner != out.owner]
                parts = [end for end in unpaired if self._share(end.term, out.term)]
                if not parts or (rest := self._rest(out.term, [i.term for i in parts])) is None:
                    continue
                if bare:
                    message = (
                        f"Ambiguous: {parts[0].term} enters {parts[0].owner}, and was read as births. It "
                        f"could be a share of the {out.term} that leaves {out.owner}; if so, name that rate "
                        "at both ends."
                    )
                    self.doubts.append((message, out.owner))
                    continue
                for part in parts:
                    self._move(out.owner, part.owner, part.term)
                self.ends = [end for end in self.ends if end is not out and end not in parts]
                left = [End(out.owner, term) for term in rest]
                self.ends += left
                found = " and ".join(f"{part.term} enters {part.owner}" for part in parts[:4])
                message = (
                    f"Ambiguous: {out.term} leaves {out.owner}, but only {found}. That was read as a "
                    "share which moves while the rest die. It could be separate births, or a factor "
                    "left out at one end."
                )
                self._open_doubts.append(((message, out.owner), left))


def _alone(end: End) -> Channel:
    """Return an end with no partner as a death or a birth."""
    return Channel(end.owner, None, end.term) if end.out else Channel(None, end.owner, end.term)


def _could_be_products(ends: list[End]) -> bool:
    """Whether several inflows could come from one event, as in A -> B + C: none has a fraction in it."""
    whole = (end.term.origin and all(x.value.is_integer() for x in end.term.origin.walk()) for end in ends)
    return len(ends) > 1 and all(whole)
