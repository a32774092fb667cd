"""What passes between a study and a worker: a job, the goal that it is scored by, and its outcome."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from thalweg.trainables.reports import Row
from thalweg.verdict import Verdict

if TYPE_CHECKING:
    from thalweg.trainables.checkpoints.store import Store

MAX_REMARKS = 10
STOPPED_BY_REQUEST = "It was stopped by request."
# Trainers evaluate the best model, and perhaps a test set, after their last epoch. One more report is an overrun.
MAX_CLOSING_REPORTS = 2

type JobKey = tuple[int, int]  # the trial and the repeat
type Status = Literal["complete", "failed", "stopped"]
# Takes each epoch's values, one an objective, and says whether the training goes on.
type EpochListener = Callable[[list[float]], Verdict]
# Why a job came back without a result that can be put down to its point.
type Mishap = Literal[
    "not started",
    "lost",  # its worker or its node went away
    "crowded",  # it failed beside others, which may be to blame
    "bad checkpoint",  # the one that it started from is of no use, but an earlier one may be
    "unsure restart",  # it may not have gone on from where its checkpoint was taken
]


class Stopped(BaseException):
    """Raised inside `report` to end a trial early. Not an Exception, so that training code lets it pass."""


class FatalError(Exception):
    """Fails a trial for a reason that no other point would escape. A run that has had no success ends with it."""


class Killed(Exception):
    """A trial's own process ended without a result. The signal, if not 0, may have nothing to do with its point."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


@dataclass(frozen=True)
class Progress:
    """How far a training had come at a checkpoint."""

    generation: int
    trial: int
    seed: int
    curve: list[Row]
    epochs: int
    inherited: int  # of those epochs, the ones that an earlier, stopped trial paid for
    writes_late: bool = False  # the training seemed to write its folder after each report, and not before
    # The rest is from format 3 on.
    folder: str | None = None  # where the training had its files
    is_explicit: bool | None = None  # it was written in `saving`, so its epoch is certain
    names_epoch: bool = False  # the training says where it goes on, by `epochs_done` or in its reports
    written: dict[str, int] = field(default_factory=dict)  # for each file, the epoch at which it last changed
    step_counts: dict[str, int] = field(default_factory=dict)  # of the reports between epochs, by kind
    doubt: str = ""  # about an earlier restart of this training


@dataclass(frozen=True, slots=True)
class Keeping:
    """What is kept of a job while it runs, and what it starts from."""

    store: Store
    every: float | None = None  # the least seconds between two checkpoints; None goes by what one costs
    space: int | None = None  # the bytes that all checkpoints of the run may take
    noisy: bool = False  # if so, a value that is not the best may yet be named the winner
    watched: bool = False  # whether its epochs are shown as they come
    may_overrun: bool = False  # no training has shown yet whether they end by themselves at max_epochs
    start: Progress | None = None
    usual_reports: int | None = None  # of the metric, if all whole trainings so far had the same number


class Leader(NamedTuple):
    """What the first task of a job tells the others."""

    folder: str
    epochs_done: int


def job_name(trial: int, repeat: int) -> str:
    """As files have it."""
    return f"{trial}-{repeat}" if repeat else str(trial)


def job_key(name: str) -> JobKey | None:
    """None for a file that is no job's."""
    found = re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", name)
    return (int(found[1]), int(found[2] or 0)) if found else None


@dataclass(frozen=True, slots=True)
class Job:
    """One evaluation of one point."""

    trial: int
    repeat: int
    params: dict[str, Any]
    seed: int
    to_beat: float | None = None  # weights are only sent back for a value at least this good
    run_id: str = ""
    folder: str | None = None  # the run's, if it has one and this machine can see it
    max_epochs: int | None = None
    # The report at which a training that has not ended by itself is cut back to `max_epochs`.
    last_report: int | None = None
    keeping: Keeping | None = None
    paid_epochs: int = 0  # that it had trained when it was paused, and that are not judged again
    alone: bool = False  # it failed beside others, so it gets a GPU or a batch to itself
    confirming: bool = False  # it comes after the search, and its `repeat` after those of the trial
    leader: Leader | None = None  # if this is a further task of the job, whose outcome does not count
    scoring: bool = False  # it is the winner, to be scored on the test set with `weights`
    weights: bytes | None = None

    @property
    def key(self) -> JobKey:
        return self.trial, self.repeat

    @property
    def name(self) -> str:
        return job_name(self.trial, self.repeat)

    @property
    def log_name(self) -> str:
        return f"{self.name}.log"

    @property
    def start(self) -> Progress | None:
        return self.keeping.start if self.keeping else None

    def with_store(self, store: Store) -> Job:
        return replace(self, keeping=self.keeping and replace(self.keeping, store=store))


