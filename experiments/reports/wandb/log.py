"""Logs a run's journal to Weights & Biases, and offline if the server fails."""

from __future__ import annotations

import contextlib
import dataclasses
import fcntl
import json
import os
import shlex
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import wandb
from google.protobuf.message import DecodeError

from thalweg.experiments.analysis.summary import summarise, trial_table
from thalweg.experiments.reports.wandb.live_epochs import LiveEpoch, LiveEpochs
from thalweg.experiments.reports.wandb.rows import RecordWithRows, Row
from thalweg.experiments.reports.wandb.settings import Destination, keep_names
from thalweg.experiments.runs.journal import has_run, to_json
from thalweg.experiments.runs.record import Point
from thalweg.experiments.runs.running_epochs import new_reports
from thalweg.trainables.user.wandb import files

if TYPE_CHECKING:
    from thalweg.experiments.reports.wandb.process import Task

# Waits up to the given seconds, and returns whether the search has ended.
type Wait = Callable[[float], bool]

MAX_TABLE_ROWS = 10_000
MOST_DELETIONS = 20
POLL_SECONDS = 1.0
_SHOWN = ("name", "searcher", "options", "dataset", "scale", "seed", "metric", "mode", "space", "constraints", "notes")
_ARTIFACTS = {"report": ["report.html", "trials.csv"], "winner": ["summary.json", "weights-*.pt"]}


def _rows_on_server(run: Any) -> int:
    """The `step` of a resumed run is 0 until something is logged. A row for a step that has passed is dropped."""
    if run.resumed:
        run.log({}, step=-1, commit=False)
    return int(run.step)


class _UploadWatch:
    """When the server refuses rows for good, W&B's service stops sending, and says so only in its log."""

    def __init__(self, run: Any) -> None:
        self._path, self._position = Path(run.settings.log_internal), 0

    def check(self) -> None:
        lines = []
        with contextlib.suppress(OSError), self._path.open("rb") as log:
            log.seek(self._position)
            lines = [line for line in log if line.endswith(b"\n")]
        self._position += sum(map(len, lines))
        for line in lines:
            if b"filestream: fatal error" in line:
                raise ConnectionError(json.loads(line)["msg"].rpartition("filestream: ")[2])


class WandbLog:
    """One W&B run for a study. It passes over as many rows as that run has already."""

    def __init__(self, task: Task, destination: Destination) -> None:
        self._task, self._destination, self._folder = task, destination, Path(task["folder"])
        self._record = cast(RecordWithRows, RecordWithRows.at_start(self._folder))
        self._live, self._positions = LiveEpochs(self._folder), dict[str, int]()
        self._read_on()
        header = self._record.header
        shown = {key: header.get(key) for key in _SHOWN} | {"budget": self._record.budget}
        notes = " ".join(header.get("notes", [])) or None
        self._run, self._held = self._start(job_type="study", config=shown, notes=notes)
        self._watch = _UploadWatch(self._run)
        self._run.define_metric("*", step_metric="evaluation")
        self._run.define_metric("training/*", step_metric="training/step")
        self._run.define_metric("curves/*", step_metric="training/epoch")

    def _start(self, suffix: str = "", **options: Any) -> tuple[Any, int]:
        """A W&B run, and the number of rows that it has from earlier. The id of a deleted run is never free again."""
        for deletions in range(MOST_DELETIONS):
            try:
                return self._start_as(suffix + f"-again{deletions}" * bool(deletions), suffix, options)
            except wandb.Error as error:
                if "previously created and deleted" not in str(error):
                    raise
        raise wandb.Error(f"its run was deleted {MOST_DELETIONS} times")

    def _start_as(self, id_suffix: str, suffix: str, options: dict[str, Any]) -> tuple[Any, int]:
        header, online = self._record.header, self._destination.mode == "online"
        # The driver's own machine statistics say nothing of the trials, and gathering them queries cloud hosts.
        settings = wandb.Settings(
            console="off",
            x_disable_stats=True,
            x_disable_meta=True,
            x_disable_machine_info=True,
            x_save_requirements=False,
            x_file_stream_transmit_interval=3,
            sagemaker_disable=True,  # it would replace the run's id
            init_timeout=float(os.environ.get("WANDB_INIT_TIMEOUT", 30)),
        )
        held = 0 if online else self._offline_rows(header["id"] + suffix)
        run = wandb.init(
            id=header["id"] + id_suffix,
            name=f"{header['searcher']}-seed{header['seed']}{suffix}",
            project=self._destination.project,
            entity=self._destination.entity,
            group=f"{header.get('name')}/{header['searcher']}"[:120] + "/trials" * bool(suffix),
            dir=self._folder,
            mode="online" if online else "offline",
            resume="allow",
            reinit="create_new",
            settings=settings,
            **options,
        )
        return run, _rows_on_server(run) if online else held

    def _offline_rows(self, run_id: str) -> int:
        """How many rows the offline files hold for this run and project."""
        count = 0
        for path in self._folder.glob(f"wandb/offline-run-*/run-{run_id}.wandb"):
            with contextlib.suppress(DecodeError):  # a power cut may spoil a file's end
                for record in files.records(path):
                    if record.HasField("run") and record.run.project != self._destination.project:
                        break
                    count += record.HasField("history")
        return count

    def _read_on(self) -> None:
        record = self._record
        with self._live.held():
            reports = [] if self._task["afterwards"] else new_reports(self._folder, self._positions)
            record.live += self._live.unread()
            record.catch_up(self._folder)
            record.take_live()
            news = [(key, epoch, report) for key, epoch, report in reports if record.is_news(key, epoch)]
            self._live.add([LiveEpoch(record.events, *key, epoch, report) for key, epoch, report in news])
            record.live += self._live.unread()
            record.take_live()

    def catch_up(self) -> None:
        self._watch.check()
        self._read_on()
        while self._record.rows:
            row, is_new = self._record.rows.popleft(), self._held == 0
            # An upload may be the first to ask for a run for each trial.
            if row.trial and self._task["run_per_trial"] and (is_new or self._task["afterwards"]):
                self._trial_run(row.trial, row.attempt)
            if is_new:
                self._run.log(self._content(row))
            else:
                self._held -= 1

    def _content(self, row: Row) -> dict[str, Any]:
        return row.values | {name: self._table(points) for name, points in row.tables.items()}

    def _trial_run(self, point: Point, attempt: int) -> None:
        suffix = f"-{point.number}" + f"-{attempt}" * (attempt > 1)
        run, held = self._start(suffix, job_type="trial", config=point.params)
        curve = [row for result in point.results.values() for row in result.get("curve", [])]
        for epoch, row in enumerate(curve[held:], start=held + 1):
            run.log({"epoch": epoch, **row})
        run.summary.update({"value": point.values if len(point.values) > 1 else point.value, "status": point.status})
        run.finish(exit_code=int(point.status == "failed"))

    def _table(self, points: list[Point]) -> Any:
        columns, rows = trial_table(self._record, points[-MAX_TABLE_ROWS:])
        # A column must have one type, down to a dict's keys and a list's items, and a choice may mix them.
        rows = [[to_json(cell) if isinstance(cell, (dict, list)) else cell for cell in row] for row in rows]
        mixed = [len({type(cell) for cell in column} - {type(None)}) > 1 for column in zip(*rows, strict=True)]
        rows = [[str(cell) if text else cell for cell, text in zip(row, mixed, strict=True)] for row in rows]
        return wandb.Table(columns=list(columns), data=rows)

    def conclude(self) -> None:
        self.catch_up()
        self._run.summary.update({"summary": summarise(self._record)})
        if self._record.reason not in (None, "interrupted"):
            for kind, patterns in _ARTIFACTS.items():
                artifact = wandb.Artifact(f"{kind}-{self._record.header['id']}", type=kind)
                for path in (path for pattern in patterns for path in self._folder.glob(pattern)):
                    artifact.add_file(str(path), policy="immutable", skip_cache=True)
                self._run.log_artifact(artifact)
        self._run.finish()
        self._watch.check()


