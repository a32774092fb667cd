"""The charts of a run with several objectives."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

from thalweg.experiments.analysis.hypervolume import hypervolume_curve
from thalweg.experiments.reports.web.page import BLUE, GREY, ORANGE, SKY, Chart, chart, label, value_axis
from thalweg.experiments.reports.web.run_charts import MAX_DOTS, thinned
from thalweg.experiments.runs.record import Point, Record

MOST_PARAMETERS_SHOWN = 20


def _description(record: Record, point: Point) -> str:
    results = zip(record.goal.names, point.values, strict=True)
    params = itertools.islice(point.params.items(), MOST_PARAMETERS_SHOWN)
    lines = [f"<b>trial {point.number}</b>", *(f"<b>{label(name)}: {label(value)}</b>" for name, value in results)]
    return "<br>".join([*lines, *(f"{label(name)}: {label(value)}" for name, value in params)])


def _dots(record: Record, points: Sequence[Point], pair: tuple[int, int], **style: Any) -> dict[str, Any]:
    x, y = ([point.values[objective] for point in points] for objective in pair)
    text = [_description(record, point) for point in points]
    return {"x": x, "y": y, "text": text, "hoverinfo": "text", "mode": "markers", **style}


def front_charts(record: Record) -> list[Chart]:
    """Each pair of objectives. A point shows its parameters under the pointer."""
    complete = [point for point in record.finished if point.status == "complete" and not point.outside]
    on_front = {point.number for point in record.front}
    others = thinned([point for point in complete if point.number not in on_front], MAX_DOTS // 2)
    names, charts = record.goal.names, []
    for pair in itertools.combinations(range(len(names)), 2):
        front = thinned(sorted(record.front, key=lambda point: record.signed_values(point)[pair[0]]), MAX_DOTS)
        style: dict[str, Any] = {"marker": {"color": ORANGE, "size": 10}}
        if len(names) == 2:  # the staircase bounds what the front dominates
            style |= {"mode": "lines+markers", "line": {"shape": "hv", "color": ORANGE, "width": 1}}
        traces = [
            _dots(record, [p for p in others if not p.feasible], pair, name="infeasible", marker={"color": GREY}),
            _dots(record, [p for p in others if p.feasible], pair, name="beaten", marker={"color": SKY}),
            _dots(record, front, pair, name="front", **style),
        ]
        across, upward = (value_axis(names[k], [point.values[k] for point in complete]) for k in pair)
        title = f"{names[pair[1]]} against {names[pair[0]]}"
        hover = {"align": "left", "bgcolor": "white"}
        charts.append(chart(title, traces, across, upward, showlegend=True, height=440, hoverlabel=hover))
    return charts


def hypervolume_charts(record: Record) -> list[Chart]:
    curve = hypervolume_curve(record)
    clocks = {
        "evaluations": [count for count, _ in curve],
        "seconds": [record.finished[count - 1].last["t"] for count, _ in curve],
    }
    line = {"y": [volume for _, volume in curve], "mode": "lines", "line": {"shape": "hv", "color": BLUE}, "name": ""}
    upward = {"title": "share of the box", "tickformat": ".0%"}
    return [chart(f"Hypervolume, by {unit}", [{"x": x, **line}], unit, upward) for unit, x in clocks.items()]
