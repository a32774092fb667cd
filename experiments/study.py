"""A search in progress: hands out jobs, journals their outcomes, and only then tells the searcher and listeners."""

from __future__ import annotations

import copy
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from thalweg.errors import InputError
from thalweg.experiments.runs import identity
from thalweg.experiments.runs.journal import Event, Journal
from thalweg.experiments.runs.record import Point, Record
from thalweg.experiments.runs.summary import write_whole
from thalweg.searchers.base import Searcher
from thalweg.searchers.history import Trial
from thalweg.trainables.evaluation import Goal, Job, Outcome

Listener: TypeAlias = Callable[[Record, Point], Any]

MAX_LOSSES = 3


@dataclass(frozen=True)
class Limits:
    """Reasons to stop asking before the budget is spent. Running trials still finish."""

    seconds: float | None = None
    target: float | None = None
    failures: int | None = None  # this many, with no success at all


class Proposal(NamedTuple):
    trial: Trial | None
    state: dict[str, Any]
    seconds: float


class Study:
    """Only `think` touches the searcher while trials run, so a runner may call it from another thread."""

    def __init__(
        self,
        searcher: Searcher,
        record: Record,
        journal: Journal | None = None,
        limits: Limits = Limits(),
        began: float | None = None,
        workers: int = 1,
    ) -> None:
        self.searcher, self.record, self.journal, self.limits = searcher, record, journal, limits
        self.goal = Goal(record.header.get("metric"), searcher.mode)
        self.listeners: list[Listener] = []
        self.reason: str | None = None  # set once no more points will be asked
        self.trouble = ""  # why the search cannot succeed, if so
        self._origin = (time.monotonic() if began is None else began) - record.timing.wall
        self._queue: deque[tuple[int, int]] = deque()
        self._dispatched: dict[tuple[int, int], float] = {}
        self._untold: deque[Point] = deque(record.finished)
        self._old_failures = record.failed
        self._restore()
        self._write({"type": "leg", "budget": searcher.budget, "workers": workers}, at=record.timing.wall)

    def _restore(self) -> None:
        searcher, record = self.searcher, self.record
        for earlier in record.earlier:
            searcher.add(earlier["params"], earlier["value"], earlier.get("constraints"))
        typed = searcher.space.categorical.any()  # JSON turns a choice's tuple into a list
        for point in record.points:
            point.params = searcher.space.complete(point.params) if typed else point.params
            searcher.restore(point.params, point.notes)
            self._queue.extend((point.number, r) for r in range(record.repeats) if r not in point.results)
        searcher.state.update(copy.deepcopy(record.state))
        self.hear()

    def _now(self) -> float:
        return time.monotonic() - self._origin

    def _write(self, event: Event, at: float | None = None) -> Point | None:
        event["t"] = round(self._now() if at is None else at, 6)
        if self.journal:
            self.journal.append(event)
        return self.record.apply(event)

    def set_workers(self, workers: int) -> None:
        self.searcher.workers = max(workers // self.record.repeats, 1)
        self._write({"type": "workers", "workers": workers})

    def hear(self) -> None:
        """Tells the searcher the results that it has not had."""
        while self._untold:
            point = self._untold.popleft()
            trial = self.searcher.trials[point.number]
            self.searcher.tell(
                trial, point.value, point.constraints or None, point.error, stopped=point.status == "stopped"
            )
            trial.message = point.message

    def think(self) -> Proposal:
        began = time.perf_counter()
        self.hear()
        trial, known = self.searcher.ask(), self.record.state
        changed = {
            key: copy.deepcopy(value) for key, value in self.searcher.state.items() if known.get(key, ()) != value
        }
        return Proposal(trial, changed, time.perf_counter() - began)

    def admit(self, proposal: Proposal) -> None:
        if (trial := proposal.trial) is None:
            self.reason = self.reason or self.searcher.stop_reason
            return
        event = {"type": "ask", "trial": trial.number, "params": trial.params, "seconds": round(proposal.seconds, 6)}
        self._write(event | {key: value for key, value in (("notes", trial.notes), ("state", proposal.state)) if value})
        self._queue.extend((trial.number, repeat) for repeat in range(self.record.repeats))

    @property
    def wants_point(self) -> bool:
        """Whether a free worker needs the searcher."""
        record, limits = self.record, self.limits
        if self.reason is None:
            if len(record.points) >= record.budget:
                self.reason = "budget"
            elif limits.seconds is not None and self._now() >= limits.seconds:
                self.reason = "time"
            elif (
                limits.target is not None
                and record.leader
                and record.signed(record.leader) <= record.sign * limits.target
            ):
                self.reason = "target"
        return self.reason is None and not self._queue

    @property
    def done(self) -> bool:
        return not (self.wants_point or self._queue or self._dispatched)

    def job_for(self, trial: int, repeat: int = 0) -> Job:
        record = self.record
        seed = self.searcher.seed
        if self.searcher.noisy or record.repeats > 1:
            seed = int(np.random.SeedSequence([seed, trial, repeat]).generate_state(1)[0] >> 1)
        to_beat = record.leader.value if record.leader else record.sign * math.inf
        stoppable = self.searcher.may_stop(self.searcher.trials[trial])
        params = record.points[trial].params
        return Job(trial, repeat, params, seed, to_beat if record.repeats == 1 else None, stoppable)

    def take(self) -> Job | None:
        """The next job that is waiting for a worker."""
        if not self._queue:
            return None
        key = self._queue.popleft()
        self._dispatched[key] = self._now()
        return self.job_for(*key)

    def finish(self, job: Job, outcome: Outcome) -> None:
        held = self._now() - self._dispatched.pop((job.trial, job.repeat))
        event: Event = {"type": "result", "trial": job.trial, "repeat": job.repeat, "status": outcome.status}
        event |= {"value": outcome.value, "seconds": round(outcome.seconds, 6)}
        event["overhead"] = round(max(held - outcome.seconds, 0.0), 6)
        for key in ("constraints", "error", "metrics", "curve", "message", "worker", "gpus", "cold"):
            if value := getattr(outcome, key):
                event[key] = value
        point = self._write(event)
        self._keep_files(job, outcome, point)
        if outcome.hopeless and self.record.failed == len(self.record.finished):
            self.give_up(outcome.message)
        if point is None:
            return
        self._untold.append(point)
        failures = self.record.failed - self._old_failures
        if self.record.failed == len(self.record.finished) and failures >= (self.limits.failures or math.inf):
            self.give_up(f"The first {failures} trials all failed, the last with: {point.message}")
        for listener in self.listeners:
            listener(self.record, point)

    def _keep_files(self, job: Job, outcome: Outcome, point: Point | None) -> None:
        if self.journal and outcome.log:
            (self.journal.folder / "logs").mkdir(exist_ok=True)
            write_whole(self.journal.folder / "logs" / job.log_name, outcome.log)
        if outcome.weights is not None and point is not None and point is self.record.leader:
            self._keep_weights(job.trial, outcome.weights)
        outcome.weights, outcome.log = None, ""  # Tune holds on to every trial's last result

    def _keep_weights(self, trial: int, weights: bytes) -> None:
        """The file is named for its trial, so a crash can never leave it beside another winner."""
        if self.journal:
            path = self.journal.folder / f"weights-{trial}.pt"
            write_whole(path, weights)
            for older in set(self.journal.folder.glob("weights-*.pt")) - {path}:
                older.unlink()

    def weights_of(self, trial: int) -> bytes | None:
        path = self.journal.folder / f"weights-{trial}.pt" if self.journal else None
        return path.read_bytes() if path and path.exists() else None

    def lose(self, job: Job, why: str) -> None:
        """Runs a job again whose node went away, unless that keeps happening to it."""
        key = job.trial, job.repeat
        if self.record.losses.get(key, 0) >= MAX_LOSSES:
            self.finish(job, Outcome(message=f"Lost with its node {MAX_LOSSES + 1} times: {why}"))
            return
        del self._dispatched[key]
        self._write({"type": "lost", "trial": job.trial, "repeat": job.repeat, "message": why})
        self._queue.appendleft(key)

    def give_up(self, trouble: str) -> None:
        self.reason, self.trouble = "failures", self.trouble or trouble
        self._queue.clear()

    def winner(self) -> int | None:
        """The number of the trial to crown, unless there is none or it has been crowned."""
        self.hear()
        best = None if self.record.winner else self.searcher.best
        return best.number if best else None

    def crown(self, trial: int, test: dict[str, float], weights: bytes | None = None) -> None:
        if weights is not None:
            self._keep_weights(trial, weights)
        self._write({"type": "winner", "trial": trial, "test": test})

    def end(self) -> None:
        self._write({"type": "end", "reason": self.reason})


def begin(journal: Journal, header: Event) -> Record:
    journal.continue_from(0)
    journal.append(header)
    return Record(header)


def go_on(journal: Journal, record: Record, header: Event) -> None:
    """Readies the journal of `record` for more of the search that `header` describes."""
    identity.check_same_search(record.header, header, journal.folder)
    if header["budget"] < len(record.points):
        raise InputError(f"{journal.folder} has {len(record.points)} trials already. Give a budget of at least that.")
    journal.continue_from(record.size)
