"""Reads related runs: searches on other tasks, of which only the parameters' names and the results' order count."""

import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from thalweg.errors import InputError
from thalweg.experiments.config.earlier import tables
from thalweg.experiments.config.earlier.columns import is_constant, results_of_table
from thalweg.experiments.config.earlier.sources import is_list_of_sources, origin_of_table
from thalweg.experiments.runs import journal
from thalweg.experiments.runs.folder import runs_near
from thalweg.experiments.runs.record import Point, Record
from thalweg.searchers.models.related import RelatedRun, positions_in, related_run
from thalweg.searchers.objectives import paired
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import OUTSIDE
from thalweg.trainables.data.text_files import Table, read_table
from thalweg.values import as_number, is_frame

MOST_RUNS = 50
LEAST_RESULTS = 2


class _Results(NamedTuple):
    """Of one source."""

    name: str
    points: list[dict[str, Any]]
    standings: list[tuple[float, ...]]  # lower is better
    remark: str = ""


def related_runs(sources: Any, space: Any, metric: Any = None, mode: Any = "min") -> list[RelatedRun]:
    """Reads earlier searches on other tasks, for `Searcher.relate`.

    Args:
        sources: What `related=` of `minimize` takes.
        space: The new search's space.
        metric: The column that holds a plain table's results.
        mode: "min" or "max", for a plain table.

    Returns:
        What the searcher needs of each run.

    Example:
        ```python
        searcher = tw.create("auto", space)
        searcher.relate(tw.related_runs(["runs/june"], space))
        ```
    """
    return read_related(sources, space if isinstance(space, Space) else Space(space), *paired(metric, mode))[0]


def read_related(
    sources: Any, space: Space, metric: Any, mode: Any, own_folder: Path | None = None
) -> tuple[list[RelatedRun], list[str]]:
    """The runs, and a sentence on what was matched in each. Of several objectives, the first counts."""
    if not _listed(sources):
        return [], []
    metric, mode = (metric and metric[0], mode[0]) if isinstance(mode, list) else (metric, mode)
    named = list({_place_of(source): (name, source) for name, source in _each_source(sources, own_folder)}.values())
    if len(named) > MOST_RUNS:
        raise InputError(f"related holds {len(named)} runs. Name at most {MOST_RUNS}, those of the most similar tasks.")
    runs, notes = [], []
    for name, source in named:
        run, note = _matched(_results_of(name, source, space, metric, mode), space)
        runs += [run] if run else []
        notes.append(note)
    if not runs:
        raise InputError(f"Nothing in related can be used. {' '.join(notes[:3])} Name other runs, or drop related=.")
    return runs, notes


def _place_of(source: Any) -> object:
    """The same for a run that is named twice, as by its own folder and by the one above."""
    return source.resolve() if isinstance(source, Path) else id(source)


def _listed(sources: Any) -> list[tuple[str, Any]]:
    """Each with its name. Text becomes a path."""
    if sources is None or (isinstance(sources, (str, list, tuple)) and not sources):
        return []
    listed = []
    for place, source in enumerate(sources if is_list_of_sources(sources) else [sources]):
        path = Path(source).expanduser() if isinstance(source, (str, os.PathLike)) else None
        listed.append((str(path), path) if path else (f"related[{place}]", source))
    return listed


def sources_not_among(sources: Any, runs: list[RelatedRun]) -> list[str]:
    """The names of those that gave none of `runs`. It reads none of them, since a resume needs none."""
    taken = [Path(run["name"]).absolute() for run in runs]

    def gave_a_run(source: Path) -> bool:
        """It is that run, a folder above it, or a file in it."""
        return any(run.is_relative_to(source) or run == source.parent for run in taken)

    return [name for name, _ in _listed(sources) if not gave_a_run(Path(name).absolute())]


def _each_source(sources: Any, own_folder: Path | None) -> Iterator[tuple[str, Any]]:
    """A folder of runs stands for each of them."""
    for name, source in _listed(sources):
        if not isinstance(source, Path):
            yield name, source
        elif (path := source).is_dir():
            if not (folders := sorted(runs_near(path))):
                raise InputError(f"related: {path} is no run's folder, and has none below it.")
            own = own_folder and own_folder.resolve()
            yield from ((str(folder), folder) for folder in folders if folder.resolve() != own)
        else:
            is_of_a_run = path.name in (journal.NAME, "trials.csv") and (path.parent / journal.NAME).is_file()
            yield str(path), path.parent if is_of_a_run else path


