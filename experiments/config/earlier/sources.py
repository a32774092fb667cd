"""Earlier results, from a run's folder, a CSV file, or a table in memory."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from thalweg.errors import InputError
from thalweg.experiments.analysis.summary import column_of
from thalweg.experiments.config.earlier import tables
from thalweg.experiments.config.earlier.cells import EMPTY, Column
from thalweg.experiments.config.earlier.tables import table_of
from thalweg.experiments.runs import journal
from thalweg.experiments.runs.events import EarlierResult
from thalweg.experiments.runs.record import Record
from thalweg.searchers.space import Params, Space
from thalweg.trainables.data.text_files import Table, read_table
from thalweg.trainables.job import Goal
from thalweg.values import as_number

# Trials with these statuses have no final value. The words come from Thalweg, Optuna, W&B and MLflow.
_UNFINISHED = {"pending", "stopped", "running", "pruned", "waiting", "scheduled", "killed", "crashed"}
_FAILED = {"failed", "fail", "error"}


def earlier_results(source: Any, space: Space, metric: Any, mode: Any) -> tuple[list[EarlierResult], str]:
    """Returns the results that lie in `space`, with parameters in stored form, and a message for the user or "".

    `source` is a path, or anything that `table_of` takes. With several objectives, `mode` is a list.
    """
    if source is None or source is False or (isinstance(source, str) and not source):
        return [], ""
    remark = ""
    if isinstance(source, (str, os.PathLike)):
        name = Path(source).expanduser()
        rows = list(_from_path(name, space, metric, mode))
    else:
        if tables.is_tune_grid(source):
            metric, source = _metric_of_grid(source, metric, mode), tables.rows_of(source)
            remark = tables.remark_on(source)
        _check_direction(source, mode)
        table = table_of(source, [name for name in space.parameters if not _is_constant(space, name)])
        if not table.rows:
            return [], "warm_start holds no results."
        name, remark = table.path, remark or table.remark
        rows = list(_from_table(table, space, metric, mode))
    kept: list[EarlierResult] = []
    why = ""
    for row in rows:
        try:
            kept.append({**row, "params": space.stored(_whole_point(row["params"], space))})
        except InputError as error:
            why = why or f" The first: {error}"
    if not kept:
        raise InputError(f"None of the {len(rows)} results in {name} fits this space.{why}")
    misfits = why and f"{len(rows) - len(kept)} of the {len(rows)} results in {name} do not fit the space.{why}"
    return kept, f"{remark} {misfits}".strip()


def _is_constant(space: Space, name: str) -> bool:
    return getattr(space.parameters[name], "levels", 0) == 1


def _whole_point(given: Params, space: Space) -> Params:
    params = space.complete({name: value for name, value in given.items() if name in space.parameters})
    for name in params:
        if name not in given and not _is_constant(space, name):
            raise InputError(f"It has no value for '{name}'.")
    return params


def _check_mode(source: object, its_mode: Any, mode: Any) -> None:
    if its_mode != mode:
        raise InputError(f"{source} ran with mode={its_mode}, so it cannot start one with mode={mode}.")


def _check_direction(source: Any, mode: Any) -> None:
    """Checks `mode` against the direction of an Optuna study or a Thalweg searcher."""
    if hasattr(type(source), "directions"):
        modes = [direction.name.lower()[:3] for direction in source.directions]
        if len(modes) > 1 and isinstance(mode, str):
            raise InputError("warm_start has several objectives. Give its trials_dataframe(), and set metric=.")
        _check_mode("warm_start", modes if len(modes) > 1 else modes[0], mode)
    elif isinstance(its_mode := getattr(source, "mode", None), (str, list)):
        _check_mode("warm_start", its_mode, mode)


def _metric_of_grid(grid: Any, metric: Any, mode: Any) -> Any:
    its_metric, its_mode = tables.goal_of(grid)
    if not isinstance(mode, str) or metric not in (None, its_metric):
        return metric
    _check_mode("warm_start", its_mode or mode, mode)
    return its_metric


def _from_path(path: Path, space: Space, metric: Any, mode: Any) -> Iterator[EarlierResult]:
    folder = path.parent if path.name == journal.NAME else path
    return _from_run(folder, metric, mode) if folder.is_dir() else _from_table(read_table(path), space, metric, mode)


def _by_name(record: Record, folder: Path, goal: Goal) -> Iterator[EarlierResult]:
    """Looks up each current objective by name in the earlier run's metrics. Used if either run is multi-objective."""
    theirs = record.goal.names or (record.goal.metric or "value",)
    names = goal.names or (goal.metric or "value",)
    if theirs == names:
        yield from record.earlier
    for point in record.finished:
        if point.status == "failed":
            yield EarlierResult(params=point.params, value=None)
        elif point.status == "complete":
            known: dict[str, Any] = point.last.get("metrics", {}) | dict(zip(theirs, point.values, strict=True))
            if missing := [name for name in names if name not in known]:
                raise InputError(f"{folder} recorded {', '.join(known):.200}, and not {missing[0]}. Set metric=.")
            value = [known[name] for name in names] if goal.names else known[names[0]]
            yield EarlierResult(params=point.params, value=value, constraints=list(point.constraints))