@contextlib.contextmanager
def _sole_sender(task: Task, mode: str) -> Iterator[None]:
    """The process of a killed driver may still be finishing. A search that logs offline may be uploaded meanwhile."""
    with Path(task["folder"], "wandb", f"{mode}.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if task["afterwards"]:
                print(f"Waiting for the search in {task['folder']}, which is logging {mode} itself.", file=sys.stderr)
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _follow(task: Task, destination: Destination, search_has_ended: Wait) -> None:
    with _sole_sender(task, destination.mode):
        log = WandbLog(task, destination)
        while not search_has_ended(POLL_SECONDS):
            log.catch_up()
        log.conclude()


def _tell_of(error: BaseException, folder: Path, consequence: str) -> None:
    failure = " ".join(f"{type(error).__name__}: {error}".split())
    if isinstance(error, KeyboardInterrupt):  # which is how W&B passes on its stop button
        failure = "its run was stopped from the dashboard"
    advice = f"thalweg upload {shlex.quote(str(folder))}"
    print(f"W&B failed ({failure:.200}), so {consequence}. Send the run later: {advice}", file=sys.stderr)


def _follow_with_fallback(task: Task, destination: Destination, search_has_ended: Wait) -> bool:
    try:
        _follow(task, destination, search_has_ended)
        return True
    except (Exception, KeyboardInterrupt) as error:
        if destination.mode != "online" or task["afterwards"] or not has_run(Path(task["folder"])):
            raise
        _tell_of(error, Path(task["folder"]), "it logs offline")
    threading.excepthook = lambda failure: None  # the abandoned run's own threads fail once its service is gone
    wandb.teardown(exit_code=1)  # its service still holds the run's id
    _follow(task, dataclasses.replace(destination, mode="offline"), search_has_ended)
    return False


def log_run(task: Task, search_has_ended: Wait) -> bool:
    """Follows the journal until the search ends. Says whether the run went where it was meant to."""
    folder, destination = Path(task["folder"]), Destination(**task["destination"])
    try:
        if not has_run(folder):  # the search was given up before its first result
            return True
        (folder / "wandb").mkdir(exist_ok=True)
        if not task["afterwards"]:
            keep_names(destination, folder)
        return _follow_with_fallback(task, destination, search_has_ended)
    except Exception as error:
        if has_run(folder):
            _tell_of(error, folder, "nothing more is logged")
        return False
