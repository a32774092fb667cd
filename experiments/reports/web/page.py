"""One HTML file with Plotly inside it. Jinja escapes the page's text, and `label` the charts'."""

from __future__ import annotations

import html
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jinja2
import numpy as np

from thalweg.experiments.analysis.hypervolume import is_logarithmic
from thalweg.experiments.reports.live.progress import brief
from thalweg.experiments.runs.journal import to_json

Chart: TypeAlias = dict[str, Any]

TEMPLATES = Path(__file__).with_name("templates")
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, SKY, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#9aa3ab"
COLOURS = (BLUE, ORANGE, GREEN, RED, PINK, SKY, "#333333", GREY)


def label(text: object, longest: int = 40) -> str:
    """Plotly reads a little HTML in every string."""
    text = brief(text)
    return html.escape(text if len(text) <= longest else f"{text[: longest - 1]}…", quote=False)


def chart(title: str, traces: Sequence[dict[str, Any]], x: Any = None, y: Any = None, **layout: Any) -> Chart:
    """`x` and `y` are axis titles, or whole axis settings."""
    for key, axis in (("xaxis", x), ("yaxis", y)):
        settings = dict(axis) if isinstance(axis, dict) else {"title": axis}
        layout[key] = {
            "automargin": True,
            "zeroline": False,
            **settings,
            "title": {"text": label(settings.get("title") or "")},
        }
    return {"title": title, "data": list(traces), "layout": layout}


def value_axis(title: str, values: Sequence[float]) -> dict[str, Any]:
    """Logarithmic if the values span orders of magnitude."""
    if not is_logarithmic(np.array(values)):
        return {"title": title}
    return {
        "title": title,
        "type": "log",
        "tickformat": "~g",
        "dtick": "D2" if max(values) < 1000 * min(values) else None,
    }


def render(template: str, data: dict[str, Any], **context: Any) -> str:
    """`data` goes to the page's script: charts by section, and the table of trials."""
    from plotly.offline import get_plotlyjs

    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(TEMPLATES), autoescape=True)
    environment.filters["brief"] = brief
    return environment.get_template(template).render(data=json.loads(to_json(data)), plotly=get_plotlyjs(), **context)
