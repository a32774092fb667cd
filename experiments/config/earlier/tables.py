"""Converts in-memory results to one kind of table for `warm_start`.

`table_of` accepts data frames, arrays, dicts, lists of rows, (X, y) pairs, scikit-learn searches, Optuna studies and
Thalweg's results and searchers. `is_tune_grid`, `goal_of`, `rows_of` and `remark_on` read a Ray Tune `ResultGrid`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from thalweg.errors import InputError
from thalweg.experiments.analysis.summary import column_of
from thalweg.searchers.space.plain_form import plain_form, text_of
from thalweg.trainables.data.text_files import Table
from thalweg.values import as_list, as_mapping, as_number, is_array, is_frame, is_missing

UNNAMED = "warm_start has no column names, so its columns are read as"


@dataclass
class ValueTable(Table):
    """A table that keeps each cell's original value as well as its text."""

    cells: list[list[Any]]
    remark: str = ""  # an assumption to report to the user

    def place(self, row: int) -> str:
        return f"{self.path}, row {row}"

    def number(self, row: int, column: int) -> float | None:
        number = as_number(self.cells[row][column])
        return super().number(row, column) if number is None else number


def table_of(source: Any, names: Sequence[str]) -> ValueTable:
    """Converts `source` to a table. Unnamed columns are matched to the parameter `names` in order."""
    rows = _rows_of(source)
    if rows is None:
        raise _refusal(source)
    records = [_record_of(row, names) for row in rows]
    header = list(dict.fromkeys(title for record, _ in records for title in record))
    cells = [[record.get(title) for title in header] for record, _ in records]
    texts = [[_text(cell) for cell in row] for row in cells]
    unnamed = not all(named for _, named in records)
    remark = f"{UNNAMED} {', '.join(names):.300} and then the result." if unnamed else ""
    return ValueTable(Path("warm_start"), header, texts, list(range(len(cells))), ",", cells, remark)


def _refusal(value: Any) -> InputError:
    return InputError(
        "warm_start takes a run's folder, a CSV file, a Result, a DataFrame, or a list of dicts that each hold "
        f"the parameters and a 'value'. It cannot use {value!r:.80}."
    )


def _text(cell: Any) -> str:
    return "" if is_missing(cell) else text_of(plain_form(cell)).strip()


def _rows_of(source: Any) -> list[Any] | None:
    if is_frame(source):
        return _rows_of_frame(source)
    if hasattr(source, "cv_results_"):
        return _rows_of(source.cv_results_)
    if hasattr(source, "get_dataframe"):
        return _rows_of(source.get_dataframe())
    if (named := as_mapping(source)) is not None:
        return _rows_of_columns(named)
    if names := getattr(source, "metrics", None) if hasattr(source, "front") else None:  # a multi-objective Result
        return [_record_of_trial(trial) | dict(zip(names, trial.values, strict=False)) for trial in source.trials]
    if hasattr(source, "trials"):  # our Result or searcher, or Optuna's study
        return as_list(source.trials)
    if is_array(source) and (titles := getattr(source.dtype, "names", None)):
        return _rows_of_columns({title: source[title] for title in titles})
    if isinstance(source, tuple) and len(source) == 2 and (pairs := _paired(*source)) is not None:
        return pairs
    return as_list(source)


def _rows_of_frame(frame: Any) -> list[Any] | None:
    index_names = getattr(getattr(frame, "index", None), "names", ())
    if any(name is not None and name not in frame.columns for name in index_names):  # as groupby leaves it
        frame = frame.reset_index()
    titles = list(frame.columns)
    if titles == list(range(len(titles))):
        return as_list(frame.to_numpy(dtype=object))
    if repeated := next((title for title in titles if titles.count(title) > 1), None):
        raise InputError(f"warm_start has several columns called '{repeated}'. Rename all but one.")
    # Column by column, since a row would turn whole numbers into floats.
    return _rows_of_columns({_title(title): frame[title] for title in titles})


def _title(title: Any) -> str:
    return "_".join(str(part) for part in title if part != "") if isinstance(title, tuple) else str(title)


def _rows_of_columns(named: dict[Any, Any]) -> list[Any]:
    """The rows of a dict of columns. A dict of single values is one row."""
    columns = {title: _cells_of(column) for title, column in named.items()}
    lists = {title: cells for title, cells in columns.items() if cells is not None}
    if len(lists) < len(columns):
        return [named]
    lengths = sorted({len(cells) for cells in lists.values()})
    if len(lengths) > 1:
        raise InputError(f"The columns of warm_start have different lengths, {lengths}. Give each a cell in each row.")
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def _cells_of(column: Any) -> list[Any] | None:
    by_row_number = as_mapping(column)  # as DataFrame.to_dict() gives it
    if by_row_number and all(isinstance(key, int) for key in by_row_number):
        return list(by_row_number.values())
    return as_list(column)


def _paired(points: Any, results: Any) -> list[Any] | None:
    """The rows of `(X, y)`, or None if the two are themselves rows."""
    rows = _rows_of(points) if is_frame(points) or as_mapping(points) is None else None
    values = as_list(results)
    if not rows or values is None:
        return None
    if not all(as_mapping(row) is not None or as_list(row) is not None for row in rows):
        return None
    if len(rows) != len(values):
        raise InputError(f"warm_start has {len(rows)} points and {len(values)} results. Give one result a point.")
    return list(zip(rows, values, strict=True))


