"""What the terminal shows: a live line while trials run, plain lines in a log, and a closing table."""

import contextlib
import datetime
import math
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from thalweg.experiments.runs.record import Point, Record
from thalweg.experiments.study.study import Listener


def brief(value: Any) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else "-" if value is None else str(value)
    return "".join(c if c.isprintable() else " " for c in text)  # no escape codes from a trial's message


def settings(params: Mapping[str, Any], longest: int = 300) -> str:
    text = ", ".join(f"{brief(name)}={'None' if value is None else brief(value)}" for name, value in params.items())
    return text if len(text) <= longest else f"{text[: longest - 3]}..."


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 100 else str(datetime.timedelta(seconds=round(seconds)))


def expected_trials(record: Record) -> int:
    """The budget, or fewer if the epochs will run out first at the rate so far."""
    if not (record.epoch_budget and record.epochs):
        return record.budget
    return min(record.budget, max(len(record.finished) * record.epoch_budget // record.epochs, len(record.finished)))


def count(record: Record) -> str:
    if record.epoch_budget:
        return f"{record.epochs}/{record.epoch_budget} epochs"
    return f"{len(record.finished)}/{record.budget}"


def _listed(values: Iterable[Any]) -> str:
    return ", ".join(map(brief, values)) or "-"


def best_of_each(record: Record) -> list[float]:
    """Each objective's best value on the front."""
    by_objective = zip(*(point.values for point in record.front), strict=True)
    choosers = (min if mode == "min" else max for mode in record.objectives.modes)
    return [choose(values) for values, choose in zip(by_objective, choosers, strict=False)]


def seconds_left(record: Record, since_last_event: float = 0.0) -> float | None:
    """At the pace of the trials so far, and within the time budget. None if there is neither to go by."""
    timing, done, forecasts = record.timing, len(record.finished), []
    if record.time_budget is not None:
        forecasts.append(record.time_budget - timing.wall)
    if done:
        running = (point for point in record.points[-timing.workers :] if point.status == "pending")
        begun = sum(timing.wall - max(point.asked, record.leg_began) for point in running)
        each = max(timing.capacity - timing.startup - timing.idle - begun, 0.0) / done
        to_do = expected_trials(record) - done
        at_once = max(min(timing.workers, to_do * record.repeats), 1)
        forecasts.append((each * to_do - begun) / at_once)
    return max(min(forecasts) - since_last_event, 0.0) if forecasts else None


def status(record: Record, has_ended: bool = False) -> str:
    best = f"best {brief(record.leader.value if record.leader else None)}"
    if record.objectives.several:
        best = f"front of {len(record.front)}  best {_listed(best_of_each(record))}"
    failed = f"  failed {record.failed}" if record.failed else ""
    if has_ended:
        return f"{best}{failed}  took {duration(record.timing.wall)}"
    if not record.finished:
        return "starting"
    return f"{best}{failed}  left {duration(seconds_left(record) or 0.0)}  overhead {record.timing.share:.0%}"


class Display(NamedTuple):
    """The two ways to a live display."""

    update: Listener
    say: Callable[[str], Any]  # shows a line of text


@contextlib.contextmanager
def progress(record: Record, stream: Any = None) -> Iterator[Display]:
    stream, shown = stream or sys.stdout, -math.inf

    def due(record: Record, gap: float) -> bool:
        nonlocal shown
        if time.monotonic() < shown + gap and len(record.finished) < record.budget:
            return False
        shown = time.monotonic()
        return True

    def print_line(record: Record, point: Point) -> None:
        if due(record, 0.0 if point.seconds > 0.2 else 1.0):
            outcome = _listed(point.values)
            if point.status != "complete":
                outcome = f"{point.status} {brief(point.message):.100}"
            line = f"[{count(record)}] trial {point.number}: {outcome.strip()}  {status(record)}"
            print(line, file=stream, flush=True)

    if not stream.isatty():
        yield Display(print_line, lambda text: print(brief(text), file=stream, flush=True))
        return
    columns = (
        BarColumn(20),
        TextColumn("{task.fields[count]}"),
        TimeElapsedColumn(),
        TextColumn("{task.description}"),
    )
    # A descriptor of its own, since an in-process trial's output is redirected to its log.
    with (
        open(os.dup(stream.fileno()), "w", encoding=stream.encoding) as terminal,
        Progress(*columns, console=Console(file=terminal), redirect_stdout=False, redirect_stderr=False) as bar,
    ):
        task = bar.add_task("starting", total=record.budget, completed=len(record.finished), count=count(record))

        def update(record: Record, point: Point) -> None:
            if due(record, 0.0 if point.seconds > 0.01 else 0.1):
                done, total = len(record.finished), expected_trials(record)
                bar.update(task, completed=done, total=total, description=status(record), count=count(record))

        yield Display(update, lambda text: bar.console.print(Text(brief(text))))


def print_closing_table(summary: dict[str, Any]) -> None:
    best, seconds, outside = summary["best"], summary["seconds"], summary["non_evaluation"]
    kinds = ("failed", "stopped", "infeasible", "outside", "voided")
    counts = ", ".join(f"{summary[kind]} {kind}" for kind in kinds if summary.get(kind))
    rows: list[tuple[str, Any]] = [("evaluations", f"{summary['evaluations']} of {summary['budget']}  {counts}")]
    if summary.get("epoch_budget"):
        rows = [("evaluations", f"{summary['evaluations']}  {counts}")]
        rows.append(("epochs", f"{summary['epochs']} of {summary['epoch_budget']}"))
    elif "epochs" in summary:
        rows.append(("epochs", summary["epochs"]))
    if summary["stop_reason"] not in ("budget", "epochs", None):
        rows.append(
            ("stopped by", {"exhausted": "the space is used up"}.get(summary["stop_reason"], summary["stop_reason"]))
        )
    if best:
        margin = f" +- {best['half_width']:.2g}" if best["half_width"] else ""
        rows.append(
            (f"best {summary['metric'] or 'value'}", f"{brief(best['value'])}{margin}  (trial {best['trial']})")
        )
        rows += [("at the start point", summary["start_value"])] * (summary["start_value"] is not None)
        rows += [(name.replace("_", " "), value) for name, value in best.items() if name.startswith("test_")]
        rows += [(f"  {name}", value) for name, value in best["params"].items()]
        if (other := summary.get("recommended")) and other["trial"] != best["trial"]:
            rows.append(("recommended", f"{brief(other['value'])}  (trial {other['trial']}, allowing for noise)"))
            rows += [(f"  {name}", value) for name, value in other["params"].items()]
    if confirmation := summary.get("confirmation"):
        rows.append(("confirmation", confirmation["text"]))
    elif best and summary["start_value"] not in (None, best["value"]):
        rows.append(("", "If trainings vary, the best of many is partly lucky. confirm=5 tests its gain."))
    if front := summary.get("front"):
        rows.append((f"front of {len(front)}", _listed(front[0]["values"])))
        shown = [front[k] for k in sorted({round(k * (len(front) - 1) / 14) for k in range(15)})]
        rows += [(f"  trial {member['trial']}", _listed(member["values"].values())) for member in shown]
        rows.append(("", "Each one's parameters are in the report and in summary.json."))
    for each in summary.get("related", []):
        rows.append(("related run", f"{each['run']}: agreement {each['agreement']:.2f}, weight {each['weight']:.2f}"))
    rows += [
        ("wall time", duration(seconds["wall"])),
        (
            "outside evaluations",
            f"{outside['percent']:.1f} % of worker time, {outside['seconds_per_step']:.3g} s a step",
        ),
        ("", ", ".join(f"{part} {seconds[part]:.1f} s" for part in ("startup", "searcher", "platform", "idle"))),
    ]
    rows += [("advice", piece["text"]) for piece in summary.get("advice", [])]
    table = Table(show_header=False, box=None, pad_edge=False)
    for label, value in rows:
        table.add_row(Text(brief(label), style="bold"), Text(brief(value)))
    Console(width=None if sys.stdout.isatty() else 120).print("", table)
    if command := next((piece["command"] for piece in summary.get("advice", []) if "command" in piece), None):
        print(f"\nTo follow the advice:\n  {command}")  # outside the table, which would break the line
