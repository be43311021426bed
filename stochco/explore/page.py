"""One browser tab: its controls, and the answers to them."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import panel as pn

from ..catalog import models
from ..errors import StochcoError
from ..model.core import Model, read_number
from ..model.expressions.tree import number_text
from ..model.strata import parts_of
from ..plot import style
from . import charts
from .controls import Dial, Text
from .diagram import diagram, leading_parameter
from .view import Choice, View, compute, dialled

_WORKER = ThreadPoolExecutor(1)
"""Models are not thread-safe, so one thread computes for every tab."""
_QUICK_DIAGRAM = 8
"""With more compartments than this, the diagram waits to be asked for."""


def _survey(choice: Choice) -> tuple[Model, dict[str, str | None]]:
    """Return the model and, for each thing to follow, the parameter to draw its diagram against."""
    model = choice.base().set(choice.changes)
    axes = {name: leading_parameter(model, name) for name in model.pathogens}
    return model, axes or dict.fromkeys(model.compartments, next(iter(dialled(model)), None))


class Page:
    """The explorer, opened at `first`."""

    def __init__(self, first: Choice) -> None:
        self._first, self._opened, self._ticket, self._ready = first, first, 0, False
        self._document = pn.state.curdoc
        sources = list(dict.fromkeys([*models(), first.source]))
        self._model = _select("Model", sources, first.source, lambda new: self._open(Choice(new)))
        self._controls = pn.Column(sizing_mode="stretch_width")
        self._about, self._facts = Text("about"), Text("facts")
        self._headline = Text("headline", font_size="18px", font_weight="bold")
        self._status = Text("status", color=style.GREY, text_align="right")
        self._error = Text("error", border_left=f"4px solid {style.RED}", padding="8px", font_size="15px")
        self._notes, self._aside = Text("notes"), Text("aside")
        self._command = Text("command", font_family="monospace", background="#f2f2f2", user_select="all")
        self._paths, self._histogram, self._branches = (
            pn.pane.Bokeh(sizing_mode="stretch_width", height=320) for _ in range(3)
        )
        wide = {"sizing_mode": "stretch_width"}
        self._frame = pn.Column(self._branches, **wide)
        self._results = pn.Column(
            self._headline.pane,
            self._facts.pane,
            self._paths,
            pn.Row(pn.Column(self._frame, self._aside.pane, **wide), self._histogram, **wide),
            Text("label", "This command repeats the runs:").pane,
            self._command.pane,
            self._notes.pane,
            visible=False,
            **wide,
        )
        self.layout = pn.Row(
            pn.Column(self._model, self._controls, width=330),
            pn.Column(
                pn.Row(self._about.pane, pn.Column(self._status.pane, width=220), **wide),
                self._error.pane,
                self._results,
                **wide,
            ),
            margin=10,
            **wide,
        )
        pn.state.onload(lambda: self._open(first))

    def _start(
        self, job: Callable[[], Any], then: Callable[[Any], None], fail: Callable[[str], None]
    ) -> None:
        """Compute off the server's thread. A later job makes this one void, whether begun or not."""
        self._ticket = ticket = self._ticket + 1

        def finish(future: Future[Any]) -> None:
            if ticket != self._ticket:
                return
            try:
                then(future.result())
            except StochcoError as error:
                fail(str(error))
            except Exception as error:
                logging.getLogger(__name__).exception("The explorer failed.")
                fail(f"A fault in stochco: {error!r}. The terminal has more.")
            if ticket == self._ticket:
                self._status.say("Up to date")

        # Only the document's own callbacks may change it.
        _WORKER.submit(lambda: ticket == self._ticket and job()).add_done_callback(
            lambda future: self._document.add_next_tick_callback(lambda: finish(future))
        )

    def _fail(self, message: str) -> None:
        self._error.say(message)
        self._results.visible = False

    def _open(self, choice: Choice) -> None:
        first = self._first
        self._opened = first if (choice.source, choice.scenario) == (first.source, first.scenario) else choice
        self._ready, self._results.visible = False, False
        self._controls.clear()
        self._about.say()
        self._status.say("Loading and compiling...")
        self._start(lambda: _survey(self._opened), lambda found: self._build(*found), self._fail)

    def _build(self, model: Model, axes: dict[str, str | None]) -> None:
        opened, refresh = self._opened, lambda *_: self._refresh()
        scenario = model.scenarios[opened.scenario].doc if opened.scenario else ""
        self._about.say(model.notes.get(("model",), {}).get("description", model.name), scenario)
        self._parameters = {}
        for name, value in dialled(model).items():
            doc = model.notes.get(("parameters", parts_of(name)[0]), {}).get("doc")
            span = (min(3 * value, 0), max(3 * value, 0)) if value else (0, 1)
            self._parameters[name] = Dial(name, f"{name}: {doc}" if doc else name, value, span, refresh)
        until, size = model.until or 100, max(sum(model.initial.values()) * opened.scale, 10)
        span = (opened.scale * min(0.1, 1000 / size), opened.scale * 1000)
        self._scale = Dial("scale", "Scale of the population", opened.scale, span, refresh, True)
        self._infections = Dial("infections", "Initial infections", 1, (1, size), refresh, True, True)
        self._infections.layout.visible = bool(model.pathogens)
        label = f"Horizon ({model.time_unit})" if model.time_unit else "Horizon"
        self._until = Dial("horizon", label, until, (until / 10, until * 10), refresh, True)

        def follow(name: str) -> None:
            self._infections.text = None
            if self._axis.value == axes[name]:
                self._refresh()
            self._axis.value = axes[name]

        named = {"(none)": ""} | {name: name for name in model.scenarios}
        self._follow = _select("Follow", list(axes), next(iter(axes)), follow)
        self._follow.visible = len(axes) > 1
        self._axis = _select("Diagram against", list(self._parameters), axes[self._follow.value], refresh)
        self._outcome = _select("Histogram", list(charts.OUTCOMES), charts.OUTCOMES[0], refresh)
        self._draw = pn.widgets.Checkbox(name="Draw the diagram")
        self._draw.value = len(model.compartments) <= _QUICK_DIAGRAM
        self._draw.param.watch(refresh, "value")
        self._controls[:] = [
            _select(
                "Scenario",
                named,
                opened.scenario or "",
                lambda new: self._open(Choice(opened.source, new or None, pathogens=opened.pathogens)),
            ),
            self._follow,
            *(dial.layout for dial in (self._scale, self._infections, self._until)),
            pn.Column(
                *(dial.layout for dial in self._parameters.values()),
                max_height=340,
                scroll=len(self._parameters) > 5,
                sizing_mode="stretch_width",
            ),
            pn.Row(self._axis, self._outcome, sizing_mode="stretch_width"),
            self._draw,
        ]
        self._ready = True
        self._refresh()

    def _refresh(self) -> None:
        if not self._ready:
            return
        opened, follow = self._opened, self._follow.value
        typed = {name: dial.text for name, dial in self._parameters.items() if dial.text}
        scale, infections, until = self._scale.text, self._infections.text, self._until.text

        def job() -> tuple[Choice, View]:
            read = functools.partial(read_number, defined=opened.base().network.names)
            changes = {**opened.changes, **{key: number_text(read(key, text)) for key, text in typed.items()}}
            choice = replace(
                opened,
                changes=changes,
                scale=read("Scale", scale) if scale else opened.scale,
                infections=read("Initial infections", infections) if infections else None,
                until=read("Horizon", until) if until else None,
                follow=follow,
            )
            return choice, compute(choice)

        self._status.say("Simulating...")
        self._start(job, lambda found: self._show(*found), self._fail)

    def _show(self, choice: Choice, view: View) -> None:
        with pn.io.hold():
            for name, dial in self._parameters.items():
                dial.show(view.model.parameters[name])
            self._scale.show(choice.scale)
            self._infections.show(float(view.paths[0, 0]))
            self._until.show(float(view.times[-1]))
            self._error.say()
            self._headline.say(view.headline)
            self._facts.say(view.facts)
            self._notes.say(*view.notes)
            self._command.say(view.command)
            self._paths.object = charts.paths(view)
            self._histogram.object = charts.histogram(view, self._outcome.value)
            self._results.visible = True

        def draw(found: Any) -> None:
            self._branches.object, self._frame.visible = charts.branches(found, view), True
            self._frame.styles = {"opacity": "1"}
            self._aside.say(*found.notes)

        def omit(reason: str) -> None:
            self._frame.visible = False
            self._aside.say(f"There is no bifurcation diagram. {reason}")

        if not (parameter := self._axis.value):
            omit("The model has no parameters.")
        elif not self._draw.value:
            omit('Tick "Draw the diagram" for one; a large model takes a while.')
        else:
            self._status.say("Following the equilibria...")
            self._frame.styles = {"opacity": "0.3"}
            self._start(lambda: diagram(choice, parameter), draw, omit)


def _select(name: str, options: Any, value: Any, changed: Callable[[Any], None]) -> Any:
    widget = pn.widgets.Select(name=name, options=options, value=value, sizing_mode="stretch_width")
    widget.param.watch(lambda event: changed(event.new), "value")
    return widget
