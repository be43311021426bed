"""A model's ODEs as text and as LaTeX, and a summary of its parts."""

from __future__ import annotations

import re
import unicodedata
from typing import TYPE_CHECKING, Any

from ..errors import ModelError
from .expressions.series import Series
from .expressions.tree import BINDING, FUNCTIONS, Expr, number, number_text, product, symbol, total
from .network import Network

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
    terms: dict[str, list[Expr]] = {name: [] for name in network.compartments}
    for sign in (1, -1):
        for reaction in network.reactions:
            rate = reaction.rate
            for name, step in reaction.change.items():
                if step * sign > 0:
                    term = rate if step == sign else product([number(abs(step)), *rate.factors])
                    terms[name].append(term if sign > 0 else _negated(term, not terms[name]))
    return {name: total(parts) for name, parts in terms.items()}


def _negated(term: Expr, first: bool) -> Expr:
    """Negate a term; one that leads a sum reads -a * b, not -(a * b)."""
    if first and term.op == "*":
        return Expr("*", (-term.args[0], *term.args[1:]))
    return -term


def equations(model: Model, as_latex: bool) -> str:
    """Return the ODEs, followed by the named expressions."""
    flows, named = derivatives(model.network), model.network.expressions
    period = model.network.period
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
    return parts[0] + "".join((r" \cdot " if p.lstrip("{")[0].isdigit() else r" \, ") + p for p in parts[1:])


def _name(name: str) -> str:
    head, _, tail = name.partition("_")
    if not head or name.endswith("_"):
        return r"\mathrm{" + name.replace("_", r"\_") + "}"
    stem = head.rstrip("0123456789")
    below = [_word(part) for part in (head[len(stem) :], *tail.split("_")) if part]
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

    def noted(name: str, entry: str) -> list[str]:
        return [model.notes.get((name, entry), {}).get(field, "") for field in ("doc", "source")]

    tables: dict[str, list[Any]] = {
        "Time": _time_rows(model),
        "Parameters": [(n, value, *noted("parameters", n)) for n, value in model.parameters.items()],
        "Initial counts": [(n, value, *noted("compartments", n)) for n, value in model.initial.items()],
        "Expressions": [(n, f"= {tree}") for n, tree in model.network.expressions.items() if not tree.data],
        "Series": [(n, _summary(data), *noted("series", n)) for n, data in model.network.series.items()],
        "Reactions": [(r.name, r.arrow, f"@ {r.rate}") for r in model.reactions],
        f"Equations. {scale_note(model)}".removesuffix(". "): [
            (f"d{name}/dt", f"= {tree}") for name, tree in derivatives(model.network).items()
        ],
        "Pathogens": [(name, ", ".join(carriers)) for name, carriers in model.pathogens.items()],
        "Waiting times": [
            (" or ".join(model.network.clocks[n]), w.distribution, w.spread or "")
            for n, w in model.network.waiting.items()
        ],
        "Dispersion": [(n, f"k = {d.k}", ", ".join(d.among)) for n, d in model.network.dispersion.items()],
        "Events": [event.describe() for event in model.network.events],
        "Scenarios": [(name, scenario.doc) for name, scenario in model.scenarios.items()],
    }
    return {heading: rows for heading, rows in tables.items() if rows}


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
