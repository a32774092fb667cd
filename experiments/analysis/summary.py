"""summary.json, best.yaml and trials.csv, from a record."""

import collections
import csv
import dataclasses
import io
import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from thalweg.experiments.analysis.advice import advice_on
from thalweg.experiments.analysis.best_config import best_yaml
from thalweg.experiments.analysis.caveats import on_better_results, on_trials_outside
from thalweg.experiments.analysis.confirmation import confirmation_of
from thalweg.experiments.analysis.hypervolume import hypervolume_curve
from thalweg.experiments.runs.journal import to_json
from thalweg.experiments.runs.own_files import write_own
from thalweg.experiments.runs.record import Point, Record

_FRACTION = re.compile(r"(?<![\d.])\d+\.\d+(?![\d.])")
RESULT_COLUMNS = ("trial", "status", "value", "half_width", "feasible")
TIME_COLUMNS = ("evaluation_seconds", "searcher_seconds", "platform_seconds", "non_evaluation_seconds")
RESERVED = (*RESULT_COLUMNS, *TIME_COLUMNS, "worker", "message", "on_front", "outside_space")


def summarise(record: Record) -> dict[str, Any]:
    header, best, seconds = record.header, record.best, record.timing.split()
    start = next((point for point in record.points[:1] if point.is_start and not point.is_voided), None)
    return {
        **{key: header.get(key) for key in ("name", "searcher", "dataset", "scale", "seed", "metric", "mode")},
        "notes": [*header.get("notes", []), *on_trials_outside(record), *on_better_results(record)],
        "budget": record.budget,
        "workers": record.timing.workers,
        "evaluations": len(record.finished),
        "repeats": record.repeats,
        "failed": record.failed,
        "stopped": sum(point.status == "stopped" for point in record.finished),
        "infeasible": sum(
            point.status == "complete" and not (point.feasible or point.outside) for point in record.finished
        ),
        "stop_reason": record.reason,
        "start_value": start.value if start else None,
        "best": best
        and {
            "trial": best.number,
            "value": best.value,
            "half_width": best.error,
            "params": best.params,
            "constraints": best.constraints,
            "metrics": best.last.get("metrics", {}),
            **(record.winner["test"] if record.winner else {}),
        },
        **_optional_parts(record),
        "seconds": seconds,
        "non_evaluation": {
            "seconds_per_step": seconds["non_evaluation"] / max(len(record.finished), 1),
            "percent": 100 * record.timing.share,
        },
    }


def _optional_parts(record: Record) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    if record.objectives.several:
        parts["front"] = [
            {
                "trial": point.number,
                "values": dict(zip(record.goal.names, point.values, strict=True)),
                "params": point.params,
                "constraints": point.constraints,
            }
            for point in sorted(record.front, key=record.signed_values)
        ]
        parts["hypervolume"] = next((volume for _, volume in hypervolume_curve(record, steps=1)), 0.0)
    if (point := record.recommended) is not None:
        parts["recommended"] = {"trial": point.number, "value": point.value, "params": point.params}
    if confirmation := confirmation_of(record):
        parts["confirmation"] = dataclasses.asdict(confirmation)
    if trust := record.state.get("trust"):
        entries = zip(trust["runs"], trust["agreements"], trust["weights"], strict=True)
        parts["related"] = [
            {"run": run, "agreement": agreement, "weight": weight} for run, agreement, weight in entries
        ]
    if record.scheduled or record.epoch_budget:
        parts |= {"epochs": record.epochs, "epoch_budget": record.epoch_budget}
    if record.revisions:
        parts |= {
            "revisions": record.revisions,
            "outside": sum(bool(p.outside) and not p.is_voided for p in record.points),
        }
    if voided := sum(point.is_voided for point in record.points):
        parts["voided"] = voided
    if advice := advice_on(record):
        parts["advice"] = advice
    return parts


def column_of(parameter: str) -> str:
    """A parameter's column, which must not clash with one of the results'."""
    return f"params.{parameter}" if parameter in RESERVED or parameter.startswith("constraint_") else parameter


def row_of(point: Point) -> dict[str, Any]:
    overhead = point.overhead
    times = (point.seconds, point.searcher_seconds, overhead, point.searcher_seconds + overhead)
    return {
        **dict(
            zip(RESULT_COLUMNS, (point.number, point.status, point.value, point.error, point.feasible), strict=True)
        ),
        **{column_of(name): value for name, value in point.params.items()},
        **{f"constraint_{k}": limit for k, limit in enumerate(point.constraints)},
        **{f"metrics.{name}": value for name, value in point.last.get("metrics", {}).items()},
        **{name: round(seconds, 6) for name, seconds in zip(TIME_COLUMNS, times, strict=True)},
        "worker": point.last.get("worker", ""),
        "message": point.message,
        **({"outside_space": point.outside} if point.outside else {}),
    }


def trial_table(record: Record, points: Sequence[Point] | None = None) -> tuple[list[str], list[list[Any]]]:
    rows = [row_of(point) for point in (record.points if points is None else points)]
    results: Sequence[str] = RESULT_COLUMNS
    if record.objectives.several:
        titles = [f"values.{name}" for name in record.goal.names]
        results, on_front = ["trial", "status", *titles, "on_front", "feasible"], {p.number for p in record.front}
        for row in rows:
            del row["value"], row["half_width"]
            row.update(zip(titles, record.points[row["trial"]].values, strict=False), on_front=row["trial"] in on_front)
    first = [*results, *map(column_of, record.header["space"])]
    last = [*TIME_COLUMNS, "worker", "message"]
    columns = first + sorted({key for row in rows for key in row} - {*first, *last}) + last
    return columns, [[row.get(column) for column in columns] for row in rows]


def _cell(value: Any) -> Any:
    if isinstance(value, (list, tuple, dict)):
        return to_json(value)
    # A spreadsheet would run such text as a formula.
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def write_summary(record: Record, folder: Path) -> None:
    write_own(folder / "summary.json", json.dumps(json.loads(to_json(summarise(record))), indent=2) + "\n")
    if record.best:
        write_own(folder / "best.yaml", best_yaml(record.best.params))
    columns, rows = trial_table(record)
    write_own(folder / "trials.csv", csv_text([columns, *rows]))


class Cause(NamedTuple):
    message: str  # of the first trial that had it
    trials: list[int]


def causes_of_failure(record: Record) -> list[Cause]:
    """The commonest first. Messages may differ in a fraction, such as a size, but a whole number may be a status."""
    groups = collections.defaultdict(list)
    for point in record.finished:
        if point.status == "failed":
            groups[_FRACTION.sub("…", point.message)].append(point)
    causes = []
    for shared, points in sorted(groups.items(), key=lambda group: -len(group[1])):
        are_equal = len({point.message for point in points}) == 1
        causes.append(Cause(points[0].message if are_equal else shared, [point.number for point in points]))
    return causes
