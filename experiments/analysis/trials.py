"""A record's points as the trials that users see, the same for a live search and for a folder."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

from thalweg.experiments.analysis.summary import TIME_COLUMNS, column_of, trial_table
from thalweg.experiments.runs.events import JobResult
from thalweg.experiments.runs.record import Point, Record
from thalweg.searchers.history import Trial
from thalweg.trainables.job import epoch_values
from thalweg.trainables.reports import Reports, Row

if TYPE_CHECKING:
    import pandas as pd


def trials_of(record: Record, asked: Sequence[Trial] | None = None) -> list[Trial]:
    """`asked` are the searcher's own trials, whose parameters may be objects that a journal only names."""
    if asked is None:
        asked = [Trial(point.number, point.params, notes=point.notes) for point in record.points]
    # After an interrupt, the searcher may have a last trial that was never journalled.
    return [filled(trial, point, record) for trial, point in zip(asked, record.points, strict=False)]


def filled(trial: Trial, point: Point, record: Record) -> Trial:
    """Gives the trial all that is known of its result. Metrics and reports are means over the repeats."""
    trial.outside = point.outside
    if len(point.results) < record.repeats:
        trial.status = point.status
        return trial
    trial.status, trial.message, trial.seconds = point.status, point.message, point.seconds
    trial.value, trial.error, trial.constraints = point.value, point.error, tuple(point.constraints)
    trial.values = tuple(point.values)

    results = [point.results[repeat] for repeat in sorted(point.results)]
    trial.metrics = _mean_row([_metrics_in(result) for result in results])
    names = record.goal.names or ([record.goal.metric] if record.goal.metric else [])
    trial.metrics.update(zip(names, trial.values, strict=False))
    curves = [result.get("curve", []) for result in results]
    reports = curves[0]
    if len(curves) > 1:
        reports = Reports(_mean_row(filter(None, rows)) for rows in itertools.zip_longest(*curves))
    trial.curve, trial.reports = epoch_values(reports, record.goal), cast(list[Row], reports)
    return trial


def _metrics_in(result: JobResult) -> Row:
    """What the objective returned, over the latest report of each metric. A bare number has no name to go by."""
    reported = {name: number for row in result.get("curve", []) for name, number in row.items() if name != "value"}
    return reported | result.get("metrics", {})


def _mean_row(rows: Iterable[Mapping[str, float | None]]) -> Row:
    samples: dict[str, list[float | None]] = {}
    for row in rows:
        for name, number in row.items():
            samples.setdefault(name, []).append(number)
    return {name: _mean(numbers) for name, numbers in samples.items()}


def _mean(numbers: list[float | None]) -> float:
    """A journal has null for NaN and for infinity alike, so both are NaN here."""
    mean = sum(math.nan if number is None else number / len(numbers) for number in numbers)
    return mean if math.isfinite(mean) else math.nan


def data_frame(record: Record, trials: Sequence[Trial]) -> pd.DataFrame:
    """The columns of trials.csv, with each trial's own parameters and all of its metrics."""
    import pandas as pd  # slow to import

    titles, rows = trial_table(record)
    parameters = {column_of(name): name for name in record.header["space"]}
    columns: dict[str, pd.Series] = {}
    for place, title in enumerate(titles):
        if title == TIME_COLUMNS[0]:
            columns |= _metric_columns(record, trials)
        if title in parameters:
            columns[title] = pd.Series([trial.params.get(parameters[title]) for trial in trials])
        elif not title.startswith("metrics."):
            numeric = title in ("value", "half_width") or title.startswith("values.")  # even if all trials failed
            columns[title] = pd.Series([row[place] for row in rows], dtype=float if numeric else None)
    frame = pd.DataFrame(columns)
    origin = {"metric": record.header.get("metric"), "mode": record.header["mode"], "epochs": record.usual_length}
    frame.attrs["thalweg"] = origin  # for warm_start and related
    return frame


def _metric_columns(record: Record, trials: Sequence[Trial]) -> dict[str, pd.Series]:
    import pandas as pd

    names = {name for trial in trials for name in trial.metrics} - {record.goal.metric, *record.goal.names}
    return {
        f"metrics.{name}": pd.Series([trial.metrics.get(name) for trial in trials], dtype=float)
        for name in sorted(names)
    }
