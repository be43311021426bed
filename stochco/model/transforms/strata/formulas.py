"""An indexed formula at one cell, and the cells at which it can be other than zero."""

from __future__ import annotations

import math
import operator
from collections.abc import Collection, Iterator, Set

from ....errors import Key, ModelError, choose
from ...expressions.tree import Expr, number, product, symbol, total
from ...strata import parts_of
from .indices import Binding, Position, Scope, Shapes

MAX_TERMS = 1_000_000
"""In all of a model's sums. Each takes about a kilobyte once it is compiled."""

ZERO = number(0)
_COMPARE = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_NOWHERE: Set[int] = frozenset()

Support = Set[int] | None
"""The places of an index outside which a formula is zero. None is all of them."""


class Formulas:
    """Writes out formulas. A term is left out if a factor is a zero of a matrix, or lies past an end."""

    def __init__(self, shapes: Shapes, names: Collection[str]) -> None:
        """`names` are the model's compartments, parameters and expressions, with any subscripts."""
        self.shapes = shapes
        self.plain = dict.fromkeys([*(name for name in names if "[" not in name), "t", "pi"])
        self.indexed = dict.fromkeys(parts_of(name)[0] for name in names if "[" in name)
        self.stored: dict[str, Collection[Position]] = {}
        """The cells that exist, of each array that may lack some."""
        self.terms = 0
        self._lookups: dict[str, dict[tuple[int, ...], dict[Position, set[int]]]] = {}
        self._symbols: dict[tuple[str, Position], Expr] = {}
        self._binders: dict[str, Scope] = {}

    def store(self, array: str, positions: Collection[Position]) -> None:
        """Say that only these cells of an array exist. The others read as zero."""
        self.stored[array], self._lookups[array] = positions, {}

    def check(self, tree: Expr, scope: Scope, key: Key) -> None:
        """Raise at the first name or index that is wrong. The other methods take checked formulas."""
        if tree.op == "sum":
            scope = {**scope, **self.shapes.binders(tree.name, scope, key)}
        elif tree.op == "name":
            self._check_name(tree.name, scope, key)
        elif tree.op in _COMPARE and all(arg.op == "name" and arg.name in scope for arg in tree.args):
            first, second = (arg.name for arg in tree.args)
            for name in (first, second):
                self._check_unambiguous(name, key)
            if scope[first] != scope[second]:
                raise ModelError(f"'{first}' and '{second}' run over different dimensions.", key)
            return
        elif tree.op in _COMPARE and not all(arg.names() for arg in tree.args):
            for name in (arg.name for arg in tree.args if arg.op == "name" and arg.name in scope):
                if self._is_numbered(scope[name]):
                    self._check_unambiguous(name, key)
        for arg in tree.args:
            self.check(arg, scope, key)

    def _check_unambiguous(self, index: str, key: Key) -> None:
        if index in self.plain:
            raise ModelError(f"'{index}' is both an index and a name in the model. Rename the index.", key)

    def _is_numbered(self, dimension: str) -> bool:
        return all(label == str(i) for i, label in enumerate(self.shapes.dimensions[dimension], 1))

    def _check_name(self, name: str, scope: Scope, key: Key) -> None:
        if "[" in name:
            self.shapes.check(name, scope, key)
            choose("array", parts_of(name)[0], self.indexed, key)
        elif name in self.plain:
            return
        elif name in self.indexed:
            dimensions = self.shapes.arrays[name]
            indices = [f"i{k + 1}" if len(dimensions) > 1 else "i" for k in range(len(dimensions))]
            binders = ", ".join(f"{i} in {d}" for i, d in zip(indices, dimensions, strict=True))
            first = self.shapes.name(name, (0,) * len(dimensions))
            raise ModelError(
                f"'{name}' has a cell for each {' and '.join(dimensions)}. Give an index or a label, as in "
                f"{first}, or write the total, sum({binders}, {name}[{', '.join(indices)}]).",
                key,
            )
        elif name not in scope:
            choose("name", name, {**self.plain, **self.indexed}, key)
        elif not self._is_numbered(scope[name]):
            raise ModelError(
                f"The index '{name}' is no number, since {scope[name]} has labels. Compare it with another "
                f"index, or read a parameter that has a value for each {scope[name]}.",
                key,
            )

    def value(self, tree: Expr, binding: Binding) -> Expr:
        """Return the formula at one place of its indices."""
        return self.nonzero(tree, binding) or ZERO

    def nonzero(self, tree: Expr, binding: Binding) -> Expr | None:
        """Return the same as `value`, but None if every term is left out."""
        op = tree.op
        if op == "name":
            return self._reference(tree, binding)
        if not tree.args or tree.data:
            return tree
        if op == "sum":
            return self._sum(tree, binding)
        if self._compares_indices(tree):
            return number(1) if _COMPARE[op](*(binding[arg.name] for arg in tree.args)) else None
        args = [self.nonzero(arg, binding) for arg in tree.args]
        if op == "+":
            return total(filter(None, args)) if any(args) else None
        if op in ("*", "neg") and not all(args):
            return None
        if op == "*" and any(map(self._compares_indices, tree.args)):
            return product(
                x for x, old in zip(args, tree.args, strict=True) if x and not self._compares_indices(old)
            )
        if op == "where" and (args[0] is None or args[0] == number(1)):
            chosen = args[1] if args[0] else args[2]
            return None if chosen == ZERO else chosen
        return Expr(op, tuple([arg or ZERO for arg in args]))

    def _compares_indices(self, tree: Expr) -> bool:
        return tree.op in _COMPARE and all(
            arg.op == "name" and "[" not in arg.name and arg.name not in self.plain for arg in tree.args
        )

    def _reference(self, tree: Expr, binding: Binding) -> Expr | None:
        if "[" not in tree.name:
            return tree if tree.name in self.plain else number(binding[tree.name] + 1)
        array, position = self.shapes.locate(tree.name, binding)
        if position is None or (array in self.stored and position not in self.stored[array]):
            return None
        if (array, position) not in self._symbols:
            self._symbols[array, position] = symbol(self.shapes.name(array, position))
        return self._symbols[array, position]

    def _indices(self, node: Expr) -> Scope:
        if node.name not in self._binders:
            self._binders[node.name] = self.shapes.binders(node.name, {}, ())
        return self._binders[node.name]

    def _sum(self, node: Expr, binding: Binding) -> Expr | None:
        (body,) = node.args
        places = self.bindings(self._indices(node), body, binding)
        self.terms += len(places)
        check_terms(self.terms)
        terms = [term for place in places if (term := self.nonzero(body, place))]
        return total(terms) if terms else None

    def bindings(self, indices: Scope, tree: Expr, outer: Binding) -> list[Binding]:
        """Return, in order, the places of `indices` at which a formula might not be zero."""
        found = list(self._bindings(indices, tree, outer))
        return sorted(found, key=operator.itemgetter(*indices)) if indices else found

    def _bindings(self, indices: Scope, tree: Expr, outer: Binding) -> Iterator[Binding]:
        if not indices:
            yield outer
            return
        options: dict[str, Collection[int]] = {}
        for index, dimension in indices.items():
            support, length = self._support(tree, index, outer), len(self.shapes.dimensions[dimension])
            options[index] = range(length) if support is None else support
        # The index with the fewest places goes first, since fixing it narrows the others.
        first = min(options, key=lambda index: len(options[index]))
        rest = {index: dimension for index, dimension in indices.items() if index != first}
        for place in options[first]:
            if 0 <= place < len(self.shapes.dimensions[indices[first]]):
                yield from self._bindings(rest, tree, {**outer, first: place})

    def _support(self, tree: Expr, index: str, binding: Binding) -> Support:
        op, args = tree.op, tree.args
        if op == "name":
            return self._stored_places(tree.name, index, binding) if "[" in tree.name else None
        if op == "==" and self._compares_indices(tree):
            other = {args[0].name: args[1].name, args[1].name: args[0].name}.get(index, "")
            return {binding[other]} if other in binding else None
        if op in ("*", "neg"):
            return _narrowest([self._support(arg, index, binding) for arg in args])
        if op == "+":
            return _union([self._support(arg, index, binding) for arg in args])
        if op == "where":
            test, yes, no = (_NOWHERE if x == ZERO else self._support(x, index, binding) for x in args)
            return _union([_narrowest([test, yes]), no])
        if op == "sum":
            return self._support_of_sum(tree, index, binding)
        return None

    def _support_of_sum(self, node: Expr, index: str, binding: Binding) -> Support:
        """In ``sum(k in v, M[i, k] * M[j, k])``, only the few k that i reaches can lead to a j."""
        (body,) = node.args
        direct = self._support(body, index, binding)
        for inner in self._indices(node) if direct is not None else ():
            places = self._support(body, inner, binding)
            if direct and places is not None and len(places) < len(direct):
                return _union([self._support(body, index, {**binding, inner: k}) for k in places])
        return direct

    def _stored_places(self, reference: str, index: str, binding: Binding) -> Support:
        array, subscripts = self.shapes.subscripts(reference)
        free = [axis for axis, subscript in enumerate(subscripts) if subscript.variable == index]
        if array not in self.stored or not free:
            return None
        known = {
            axis: binding.get(other, 0) + offset
            for axis, (other, offset) in enumerate(subscripts)
            if not other or other in binding
        }
        lookups, axes = self._lookups[array], (free[0], *known)
        if axes not in lookups:
            lookups[axes] = {}
            for position in self.stored[array]:
                lookups[axes].setdefault(tuple([position[k] for k in known]), set()).add(position[free[0]])
        places = lookups[axes].get(tuple(known.values()), _NOWHERE)
        offset = subscripts[free[0]].offset
        return {place - offset for place in places} if offset else places

    def density(self, tree: Expr, scope: Scope) -> float:
        """Estimate the share of the places of its indices at which a formula is not zero."""
        op, args = tree.op, tree.args
        if op == "name" and (array := parts_of(tree.name)[0]) in self.stored:
            return len(self.stored[array]) / self.shapes.size(self.shapes.arrays[array])
        if op == "==" and self._compares_indices(tree):
            return 1 / self.shapes.size([scope[args[0].name]])
        if op == "sum":
            inner = self._indices(tree)
            return min(1, self.density(args[0], {**scope, **inner}) * self.shapes.size(inner.values()))
        if op not in ("*", "neg", "+", "where"):
            return 1
        shares = [0 if op == "where" and arg == ZERO else self.density(arg, scope) for arg in args]
        if op == "where":
            return min(1, shares[0] * shares[1] + shares[2])
        return min(1, sum(shares)) if op == "+" else math.prod(shares)

    def expected_terms(self, tree: Expr, scope: Scope) -> float:
        """Estimate the terms in the sums of one cell's formula, without writing them out."""
        if tree.op != "sum":
            return sum(self.expected_terms(arg, scope) for arg in tree.args)
        inner = self._indices(tree)
        scope = {**scope, **inner}
        count = self.shapes.size(inner.values()) * self.density(tree.args[0], scope)
        return count * (1 + self.expected_terms(tree.args[0], scope))


def check_terms(count: float, key: Key = ()) -> None:
    """Raise if the sums are too long to write out."""
    if count > MAX_TERMS:
        raise ModelError(
            f"The sums would have over {MAX_TERMS:,} terms in all. Name a sum that many cells share under "
            "[expressions], or multiply its terms by a matrix that is mostly zeros.",
            key,
        )


def _narrowest(supports: list[Support]) -> Support:
    return min((support for support in supports if support is not None), key=len, default=None)


def _union(supports: list[Support]) -> Support:
    known = [support for support in supports if support is not None]
    return set().union(*known) if len(known) == len(supports) else None
