"""One run as the page shows it, and report.html, which has that inside."""

import shlex
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import Any

from thalweg.experiments.analysis.set_up import method_of
from thalweg.experiments.analysis.summary import causes_of_failure, summarise
from thalweg.experiments.reports.live.progress import duration
from thalweg.experiments.reports.web.page import render
from thalweg.experiments.reports.web.sections import sections_of
from thalweg.experiments.reports.web.trial_views import TrialTable, short_texts, status_of, trial_view
from thalweg.experiments.runs.own_files import write_own
from thalweg.experiments.runs.record import Point, Record

# What a file holds at most.
MAX_TABLE_CELLS, MAX_REPORTS, MAX_LOGS, LOG_BYTES = 500_000, 100_000, 200, 4000
MAX_CAUSES = 30


def title_of(record: Record) -> str:
    return f"{record.header.get('name')} · {method_of(record)}"


def number_text(value: float | None) -> str:
    return "none" if value is None else f"{value:.5g}" if abs(value) < 100 else f"{value:.9g}"


def _best_figure(record: Record) -> tuple[str, str]:
    if record.objectives.several:
        return "trials on the front", str(len(record.front))
    best, metric = record.best, record.goal.metric or "value"
    name = f"{'lowest' if record.sign > 0 else 'highest'} {metric}"
    if best is not record.leader:
        name = f"{metric} of the winner, which a model of the noise chose"
    return name, number_text(best.value if best else None) + (f" ± {best.error:.2g}" if best and best.error else "")


def headline_of(record: Record, state: str) -> dict[str, Any]:
    """What is quick to tell, however large the run is."""
    counts = Counter(status_of(point, record, state == "running") for point in record.points)
    figures = [_best_figure(record)]
    figures += [
        ("at the start point", number_text(p.value))
        for p in record.points[:1]
        if p.is_start and p.feasible and p.value is not None
    ]
    test_scores = record.winner.get("test", {}) if record.winner else {}
    figures += [(name.replace("_", " "), number_text(value)) for name, value in test_scores.items()]
    if record.epoch_budget:
        figures.append(("epochs", f"{record.epochs} of {record.epoch_budget}"))
    trials = str(len(record.points)) + f" of {record.budget}" * (record.budget != record.epoch_budget)
    figures.append(
        (f"trials: {', '.join(f'{count} {status}' for status, count in counts.most_common()) or 'none'}", trials)
    )
    figures += [
        ("wall time", duration(record.timing.wall)),
        ("outside evaluations", f"{100 * record.timing.share:.1f} %"),
    ]
    header = record.header
    facts = [header.get("dataset"), header.get("scale") and f"{header['scale']} scale", f"seed {header['seed']}"]
    return {
        "title": title_of(record),
        "about": " · ".join(filter(None, (*facts, header["created"][:16].replace("T", " ")))),
        "state": state,
        "figures": figures,
        "leaders": [point.number for point in ([record.best] if record.best else record.front)],
        "metric": record.goal.value_names[0],
    }


def _named_trial(title: str, text: str, point: Point) -> dict[str, Any]:
    return {"title": title, "trial": point.number, "text": text, "params": short_texts(point.params)}


def analysis_of(record: Record, folder: Path) -> dict[str, Any]:
    """What takes a model, or a pass over all curves."""
    summary, trials, commands = summarise(record), [], []
    if best := record.best:
        trials.append(_named_trial("Winner", summary.get("confirmation", {}).get("text", ""), best))
        if (other := record.recommended) and other is not best:
            why = (
                f"A model of all results expects more of it than of the winner. It measured {number_text(other.value)}."
            )
            trials.append(_named_trial("Recommended", why, other))
    if "config" in record.header and record.front:
        which = "" if best else f" --trial {record.front[0].number}"
        commands.append(("To train it again", f"thalweg retrain {shlex.quote(str(folder.absolute()))}{which}"))
    advice = summary.get("advice", [])
    commands += [("To follow the advice", piece["command"]) for piece in advice if "command" in piece][:1]
    causes = causes_of_failure(record)
    return {
        "notes": [*summary["notes"], *(piece["text"] for piece in advice)],
        "trials": trials,
        "commands": commands,
        "failures": [(cause.message, len(cause.trials), cause.trials[:8]) for cause in causes[:MAX_CAUSES]],
        "further_causes": max(len(causes) - MAX_CAUSES, 0),
        "sections": sections_of(record),
    }


def _most_wanted_first(record: Record) -> list[Point]:
    on_front = {point.number for point in record.front}

    def rank(point: Point) -> tuple[bool, bool, bool, float]:
        value = record.signed(point) if point.values else 0
        return point.number not in on_front, point.status != "failed", point.status != "complete", value

    return sorted(record.points, key=rank)


def write_report(record: Record, folder: Path, output: Path | None = None) -> Path:
    cells = sum(entry.get("size") or 1 for entry in record.header["space"].values()) + 8
    listed, table, details, reports = _most_wanted_first(record)[: MAX_TABLE_CELLS // cells], TrialTable(), {}, 0
    for place, point in enumerate(listed):
        reports += len(point.last.get("curve", []))
        details[point.number] = trial_view(
            point, record, folder, LOG_BYTES * (place < MAX_LOGS), reports <= MAX_REPORTS
        )
    notices = []
    if record.reason in (None, "interrupted"):
        written = datetime.now().astimezone().strftime("%Y-%m-%d %H:%M:%S %Z")
        notices.append(f"This run is unfinished. The page shows it as it was at {written}, and thalweg ui follows it.")
    if len(listed) < len(record.points):
        notices.append(f"The table has the best {len(listed):,} trials. All are in trials.csv and in thalweg ui.")
    run = {
        "headline": headline_of(record, record.reason or "unfinished"),
        "notices": notices,
        "analysis": analysis_of(record, folder),
        "rows": table.rows(record, listed, is_live=False),
        "columns": table.columns,
    }
    write_own(path := (output or folder) / "report.html", render(title_of(record), {"run": run, "details": details}))
    return path
