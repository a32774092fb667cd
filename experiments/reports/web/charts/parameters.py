"""The charts of what each parameter does to the value."""

import itertools
from collections.abc import Sequence
from typing import Any

from thalweg.experiments.analysis.effects import Effects
from thalweg.experiments.analysis.importance import MIN_POINTS
from thalweg.experiments.reports.web.charts.basics import (
    BLUE,
    MAX_DOTS,
    ORANGE,
    RED,
    SKY,
    Chart,
    ValueAxis,
    chart,
    evenly,
    label,
    log_axis,
    noted,
    thinned,
)
from thalweg.experiments.reports.web.charts.trials import dots
from thalweg.experiments.runs.record import Point, Record
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Choice, Permutation, Range

MAX_LINES, MAX_PANELS, MAX_AXES, MAX_ITEMS = 200, 24, 8, 8
BAND = "rgba(0,114,178,.18)"


class Dimension:
    """A parameter, or one item of an array, along the axis of a chart."""

    def __init__(self, space: Space, name: str, item: int | None) -> None:
        self.name, self._item, self.axis = name, item, space.columns[name].start + (item or 0)
        self.title, self._scalar = name if item is None else f"{name}[{item}]", space.scalar(self.axis)
        self._labels: list[str] = []
        self.settings: dict[str, Any] = {"type": "linear"}
        if isinstance(scalar := self._scalar, Choice):
            short = [label(value, 18) for value in scalar.values]
            self._labels = [text if short.count(text) == 1 else f"{text} ({k})" for k, text in enumerate(short)]
            self.settings = {"type": "category", "categoryarray": [self._shown(value) for value in scalar.ranked]}
        elif isinstance(scalar, Range) and scalar.log:
            self.settings = log_axis(scalar.low, scalar.high)

    def _shown(self, value: Any) -> Any:
        if not isinstance(self._scalar, Choice):
            return value
        place = self._scalar.index(self._scalar.recognised(value))
        return label(value, 18) if place is None else self._labels[place]

    def of(self, point: Point) -> Any:
        value = point.params[self.name]
        return self._shown(value if self._item is None else value[self._item])

    def at(self, positions: Sequence[float]) -> list[Any]:
        return [self._shown(self._scalar.from_unit(float(position))) for position in positions]


