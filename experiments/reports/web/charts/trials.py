"""The charts of a run's progress, its trainings and its time."""

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from thalweg.experiments.reports.web.charts.basics import (
    BLUE,
    GREEN,
    GREY,
    MAX_DOTS,
    ORANGE,
    PINK,
    SKY,
    STATUS_COLOURS,
    Chart,
    ValueAxis,
    chart,
    evenly,
    label,
    noted,
    thinned,
)
from thalweg.experiments.runs.record import Point, Record
from thalweg.trainables.job import Goal, metric_in

MAX_CURVES, MAX_CURVE_POINTS, MAX_METRICS = 150, 300, 12
_COUNTERS = ("epoch", "step")


def dots(points: Sequence[Point], x_of: Callable[[Point], Any], axis: ValueAxis, best: Point | None) -> list[Any]:
    """A trace for the complete trials, and one for any stopped ones, at their last values."""
    traces: list[Any] = []
    for status in ("complete", "stopped"):
        if (chosen := [point for point in points if point.status == status and point.values]) or not traces:
            colours = [
                ORANGE if p is best else SKY if p.feasible else GREY if status == "stopped" else PINK for p in chosen
            ]
            marker = {"color": colours, "size": [11 if point is best else 6 for point in chosen]}
            marker["symbol"] = [axis.symbol(point.values[0]) + "-open" * (status == "stopped") for point in chosen]
            marks = [
                "outside the space" if p.outside else status if p.feasible or status == "stopped" else "infeasible"
                for p in chosen
            ]
            text = [f"trial {p.number}, {mark}: {p.values[0]:.8g}" for p, mark in zip(chosen, marks, strict=True)]
            traces.append(
                {
                    "x": list(map(x_of, chosen)),
                    "y": [axis.place(point.values[0]) for point in chosen],
                    "customdata": [point.number for point in chosen],
                    "mode": "markers",
                    "marker": marker,
                    "text": text,
                    "hoverinfo": "text",
                    "name": status,
                }
            )
    return traces


def progress_charts(record: Record) -> list[Chart]:
    curve, complete = record.best_so_far(), [point for point in record.finished if point.status == "complete"]
    axis = ValueAxis(record.goal.metric or "value", [point.values[0] for point in complete])
    steps = [k for k, value in enumerate(curve) if k in (0, len(curve) - 1) or value != curve[k - 1]]
    shown, order = thinned(complete, MAX_DOTS, record.best), {p.number: k + 1 for k, p in enumerate(record.finished)}
    charts = []
    for unit, place in (("evaluations", lambda p: order[p.number]), ("seconds", lambda p: p.last["t"])):
        line: dict[str, Any] = {
            "x": [place(record.finished[k]) for k in steps],
            "y": [axis.place(curve[k]) for k in steps],
        }
        line |= {"name": "best", "mode": "lines", "line": {"shape": "hv", "color": BLUE}, "hoverinfo": "skip"}
        drawn = chart(f"Best so far, by {unit}", [*dots(shown, place, axis, record.best), line], unit, axis.settings)
        charts.append(noted(drawn, len(shown), len(complete), axis.note))
    return charts


def curves_in(reports: Sequence[Mapping[str, float]], goal: Goal) -> dict[str, tuple[list[float], list[float]]]:
    """Each metric's epochs and values. Reports between two of the tuned metric share that epoch evenly."""
    curves: dict[str, tuple[list[float], list[float]]] = {}
    epochs, waiting = 0, list[Mapping[str, float]]()
    for report in itertools.chain(reports, [None]):
        if report is not None:
            waiting.append(report)
            if metric_in(report, goal) is None:
                continue
        counts, seen = Counter(name for each in waiting for name in each), Counter[str]()
        for name, value in ((name, value) for each in waiting for name, value in each.items() if name not in _COUNTERS):
            seen[name] += 1
            x, y = curves.setdefault(name, ([], []))
            x.append(epochs + seen[name] / counts[name] if seen[name] < counts[name] else epochs + 1)
            y.append(value)
        epochs, waiting = epochs + 1, []
    return {name: (evenly(x, MAX_CURVE_POINTS), evenly(y, MAX_CURVE_POINTS)) for name, (x, y) in curves.items()}