def _record_of(row: Any, names: Sequence[str]) -> tuple[dict[str, Any], bool]:
    """Returns a row's cells by column title, and whether the user supplied the titles."""
    if (record := as_mapping(row)) is not None:
        return dict(_flat(record, names)), True
    if hasattr(row, "params") and (hasattr(row, "values") or hasattr(row, "value")):
        return dict(_flat(_record_of_trial(row), names)), True
    if (cells := as_list(row)) is None:
        raise _refusal(row)
    if len(cells) == 2 and (params := as_mapping(cells[0])) is not None and not _is_one_value(params, names):
        return dict(_flat({"params": params, "value": cells[1]}, names)), True
    if len(cells) == 2 and len(point := as_list(cells[0]) or ()) == len(names):
        cells = [*point, cells[1]]
    if len(cells) != len(names) + 1:
        raise InputError(
            f"A row of warm_start has {len(cells)} cells and no names. Give it one for each of "
            f"{', '.join(names):.300} and then the result, or name the columns."
        )
    return dict(zip([*map(column_of, names), "value"], cells, strict=True)), False


def _is_one_value(cell: dict[Any, Any], names: Sequence[str]) -> bool:
    return len(names) == 1 and names[0] not in cell


def _record_of_trial(trial: Any) -> dict[str, Any]:
    status = trial.status if hasattr(trial, "status") else getattr(getattr(trial, "state", None), "name", None)
    values = as_list(getattr(trial, "values", None)) or []
    record = {"params": trial.params, "value": values if len(values) > 1 else trial.value, "status": status}
    metrics = as_mapping(getattr(trial, "metrics", None)) or {}
    record |= {f"metrics.{name}": number for name, number in metrics.items()}
    # Optuna 5 has named constraints on the trial. Optuna 4 stores them in `system_attrs`.
    limits = getattr(trial, "constraints", None) or getattr(trial, "system_attrs", {}).get("constraints")
    return record | {"constraints": list(limits.values()) if isinstance(limits, Mapping) else limits}


def _flat(record: dict[Any, Any], names: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """Gives the parameters under "params" or "config", and the items of "constraints", a column each."""
    for title, cell in record.items():
        is_group = title not in names
        if is_group and title in ("params", "config") and (params := as_mapping(cell)) is not None:
            yield from ((f"params.{name}", value) for name, value in params.items())
        elif is_group and title == "constraints" and (limits := as_list(cell)) is not None:
            yield from ((f"constraint_{k}", limit) for k, limit in enumerate(limits))
        elif is_group and title in ("value", "values") and len(values := as_list(cell) or ()) > 1:
            yield from ((f"values_{k}", value) for k, value in enumerate(values))
        else:
            yield str(title), cell


def is_search(source: Any) -> bool:
    """Whether it is another search's object, which can be no row of a table."""
    return isinstance(getattr(source, "trials", None), list) or hasattr(source, "cv_results_") or is_tune_grid(source)


def is_tune_grid(source: Any) -> bool:
    return hasattr(type(source), "get_best_result") and hasattr(type(source), "errors")


def goal_of(grid: Any) -> tuple[str | None, str | None]:
    """The metric and mode of the grid's TuneConfig. Tune has no public API for them."""
    analysis = getattr(grid, "_experiment_analysis", None)
    return getattr(analysis, "default_metric", None), getattr(analysis, "default_mode", None)


def rows_of(grid: Any) -> list[dict[str, Any]]:
    """One row per trial of a ResultGrid. Nested parameters appear under both slash and dot names."""
    trials = getattr(getattr(grid, "_experiment_analysis", None), "trials", None) or []
    unfinished = {trial.trial_id for trial in trials if not trial.is_finished()}
    rows = []
    for result in grid:
        if not result.config:  # the trial never started
            continue
        metrics = {name: value for name, value in result.metrics.items() if name != "config"}
        status = "failed" if result.error else "running" if metrics.get("trial_id") in unfinished else "complete"
        params = [*_nodes(result.config, "/", "config/"), *_nodes(result.config, ".", "config.")]
        rows.append(dict([*_nodes(metrics, "/"), *params, ("status", status)]))
    return rows


def remark_on(rows: list[dict[str, Any]]) -> str:
    """Warns of short trials, since Tune does not record whether a scheduler or the training itself ended them."""
    lengths = [row.get("training_iteration", 0) for row in rows if row["status"] == "complete"]
    longest = max(lengths, default=0)
    if not (shorter := sum(length < longest for length in lengths)):
        return ""
    return (
        f"In warm_start, {shorter} of the trials ended before iteration {longest}. Each counts with its last report. "
        f"If a scheduler stopped them, give get_dataframe().query('training_iteration == {longest}')."
    )


def _nodes(tree: Mapping[str, Any], separator: str, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        yield f"{prefix}{key}", value
        if isinstance(value, Mapping):
            yield from _nodes(value, separator, f"{prefix}{key}{separator}")
