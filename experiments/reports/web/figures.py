"""The report's charts as Plotly's own objects."""

import json

from plotly.graph_objects import Figure

from thalweg.experiments.reports.web.charts.basics import Chart, label
from thalweg.experiments.reports.web.sections import sections_of
from thalweg.experiments.runs.journal import to_json
from thalweg.experiments.runs.record import Record

TITLE_HEIGHT = 100


def figures_of(record: Record) -> dict[str, Figure]:
    charts = [chart for section in sections_of(record) for chart in section["charts"]]
    titles = [str(chart.get("name", chart["title"])) for chart in charts]
    return {title: _figure(title, chart) for title, chart in zip(titles, charts, strict=True)}


def _figure(title: str, chart: Chart) -> Figure:
    plain = json.loads(to_json(chart))
    figure = Figure(plain["data"], {"template": "plotly_white", "showlegend": False, **plain["layout"]})
    if "across" in chart:  # in the report, the caption names this axis
        figure.update_xaxes(title=chart["across"])
    height = max(chart["layout"].get("height", 0), 300) + TITLE_HEIGHT
    return figure.update_layout(title=label(title, 100), height=height, margin={"t": 60, "b": 40}, hovermode="closest")