def _results_of(name: str, source: Any, space: Space, metric: str | None, mode: str) -> _Results:
    if isinstance(source, Path) and source.is_dir():
        return _of_record(name, Record.read(source), metric)
    if (record := getattr(source, "__dict__", {}).get("_kept_record")) is not None:  # our Result
        return _of_record(name, record, metric)
    if isinstance(source, Path):
        return _of_table(name, read_table(source), space, metric, None, mode)
    its_mode = getattr(source, "mode", None)
    if origin := origin_of_table(source) if is_frame(source) else None:  # a Result's DataFrame
        its_mode, metric = origin.get("mode"), origin["metric"]
        if isinstance(its_mode, list):
            raise InputError(f"{name} has several objectives. Give the Result itself, or its folder.")
    if tables.is_tune_grid(source):
        (its_metric, its_mode), source = tables.goal_of(source), tables.rows_of(source)
        metric = its_metric or metric
    elif hasattr(type(source), "directions"):  # an Optuna study
        if len(source.directions) > 1:
            raise InputError(f"{name} has several objectives. Give its trials_dataframe(), and set metric=.")
        its_mode = source.directions[0].name.lower()[:3]
    table = tables.table_of(source, [key for key in space.parameters if not is_constant(space, key)])
    return _of_table(name, table, space, metric, its_mode if its_mode in ("min", "max") else None, mode)


def _of_record(name: str, record: Record, metric: str | None) -> _Results:
    objective = record.goal.names.index(metric) if metric in record.goal.names else 0

    def standing(point: Point) -> tuple[float, ...]:
        """A training that was stopped ranks behind those that got further."""
        if not point.values:
            return (math.inf,)
        shortness = -point.epochs[0] if point.status == "stopped" else -math.inf
        return shortness, any(limit > 0 for limit in point.constraints), record.signed_values(point)[objective]

    points = [point for point in record.finished if point.values or point.status == "failed"]
    return _Results(name, [point.params for point in points], list(map(standing, points)))


def _of_table(name: str, table: Table, space: Space, metric: str | None, its_mode: str | None, mode: str) -> _Results:
    if not table.rows:
        return _Results(name, [], [])
    rows, _, _ = results_of_table(table, space, metric, its_mode or mode)
    rows = [row for row in rows if row["params"]]  # a row of units has none
    sign = 1 if (its_mode or mode) == "min" else -1
    values: list[Any] = [row["value"] for row in rows]
    standings: list[tuple[float, ...]] = [(math.inf if value is None else sign * value,) for value in values]
    remark = "" if its_mode else f" {'Lower' if sign > 0 else 'Higher'} values are taken as better."
    return _Results(name, [row["params"] for row in rows], standings, remark)


def _matched(results: _Results, space: Space) -> tuple[RelatedRun | None, str]:
    places = {standing: place for place, standing in enumerate(sorted(set(results.standings)))}
    if len(places) < LEAST_RESULTS:
        return None, f"{results.name} is not used: it has fewer than {LEAST_RESULTS} results that differ."
    tuned = [name for name in space.parameters if not is_constant(space, name)]
    points = [_plain(point, tuned, space) for point in results.points]
    run = related_run(results.name, points, [places[standing] for standing in results.standings])
    known = {axis.name for axis, is_known in zip(space.axes, positions_in(run, space)[1], strict=True) if is_known}
    if not known:
        return None, f"{results.name} is not used: it has none of these parameters, by name and within their ranges."
    matched, unmatched = ([name for name in tuned if (name in known) == wanted] for wanted in (True, False))
    rest = f", and not on {', '.join(unmatched):.300}" * bool(unmatched)
    return run, f"{results.name}: {len(points)} results, matched on {', '.join(matched):.300}{rest}.{results.remark}"


def _plain(point: Mapping[str, Any], names: list[str], space: Space) -> dict[str, Any]:
    """The parameters that the new space has too, as a journal can hold them."""
    plain = {}
    for name in filter(point.__contains__, names):
        value = point[name]
        exact = space.parameters[name].recognised(value)
        plain[name] = as_number(value) if exact is OUTSIDE else space.stored({name: exact})[name]
    return plain