def training_charts(record: Record) -> list[Chart]:
    trained = [point for point in record.finished if point.last.get("curve")]
    best = record.best if record.best and record.best.last.get("curve") else None
    points = sorted(thinned(trained, MAX_CURVES, best), key=lambda point: (point is best, point.status == "complete"))
    curves = [curves_in(point.last["curve"], record.goal) for point in points]
    names = list(dict.fromkeys(name for each in reversed(curves) for name in each))
    main = metric_in(dict.fromkeys(names), record.goal)
    names.sort(key=lambda name: name != main)
    charts = []
    for name in names[:MAX_METRICS]:
        having = [(point, each[name]) for point, each in zip(points, curves, strict=True) if name in each]
        axis, traces = ValueAxis(name, [value for _, (_, y) in having for value in y]), []
        statuses: set[str] = set()
        for point, (x, y) in having:
            status, colour = ("winner", ORANGE) if point is best else (point.status, STATUS_COLOURS[point.status])
            trace: dict[str, Any] = {"x": x, "y": list(map(axis.place, y)), "meta": point.number, "name": status}
            trace |= {"mode": "lines" if len(y) > 1 else "markers", "opacity": 1 if point is best else 0.6}
            trace |= {"line": {"color": colour, "width": 3 if point is best else 1}, "legendgroup": status}
            trace |= {
                "showlegend": status not in statuses,
                "hovertemplate": f"trial {point.number}: %{{y}}<extra></extra>",
            }
            traces.append(trace)
            statuses.add(status)
        across = {"title": "epoch", "dtick": 1 if max(x[-1] for _, (x, _) in having) < 8 else None}
        drawn = chart(f"{name} by epoch", traces, across, axis.settings, showlegend=True) | {"metric": name}
        more = f"{len(names) - MAX_METRICS} more metrics are shown for a selected trial." * (len(names) > MAX_METRICS)
        charts.append(noted(drawn, len(points), len(trained), axis.note, more if name == main else ""))
    return charts


def timeline_chart(record: Record) -> Chart:
    everything = sorted((r for p in record.points for r in (*p.pauses, *p.results.values())), key=lambda r: r["t"])
    results = everything[-MAX_DOTS:]
    workers = {name: k for k, name in enumerate(dict.fromkeys(result.get("worker", "") for result in results))}
    least = (results[-1]["t"] - results[0]["t"] + results[0]["seconds"]) / 300 if results else 0  # to be seen at all
    traces = []
    for status, colour in STATUS_COLOURS.items():
        if chosen := [result for result in results if result["status"] == status]:
            bars: dict[str, Any] = {"type": "bar", "orientation": "h", "name": status, "hoverinfo": "text"}
            bars |= {"hovertext": [f"trial {r['trial']}: {r['seconds']:.3g} s" for r in chosen]}
            bars |= {"base": [r["t"] - r["seconds"] for r in chosen], "x": [max(r["seconds"], least) for r in chosen]}
            bars |= {"y": [workers[r.get("worker", "")] for r in chosen], "customdata": [r["trial"] for r in chosen]}
            edge = {"color": "rgba(128,128,128,.6)", "width": 0.5 * (len(results) < 300)}
            traces.append(bars | {"marker": {"color": colour, "line": edge}})
    rows = {"tickvals": list(workers.values())[:20], "ticktext": [label(name or "-", 22) for name in workers][:20]}
    drawn = chart("Workers", traces, "seconds", rows, barmode="overlay", showlegend=True)
    return drawn | {"note": f"The last {MAX_DOTS:,} evaluations are drawn." * (len(results) < len(everything))}


def time_split_chart(record: Record) -> Chart:
    seconds = record.timing.split()
    parts = {"evaluation": BLUE, "startup": SKY, "searcher": GREEN, "platform": ORANGE, "idle": GREY}
    bars: dict[str, Any] = {"type": "bar", "orientation": "h", "y": list(parts), "x": [seconds[part] for part in parts]}
    bars |= {
        "marker": {"color": list(parts.values())},
        "text": [f"{seconds[part]:,.2f} s" for part in parts],
        "name": "",
    }
    return chart("Where the workers' time went", [bars], "worker-seconds", {"autorange": "reversed"})
