"""The page's small parts: text that stays text, and a slider with a box to type in."""

from __future__ import annotations

import html
import math
from collections.abc import Callable

import panel as pn

from ..model.expressions.tree import number_text


class Text:
    """Words on the page. Nothing in them is read as HTML, Markdown or mathematics."""

    def __init__(self, name: str, text: str = "", **styles: str) -> None:
        looks = {key.replace("_", "-"): value for key, value in styles.items()}
        self.pane = pn.pane.HTML(
            css_classes=[name],
            disable_math=True,
            margin=(2, 10),
            sizing_mode="stretch_width",
            styles={"white-space": "pre-wrap", "overflow-wrap": "anywhere", **looks},
        )
        self.say(text)

    def say(self, *lines: str) -> None:
        """Show these lines in place of the last."""
        text = "\n".join(line for line in lines if line)
        self.pane.param.update(object=f"<span>{html.escape(text)}</span>", visible=bool(text))


class Dial:
    """A slider and a box. `text` is None until the user sets one, and again if the box is emptied."""

    def __init__(
        self, name: str, label: str, value: float, span: tuple[float, float], changed: Callable[[], None],
        logarithmic: bool = False, whole: bool = False,
    ) -> None:  # fmt: skip
        self.text: str | None = None
        self._changed, self._logarithmic, self._whole, self._quiet = changed, logarithmic, whole, False
        low, high = map(self._place, span)
        self._slider = pn.widgets.FloatSlider(
            start=low, end=high, value=low, step=(high - low) / 300, show_value=False, tooltips=False,
            sizing_mode="stretch_width", margin=(8, 10, 0, 16),
        )  # fmt: skip
        self._box = pn.widgets.TextInput(width=90, margin=(0, 10))
        self.show(value)
        self._slider.param.watch(lambda event: self._slid(event.new), "value_throttled")
        self._box.param.watch(lambda event: self._typed(event.new), "value")
        row = pn.Row(self._slider, self._box, sizing_mode="stretch_width")
        self.layout = pn.Column(
            Text("label", label).pane, row, css_classes=[f"dial-{name}"], sizing_mode="stretch_width"
        )

    def show(self, value: float) -> None:
        """Move to a value, without taking it as the user's."""
        self._quiet = True
        self._slider.value = min(max(self._place(value), self._slider.start), self._slider.end)
        if self.text is None:
            self._box.value = number_text(float(f"{value:.9g}"))
        self._quiet = False

    def _place(self, value: float) -> float:
        return math.log10(max(value, 1e-300)) if self._logarithmic else value

    def _slid(self, place: float) -> None:
        if not self._quiet:
            value = float(f"{10**place:.2g}" if self._logarithmic else f"{place:.4g}")
            self._box.value = number_text(round(value) if self._whole else value)

    def _typed(self, text: str) -> None:
        if not self._quiet:
            self.text = text.strip() or None
            self._changed()
