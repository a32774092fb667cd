"""Single trials as the page shows them: a row of its table, and all that is known of one."""

import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from thalweg.experiments.reports.web.charts.trials import curves_in
from thalweg.experiments.runs.journal import to_json
from thalweg.experiments.runs.record import Point, Record
from thalweg.trainables.job import job_name

LONGEST_CELL = 200


def status_of(point: Point, record: Record, is_live: bool) -> str:
    if point.outside:
        return "voided" if point.is_voided else "outside"
    if point.status == "pending":
        return "running" if is_live else "unfinished"
    if point.status == "complete" and not point.feasible:
        return "infeasible"
    return "paused" if point.number in record.paused and record.reason in (None, "interrupted") else point.status


def text_of(value: Any) -> str:
    return value if isinstance(value, str) else "None" if value is None else to_json(value)


def short_texts(params: dict[str, Any]) -> dict[str, str]:
    return {name: f"{value:.6g}" if isinstance(value, float) else text_of(value) for name, value in params.items()}


def _cell(value: Any) -> Any:
    """A chosen None is text, since an empty cell is a parameter that the trial did not have."""
    return value if isinstance(value, (int, float)) and not isinstance(value, bool) else text_of(value)[:LONGEST_CELL]


class TrialTable:
    """Columns are only ever added, so a row that was sent earlier stays right."""

    def __init__(self) -> None:
        self._places: dict[tuple[str, str], int] = {}

    @property
    def columns(self) -> list[str]:
        return [name for _, name in self._places]

    def rows(self, record: Record, points: Iterable[Point], is_live: bool) -> list[list[Any]]:
        own = ["trial", "status", *record.goal.value_names, *["epochs"] * bool(record.epochs), "seconds"]
        for key in (*(("", name) for name in own), *(("parameter", name) for name in record.header["space"])):
            self._places.setdefault(key, len(self._places))
        return [self._row(record, point, is_live) for point in points]

    def _row(self, record: Record, point: Point, is_live: bool) -> list[Any]:
        own: dict[str, Any] = {"trial": point.number, "status": status_of(point, record, is_live)}
        own |= zip(record.goal.value_names, point.values, strict=False)
        own |= {f"constraint {k}": limit for k, limit in enumerate(point.constraints)}
        own |= {"epochs": point.epochs.get(0) or None, "seconds": float(f"{point.seconds:.3g}") or None}
        own["message"] = point.message[:LONGEST_CELL] or None
        cells = {("", name): value for name, value in own.items() if value is not None}
        cells |= {("parameter", name): _cell(value) for name, value in point.params.items()}
        cells |= {("metric", name): value for name, value in point.last.get("metrics", {}).items()}
        places = [self._places.setdefault(key, len(self._places)) for key in cells]
        row: list[Any] = [None] * (max(places) + 1)
        for place, value in zip(places, cells.values(), strict=True):
            row[place] = value
        return row


def _why_ended(point: Point) -> str:
    if point.outside:
        return f"It does not count: {point.outside}."
    if point.status != "stopped":
        return ""
    verdict = point.verdicts.get(0)
    if point.is_told_to_stop or verdict is None:
        return f"It was stopped after epoch {point.epochs[0]}." * bool(point.epochs.get(0))
    how = "paused" if verdict["verdict"] == "pause" else "stopped"
    return f"It was {how} after epoch {verdict['epoch']}. {verdict.get('why', '')}".strip()


def _log_of(point: Point, record: Record, folder: Path, most: int) -> str:
    """The end of the log of its first repeat that failed, or else of its first. With no log, the traceback."""
    repeat = next((repeat for repeat, result in point.results.items() if result["status"] == "failed"), 0)
    path = (folder / "logs" / f"{job_name(point.number, repeat)}.log").resolve()
    with contextlib.suppress(OSError):
        if most and path.is_relative_to(folder.resolve()) and path.is_file():  # a link must not lead elsewhere
            with path.open("rb") as file:
                start = file.seek(max(path.stat().st_size - most, 0))
                return f"(The whole log is logs/{path.name}.)\n" * bool(start) + file.read(most).decode(
                    errors="replace"
                )
    return point.results[repeat].get("traceback", "") if most and repeat in point.results else ""


def trial_view(point: Point, record: Record, folder: Path, log_bytes: int, has_curves: bool = True) -> dict[str, Any]:
    return {
        "params": short_texts(point.params),
        "why": _why_ended(point),
        "message": point.message,
        "curves": curves_in(point.last.get("curve", []), record.goal) if has_curves else None,
        "log": _log_of(point, record, folder, log_bytes),
    }
