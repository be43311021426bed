"""A model's ODEs as text and as LaTeX, and a summary of its parts."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..errors import ModelError
from .expressions.parser import NAME
from .expressions.series import Series
from .expressions.tree import BINDING, FUNCTIONS, Expr, number, number_text, product, symbol, total
from .network import Network
from .strata import array_of, parts_of

if TYPE_CHECKING:
    from .core import Model

_GREEK = (
    "alpha|beta|gamma|delta|epsilon|varepsilon|zeta|eta|theta|vartheta|iota|kappa|lambda|mu|nu|xi|pi|varpi|rho|"
    "varrho|sigma|varsigma|tau|upsilon|phi|varphi|chi|psi|omega|"
    "Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Upsilon|Phi|Psi|Omega"
)
_SIGNS = {"<=": r"\leq", ">=": r"\geq", "==": "=", "!=": r"\neq", "and": r"\wedge", "or": r"\vee"}
_FENCES = {"abs": ("|", "|"), "floor": (r"\lfloor ", r"\rfloor "), "ceil": (r"\lceil ", r"\rceil ")}
_TERMS_PER_LINE = 6


def derivatives(network: Network) -> dict[str, Expr]:
    """Return each compartment's net flow: its inflows, then its outflows."""
    flows: dict[str, list[tuple[int, Expr]]] = {name: [] for name in network.compartments}
    for reaction in network.reactions:
        for name, step in reaction.change.items():
            flows[name].append((step, reaction.rate))
    return {name: _net(own) for name, own in flows.items()}


def _net(flows: list[tuple[int, Expr]]) -> Expr:
    terms: list[Expr] = []
    for step, rate in sorted(flows, key=lambda flow: flow[0] < 0):
        term = rate if abs(step) == 1 else product([number(abs(step)), *rate.factors])
        terms.append(term if step > 0 else _negated(term, not terms))
    return total(terms)


def _as_written(network: Network) -> tuple[Network, dict[str, Expr]]:
    """Return the network and its derivatives, with one entry for each array if it has a short form."""
    if not network.short_form:
        return network, derivatives(network)
    from .transforms.strata.summary import indexed_flows, readable  # It imports `Model`.

    flows = indexed_flows(network)
    return readable(network), {x: _net(own) for x, own in flows.items()} if flows else derivatives(network)


def _negated(term: Expr, first: bool) -> Expr:
    """Negate a term; one that leads a sum reads -a * b, not -(a * b)."""
    if first and term.op == "*":
        return Expr("*", (-term.args[0], *term.args[1:]))
    return -term


def equations(model: Model, as_latex: bool) -> str:
    """Return the ODEs, followed by the named expressions."""
    network, flows = _as_written(model.network)
    named, period = network.expressions, network.period
    if not as_latex:
        lines = [f"d{name}/dt = {tree}" for name, tree in flows.items()]
        lines += [f"{name} = {tree.data or tree}" for name, tree in named.items()]
        lines += [f"The period is {period}."] if period else []
        return "\n".join([*lines, *filter(None, [scale_note(model)])])
    rows = [(rf"\frac{{d{latex(symbol(name))}}}{{dt}}", tree) for name, tree in flows.items()]
    rows += [(latex(symbol(name)) + ("(t)" if tree.data else ""), tree) for name, tree in named.items()]
    lines = [f"{left} &= {_wrapped(tree)}" for left, tree in rows]
    lines += [rf"&\text{{The period is }} {latex(period)}."] if period else []
    lines += [rf"&\text{{{note}}}" for note in [scale_note(model)] if note]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def scale_note(model: Model) -> str:
    """Say what the symbols stand for in a scaled model."""
    return f"Each compartment stands for its count divided by {model.scale:g}." if model.scale != 1 else ""


def _wrapped(tree: Expr) -> str:
    if tree.op != "+" or all(arg.op == "name" for arg in tree.args):
        return latex(tree)
    lines = [Expr("+", tree.args[i : i + _TERMS_PER_LINE]) for i in range(0, len(tree.args), _TERMS_PER_LINE)]
    return " \\\\\n&\\quad ".join(
        ("+ " if i and line.args[0].op != "neg" else "") + latex(line) for i, line in enumerate(lines)
    )


