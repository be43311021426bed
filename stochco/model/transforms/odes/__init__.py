"""Differential equations to reaction channels. Import this package lazily: its proof needs SymPy."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ....errors import Key, ModelError, choose
from ...core import Model
from ...expressions.tree import Expr
from ...populations import reservoirs, unlike_shares
from ...reaction import Reaction
from ..sizes import Sizes
from ..totals import drifting_totals
from .diagnosis import diagnose, missing_sizes
from .pairing import Channel
from .proof import prove
from .remainders import paired

MAX_EQUATIONS = 200


def with_channels(
    draft: Model,
    equations: Mapping[str, Expr],
    sizes: Sizes | None = None,
    constant: Sequence[Sequence[str]] = (),
) -> tuple[Model, list[tuple[str, Key]]]:
    """Give a valid model with no reactions the channels of `equations`.

    Both are in the units of `sizes`, and the result is in counts. `constant` lists the compartments of
    each total that the caller will keep constant.

    Also returns the doubts about the result, each with its place in the file. The model's notes keep them.
    """
    _check(draft, equations)
    sizes = sizes or Sizes(draft, {})
    doubts = list(missing_sizes(draft, equations, sizes.declared))
    draft = sizes.model(draft)
    equations = {name: sizes.giving(name, tree) for name, tree in equations.items()}
    pairing = paired(draft, equations, sizes.values)
    order = {name: i for i, name in enumerate([None, *draft.compartments])}
    flows = sorted(pairing.flows, key=lambda f: (f.target is None, order[f.source], order[f.target]))
    reactions = tuple(
        Reaction(name, _side(flow.source), _side(flow.target, *flow.tallies), flow.term.tree)
        for name, flow in zip(_names(flows, draft), flows, strict=True)
    )
    network = replace(draft.network, reactions=reactions)
    prove(network, equations)
    model = replace(draft, network=network)
    doubts += [(text, ("odes", name)) for text, name in dict.fromkeys([*diagnose(pairing), *pairing.doubts])]
    doubts += [*drifting_totals(model, constant), *reservoirs(model, sizes.values)]
    doubts += unlike_shares(model, sizes.values)
    notes = {key: prose for key, prose in draft.notes.items() if key[0] != "odes"}
    remarks = [
        f"Equation of {k[1]}: {'; '.join(v.values())}" for k, v in draft.notes.items() if k[0] == "odes"
    ]
    if remarks := remarks + [message for message, _ in doubts]:
        head = notes.get(("model",), {})
        lines = [
            head.get("notes", "").strip(),
            "From the conversion of [odes]:",
            *(f"- {r}" for r in remarks),
        ]
        notes["model",] = {**head, "notes": "\n".join(filter(None, lines)) + "\n"}
    return replace(model, notes=notes), doubts


def _check(draft: Model, equations: Mapping[str, Expr]) -> None:
    network = draft.network
    if len(equations) > MAX_EQUATIONS:
        raise ModelError(f"[odes] takes up to {MAX_EQUATIONS} equations. Write [reactions].", ("odes",))
    known = dict.fromkeys([*network.names, "t", "pi"])
    for name, tree in equations.items():
        choose("compartment", name, network.index, ("odes", name))
        for used in tree.names():
            choose("name", used, known, ("odes", name))
    for name in network.compartments:
        if name not in equations:
            raise ModelError(
                f"'{name}' has no equation under [odes]. If it never changes, write {name} = 0 there.",
                ("compartments", name),
            )


def _side(*names: str | None) -> dict[str, int]:
    return {name: 1 for name in names if name}


def _names(flows: list[Channel], draft: Model) -> list[str]:
    """Name channels by their ends; those that share both add their parameters, or else a number."""
    stems = [
        f"{f.source}_to_{f.target}"
        if f.source and f.target
        else f"death_{f.source}"
        if f.source
        else f"birth_{f.target}"
        for f in flows
    ]
    shared = Counter(stems)
    names: dict[str, None] = {}
    for stem, flow in zip(stems, flows, strict=True):
        rates = [name for name in flow.term.tree.names() if name not in draft.network.index]
        base = "_".join([stem, *rates[:2]] if shared[stem] > 1 else [stem])[:90]
        name, count = base, 1
        while name in names:
            count += 1
            name = f"{base}_{count}"
        names[name] = None
    return list(names)
