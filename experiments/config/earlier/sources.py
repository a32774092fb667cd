"""Earlier results, from a run's folder, a CSV file, or a table in memory."""

import contextlib
import json
import os
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from thalweg.errors import InputError
from thalweg.experiments.config.earlier import tables
from thalweg.experiments.config.earlier.columns import is_constant, results_of_table
from thalweg.experiments.config.earlier.runs import check_mode, results_of_run
from thalweg.experiments.config.earlier.tables import table_of
from thalweg.experiments.runs import journal
from thalweg.experiments.runs.events import EarlierResult
from thalweg.experiments.runs.record import Record
from thalweg.experiments.runs.revision import fitted
from thalweg.searchers.history import Trial
from thalweg.searchers.space import Space
from thalweg.trainables.data.text_files import Table, read_table
from thalweg.values import is_frame

_NOTHING = "warm_start holds no results."


class _Read(NamedTuple):
    """The results of one source, as it has them."""

    name: object
    rows: list[EarlierResult]
    parameters: Container[str]  # of the space that they come from
    remark: str = ""
    is_table: bool = False


def earlier_results(
    source: Any, space: Space, metric: Any, mode: Any, max_epochs: int | str | None = None
) -> tuple[list[EarlierResult], str]:
    """Returns the results at points of `space`, with parameters in stored form, and a message for the user or "".

    `source` is a path, anything that `table_of` takes, or a list of those. With several objectives, `mode` is a list.
    A result that was measured at a similar point is marked `approximate`.
    """
    if source is None or source is False or (isinstance(source, str) and not source):
        return [], ""
    kept: list[EarlierResult] = []
    remarks, refusals = [], []
    for each in source if is_list_of_sources(source) else [source]:
        read = _read(each, space, metric, mode)
        rows, on_space = _in_space(read, space)
        if not rows and (read.rows or not read.remark):
            refusals.append(on_space)
        rows, on_length = _long_enough(rows, read.name, max_epochs)
        seen = set(map(_key_of, kept))  # a run also brings the results that it started from
        kept += [row for row in rows if _key_of(row) not in seen]
        remarks += [read.remark, on_space, on_length]
    if refusals and not kept:
        raise InputError(refusals[0])
    return kept, " ".join(filter(None, remarks))


def _key_of(row: EarlierResult) -> str:
    return json.dumps([row["params"], row["value"]], sort_keys=True)


def is_list_of_sources(source: Any) -> bool:
    """As against a list of rows, or `(X, y)`."""
    if not isinstance(source, (list, tuple)) or not source:
        return False
    if any(isinstance(item, (str, os.PathLike)) or tables.is_search(item) for item in source):
        return True
    may_be_points_and_results = isinstance(source, tuple) and len(source) == 2
    return not may_be_points_and_results and all(is_frame(item) or _is_list_of_dicts(item) for item in source)


def _is_list_of_dicts(item: Any) -> bool:
    return isinstance(item, list) and bool(item) and all(isinstance(row, Mapping) for row in item)


def _read(source: Any, space: Space, metric: Any, mode: Any) -> _Read:
    if isinstance(source, (str, os.PathLike)):
        path = Path(source).expanduser()
        if (folder := path.parent if path.name == journal.NAME else path).is_dir():
            record = Record.read(folder)
            rows, remark = results_of_run(record, folder, metric, mode)
            return _Read(folder, rows, record.header["space"], remark)
        return _read_table(read_table(path), _origin_of_file(path), space, metric, mode)
    if (kept := getattr(source, "__dict__", {}).get("_kept_record")) is not None:  # our Result
        rows, remark = results_of_run(kept, "warm_start", metric, mode, source.trials)
        return _Read("warm_start", rows, kept.header["space"], remark or ("" if rows else _NOTHING))
    remark, origin = "", origin_of_table(source)
    if tables.is_tune_grid(source):
        metric, source = _metric_of_grid(source, metric, mode), tables.rows_of(source)
        remark = tables.remark_on(source)
    _check_direction(source, mode)
    table = table_of(source, [name for name in space.parameters if not is_constant(space, name)])
    if not table.rows:
        return _Read(table.path, [], (), _NOTHING)
    read = _read_table(table, origin, space, metric, mode)
    return read._replace(remark=f"{remark or table.remark} {read.remark}".strip())


