"""The charts of a run with several objectives."""

import itertools
from collections.abc import Sequence
from typing import Any

from thalweg.experiments.analysis.hypervolume import hypervolume_curve
from thalweg.experiments.reports.web.charts.basics import (
    BLUE,
    GREY,
    MAX_DOTS,
    ORANGE,
    SKY,
    Chart,
    ValueAxis,
    chart,
    evenly,
    label,
    noted,
)
from thalweg.experiments.runs.record import Point, Record


def _dots(record: Record, points: Sequence[Point], axes: dict[int, ValueAxis], **style: Any) -> dict[str, Any]:
    x, y = ([axis.place(point.values[objective]) for point in points] for objective, axis in axes.items())
    names = list(map(label, record.goal.names))
    text = ["<br>".join([f"trial {p.number}", *map("{}: {:.6g}".format, names, p.values, strict=True)]) for p in points]
    numbers = [point.number for point in points]
    return {"x": x, "y": y, "text": text, "customdata": numbers, "hoverinfo": "text", "mode": "markers", **style}


def front_charts(record: Record) -> list[Chart]:
    """Each pair of objectives."""
    complete = [point for point in record.finished if point.status == "complete" and not point.outside]
    on_front, names, charts = {point.number for point in record.front}, record.goal.names, []
    others = evenly([point for point in complete if point.number not in on_front], MAX_DOTS // 2)
    axes = [ValueAxis(name, [point.values[k] for point in complete]) for k, name in enumerate(names)]
    for across, upward in itertools.combinations(range(len(names)), 2):
        front = evenly(sorted(record.front, key=lambda point: record.signs[across] * point.values[across]), MAX_DOTS)
        style: dict[str, Any] = {"marker": {"color": ORANGE, "size": 10 if len(front) < 100 else 6}}
        if len(names) == 2:  # the staircase bounds what the front dominates
            style |= {"mode": "lines+markers", "line": {"shape": "hv", "color": ORANGE, "width": 1}}
        pair = {across: axes[across], upward: axes[upward]}
        traces = [
            _dots(record, [p for p in others if not p.feasible], pair, name="infeasible", marker={"color": GREY}),
            _dots(record, [p for p in others if p.feasible], pair, name="beaten", marker={"color": SKY}),
            _dots(record, front, pair, name="front", **style),
        ]
        title, settings = f"{names[upward]} against {names[across]}", (axis.settings for axis in pair.values())
        drawn = chart(title, traces, *settings, showlegend=True, height=440)
        charts.append(noted(drawn, len(others) + len(front), len(complete), *(axis.note for axis in pair.values())))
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
