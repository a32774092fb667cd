"""All charts of a run, under their headings."""

from typing import Any, NotRequired, TypedDict

import numpy as np

from thalweg.experiments.reports.web.charts.basics import Chart
from thalweg.experiments.reports.web.charts.fronts import front_charts, hypervolume_charts
from thalweg.experiments.reports.web.charts.parameters import ParameterCharts
from thalweg.experiments.reports.web.charts.trials import (
    progress_charts,
    time_split_chart,
    timeline_chart,
    training_charts,
)
from thalweg.experiments.runs.record import Record
from thalweg.searchers.base import one_thread


class Section(TypedDict):
    title: str
    charts: list[Chart]  # one whose title says too little without this heading also has a `name`
    note: NotRequired[str]
    contours: NotRequired[dict[str, Any] | None]


def _on_parameters(record: Record, metric: str | None) -> list[Section]:
    """`metric` names the objective where there are several."""
    charts = ParameterCharts(record)
    overview = [chart | {"name": f"{chart['title']} for {metric}"} if metric else chart for chart in charts.overview()]
    return [
        Section(title=f"Parameters and {metric}" if metric else "Parameters", charts=overview),
        Section(
            title=f"Each parameter against {metric or 'the value'}",
            charts=charts.panels(),
            note=charts.note,
            contours=charts.contours(),
        ),
    ]


def sections_of(record: Record) -> list[Section]:
    sections, views = list[Section](), [record.along(k) for k in range(len(record.goal.names))] or [record]
    with np.errstate(all="ignore"), one_thread():  # the user's script may have made these errors
        if record.front and record.objectives.several:
            sections.append(Section(title="The front", charts=front_charts(record)))
            sections.append(Section(title="Progress", charts=hypervolume_charts(record)))
        elif not record.objectives.several and any(point.status == "complete" for point in record.finished):
            sections.append(Section(title="Progress", charts=progress_charts(record)))
        sections.append(Section(title="Training", charts=training_charts(views[0])))
        for view in views if any(point.values for point in record.finished) else ():
            sections += _on_parameters(view, view.goal.metric if record.objectives.several else None)
        sections.append(Section(title="Time", charts=[timeline_chart(record), time_split_chart(record)]))
    return [section for section in sections if section["charts"]]
