"""The charts of one run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from thalweg.experiments.reports.web.page import BLUE, GREEN, GREY, ORANGE, RED, SKY, Chart, chart, label, value_axis
from thalweg.experiments.runs.record import Point, Record
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array, Choice, Range
from thalweg.trainables.job import metric_in

# More marks than these slow a browser and show nothing more.
MAX_DOTS, MAX_LINES, MAX_CURVES, MAX_PANELS, MAX_AXES = 1500, 200, 60, 24, 8
_STATUS_COLOURS = {"complete": BLUE, "stopped": GREY, "failed": RED}


def thinned(points: Sequence[Point], most: int, keep: Point | None = None) -> list[Point]:
    chosen = list(points[:: -(-len(points) // most) or 1])
    return [*chosen, keep] if keep is not None and not any(point is keep for point in chosen) else chosen


class RunCharts:
    def __init__(self, record: Record, space: Space) -> None:
        self.record, self.space = record, space
        self.metric = record.goal.metric or "value"
        self.scored = [point for point in record.finished if point.status == "complete"]
        self.inside = [point for point in self.scored if not point.outside]  # those that the space can encode
        self.axis = value_axis(self.metric, [point.value or 0.0 for point in self.scored])

    def _dots(self, points: Sequence[Point], x: Sequence[Any]) -> dict[str, Any]:
        best = self.record.best
        colours = [ORANGE if point is best else SKY if point.feasible else GREY for point in points]
        marker = {"color": colours, "size": [11 if point is best else 6 for point in points]}
        marks = [" (outside the space)" if p.outside else "" if p.feasible else " (infeasible)" for p in points]
        text = [f"trial {point.number}{mark}" for point, mark in zip(points, marks, strict=True)]
        return {"x": x, "y": [p.value for p in points], "mode": "markers", "marker": marker, "text": text, "name": ""}

    def progress(self) -> list[Chart]:
        record, curve = self.record, self.record.best_so_far()
        steps = [k for k, value in enumerate(curve) if k in (0, len(curve) - 1) or value != curve[k - 1]]
        dots = thinned(self.scored, MAX_DOTS, record.best)
        order = {point.number: k + 1 for k, point in enumerate(record.finished)}
        charts = []
        for title, place in (("evaluations", lambda p: order[p.number]), ("seconds", lambda p: p.last["t"])):
            line: dict[str, Any] = {
                "x": [place(record.finished[k]) for k in steps],
                "y": [curve[k] for k in steps],
                "name": "best",
            }
            line |= {"mode": "lines", "line": {"shape": "hv", "color": BLUE}}
            charts.append(
                chart(f"Best so far, by {title}", [self._dots(dots, list(map(place, dots))), line], title, self.axis)
            )
        return charts

    def _single(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if not self.space.parameters[name].size]

    def importance(self, shares: dict[str, float]) -> Chart:
        names = list(shares)[:20]
        bars = {"type": "bar", "orientation": "h", "y": list(range(len(names))), "marker": {"color": BLUE}}
        ticks = {"tickvals": bars["y"], "ticktext": [label(name, 24) for name in names], "autorange": "reversed"}
        across = {"title": "share of the effect", "tickformat": ".0%"}
        return chart(
            "Importance",
            [{**bars, "x": [shares[name] for name in names]}],
            across,
            ticks,
            height=max(300, 22 * len(names) + 60),
        )

    def panels(self, names: Sequence[str]) -> list[Chart]:
        charts = []
        for name in self._single(names)[:MAX_PANELS]:
            p = self.space.parameters[name]
            points = [point for point in thinned(self.inside, MAX_DOTS // 3, self.record.best) if name in point.params]
            x = [label(point.params[name], 16) if isinstance(p, Choice) else point.params[name] for point in points]
            kind = "category" if isinstance(p, Choice) else "log" if isinstance(p, Range) and p.log else "linear"
            across: dict[str, Any] = {"type": kind}
            if isinstance(p, Choice):
                shown = set(x)
                across["categoryarray"] = [text for value in p.ranked if (text := label(value, 16)) in shown]
            panel = chart(name, [self._dots(points, x)], across, self.axis, height=220)
            charts.append(panel | {"name": f"{self.metric} against {name}", "across": label(name)})
        return charts

    def parallel_coordinates(self, names: Sequence[str]) -> Chart:
        """Drawn as plain lines: Plotly's own chart of this kind needs WebGL."""
        names = self._single(names)[:MAX_AXES]
        points = sorted(thinned(self.inside, MAX_LINES), key=self.record.signed)
        columns = [self.space.columns[name].start for name in names]
        traces = []
        tenth = max(len(points) // 10, 1)
        groups = (("others", points[tenth:], "rgba(154,163,171,.35)", 1), ("best tenth", points[:tenth], BLUE, 1.2))
        for title, group, colour, width in (*groups, ("winner", [self.record.best or points[0]], ORANGE, 3)):
            x: list[Any] = []
            y: list[Any] = []
            text: list[str] = []
            for point in group:
                unit: Array = self.space.encode(point.params)[columns]
                x += [*range(len(names)), None]
                y += [
                    *(u if name in point.params else None for name, u in zip(names, unit.round(4), strict=True)),
                    None,
                ]
                text += [*(f"trial {point.number}: {label(point.params.get(name))}" for name in names), ""]
            line = {"color": colour, "width": width}
            traces.append(
                {"x": x, "y": y, "text": text, "hoverinfo": "text", "mode": "lines", "line": line, "name": title}
            )
        across: dict[str, Any] = {
            "tickvals": list(range(len(names))),
            "ticktext": [label(name, 18) for name in names],
            "gridcolor": "#555",
        }
        across |= {"tickangle": -40, "range": [-0.2, len(names) - 0.8], "ticklabeloverflow": "allow"}
        upward = {"tickvals": [0, 1], "ticktext": ["low", "high"], "range": [-0.03, 1.03]}
        return chart("Parallel coordinates", traces, across, upward, showlegend=True, height=380)

    def training(self) -> list[Chart]:
        best = self.record.best if self.record.best and self.record.best.last.get("curve") else None
        points = thinned([point for point in self.record.finished if point.last.get("curve")], MAX_CURVES, best)
        first = (best or points[0]).last["curve"][0] if points else {}
        main = metric_in(first, self.record.goal)
        longest = max((len(point.last["curve"]) for point in points), default=0)
        across = {"title": "epoch", "dtick": 1 if longest < 8 else None}
        charts = []
        for name in sorted(first, key=lambda name: name != main)[:4]:
            traces, seen = [], []
            for point in sorted(points, key=lambda point: point is best):
                y = [row.get(name) for row in point.last["curve"]]
                seen += [value for value in y if value is not None and value == value]
                line = {"color": ORANGE, "width": 3} if point is best else {"color": "rgba(0,114,178,.3)", "width": 1}
                epochs = np.arange(1, len(y) + 1)[:: -(-len(y) // 500)]
                mode = "lines" if len(y) > 1 else "markers"
                traces.append(
                    {
                        "x": epochs,
                        "y": [y[k - 1] for k in epochs],
                        "mode": mode,
                        "line": line,
                        "name": f"trial {point.number}",
                    }
                )
            charts.append(chart(f"{name} by epoch", traces, across, value_axis(name, seen)))
        return charts

    def timeline(self) -> Chart:
        everything = [result for point in self.record.points for result in point.results.values()]
        results = everything[-MAX_DOTS:]
        title = "Workers" if len(results) == len(everything) else f"Workers, in the last {MAX_DOTS} evaluations"
        workers = {name: k for k, name in enumerate(dict.fromkeys(result.get("worker", "") for result in results))}
        traces = []
        for status, colour in _STATUS_COLOURS.items():
            if chosen := [result for result in results if result["status"] == status]:
                bars: dict[str, Any] = {
                    "type": "bar",
                    "orientation": "h",
                    "name": status,
                    "hovertext": [f"trial {r['trial']}" for r in chosen],
                }
                bars |= {"base": [r["t"] - r["seconds"] for r in chosen], "x": [r["seconds"] for r in chosen]}
                marker = {"color": colour, "line": {"color": "white" if len(results) < 300 else colour, "width": 0.5}}
                traces.append({**bars, "y": [workers[r.get("worker", "")] for r in chosen], "marker": marker})
        rows = {"tickvals": list(workers.values())[:20], "ticktext": [label(name or "-", 22) for name in workers][:20]}
        across = {"title": "seconds", "rangemode": "tozero" if len(results) == len(everything) else "normal"}
        return chart(title, traces, across, rows, barmode="overlay", showlegend=True)

    def time_split(self) -> Chart:
        seconds = self.record.timing.split()
        parts = {"evaluation": BLUE, "startup": SKY, "searcher": GREEN, "platform": ORANGE, "idle": GREY}
        bars: dict[str, Any] = {
            "type": "bar",
            "orientation": "h",
            "y": list(parts),
            "x": [seconds[part] for part in parts],
        }
        bars |= {"marker": {"color": list(parts.values())}, "text": [f"{seconds[part]:,.2f} s" for part in parts]}
        return chart("Where the workers' time went", [bars], "worker-seconds", {"autorange": "reversed"})