def latex(node: Expr, outer: int = 0) -> str:
    """Write a tree in the part of LaTeX that Matplotlib also reads."""
    op, args = node.op, node.args
    if op == "name":
        return _name(node.name)
    if op == "number":
        text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", number_text(node.value))
        return _bracket(text) if outer > BINDING["neg"] and not text.replace(".", "").isdigit() else text
    if node.data:
        return rf"\text{{{node.data}}}"
    if op == "sum":
        indices = ", ".join(map(_subscript, node.name.split(", ")))
        text = rf"\sum_{{{indices}}} {latex(args[0], BINDING['*'])}"
        return _bracket(text) if outer > BINDING["*"] else text
    if op in FUNCTIONS:
        inner = ", ".join([latex(arg) for arg in args])
        if op in _FENCES:
            return rf"\left{_FENCES[op][0]}{inner}\right{_FENCES[op][1]}"
        return rf"\sqrt{{{inner}}}" if op == "sqrt" else rf"\mathrm{{{op}}}{_bracket(inner)}"
    binding = BINDING["+"] if op == "neg" else BINDING[op]
    if op == "+":
        parts = [latex(arg, binding + (arg.op == "+")) for arg in args]
        text = parts[0] + "".join(f" - {p[1:]}" if p[0] == "-" else f" + {p}" for p in parts[1:])
    elif op == "*" and args[0].op == "neg":
        return latex(-Expr("*", (args[0].args[0], *args[1:])), outer)
    elif op == "*":
        above, below = [x for x in args if x.op != "inv"], [x.args[0] for x in args if x.op == "inv"]
        text = rf"\frac{{{_row(above)}}}{{{_row(below)}}}" if below else _row(above, BINDING["*"])
    elif op == "neg":
        text = "-" + latex(args[0], BINDING["*"])
    elif op == "not":
        text = rf"\neg {latex(args[0], BINDING['^'])}"
    elif op == "^":
        text = f"{{{latex(args[0], binding + 1)}}}^{{{latex(args[1])}}}"
    else:
        text = f" {_SIGNS.get(op, op)} ".join([latex(arg, binding + 1) for arg in args])
    return _bracket(text) if binding < outer else text


def _bracket(text: str) -> str:
    return rf"\left({text}\right)"


def _row(factors: list[Expr], alone: int = 0) -> str:
    parts = [latex(x, BINDING["*"] if len(factors) > 1 else alone) for x in factors]
    for i, factor in enumerate(factors[:-1]):
        if factor.op == "sum":
            parts[i] = _bracket(parts[i])
    return parts[0] + "".join((r" \cdot " if p.lstrip("{")[0].isdigit() else r" \, ") + p for p in parts[1:])


def _subscript(text: str) -> str:
    """Write an index, such as ``a + 1`` or ``b in age``, or a label, which is upright."""
    if binder := re.fullmatch(r"(\S+) in (\S+)", text):
        return rf"{_subscript(binder[1])} \in {_subscript(binder[2])}"
    if re.fullmatch(r"[A-Za-z]'*( ?[-+] ?\d+)?|\d+", text):
        return text
    escaped = re.sub(r"[_%$ {}]", r"\\\g<0>", re.sub(r"[\\^~&]", " ", text))
    return r"\mathrm{" + re.sub(r"[-+<>]", r"{\g<0>}", escaped) + "}"


def _name(name: str) -> str:
    name, items = parts_of(name)
    indices = list(map(_subscript, items))
    head, _, tail = name.partition("_")
    if not NAME.fullmatch(name):  # a label in a condition
        return _subscript(name)
    if not head or name.endswith("_"):
        return r"\mathrm{" + name.replace("_", r"\_") + "}" + (f"_{{{','.join(indices)}}}" if items else "")
    stem = head.rstrip("0123456789")
    below = [_word(part) for part in (head[len(stem) :], *tail.split("_")) if part] + indices
    upright = len(stem) > 1 and not re.fullmatch(_GREEK, stem)
    return (rf"\mathrm{{{stem}}}" if upright else _word(stem)) + (f"_{{{','.join(below)}}}" if below else "")


