"""`thalweg watch`: a run as its folder shows it, from another terminal. It only reads."""

import argparse
import contextlib
import itertools
import math
import shlex
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from rich.console import Console, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from thalweg.errors import InputError
from thalweg.experiments.analysis.summary import causes_of_failure
from thalweg.experiments.reports.live.progress import best_of_each, brief, duration, seconds_left, settings
from thalweg.experiments.runs import journal
from thalweg.experiments.runs.folder import runs_near
from thalweg.experiments.runs.record import Point, Record, state_of
from thalweg.experiments.runs.running_epochs import read_live

type Rows = list[tuple[str, str]]

MOST_RUNNING, MOST_CAUSES, MOST_TRIALS_A_CAUSE = 16, 5, 4
_STATES = {
    "running": "running",
    "killed": "not running: it was killed, or runs on a machine whose locks do not show here",
    "interrupted": "interrupted",
    "failures": "ended by its failures",
    "budget": "finished",
    "exhausted": "finished: the space is used up",
    "time": "finished: its time_budget is spent",
    "epochs": "finished: its epoch_budget is spent",
    "target": "finished: it reached its target",
}


class Glance(NamedTuple):
    rows: Rows
    is_last: bool


class Watcher:
    """Follows the run at `path`, or the latest one below it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._folder: Path | None = None
        self._record: Record | None = None

    def glance(self) -> Glance:
        self._folder = self._folder or next(iter(runs_near(self._path)), None)
        if self._folder is None or not journal.has_run(self._folder):
            self._record = None  # a run that fails before its first result takes its journal away
            return Glance([("state", f"not started: there is no run in {self._path} yet")], is_last=False)
        try:
            record = self._record or Record.read(self._folder)
            state = state_of(record, self._folder)
        except journal.DamageError:  # or else the journal is another one by now
            record = Record.read(self._folder)
            state = state_of(record, self._folder)
        self._record = record
        return Glance(_rows(record, self._folder, state), is_last=state != "running")


def _rows(record: Record, folder: Path, state: str) -> Rows:
    rows = [
        ("run", f"{record.header.get('name') or 'search'}, with {record.header['searcher']}, in {folder}"),
        ("state", _STATES.get(state, f"finished: {state}")),
        ("trials", _counts(record)),
    ]
    if state == "running":
        # The run's clock is only written with an event.
        quiet = max(time.time() - (folder / journal.NAME).stat().st_mtime, 0.0)
        left = seconds_left(record, quiet)
        forecast = "the time left is not known yet" if left is None else f"about {duration(left)} left"
        rows.append(("time", f"{duration(record.timing.wall + quiet)} so far, {forecast}"))
        rows += _best(record) + _running(record, folder, now=record.timing.wall + quiet)
    else:
        rows += [("time", duration(record.timing.wall)), *_best(record)]
    rows += _failures(record)
    if state in ("killed", "interrupted"):
        command = shlex.join(["thalweg", f"resume={folder}"])
        how = command if "config" in record.header else "start it again with the same folder"
        rows.append(("to go on", how))
    return rows


def _counts(record: Record) -> str:
    stopped = sum(point.status == "stopped" for point in record.finished)
    follows_epochs = record.budget == record.epoch_budget
    parts = [f"{len(record.finished)} done" if follows_epochs else f"{len(record.finished)} of {record.budget} done"]
    parts += [f"{count} {kind}" for count, kind in ((record.failed, "failed"), (stopped, "stopped early")) if count]
    if outside := sum(bool(point.outside) for point in record.points):
        parts.append(f"{outside} outside the revised space")
    if record.epoch_budget:
        parts.append(f"{record.epochs} of {record.epoch_budget} epochs")
    return ", ".join(parts)


def _best(record: Record) -> Rows:
    if record.front and record.objectives.several:
        bests = dict(zip(record.goal.names, best_of_each(record), strict=True))
        return [("front", f"{len(record.front)} trials, whose best are {settings(bests)}")]
    if (best := record.best) is None:
        return [("best", "none yet")]
    result = f"{record.goal.metric or 'value'} {brief(best.value)}"
    return [("best", f"{result}, in trial {best.number}"), ("", settings(best.params))]


def _running(record: Record, folder: Path, now: float) -> Rows:
    live = read_live(folder)
    pending = [point for point in record.points if point.status == "pending"]
    lines = []
    for point in pending[:MOST_RUNNING]:
        parts = [f"trial {point.number}", duration(now - max(point.asked, record.leg_began))]
        lines.append(", ".join([*parts, *_epochs(record, point, live)]) + f"  ({settings(point.params, 60)})")
    if len(pending) > MOST_RUNNING:
        lines.append(f"and {len(pending) - MOST_RUNNING} more")
    return _under("running", lines)


def _epochs(record: Record, point: Point, live: dict[tuple[int, int], list[float]]) -> Iterator[str]:
    if record.repeats > 1:
        yield f"{len(point.results)} of {record.repeats} repeats done"
    curves = [live.get((point.number, repeat), []) for repeat in range(record.repeats) if repeat not in point.results]
    if curve := max(curves, key=len, default=[]):
        yield f"epoch {len(curve)}: {brief(curve[-1])}"


def _failures(record: Record) -> Rows:
    causes, lines = causes_of_failure(record), []
    for message, trials in causes[:MOST_CAUSES]:
        others = f" and {len(trials) - MOST_TRIALS_A_CAUSE} more" * (len(trials) > MOST_TRIALS_A_CAUSE)
        numbers = ", ".join(map(str, trials[:MOST_TRIALS_A_CAUSE]))
        lines.append(f"trial{'s' * (len(trials) > 1)} {numbers}{others}: {message:.240}")
    if len(causes) > MOST_CAUSES:
        lines.append(f"and {len(causes) - MOST_CAUSES} other causes")
    return _under("failed", lines)


def _under(label: str, lines: Sequence[str]) -> Rows:
    return list(zip(itertools.chain([label], itertools.repeat("")), lines, strict=False))


def _table(rows: Rows) -> RenderableType:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for label, text in rows:
        table.add_row(label, Text(brief(text)))
    return table


def _plain(rows: Rows) -> str:
    return "".join(f"{label:10}{brief(text)}\n" for label, text in rows)


def _glances(watcher: Watcher, interval: float) -> Iterator[Rows]:
    while True:
        rows, is_last = watcher.glance()
        yield rows
        if is_last:
            return
        time.sleep(interval)


def _interval(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < (seconds := float(text)) < math.inf:
            return min(seconds, 86400.0)
    raise argparse.ArgumentTypeError(f"{text} is not a positive number of seconds")


def main(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser("thalweg watch", description="Shows how a run is going. It changes nothing.")
    parser.add_argument("folder", type=Path, help="a run, or a folder of runs, of which the latest is shown")
    how_long = parser.add_mutually_exclusive_group()
    how_long.add_argument("--once", action="store_true", help="print the state and exit, as it does when piped")
    how_long.add_argument("--follow", action="store_true", help="go on until the run ends, as it does on a terminal")
    parser.add_argument("--interval", type=_interval, metavar="SECONDS", help="1 on a terminal, and else 10")
    options = parser.parse_args(arguments)

    watcher, on_terminal = Watcher(path := options.folder.expanduser()), sys.stdout.isatty()
    if path.is_file() and not runs_near(path):
        raise InputError(f"{path} is not a run's folder. Give the output_dir of a search.")
    with contextlib.suppress(KeyboardInterrupt):  # the usual way to leave
        if options.once or not (on_terminal or options.follow):
            if not path.exists():
                raise InputError(
                    f"{path} does not exist. Give the output_dir of a search, or wait for it with --follow."
                )
            print(_plain(watcher.glance().rows), end="")
        elif on_terminal:
            with Live(console=Console(), auto_refresh=False) as live:
                for rows in _glances(watcher, options.interval or 1.0):
                    live.update(_table(rows), refresh=True)
        else:
            for rows in _glances(watcher, options.interval or 10.0):
                print(_plain(rows), flush=True)
    return 0
