"""What an objective may call while it runs, from any of its threads: `report`, `checkpoint_dir` and `trial_seed`."""

from __future__ import annotations

import atexit
import contextlib
import contextvars
import functools
import math
import os
import shutil
import tempfile
import threading
import time
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from thalweg.trainables.answers import as_float, as_metrics, numbers_in, objectives_by_name
from thalweg.trainables.checkpoints.checkpoint import Checkpoint
from thalweg.trainables.checkpoints.store import RUNNING
from thalweg.trainables.job import EpochListener, FatalError, Goal, Job, Outcome, Row, Stopped, epoch_values, metric_in
from thalweg.verdict import Verdict

MAX_CURVE = 10_000
SHOWN_AT_ONCE, SHOWN_EVERY = 30, 0.05  # after so many epochs, those within so many seconds are shown together
# Tells the seed to the processes that a trial starts.
SEED_VARIABLE = "THALWEG_TRIAL_SEED"
# A pool's idle threads serve whichever trial gives them work.
_POOL_MODULES = ("concurrent.futures.thread", "multiprocessing.pool")


class Running:
    """An evaluation under way. For the length of a `with` block it is the one that `report` speaks to."""

    def __init__(self, job: Job, goal: Goal, outcome: Outcome, listener: EpochListener | None) -> None:
        self.job, self.goal, self.outcome, self.listener = job, goal, outcome, listener
        self.reported: dict[str, Any] = {}  # the latest epoch's report, and what was reported after it
        self.epochs = 0
        self.verdict = Verdict.CONTINUE
        self.name: str | None = None  # of the number that the epochs are measured in
        self._at_max_epochs: tuple[dict[str, Any], int] = {}, 0  # `reported`, and the curve's length
        self._lock = threading.RLock()
        self._process, self.thread = os.getpid(), threading.current_thread()
        self.checkpoint = Checkpoint(job, job.keeping, outcome) if job.keeping else None
        self.has_reported = False
        self._last_report = job.last_report
        self._judged = 0  # epochs that the listener has heard of
        self._unshown: list[float] = []
        self._show_at = 0.0
        if job.start:
            self._take_over(job.start.curve, job.start.epochs)
            self._judged = self.epochs

    @property
    def stopped(self) -> bool:
        return self.verdict is not Verdict.CONTINUE

    def latest_values(self) -> list[float]:
        numbers = (as_float(self.reported.get(name)) for name in self.goal.names or [self.name or "value"])
        return [math.nan if number is None else number for number in numbers]

    def _take_over(self, curve: list[Row], epochs: int) -> None:
        """Goes on from the reports before a checkpoint."""
        job, outcome = self.job, self.outcome
        assert job.keeping and job.start
        outcome.curve, self._unshown = list(curve), epoch_values(curve, self.goal)
        self.epochs = outcome.restored = epochs
        outcome.inherited = min(job.start.inherited, epochs)
        self.reported = {name: row[name] for row in curve for name in self.goal.names if name in row}
        if job.last_report and job.keeping.usual_epochs:  # if it repeats epochs after all, it must still reach its end
            self._last_report = job.last_report + epochs

    def _forget_repeated(self, first_row: Row) -> None:
        """A training may show by its first report that it has gone further back than its checkpoint."""
        curve = self.outcome.curve
        if "epoch" in first_row:
            kept = next((k for k, row in enumerate(curve) if row.get("epoch", -1) >= first_row["epoch"]), len(curve))
        else:
            kept = 0 if curve and curve[0] == first_row != curve[-1] else len(curve)
        if kept < len(curve):
            self._take_over(curve[:kept], len(epoch_values(curve[:kept], self.goal)))

    def forget_surplus(self) -> None:
        """At its end. A training that is longer than all others has repeated that many of its checkpoint's epochs."""
        outcome, keeping = self.outcome, self.job.keeping
        surplus = min(self.epochs - keeping.usual_epochs, outcome.restored) if keeping and keeping.usual_epochs else 0
        if surplus > 0 and not outcome.overran:
            rows = [k for k, row in enumerate(outcome.curve) if metric_in(row, self.goal)][: outcome.restored]
            outcome.restored -= surplus
            outcome.inherited = min(outcome.inherited, outcome.restored)
            del outcome.curve[rows[-surplus] : rows[-1] + 1]
            outcome.remark("A restarted training repeated epochs. Have it load what it finds in its checkpoint folder.")

    def __enter__(self) -> Running:
        self._older_threads = threading.enumerate()
        self._token = _running.set(self)
        _under_way.append(self)
        return self

    def __exit__(self, *error: object) -> None:
        _under_way.remove(self)
        _running.reset(self._token)
        self._process = 0  # a copy of the context may outlive the trial
        if _under_way:
            return  # new threads may be another search's
        for thread in threading.enumerate():
            target = getattr(thread, "_target", None)
            if thread not in self._older_threads and getattr(target, "__module__", None) not in _POOL_MODULES:
                _left_behind.add(thread)

    def add(self, metrics: dict[str, Any]) -> None:
        """Takes in a report, and raises `Stopped` if the trial ends with it."""
        if os.getpid() != self._process:
            return
        with self._lock:
            if self.stopped or self.outcome.overran:
                raise Stopped
            row = numbers_in({name: value for name, value in metrics.items() if name != "constraints"})
            self._check(metrics, row)
            if self.job.start and not self.has_reported:
                self._forget_repeated(row)
            self.has_reported = True
            curve = self.outcome.curve
            if len(curve) >= MAX_CURVE:
                curve.pop()
            curve.append(row)
            if (name := metric_in(row, self.goal)) is None:
                self.reported |= metrics
                if self.checkpoint and not self.epochs:
                    self.checkpoint.at_report(0)
                return
            constant = {name: self.reported[name] for name in self.goal.names if name in self.reported}
            self.reported = constant | metrics  # an objective such as a model's size may be reported just once
            self._end_epoch(name, row[name])

    def _check(self, metrics: Mapping[str, Any], row: Mapping[str, float]) -> None:
        name = self.goal.metric or "value"
        if metrics.get(name) is not None and name not in row:
            raise FatalError(f"tw.report got {metrics[name]!r:.100} for {name}. Give it a single number.")

    def _end_epoch(self, name: str, value: float) -> None:
        job = self.job
        if self.name not in (None, name):
            if self.listener or job.max_epochs:
                raise FatalError(f"The objective reports both {self.name} and {name}. Name one with metric=.")
            self.outcome.remark(
                f"The objective reports both {self.name} and {name}. Name the one that counts with metric=."
            )
        self.name = name
        self.epochs += 1
        if self.epochs == job.max_epochs:
            self._at_max_epochs = dict(self.reported), len(self.outcome.curve)
        if self.checkpoint:
            self.checkpoint.at_report(self.epochs)
        self._show(value)
        if self.listener and self._judged < self.epochs <= (job.max_epochs or math.inf):
            self._judged = self.epochs
            self.verdict = self.listener(self.latest_values())
            if self.checkpoint and self.verdict is Verdict.PAUSE:
                self.checkpoint.at_pause()
            if self.stopped:
                raise Stopped
        if self.epochs == self._last_report:
            self.reported, length = self._at_max_epochs
            del self.outcome.curve[length:]
            self.outcome.overran = True
            raise Stopped

    def _show(self, value: float) -> None:
        if not (self.job.keeping and self.job.keeping.watched):
            return
        self._unshown.append(value)
        if self.epochs <= SHOWN_AT_ONCE or time.monotonic() >= self._show_at:
            lines, self._unshown = "".join(f"{value}\n" for value in self._unshown), []
            with contextlib.suppress(OSError):
                self.job.keeping.store.append(f"{RUNNING}/{self.job.name}", lines.encode())
            self._show_at = time.monotonic() + SHOWN_EVERY


