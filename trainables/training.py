"""One attempt at a job, as its reports show it: its epochs, the verdicts on them, and its checkpoints."""

import contextlib
import json
import math
import threading
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from thalweg.trainables.answers import as_float, numbers_in
from thalweg.trainables.checkpoints.checkpoint import Checkpoint, UnusableCheckpoint
from thalweg.trainables.checkpoints.restart import LATE, Restart, RestartRefused
from thalweg.trainables.checkpoints.store import RUNNING, stop_request
from thalweg.trainables.job import (
    EpochListener,
    FatalError,
    Goal,
    Job,
    Outcome,
    Progress,
    Stopped,
    epoch_values,
    metric_in,
)
from thalweg.trainables.reports import Row, StepThinner
from thalweg.verdict import Verdict

SHOWN_AT_ONCE, SHOWN_EVERY = 30, 0.05  # after so many epochs, those within so many seconds are shown together


@dataclass(frozen=True)
class Brief:
    """What a trainer's callback needs to know of its trial."""

    goal: Goal
    max_epochs: int | None
    has_trained: bool  # it has reported an epoch since it was started or restarted


class Training:
    """Each report of the tuned metric is an epoch, up to max_epochs. No other report moves anything."""

    def __init__(self, job: Job, goal: Goal, outcome: Outcome, listener: EpochListener | None) -> None:
        self.job, self.goal, self.outcome, self._listener = job, goal, outcome, listener
        self.reported: dict[str, Any] = {}  # the latest epoch's report, and what was reported after it
        self.scored: dict[str, Any] | None = None  # the report of the weights that a callback kept, if not the latest
        self.keeps_scored = False  # while a callback reports
        self.epochs = 0
        self.verdict = Verdict.CONTINUE
        self.is_stopped_by_request = False
        self.checkpoint = Checkpoint(job, job.keeping, outcome, self._progress) if job.keeping else None
        self._restart = Restart(job, job.start, goal) if job.start else None
        self._steps = StepThinner(job.start.step_counts if job.start else None)
        self._name: str | None = None  # of the number that the epochs are measured in
        self._names_epoch = False
        self._at_max_epochs: tuple[dict[str, Any], list[Row]] = {}, []  # `last_word`, and the curve
        self._closing_metrics: Row = {}
        self._opening: list[Row] = []  # the reports before the first epoch, which a restart may send again
        self._lock = threading.RLock()
        self._unshown: list[float] = []
        self._unshown_reports: list[str] = []
        self._show_at = 0.0
        if job.start:
            self._take_over(job.start.curve, job.start.inherited)
            self._opening = outcome.curve[: self._places_of_epochs()[0]]
        self._judged = self.epochs  # epochs that the listener has heard of

    def _take_over(self, curve: list[Row], inherited: int) -> None:
        """Goes on from the reports before a checkpoint."""
        self.outcome.curve, self._unshown = list(curve), epoch_values(curve, self.goal)
        self.epochs = self.outcome.restored = len(self._unshown)
        self.outcome.inherited = min(inherited, self.epochs)
        self.reported = {name: row[name] for row in curve for name in self.goal.names if name in row}

    def _places_of_epochs(self) -> list[int]:
        return [place for place, row in enumerate(self.outcome.curve) if metric_in(row, self.goal)]

    def _progress(self) -> Progress:
        curve = self.outcome.curve
        end = next((k for k in range(len(curve), 0, -1) if metric_in(curve[k - 1], self.goal)), 0)
        return Progress(
            generation=0,
            trial=self.job.trial,
            seed=self.job.seed,
            curve=curve[:end],
            epochs=self.epochs,
            inherited=self.outcome.inherited,
            names_epoch=self._names_epoch or bool(end and "epoch" in curve[end - 1]),
            step_counts=dict(self._steps.counts),
            doubt=self._restart.doubt if self._restart else "",
        )

    @property
    def was_ended(self) -> bool:
        """Whether we ended it. What it says or raises from then on does not count."""
        return self.verdict is not Verdict.CONTINUE or self.outcome.overran or self.outcome.mishap is not None

    @property
    def last_word(self) -> dict[str, Any]:
        """What stands in for the objective's answer, where that lacks something."""
        return self.reported | (self.scored or {})

    def brief(self) -> Brief:
        return Brief(self.goal, self.job.max_epochs, has_trained=self.epochs > self.outcome.restored)

    def folder(self) -> Path | None:
        if self.job.leader:
            return Path(self.job.leader.folder)
        with self._lock:
            return self.checkpoint.open() if self.checkpoint else None

    def save_no_more(self, why: str) -> None:
        self.outcome.remark(why)
        if self.checkpoint:
            self.checkpoint.is_off = True

    def forgo_restarts(self, why: str) -> None:
        """For a training that cannot go on from a checkpoint. If it was started from one, it starts again."""
        self.save_no_more(why)
        if self._restart:
            with self._ending_on_refusal():
                raise RestartRefused("unsure restart", why)

    def look_for_stop(self) -> bool:
        """Whether a request to stop this trial has just been found."""
        keeping = self.job.keeping
        with self._lock, contextlib.suppress(OSError):
            if keeping and keeping.watched and not self.was_ended:
                keeping.store.read(stop_request(self.job.trial), 0, 1)
                self.verdict, self.is_stopped_by_request = Verdict.STOP, True
                return True
        return False

    def latest_values(self) -> list[float]:
        numbers = (as_float(self.reported.get(name)) for name in self.goal.names or [self._name or "value"])
        return [math.nan if number is None else number for number in numbers]

    @contextlib.contextmanager
    def _ending_on_refusal(self) -> Iterator[None]:
        try:
            yield
        except (RestartRefused, UnusableCheckpoint) as refusal:
            self.outcome.mishap, self.outcome.message = getattr(refusal, "mishap", "bad checkpoint"), str(refusal)
            raise Stopped from None

    def begin(self) -> None:
        if self._restart and self.checkpoint:
            with self._ending_on_refusal():
                self._restart.watch(self.checkpoint.open())

    def epochs_done(self) -> int:
        if self.job.leader:
            return self.job.leader.epochs_done
        with self._lock, self._ending_on_refusal():
            if self._restart:
                self._restart.confirm()
            if self.checkpoint:
                self.checkpoint.must_be_explicit = self._names_epoch = True
            return self.job.start.epochs if self.job.start else 0

    def add(self, metrics: dict[str, Any]) -> None:
        """Takes in a report, and raises `Stopped` if the training ends with it."""
        with self._lock:
            if self.was_ended:
                raise Stopped
            row = numbers_in({name: value for name, value in metrics.items() if name != "constraints"})
            self._check(metrics, row)
            if (name := metric_in(row, self.goal)) is None:
                self.reported |= metrics
                self._add_step(row)
                return
            self._check_name(name)
            self._opening, self.scored = [], self.scored if self.keeps_scored else None
            if self._restart:
                self._check_restart(self._restart, row, row[name])
            constant = {name: self.reported[name] for name in self.goal.names if name in self.reported}
            self.reported = constant | metrics  # an objective such as a model's size may be reported just once
            if self.epochs == self.job.max_epochs:
                self.outcome.closing += 1
                self._closing_metrics |= {key: number for key, number in row.items() if key != name}
            else:
                self._add_epoch(row, row[name])
            if self.epochs + self.outcome.closing == self.job.last_report:
                self._cut_at_max_epochs()

    def _check(self, metrics: Mapping[str, Any], row: Mapping[str, float]) -> None:
        name = self.goal.metric or "value"
        if metrics.get(name) is not None and name not in row:
            raise FatalError(f"tw.report got {metrics[name]!r:.100} for {name}. Give it a single number.")

    def _check_name(self, name: str) -> None:
        if self._name not in (None, name):
            both = f"The objective reports both {self._name} and {name}."
            if self._listener or self.job.max_epochs:
                raise FatalError(f"{both} Name one with metric=.")
            self.outcome.remark(f"{both} Name the one that counts with metric=.")
        self._name = name

    def _check_restart(self, restart: Restart, row: Row, value: float) -> None:
        count = self.epochs + self.outcome.closing
        with self._ending_on_refusal():
            kept = restart.at_report(row, value, count)
        if kept < count:  # it has named an earlier epoch
            assert self.job.start is not None
            curve, places = self.outcome.curve, self._places_of_epochs()
            self._take_over(curve[: places[kept - 1] + 1] + curve[len(self.job.start.curve) :], self.outcome.inherited)

    def _add_step(self, row: Row) -> None:
        if self._opening and row == self._opening[0]:
            del self._opening[0]
        else:
            self._opening = []
            self._steps.add(row, self.outcome.curve, lambda other: metric_in(other, self.goal))

    def _add_epoch(self, row: Row, value: float) -> None:
        self.outcome.curve.append(row)
        self.epochs += 1
        if self.epochs == self.job.max_epochs:
            self._at_max_epochs = self.last_word, list(self.outcome.curve)
        self._show(value, row)
        if self._listener and self._judged < self.epochs:
            self._judged = self.epochs
            self.verdict = self._listener(self.latest_values())
        if self.checkpoint and self.verdict is not Verdict.STOP:
            self.checkpoint.at_epoch(self.epochs)
            if self.verdict is Verdict.PAUSE and not self.checkpoint.of_a_program:
                self.checkpoint.save()
        if self.was_ended:
            raise Stopped

    def _cut_at_max_epochs(self) -> None:
        if self._restart:
            with self._ending_on_refusal():
                self._restart.at_cut()
        (self.reported, self.outcome.curve), self.scored = self._at_max_epochs, None
        self.outcome.overran, self.outcome.closing, self._closing_metrics = True, 0, {}
        raise Stopped

    def end(self) -> None:
        """Once the outcome has its status. A restart that is in doubt leaves a mishap there, and no result."""
        outcome, restart = self.outcome, self._restart
        if not self.was_ended:
            outcome.curve += self._steps.last_reports()
            outcome.metrics = self._closing_metrics | outcome.metrics
        if restart and self.checkpoint and not self.was_ended and outcome.signal is None:
            with contextlib.suppress(Stopped), self._ending_on_refusal():
                if outcome.status == "complete":
                    written_since = self.checkpoint.changed_since_last_epoch()
                    restart.doubt = restart.doubt or LATE * self.checkpoint.has_late_file
                    restart.at_end(outcome, self.epochs, self.checkpoint.had_new_state, written_since)
                else:
                    restart.at_failure()
        if outcome.mishap:
            outcome.status, outcome.values, outcome.fatal = "failed", [], False

    def close(self, may_win: bool) -> None:
        if self._restart:
            self._restart.close()
        if self.checkpoint:
            self.checkpoint.close(may_win)

    def _show(self, value: float, row: Row) -> None:
        if not (self.job.keeping and self.job.keeping.watched):
            return
        self._unshown.append(value)
        self._unshown_reports.append(json.dumps([self.epochs, row]) + "\n")
        if self.epochs <= SHOWN_AT_ONCE or time.monotonic() >= self._show_at:
            lines, self._unshown = "".join(f"{value}\n" for value in self._unshown), []
            reports, self._unshown_reports = "".join(self._unshown_reports), []
            with contextlib.suppress(OSError):
                self.job.keeping.store.append(f"{RUNNING}/{self.job.name}", lines.encode())
                self.job.keeping.store.append(f"{RUNNING}/{self.job.name}.reports", reports.encode())
            self._show_at = time.monotonic() + SHOWN_EVERY
