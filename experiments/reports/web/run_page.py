"""report.html for one run, finished or not."""

from __future__ import annotations

import shlex
from datetime import datetime
from pathlib import Path

import numpy as np

from thalweg.experiments.analysis.importance import importance
from thalweg.experiments.analysis.summary import causes_of_failure, summarise, trial_table
from thalweg.experiments.reports.web.front_charts import front_charts, hypervolume_charts
from thalweg.experiments.reports.web.page import Chart, render
from thalweg.experiments.reports.web.run_charts import RunCharts, thinned
from thalweg.experiments.runs.own_files import write_own
from thalweg.experiments.runs.record import Point, Record
from thalweg.searchers.space import Space

MAX_TABLE_CELLS, MAX_CAUSES = 500_000, 30


def _parameter_charts(charts: RunCharts, space: Space) -> tuple[list[Chart], list[Chart]]:
    """The overview of all parameters, and a panel for each."""
    if not (sample := thinned(charts.inside, 5000)):
        return [], []
    x, values = np.array([space.encode(p.params) for p in sample]), np.array([p.value for p in sample])
    shares = importance(space, x, np.clip(values, -1e100, 1e100))
    names = list(shares) or [name for name, where in space.columns.items() if where.stop > where.start]
    panels = charts.panels(names)
    overview = [charts.importance(shares)] if len(shares) > 1 else []
    return overview + ([charts.parallel_coordinates(names)] if len(panels) > 1 else []), panels


def sections_of(record: Record) -> dict[str, list[Chart]]:
    """The charts under each heading. One whose title says too little without its heading also has a `name`."""
    space = Space.from_description(record.header["space"])
    views = [record.along(k) for k in range(len(record.goal.names))] or [record]
    each = [RunCharts(view, space) for view in views]
    sections: dict[str, list[Chart]] = {}
    if each[0].scored and record.objectives.several:
        sections["The front"], sections["Progress"] = front_charts(record), hypervolume_charts(record)
        for charts in each:
            overview, panels = _parameter_charts(charts, space)
            named = [chart | {"name": f"{chart['title']} for {charts.metric}"} for chart in overview]
            sections[f"Parameters and {charts.metric}"] = named
            sections[f"Each parameter against {charts.metric}"] = panels
    elif each[0].scored:
        sections["Progress"] = each[0].progress()
        sections["Parameters"], sections["Each parameter against the value"] = _parameter_charts(each[0], space)
    sections["Training"] = each[0].training()
    sections["Time"] = [each[0].timeline(), each[0].time_split()]
    return sections


def _best_first(record: Record) -> list[Point]:
    if record.objectives.several:
        return record.front
    return sorted((point for point in record.finished if point.status == "complete"), key=record.signed)


def _cells_of_parameters(record: Record) -> int:
    return sum(entry.get("size") or 1 for entry in record.header["space"].values())


def write_report(record: Record, folder: Path) -> Path:
    sections = sections_of(record)
    listed = record.points
    if len(listed) > (room := MAX_TABLE_CELLS // (_cells_of_parameters(record) + 15)):
        listed = _best_first(record)[:room]
    columns, rows = trial_table(record, listed)
    used = [k for k in range(len(columns)) if k < 3 or any(row[k] not in (None, "") for row in rows)]
    table = {"columns": [columns[k] for k in used], "rows": [[row[k] for k in used] for row in rows]}
    page = render(
        "run.html",
        {"sections": [[title, section] for title, section in sections.items() if section], "table": table},
        summary=summarise(record),
        created=record.header["created"],
        written=datetime.now().astimezone().strftime("%Y-%m-%d %H:%M:%S %Z"),
        failures=causes_of_failure(record)[:MAX_CAUSES],
        partial_table=listed is not record.points,
        retrain=f"thalweg retrain {shlex.quote(str(folder.absolute()))}" if "config" in record.header else None,
    )
    write_own(folder / "report.html", page)
    return folder / "report.html"