_running: contextvars.ContextVar[Running | None] = contextvars.ContextVar("running", default=None)
_under_way: list[Running] = []
_left_behind: weakref.WeakSet[threading.Thread] = weakref.WeakSet()


def _current() -> Running | None:
    """A new thread starts without the context of the one that made it, so it takes the process's evaluation."""
    if (running := _running.get()) is not None or not (under_way := list(_under_way)):
        return running
    if len({running.thread for running in under_way}) > 1:
        raise FatalError(
            "Several searches run in this process, so a thread of the objective cannot tell which trial it serves. "
            "Start it with contextvars.copy_context().run, or add isolate=True."
        )
    return under_way[-1]


def report(value: Any = None, **metrics: Any) -> None:
    """Records an epoch's results from inside an objective, where a scheduler may end the trial.

    It takes the value, metrics by keyword, or a dict of metrics. It does nothing outside a search, so the same code
    runs on its own.
    """
    if (running := _current()) is None:
        return
    if _running.get() is None and threading.current_thread() in _left_behind:
        running.outcome.remark("A thread that an earlier trial left running called tw.report, which was ignored.")
        return
    if value is not None:
        named = None if type(value) is float else as_metrics(value)
        if running.goal.names and as_float(value) is None:
            named = objectives_by_name(value, running.goal)
        metrics = {running.goal.metric or "value": value, **metrics} if named is None else {**named, **metrics}
    running.add(metrics)


def checkpoint_dir() -> Path:
    """This trial's folder for checkpoints. What it holds at a `report` is there again when the trial is restarted.

    Outside a search it is a temporary folder that starts empty, so the same code runs on its own.
    """
    checkpoint = current_checkpoint()
    return checkpoint.open() if checkpoint else _folder_outside_a_search()


@functools.cache
def _folder_outside_a_search() -> Path:
    folder = tempfile.mkdtemp(prefix="thalweg-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def current_checkpoint() -> Checkpoint | None:
    running = _current()
    return running.checkpoint if running else None


def trial_seed() -> int:
    """The seed for this evaluation: the run's own, or a different one for each repeat and each noisy trial."""
    running = _current()
    return running.job.seed if running else int(os.environ.get(SEED_VARIABLE, 0))


def current_job() -> Job | None:
    running = _current()
    return running.job if running else None


def remark(text: str) -> None:
    """Has the driver show a line to the user. Of those that begin with the same four words, it shows the first."""
    if (running := _current()) is not None:
        running.outcome.remark(text)
