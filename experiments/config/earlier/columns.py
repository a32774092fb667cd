"""Finds the columns of a table that hold parameters, results and constraints, and reads its rows by them."""

import difflib
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from thalweg.errors import InputError
from thalweg.experiments.analysis.summary import RESERVED, column_of
from thalweg.experiments.config.earlier.cells import EMPTY, Column
from thalweg.experiments.runs.events import EarlierResult
from thalweg.searchers.space import Params, Space
from thalweg.searchers.space.parameters import OUTSIDE
from thalweg.trainables.data.text_files import Table, fold
from thalweg.trainables.job import Goal

# Trials with these statuses have no final value. The words come from Thalweg, Optuna, W&B and MLflow.
_UNFINISHED = {"pending", "stopped", "running", "pruned", "waiting", "scheduled", "killed", "crashed"}
_FAILED = {"failed", "fail", "error"}
_MISSPELT = 0.8  # the likeness from which a column's title is taken for a slip


def results_of_table(
    table: Table, space: Space, metric: Any, mode: Any, its_metric: Any = None
) -> tuple[list[EarlierResult], set[str], str]:
    """The results, the parameters that have a column, and a remark or "".

    `its_metric` is what the column `value` holds, if that is known.
    """
    places = _parameter_columns(table, space)
    taken, names = set(places.values()), Goal.of(metric, mode).names
    results = _objective_columns(table, names, taken) if names else [_result_column(table, metric, mode, taken)]
    remarks = []
    for name, column in zip(names or [metric], results, strict=True) if metric else ():
        title = table.header[column]
        if name == its_metric or fold(title) in map(fold, _titles_of(name)):
            continue
        if isinstance(its_metric, str) and its_metric != "value":
            raise InputError(
                f"{table.path} has values of {its_metric}, and not of {name}. "
                "Set metric=, or leave it out of warm_start."
            )
        remarks.append(f"The column '{title}' of {table.path} is taken for {name}. If that is right, name it so.")
    return list(_rows(table, space, places, results)), set(places), " ".join(remarks)


def _titles_of(metric: str) -> tuple[str, ...]:
    return f"values.{metric}", f"values_{metric}", metric, f"metrics.{metric}"


def is_constant(space: Space, name: str) -> bool:
    return getattr(space.parameters[name], "levels", 0) == 1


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
    # A parameter without a column was added since, unless the table looks as if it were meant to have one.
    spare = [title for k, title in enumerate(table.header) if k not in columns.values() and title not in RESERVED]
    for name, parameter in space.parameters.items():
        is_needed = name not in columns and not is_constant(space, name) and not parameter.when
        if is_needed and (not columns or difflib.get_close_matches(name, spare, cutoff=_MISSPELT)):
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
        titles = (*_titles_of(name), f"values_{place}")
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


def _as_meant(cells: Params, space: Space) -> Params:
    """A table seldom lists what never varied, and may hold anything for a parameter that is inactive."""
    starts = {name: p.start for name, p in space.parameters.items() if p.start is not None and not p.size}
    given = starts | cells  # an added parameter may be the one that a condition names
    active = space.complete({n: v for n, v in given.items() if space.parameters[n].recognised(v) is not OUTSIDE})
    return {name: cells.get(name, value) for name, value in active.items() if name in cells or is_constant(space, name)}


def _rows(table: Table, space: Space, places: dict[str, int], results: list[int]) -> Iterator[EarlierResult]:
    taken = set(places.values())
    columns = {name: Column(table, place, space.parameters[name]) for name, place in places.items()}
    others = [column for column in range(len(table.header)) if column not in taken]
    statuses = [column for column in others if table.header[column].casefold() in ("status", "state")]
    limits = [column for column in others if re.fullmatch(r"constraint.?\d+", table.header[column], re.IGNORECASE)]
    outside = next((column for column in others if table.header[column].casefold() == "outside_space"), None)
    for row, cells in enumerate(table.rows):
        status = cells[statuses[0]].casefold().removeprefix("trialstate.") if statuses else ""
        if status in _UNFINISHED:
            continue
        numbers = [_result(table, row, column) for column in (*results, *limits)]
        value, constraints = numbers[: len(results)] if len(results) > 1 else numbers[0], numbers[len(results) :]
        params = {name: cell for name, column in columns.items() if (cell := column.value(row)) is not EMPTY}
        params = _as_meant(params, space)
        is_outside = outside is not None and bool(cells[outside])  # its columns may not be all that it had
        if status not in _FAILED and all(map(math.isfinite, numbers)):
            result = EarlierResult(params=params, value=value, constraints=constraints)
            yield result | {"approximate": True} if is_outside else result
        elif not is_outside:
            yield EarlierResult(params=params, value=None, constraints=[])