@dataclass(frozen=True)
class Goal:
    """Which of an objective's numbers counts, and in which direction. Of several, these are the first one's."""

    metric: str | None = None
    mode: str = "min"
    measured: bool = False  # whether the user announced measured constraints
    names: tuple[str, ...] = ()  # of all objectives, if there are several

    @property
    def value_names(self) -> tuple[str, ...]:
        """A name for each objective, even for one that the user did not name."""
        return self.names or (self.metric or "value",)

    @classmethod
    def of(cls, metric: str | Sequence[str] | None, mode: str | Sequence[str], measured: bool = False) -> Goal:
        if isinstance(mode, str):
            assert metric is None or isinstance(metric, str)
            return cls(metric, mode, measured)
        names = tuple(metric or (f"value_{k}" for k in range(len(mode))))
        return cls(names[0], mode[0], measured, names)


@dataclass(slots=True)
class Outcome:
    """All that a job gave."""

    status: Status = "failed"
    values: list[float] = field(default_factory=list)  # one an objective, or none if it failed
    constraints: list[float] = field(default_factory=list)
    error: float | None = None
    metrics: Row = field(default_factory=dict)
    curve: list[Row] = field(default_factory=list)
    message: str = ""
    traceback: str = ""  # the end of it, for a trial that has no log
    seconds: float = 0.0
    worker: str = ""
    gpus: str = ""
    cold: bool = False  # the first evaluation on its worker
    paused: bool = False  # it is stopped, and can go on
    overran: bool = False  # it would have gone on past max_epochs
    closing: int = 0  # reports of the metric after max_epochs, which are no epochs
    restored: int = 0  # epochs that came from a checkpoint
    inherited: int = 0  # of those, the ones that an earlier, stopped trial paid for
    # The rest is for the driver and is not journalled.
    mishap: Mishap | None = None
    fatal: bool = False  # no other point would fare better
    worker_broken: bool = False  # its process is of no use to another trial
    signal: int | None = None  # that ended its process, or 0 if that exited in mid-trial
    gpu_share: float | None = None  # of a card's memory, at its peak
    remarks: list[str] = field(default_factory=list)
    log: str = ""
    weights: bytes | None = None

    @property
    def value(self) -> float | None:
        return self.values[0] if len(self.values) == 1 else None

    def stop_at(self, values: list[float], verdict: Verdict) -> None:
        """Makes it the outcome of a training that was told to end after an epoch with these values."""
        if all(map(math.isfinite, values)):
            self.status, self.values, self.paused = "stopped", values, verdict is Verdict.PAUSE
        elif math.isfinite(values[0]):
            self.message = "The epoch budget or a scheduler ended it before it had reported every objective."
        else:
            self.message = "It reported NaN or infinity."

    def remark(self, text: str) -> None:
        if text not in self.remarks and len(self.remarks) < MAX_REMARKS:
            self.remarks.append(text)


def metric_in(metrics: Mapping[str, Any], goal: Goal) -> str | None:
    """The name under which the objective's value stands, if that is clear."""
    if goal.metric is not None:
        return goal.metric if goal.metric in metrics else None
    if "value" in metrics:
        return "value"
    return next(iter(metrics)) if len(metrics) == 1 else None


def epoch_values(curve: Iterable[Mapping[str, float | None]], goal: Goal) -> list[float]:
    """The value of each epoch. A report without the metric is no epoch, and a journal's null is NaN."""
    values = [row[name] for row in curve if (name := metric_in(row, goal)) is not None]
    return [math.nan if value is None else value for value in values]


def epoch_results(curve: Iterable[Mapping[str, float | None]], goal: Goal) -> list[list[float]]:
    """Each epoch's value of every objective. One that an epoch leaves out keeps its latest report."""
    latest: dict[str, float | None] = {}
    results = []
    for row in curve:
        latest |= {name: row[name] for name in goal.names if name in row}
        if (first := metric_in(row, goal)) is not None:
            values = [row[first], *map(latest.get, goal.names[1:])]
            results.append([math.nan if value is None else value for value in values])
    return results