def _from_run(folder: Path, metric: Any, mode: Any) -> Iterator[EarlierResult]:
    record = Record.read(folder)
    if record.objectives.several or not isinstance(mode, str):
        yield from _by_name(record, folder, Goal.of(metric, mode))
        return
    points = [point for point in record.finished if point.status != "stopped"]
    measured = [point.last.get("metrics", {}).get(metric or "") for point in points]
    # A run that optimised another metric may have recorded this one too.
    if metric != record.header.get("metric") and any(value is not None for value in measured):
        values = [None if point.value is None else as_number(v) for point, v in zip(points, measured, strict=True)]
    else:
        _check_mode(folder, record.header["mode"], mode)
        values = [point.value for point in points]
        for row in record.earlier:
            yield EarlierResult(params=row["params"], value=row["value"], constraints=row.get("constraints") or [])
    for point, value in zip(points, values, strict=True):
        yield EarlierResult(params=point.params, value=value, constraints=list(point.constraints))


def _first_column(table: Table, *titles: str) -> int | None:
    return next((column for title in titles if (column := table.find(title)) is not None), None)


def _parameter_columns(table: Table, space: Space) -> dict[str, int]:
    columns = {}
    for name in space.parameters:
        # Optuna's, Tune's, scikit-learn's and MLflow's titles come first, as their tables have other columns too.
        spellings = (f"params_{name}", f"config/{name}", f"param_{name}", f"params.{name}", f"config.{name}")
        prefixed = [title for title in spellings if title not in space.parameters]
        exact = [title for title in (*prefixed, column_of(name), name) if title in table.header]
        column = _first_column(table, *exact, column_of(name), *prefixed, name)
        if column is not None:
            columns[name] = column
        elif not _is_constant(space, name) and not space.parameters[name].when:
            columns[name] = table.index(name)
    return columns


def _result_column(table: Table, metric: str | None, mode: str, taken: set[int]) -> int:
    titles = ["value", "mean_test_score"] if mode == "max" else ["value"]
    if metric:
        # In Thalweg's table of repeated trials, `value` aggregates all repeats, but the metrics are the last repeat's.
        widths = table.find("half_width")
        repeated = widths is not None and any(row[widths] for row in table.rows)
        titles = [metric, *titles] if repeated else [metric, f"metrics.{metric}", *titles]
    for title in titles:
        if (column := table.find(title)) is not None and column not in taken:
            return column
    others = [title for column, title in enumerate(table.header) if column not in taken]
    if not others:
        raise InputError(
            f"{table.path} has no column '{metric or 'value'}' of results. Add one, or use start= to try a point first."
        )
    raise InputError(
        f"{table.path} has no column '{metric or 'value'}'. Rename the results' column, or set metric=. "
        f"Beside the parameters it has: {', '.join(others):.300}."
    )


def _objective_columns(table: Table, names: Sequence[str], taken: set[int]) -> list[int]:
    columns = []
    for place, name in enumerate(names):
        # Titles that name the objective come before those that only number it, as Optuna's do.
        titles = (f"values.{name}", f"values_{name}", name, f"metrics.{name}", f"values_{place}")
        column = next((k for title in titles if (k := table.find(title)) is not None and k not in taken), None)
        if column is None:
            raise InputError(f"{table.path} has no column '{name}'. It needs one for each of {', '.join(names)}.")
        columns.append(column)
    return columns


def _result(table: Table, row: int, column: int) -> float:
    if (number := table.number(row, column)) is not None:
        return number
    if table.rows[row][column].casefold().lstrip("+-") in ("inf", "infinity"):
        return math.nan
    raise InputError(f"{table.place(row)}: a result is not a number. Correct it or empty the cell.")


def _from_table(table: Table, space: Space, metric: Any, mode: Any) -> Iterator[EarlierResult]:
    places = _parameter_columns(table, space)
    taken = set(places.values())
    columns = {name: Column(table, place, space.parameters[name]) for name, place in places.items()}
    names = Goal.of(metric, mode).names
    results = _objective_columns(table, names, taken) if names else [_result_column(table, metric, mode, taken)]
    others = [column for column in range(len(table.header)) if column not in taken]
    statuses = [column for column in others if table.header[column].casefold() in ("status", "state")]
    limits = [column for column in others if re.fullmatch(r"constraint.?\d+", table.header[column], re.IGNORECASE)]
    for row, cells in enumerate(table.rows):
        status = cells[statuses[0]].casefold().removeprefix("trialstate.") if statuses else ""
        if status in _UNFINISHED:
            continue
        numbers = [_result(table, row, column) for column in (*results, *limits)]
        value, constraints = numbers[: len(names)] if names else numbers[0], numbers[len(results) :]
        params = {name: cell for name, column in columns.items() if (cell := column.value(row)) is not EMPTY}
        if status not in _FAILED and all(map(math.isfinite, numbers)):
            yield EarlierResult(params=params, value=value, constraints=constraints)
        else:
            yield EarlierResult(params=params, value=None, constraints=[])
