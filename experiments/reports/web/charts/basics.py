"""What all charts share: colours, labels, axes, and the choice of trials where there are too many to draw."""

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from thalweg.experiments.analysis.effects import usual_range
from thalweg.experiments.analysis.hypervolume import is_logarithmic
from thalweg.experiments.reports.live.progress import brief
from thalweg.experiments.runs.record import Point

type Chart = dict[str, Any]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, SKY, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#9aa3ab"
COLOURS = (SKY, ORANGE, GREEN, RED, PINK, BLUE, "#b8a800", GREY)
STATUS_COLOURS = {"complete": SKY, "stopped": GREY, "failed": RED, "pending": GREEN}
MAX_DOTS = 1500  # more slow a browser and show nothing more


def label(text: object, longest: int = 40) -> str:
    """Shortened in the middle, since names often differ at their ends. Plotly reads a little HTML in every string."""
    text = "None" if text is None else brief(text)
    short = text if len(text) <= longest else f"{text[: longest // 3]}…{text[longest // 3 + 1 - longest :]}"
    return html.escape(short, quote=False)


def chart(title: str, traces: Sequence[dict[str, Any]], x: Any = None, y: Any = None, **layout: Any) -> Chart:
    """`x` and `y` are axis titles, or whole axis settings."""
    for key, axis in (("xaxis", x), ("yaxis", y)):
        settings = dict(axis) if isinstance(axis, dict) else {"title": axis}
        name = {"text": label(settings.get("title") or "")}
        layout[key] = {"automargin": True, "zeroline": False, **settings, "title": name}
    return {"title": title, "data": list(traces), "layout": layout}


def log_axis(low: float, high: float) -> dict[str, Any]:
    """With a few plain labels."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    factors = (1, 2, 5) if high < 40 * low else (1, 3) if high < 300 * low else (1,)
    ticks = [factor * 10.0**k for k in decades for factor in factors if low / 1.1 <= factor * 10.0**k <= 1.1 * high]
    ticks = ticks[:: len(ticks) // 6 + 1] if len(ticks) > 1 else [low, high]
    return {"type": "log", "tickvals": ticks, "ticktext": [f"{tick:.4g}".replace("e-0", "e-") for tick in ticks]}


class ValueAxis:
    """Logarithmic if the values span orders of magnitude. A few that are far off are drawn at its ends."""

    def __init__(self, title: str, values: Sequence[float]) -> None:
        finite = np.array([value for value in values if math.isfinite(value)])
        self.low, self.high = usual_range(finite.tolist())
        self.settings: dict[str, Any] = {"title": title, "exponentformat": "e"}
        if self.low > 0 and is_logarithmic(np.array([self.low, self.high])):
            self.low = float(finite[finite > 0].min())  # a logarithm has room for the smallest
            self.settings |= log_axis(self.low, self.high)
        off = int(((finite < self.low) | (finite > self.high)).sum())
        self.note = f"{off} values are far off the scale, and are drawn at its edge." if off else ""

    def place(self, value: float | None) -> float | None:
        return None if value is None or not math.isfinite(value) else min(max(value, self.low), self.high)

    def symbol(self, value: float) -> str:
        return "triangle-up" if value > self.high else "triangle-down" if value < self.low else "circle"


def evenly[Item](items: Sequence[Item], most: int) -> list[Item]:
    """The first and the last are among them."""
    return list(items) if len(items) <= most else [items[round(k * (len(items) - 1) / (most - 1))] for k in range(most)]


def thinned(points: Sequence[Point], most: int, keep: Point | None = None) -> list[Point]:
    chosen = evenly(points, most)
    return [*chosen, keep] if keep is not None and not any(point is keep for point in chosen) else chosen


def noted(drawn: Chart, shown: int, count: int, *notes: str) -> Chart:
    sample = f"An even sample of {shown:,} of the {count:,} trials is drawn." if shown < count else ""
    return drawn | {"note": " ".join(filter(None, (sample, *notes)))}