def _read_table(table: Table, origin: Mapping[str, Any], space: Space, metric: Any, mode: Any) -> _Read:
    rows, columns, remark = results_of_table(table, space, metric, mode, origin.get("metric"))
    for row in rows if origin.get("epochs") else ():
        row["epochs"] = origin["epochs"]
    return _Read(table.path, rows, columns, remark, is_table=True)


def _origin_of_file(path: Path) -> dict[str, Any]:
    """The `metric` and the `epochs` of a run's trials.csv, which only the journal beside it knows."""
    if path.name == "trials.csv":
        with contextlib.suppress(InputError):  # the table is also the way on from a damaged journal
            record = Record.read(path.parent)
            return {"metric": record.header.get("metric"), "epochs": record.usual_length}
    return {}


def origin_of_table(source: Any) -> dict[str, Any]:
    """The `metric`, `mode` and `epochs` of a Result's DataFrame, or the `epochs` of a list of its trials."""
    if is_frame(source):
        return dict(getattr(source, "attrs", {}).get("thalweg", {}))
    trials = [trial for trial in source if isinstance(trial, Trial)] if isinstance(source, list) else []
    return {"epochs": max((len(trial.curve) for trial in trials), default=0)}


def _fit(row: EarlierResult, read: _Read, space: Space) -> tuple[EarlierResult | None, str]:
    fit, why = fitted(row, read.parameters, space, typed=not read.is_table)
    for name in fit["params"] if fit and read.is_table else ():
        if name in read.parameters and name not in row["params"]:  # a gap in the data, and no change of the space
            return None, f"it has no value for '{name}'"
    return fit, why


def _in_space(read: _Read, space: Space) -> tuple[list[EarlierResult], str]:
    fits = [_fit(row, read, space) for row in read.rows]
    rows = [row for row, _ in fits if row is not None]
    misfits = [why for row, why in fits if row is None]
    moved = [why for row, why in fits if row is not None and why]
    among = f"of the {len(fits)} results in {read.name}"
    if not rows:
        first = f" The first: {misfits[0]}." if misfits else ""
        return [], "" if read.remark and not fits else f"None {among} fits this space.{first}"
    remarks = [f"{len(misfits)} {among} do not fit the space. The first: {misfits[0]}."] if misfits else []
    if moved:
        remarks.append(f"{len(moved)} {among} count for the nearest point of this space. The first: {moved[0]}.")
    return rows, " ".join(remarks)


def _long_enough(
    rows: list[EarlierResult], source: object, max_epochs: int | str | None
) -> tuple[list[EarlierResult], str]:
    """Leaves out the results of shorter trainings, which would make their points look worse than they are."""

    def is_short(row: EarlierResult) -> bool:
        wanted = row["params"][max_epochs] if isinstance(max_epochs, str) else max_epochs
        return "epochs" in row and row["epochs"] < (wanted or 0)

    if not (short := list(filter(is_short, rows))):
        return rows, ""
    return [row for row in rows if not is_short(row)], (
        f"{len(short)} of the results in {source} are left out: they come from trainings of {short[0]['epochs']} "
        f"epochs, which are shorter than max_epochs={max_epochs}."
    )


def _check_direction(source: Any, mode: Any) -> None:
    """Checks `mode` against the direction of an Optuna study or a Thalweg searcher."""
    if hasattr(type(source), "directions"):
        modes = [direction.name.lower()[:3] for direction in source.directions]
        if len(modes) > 1 and isinstance(mode, str):
            raise InputError("warm_start has several objectives. Give its trials_dataframe(), and set metric=.")
        check_mode("warm_start", modes if len(modes) > 1 else modes[0], mode)
    elif isinstance(its_mode := getattr(source, "mode", None), (str, list)):
        check_mode("warm_start", its_mode, mode)


def _metric_of_grid(grid: Any, metric: Any, mode: Any) -> Any:
    its_metric, its_mode = tables.goal_of(grid)
    if not isinstance(mode, str) or metric not in (None, its_metric):
        return metric
    check_mode("warm_start", its_mode or mode, mode)
    return its_metric