def _word(word: str) -> str:
    spelt = greek_name(word) or word
    return f"\\{spelt}" if re.fullmatch(_GREEK, spelt) else word


def greek_name(text: str) -> str:
    """Return ``beta`` for β and ``Lambda`` for Λ; nothing for what is not one Greek letter."""
    letter = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(text[0], ""))
    if not letter or len(text) > 1:
        return ""
    name = letter[2].lower().replace("lamda", "lambda")
    return name.title() if letter[1] == "CAPITAL" else name


def sections(model: Model) -> dict[str, list[Any]]:
    """Return the rows of a summary of the model, by heading. What it lacks is left out."""
    network, flows = _as_written(model.network)
    dimensions, parameters, counts = _value_rows(model)

    def noted(name: str, entry: str) -> list[str]:
        return [model.notes.get((name, array_of(entry)), {}).get(field, "") for field in ("doc", "source")]

    tables: dict[str, list[Any]] = {
        "Time": _time_rows(model),
        "Dimensions": list(dimensions.items()),
        "Parameters": [(n, value, *noted("parameters", n)) for n, value in parameters.items()],
        "Initial counts": [(n, value, *noted("compartments", n)) for n, value in counts.items()],
        "Expressions": [(n, f"= {tree}") for n, tree in network.expressions.items() if not tree.data],
        "Series": [(n, _summary(data), *noted("series", n)) for n, data in network.series.items()],
        "Reactions": [(r.name, r.arrow, f"@ {r.rate}") for r in network.reactions],
        f"Equations. {scale_note(model)}".removesuffix(". "): [
            (f"d{name}/dt", f"= {tree}") for name, tree in flows.items()
        ],
        "Pathogens": [(name, ", ".join(carriers)) for name, carriers in network.pathogens.items()],
        "Waiting times": [
            (" or ".join(network.clocks[n]), w.distribution, w.spread or "")
            for n, w in network.waiting.items()
        ],
        "Dispersion": [(n, f"k = {d.k}", ", ".join(d.among)) for n, d in network.dispersion.items()],
        "Events": [event.describe() for event in network.events],
        "Scenarios": [(name, scenario.doc) for name, scenario in model.scenarios.items()],
    }
    return {heading: rows for heading, rows in tables.items() if rows}


def _value_rows(model: Model) -> tuple[Mapping[str, Any], ...]:
    """Return the dimensions, parameters and initial counts, with a line for each array of a short form."""
    from .transforms.strata import changes, summary  # They import `Model`.

    dimensions = {name: summary.labels_text(labels) for name, labels in model.network.dimensions.items()}
    if not model.network.short_form:
        return dimensions, model.parameters, model.initial
    tables = changes.values_of(model), changes.by_array(model.network, model.initial)
    return dimensions, *(summary.value_rows(model.network, values) for values in tables)


def _summary(series: Series) -> str:
    ends = ", held beyond them" if series.hold else ""
    return f"{series}{ends}; values from {min(series.values):g} to {max(series.values):g}"


def _time_rows(model: Model) -> list[tuple[str, str]]:
    from .seasons import period_advice, start_date  # That module imports `Model`, which imports this one.

    rows = [("t = 0", date)] if (date := start_date(model)) else []
    if (stated := model.network.period) is not None:
        formula = "" if stated.op == "number" else f"{stated} = "
        try:
            rows.append(("period", f"{formula}{model.period:.10g} {model.time_unit}".strip()))
        except ModelError as error:  # `set` has changed what repeats.
            rows.append(("period", str(error)))
    elif advice := period_advice(model):
        rows.append(("period", f"none is stated. {advice}"))
    return rows