class ParameterCharts:
    """For a record with one objective."""

    def __init__(self, record: Record) -> None:
        self._record, self._metric, self._effects = record, record.goal.metric or "value", Effects(record)
        space = self._space = self._effects.space
        self._points = [point for point in record.finished if not point.outside]
        self._axis = ValueAxis(self._metric, [point.values[0] for point in self._points if point.values])
        names = list(self._effects.importance) or [name for name, at in space.columns.items() if at.stop > at.start]
        self._all_dimensions = [
            Dimension(space, name, item)
            for name in names
            if not isinstance(parameter := space.parameters[name], Permutation)
            for item in (range(min(parameter.size, MAX_ITEMS)) if parameter.size else [None])
        ]
        self._dimensions = self._all_dimensions[:MAX_PANELS]

    @property
    def note(self) -> str:
        if not self._effects.has_model:
            return f"Importance and effects need {MIN_POINTS} results that differ, and there are {self._effects.count}."
        stopped = " Stopped trials are rings at their last value. The model takes them to change as the whole ones did."
        left_out = f" Only the {MAX_PANELS} most important are drawn." * (len(self._all_dimensions) > MAX_PANELS)
        line = "The line is the model's average over the other parameters, and the band its doubt."
        return line + stopped * self._effects.has_stopped + left_out

    def overview(self) -> list[Chart]:
        has_lines = len(self._dimensions) > 1 and any(point.status == "complete" for point in self._points)
        charts = [self._importance()] if len(self._effects.importance) > 1 else []
        return [*charts, self._parallel_coordinates()] if has_lines else charts

    def _importance(self) -> Chart:
        shares = dict(itertools.islice(self._effects.importance.items(), 20))
        bars = {"type": "bar", "orientation": "h", "y": list(range(len(shares))), "marker": {"color": BLUE}, "name": ""}
        ticks = {"tickvals": bars["y"], "ticktext": [label(name, 24) for name in shares], "autorange": "reversed"}
        across, height = {"title": "share of the effect", "tickformat": ".0%"}, max(380, 22 * len(shares) + 60)
        return chart("Importance", [{**bars, "x": list(shares.values())}], across, ticks, height=height)

    def panels(self) -> list[Chart]:
        charts, sample = [], thinned(self._points, MAX_DOTS // 3, self._record.best)
        for each in self._dimensions:
            points = [point for point in sample if each.name in point.params]
            traces = [
                *dots(points, each.of, self._axis, self._record.best),
                *self._failures(points, each),
                *self._effect(each),
            ]
            panel = chart(each.title, traces, each.settings, self._axis.settings, height=240)
            panel |= {"name": f"{self._metric} against {each.title}", "across": label(each.title)}
            charts.append(panel)
        return [noted(each, len(sample), len(self._points), self._axis.note) for each in charts[:1]] + charts[1:]

    def _failures(self, points: Sequence[Point], dimension: Dimension) -> list[dict[str, Any]]:
        """As crosses at the worse end of the scale."""
        if not (failed := [point for point in points if point.status == "failed"]):
            return []
        edge = self._axis.high if self._record.sign > 0 else self._axis.low
        trace: dict[str, Any] = {"x": list(map(dimension.of, failed)), "y": [edge] * len(failed), "mode": "markers"}
        trace |= {
            "customdata": [point.number for point in failed],
            "text": [f"trial {p.number}, failed" for p in failed],
        }
        return [trace | {"marker": {"color": RED, "symbol": "x-thin-open", "size": 7}, "hoverinfo": "text"}]

    def _effect(self, dimension: Dimension) -> list[dict[str, Any]]:
        if not self._effects.has_model:
            return []
        mean, deviation = self._effects.along(dimension.axis)
        x = dimension.at(self._effects.steps_of(dimension.axis).tolist())
        low, middle, high = ([self._axis.place(y) for y in (mean + k * deviation).tolist()] for k in (-2, 0, 2))
        common = {"x": x, "mode": "lines", "hoverinfo": "skip"}
        return [
            common | {"y": low, "line": {"width": 0}},
            common | {"y": high, "line": {"width": 0}, "fill": "tonexty", "fillcolor": BAND},
            common | {"y": middle, "line": {"color": BLUE, "width": 2}},
        ]

    def contours(self) -> dict[str, Any] | None:
        """The model over each pair, from which the page draws the one that its reader picks."""
        if not self._effects.has_model or len(dimensions := self._dimensions) < 2:
            return None
        sample = [point for point in thinned(self._points, MAX_DOTS // 3, self._record.best) if point.values]
        axes = [
            {
                "title": each.title,
                "settings": each.settings | {"title": {"text": label(each.title)}},
                "steps": each.at(self._effects.steps_of(each.axis).tolist()),
                "trials": [each.of(point) if each.name in point.params else None for point in sample],
            }
            for each in dimensions
        ]
        grids = {
            f"{i},{j}": [[float(f"{z:.5g}") for z in row] for row in self._effects.across(a.axis, b.axis).tolist()]
            for (i, a), (j, b) in itertools.combinations(enumerate(dimensions), 2)
        }
        numbers = [point.number for point in sample]
        return {
            "metric": label(self._metric),
            "sign": self._record.sign,
            "axes": axes,
            "grids": grids,
            "trials": numbers,
        }

    def _parallel_coordinates(self) -> Chart:
        """Drawn as plain lines: Plotly's own chart of this kind needs WebGL."""
        dimensions, complete = self._dimensions[:MAX_AXES], [p for p in self._points if p.status == "complete"]
        points = evenly(sorted(complete, key=self._record.signed), MAX_LINES)
        tenth, traces = max(len(points) // 10, 1), []
        groups = (("others", points[tenth:], "rgba(154,163,171,.35)", 1), ("best tenth", points[:tenth], SKY, 1.2))
        for title, group, colour, width in (*groups, ("winner", [self._record.best or points[0]], ORANGE, 3)):
            trace: dict[str, Any] = {"x": [], "y": [], "text": [], "customdata": []}
            for point in group:
                unit = self._space.encode(point.params).round(4).tolist()
                shown = [(k, each) for k, each in enumerate(dimensions) if each.name in point.params]
                trace["x"] += [*(k for k, _ in shown), None]
                trace["y"] += [*(unit[each.axis] for _, each in shown), None]
                trace["text"] += [*(f"trial {point.number}: {_text(each.of(point))}" for _, each in shown), ""]
                trace["customdata"] += [point.number] * (len(shown) + 1)
            traces.append(
                trace | {"hoverinfo": "text", "mode": "lines", "line": {"color": colour, "width": width}, "name": title}
            )
        across: dict[str, Any] = {"tickvals": list(range(len(dimensions))), "range": [-0.4, len(dimensions) - 0.6]}
        across |= {"ticktext": [label(each.title, 18) for each in dimensions], "gridcolor": "#888", "tickangle": -30}
        ends = [
            {"x": k, "y": 1.1 * end - 0.05, "text": _text(each.at([end])[0]), "showarrow": False, "font": {"size": 10}}
            for k, each in enumerate(dimensions)
            for end in (0, 1)
        ]
        upward = {"visible": False, "range": [-0.1, 1.1]}
        drawn = chart("Parallel coordinates", traces, across, upward, showlegend=True, height=380, annotations=ends)
        return noted(drawn, len(points), len(complete))


def _text(shown: Any) -> str:
    return shown if isinstance(shown, str) else f"{shown:.4g}"
