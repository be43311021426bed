"""The rewrites that are made once, as a model is read: of sizes, of ODEs and of constant totals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ...errors import Key
from .. import validate
from ..core import Model
from ..expressions.tree import Expr
from ..individuals import races
from . import totals
from .sizes import Sizes

Cautions = list[tuple[str, Key]]
TOTALS = totals.KEY


def as_reactions(
    model: Model,
    equations: Mapping[str, Expr] | None,
    declared: Mapping[str, Expr],
    sums: Sequence[Sequence[Expr]],
) -> tuple[Model, Cautions]:
    """Return the valid model as reactions between counts, with no sizes or constant totals left.

    Each of `sums` has one total, or the cells of an array of them.
    """
    validate.check(model)
    sizes = Sizes(model, declared)
    constants = [[totals.members(model.network, tree) for tree in cells] for cells in sums]
    if equations is None:
        model = sizes.model(model)
        cautions = list(validate.cautions(model, sizes.values))
    else:
        from .odes import with_channels

        model, cautions = with_channels(model, equations, sizes, [x for groups in constants for x in groups])
    for groups in constants:
        cautions += totals.pinned_parameters(model, groups)
        cautions += totals.changing_events(model, groups)
        model = totals.with_constant_totals(model, groups)
    if equations is not None or declared or constants:
        validate.check(model)
    return model, [*cautions, *races(model.network)]
