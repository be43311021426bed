"""Differential equations to reaction channels. Import this package lazily: its proof needs SymPy."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ....errors import Key, ModelError, choose
from ...core import Model, with_reactions
from ...expressions.tree import Expr
from ...populations import reservoirs, unlike_shares
from ...reaction import Reaction
from ...strata import plain_name
from ..sizes import Sizes
from ..totals import drifting_totals
from .diagnosis import diagnose, missing_sizes
from .pairing import Channel
from .proof import prove
from .remainders import paired

MAX_EQUATIONS = 600


def with_channels(
    draft: Model,
    equations: Mapping[str, Expr],
    sizes: Sizes | None = None,
    constant: Sequence[Sequence[str]] = (),
) -> tuple[Model, list[tuple[str, Key]]]:
    """Give a valid model with no reactions the channels of `equations`.

    Both are in the units of `sizes`, and the result is in counts. `constant` lists the compartments of
    each total that the caller will keep constant. Only a TOML model has `sizes`, even if it declares none.

    Also returns the doubts about the result, each with its place in the file. The model's notes keep them.
    """
    _check(draft, equations)
    in_toml, sizes = sizes is not None, sizes or Sizes(draft, {})
    doubts = list(missing_sizes(draft, equations, sizes.declared))
    draft = sizes.model(draft)
    equations = {name: sizes.giving(name, tree) for name, tree in equations.items()}
    pairing = paired(draft, equations, sizes.values, in_toml)
    order = {name: i for i, name in enumerate([None, *draft.compartments])}
    flows = sorted(pairing.flows, key=lambda f: (f.target is None, order[f.source], order[f.target]))
    reactions = tuple(
        Reaction(name, _side(flow.source), _side(flow.target, *flow.tallies), flow.term.tree)
        for name, flow in zip(_names(flows, draft), flows, strict=True)
    )
    model = with_reactions(draft, reactions)
    prove(model.network, equations)
    found = list(pairing.doubts)  # The diagnosis expands terms again, which is no reason for more doubts.
    doubts += [(text, ("odes", name)) for text, name in dict.fromkeys([*diagnose(pairing), *found])]
    doubts += [*drifting_totals(model, constant), *reservoirs(model, sizes.values)]
    doubts += unlike_shares(model, sizes.values)
    return _with_remarks(model, [message for message, _ in doubts]), doubts


def _with_remarks(model: Model, doubts: list[str]) -> Model:
    """Move the equations' own notes, and the doubts about the conversion, to the model's notes."""
    notes = {key: prose for key, prose in model.notes.items() if key[0] != "odes"}
    own = [f"Equation of {k[1]}: {'; '.join(v.values())}" for k, v in model.notes.items() if k[0] == "odes"]
    if listed := "".join(f"- {remark}\n" for remark in (*own, *doubts)):
        head = notes.get(("model",), {})
        text = f"{head.get('notes', '').strip()}\nFrom the conversion of [odes]:\n{listed}"
        notes["model",] = {**head, "notes": text.lstrip()}
    return replace(model, notes=notes)


def _check(draft: Model, equations: Mapping[str, Expr]) -> None:
    network = draft.network
    if len(equations) > MAX_EQUATIONS:
        raise ModelError(f"Up to {MAX_EQUATIONS} equations can be converted. Write reactions.", ("odes",))
    for name, tree in equations.items():
        choose("compartment", name, network.index, ("odes", name))
        network.check_names(tree, ("odes", name))
    for name in network.compartments:
        if name not in equations:
            raise ModelError(
                f"'{name}' has no equation under [odes]. If it never changes, write {name} = 0 there.",
                ("compartments", name),
            )


def _side(*names: str | None) -> dict[str, int]:
    return {name: 1 for name in names if name}


def _stem(flow: Channel) -> str:
    if flow.source and flow.target:
        return f"{flow.source}_to_{flow.target}"
    return f"death_{flow.source}" if flow.source else f"birth_{flow.target}"


def _names(flows: list[Channel], draft: Model) -> list[str]:
    """Name channels by their ends; those that share both add their parameters, or else a number."""
    stems = list(map(_stem, flows))
    shared = Counter(stems)
    names: dict[str, None] = {}
    for stem, flow in zip(stems, flows, strict=True):
        rates = [name for name in flow.term.tree.names() if name not in draft.network.index]
        base = plain_name("_".join([stem, *rates[:2]] if shared[stem] > 1 else [stem]))[:90]
        name, count = base, 1
        while name in names:
            count += 1
            name = f"{base}_{count}"
        names[name] = None
    return list(names)
