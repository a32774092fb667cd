"""A search in progress: hands out jobs, journals their outcomes, and only then tells the searcher and listeners."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import math
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from thalweg.experiments.runs import events
from thalweg.experiments.runs import folder as files
from thalweg.experiments.runs.journal import Journal
from thalweg.experiments.runs.record import Point, Record
from thalweg.experiments.study.restarts import MAX_LOSSES, JobKey, Restarts
from thalweg.searchers.history import Trial
from thalweg.searchers.stopping.base import Scheduler
from thalweg.trainables.job import Goal, Job, Outcome, epoch_values

Listener: TypeAlias = Callable[[Record, Point], Any]


@dataclass(frozen=True)
class Limits:
    """Reasons to stop asking before the budget is spent. Running trials still finish, but for `epochs`."""

    seconds: float | None = None
    target: float | None = None
    failures: int | None = None  # this many, with no success at all
    epochs: int | None = None  # of all trials together
    # Reports past max_epochs that may be a summing-up, before a training is taken to be overrunning.
    closing_reports: int = 0


class Proposal(NamedTuple):
    """The searcher's answer, not yet journalled."""

    trial: Trial | None
    state: dict[str, Any]
    seconds: float


@dataclass
class _Dispatch:
    """A job that a worker holds."""

    since: float
    values: list[float] = field(default_factory=list)  # of its epochs so far, signed
    inherited: int = 0


class Study:
    """Joins a searcher, its scheduler and a record.

    A runner calls it from one thread, but for `think` and `goes_on`, which may each come from another.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        record: Record,
        journal: Journal | None = None,
        limits: Limits = Limits(),
        began: float | None = None,
        workers: int = 1,
        goal: Goal | None = None,
        checkpoint_every: float | None = None,
    ) -> None:
        self.scheduler, self.searcher = scheduler, scheduler.searcher
        self.record, self.journal, self.limits = record, journal, limits
        self.goal = goal or record.goal
        self.listeners: list[Listener] = []
        self.say: Callable[[str], Any] = lambda remark: None  # shows a line to the user
        self.reason: str | None = None  # set once no more points will be asked
        self.trouble = ""  # why the search cannot succeed, if so
        self._origin = (time.monotonic() if began is None else began) - record.timing.wall
        self._queue: deque[JobKey] = deque()
        self._dispatched: dict[JobKey, _Dispatch] = {}
        self._untold: deque[Point] = deque(record.finished)
        self._searcher_lock = threading.RLock()
        self._said: set[str] = set()
        self._old_failures = record.failed
        self.restarts = Restarts(record, journal.folder if journal else None, scheduler, checkpoint_every)
        self._restore()
        self._tidy_checkpoints()
        leg = events.Leg(type="leg", t=record.timing.wall, budget=self.searcher.budget, workers=workers)
        if self._is_scheduled:
            leg["scheduler"] = type(scheduler).__name__
        if limits.epochs:
            leg["epoch_budget"] = limits.epochs
        if limits.seconds is not None:
            leg["time_budget"] = limits.seconds
        self._write(leg)

    def _restore(self) -> None:
        searcher, record = self.searcher, self.record
        for earlier in record.earlier:
            searcher.add(earlier["params"], earlier["value"], earlier.get("constraints"))
        for point in record.points:
            searcher.restore(searcher.space.restored(point.params), point.notes)
            self._queue.extend((point.number, r) for r in range(record.repeats) if r not in point.results)
        searcher.state.update(copy.deepcopy(record.state))
        self.hear()

    def _tidy_checkpoints(self) -> None:
        if not self.restarts.checkpoints.in_use:
            return
        worth_continuing: set[int] = set()
        if self.scheduler.continues:
            with self._searchers_turn():
                self.hear()
                worth_continuing = self.scheduler.worth_continuing()
        self.restarts.tidy(worth_continuing)

    def _now(self) -> float:
        return round(time.monotonic() - self._origin, 6)

    def _write(self, event: events.Step) -> Point | None:
        if self.journal:
            self.journal.append(event)
        return self.record.apply(event)

    @contextlib.contextmanager
    def _searchers_turn(self) -> Iterator[None]:
        """One thread at a time, and with NumPy's usual errors, whatever the user's script has made them."""
        with self._searcher_lock, np.errstate(all="warn", under="ignore"):
            yield

    def remark(self, text: str) -> None:
        """Shows a line, unless one that begins with the same four words has been shown."""
        kind = " ".join(re.findall(r"[a-z_]+", text.lower())[:4])
        if kind not in self._said:
            self._said.add(kind)
            self.say(text)

    def set_workers(self, workers: int) -> None:
        self.searcher.workers = max(workers // self.record.repeats, 1)
        self._write(events.Workers(type="workers", t=self._now(), workers=workers))

    def hear(self) -> None:
        """Tells the searcher and the scheduler the results that they have not had."""
        with self._searchers_turn():
            while self._untold:
                point = self._untold.popleft()
                trial = self.searcher.trials[point.number]
                result = point.values or point.value, point.constraints or None, point.error
                values = epoch_values(point.last.get("curve", []), self.goal)
                seconds = point.seconds
                if restored := point.last.get("restored"):  # the searcher is told what a whole training costs
                    seconds *= len(values) / max(len(values) - restored, 1)
                self.searcher.tell(trial, *result, stopped=point.status == "stopped", seconds=seconds)
                trial.message = point.message
                self.scheduler.learn(trial, [self.record.sign * value for value in values])

    def think(self) -> Proposal:
        with self._searchers_turn():
            began = time.perf_counter()
            self.hear()
            trial, known = self.scheduler.ask(), self.record.state
            state = self.searcher.state
            changed = {key: copy.deepcopy(value) for key, value in state.items() if known.get(key, ()) != value}
            return Proposal(trial, changed, time.perf_counter() - began)

    def admit(self, proposal: Proposal) -> None:
        if (trial := proposal.trial) is None:
            self.reason = self.reason or self.searcher.stop_reason or "exhausted"
            return
        params, seconds = self.searcher.space.stored(trial.params), round(proposal.seconds, 6)
        event = events.Ask(type="ask", t=self._now(), trial=trial.number, params=params, seconds=seconds)
        if trial.notes:
            event["notes"] = trial.notes
        if proposal.state:
            event["state"] = proposal.state
        self._write(event)
        self._queue.extend((trial.number, repeat) for repeat in range(self.record.repeats))

    @property
    def wants_point(self) -> bool:
        """Whether a free worker needs the searcher."""
        self.reason = self.reason or self._reason_to_stop()
        return self.reason is None and not self._queue and self._has_epochs_for_a_point()

    def _reason_to_stop(self) -> str | None:
        record, limits = self.record, self.limits
        if len(record.points) >= record.budget:
            return "budget"
        if limits.seconds is not None and self._now() >= limits.seconds:
            return "time"
        if limits.target is not None and record.leader and record.signed(record.leader) <= record.sign * limits.target:
            return "target"
        if not record.open_jobs and not self._has_epochs_for_a_point():
            return "epochs"
        return None

    @property
    def _whole_training(self) -> int:
        """In epochs, as far as it is known."""
        return self.scheduler.max_epochs or self.record.longest_training

    def _has_epochs_for_a_point(self) -> bool:
        """Whether all open jobs and one more point could run to their end. Half a training wins nothing."""
        if self.limits.epochs is None:
            return True
        jobs = self.record.open_jobs + self.record.repeats
        return self.record.epochs + jobs * max(self._whole_training, 1) <= self.limits.epochs

    @property
    def jobs_left(self) -> int:
        """At most, counting those that run."""
        unasked = 0 if self.reason else self.record.budget - len(self.record.points)
        return self.record.open_jobs + unasked * self.record.repeats

    @property
    def done(self) -> bool:
        return not (self.wants_point or self._queue or self._dispatched)

    @property
    def _is_scheduled(self) -> bool:
        return type(self.scheduler) is not Scheduler

    @property
    def watches_epochs(self) -> bool:
        """Whether `goes_on` has to hear of each epoch."""
        return self._is_scheduled or self.limits.epochs is not None

    def goes_on(self, key: JobKey, value: float) -> bool:
        """Takes in an epoch of a running job, and says whether it may have another."""
        if (dispatch := self._dispatched.get(key)) is None:
            return False
        dispatch.values.append(self.record.sign * value)
        epoch = len(dispatch.values)
        if epoch == self.scheduler.max_epochs:
            return True
        if self.limits.epochs is not None and epoch != self._whole_training:
            running = sum(len(other.values) - other.inherited for other in list(self._dispatched.values()))
            if self.record.epochs + running >= self.limits.epochs:
                return False
        with self._searchers_turn():
            self.hear()
            return self.scheduler.goes_on(self.searcher.trials[key[0]], dispatch.values)

    def job_for(self, trial: int, repeat: int = 0) -> Job:
        record, seed, max_epochs = self.record, self.searcher.seed, self.scheduler.max_epochs
        if self.searcher.noisy or record.repeats > 1:
            seed = int(np.random.SeedSequence([seed, trial, repeat]).generate_state(1)[0] >> 1)
        to_beat = record.leader.value if record.leader else record.sign * math.inf
        # A training that ends by itself must get to return its result. Only one that goes on shows that it does not.
        spare_reports = 0 if record.overran else 1 + self.limits.closing_reports
        return Job(
            trial,
            repeat,
            self.searcher.space.own_copy(self.searcher.trials[trial].params),
            seed,
            to_beat=to_beat if record.repeats == 1 and not record.objectives.several else None,
            run_id=record.header["id"],
            folder=str(self.journal.folder) if self.journal else None,
            max_epochs=max_epochs,
            last_report=max_epochs and max_epochs + spare_reports,
        )

    def take(self) -> Job | None:
        """The next job that is waiting for a worker."""
        if not self._queue:
            return None
        key = self._queue.popleft()
        dispatch = self._dispatched[key] = _Dispatch(self._now())
        job = self.job_for(*key)
        keeping = self.restarts.keeping_for(*key)
        if (start := keeping.start) is None:
            return dataclasses.replace(job, keeping=keeping)
        dispatch.values = [self.record.sign * value for value in epoch_values(start.curve, self.goal)]
        dispatch.inherited = start.inherited
        return dataclasses.replace(job, keeping=keeping, seed=start.seed)

    def finish(self, job: Job, outcome: Outcome) -> None:
        """Takes in what a job gave, or has it run again if that says nothing about its point."""
        if outcome.stalled and job.start:
            self.restarts.checkpoints.drop(job.name, job.start)
            self.put_back(job)
        elif self.restarts.is_bad_luck(outcome) and self.restarts.count_loss(job):
            self.run_again(job, outcome.message)
        else:
            self._settle(job, outcome)
            self._tidy_checkpoints()

    def _settle(self, job: Job, outcome: Outcome) -> None:
        dispatch = self._dispatched.pop(job.key)
        if not outcome.curve:  # its process may have died with it
            outcome.curve = [{self.goal.metric or "value": self.record.sign * value} for value in dispatch.values]
            outcome.inherited = dispatch.inherited
        point = self._write(self._result_event(job, outcome, held=self._now() - dispatch.since))
        self.restarts.job_has_left(job)
        if self.journal:
            files.keep_log(self.journal.folder, job.log_name, outcome.log)
        elif outcome.log:
            print(outcome.log, end="")
        if point is not None and point is self.record.leader:
            self._keep_weights(job.trial, outcome.weights)
        outcome.weights, outcome.log = None, ""  # Tune holds on to every trial's last result
        self._pass_on_remarks(outcome)
        no_success = self.record.failed == len(self.record.finished)
        if outcome.hopeless and no_success:
            self.give_up(outcome.message)
        if point is None:
            return
        self._untold.append(point)
        failures = self.record.failed - self._old_failures
        if no_success and failures >= (self.limits.failures or math.inf):
            self.give_up(f"The first {failures} trials all failed, the last with: {point.message}")
        for listener in self.listeners:
            listener(self.record, point)

    def _result_event(self, job: Job, outcome: Outcome, held: float) -> events.JobResult:
        event = events.JobResult(
            type="result",
            trial=job.trial,
            repeat=job.repeat,
            status=outcome.status,
            value=outcome.value,
            seconds=round(outcome.seconds, 6),
            overhead=round(max(held - outcome.seconds, 0.0), 6),
            t=self._now(),
        )
        for key in (
            "values",
            "constraints",
            "error",
            "metrics",
            "curve",
            "message",
            "worker",
            "gpus",
            "cold",
            "overran",
            "restored",
            "inherited",
        ):
            if value := getattr(outcome, key):
                event[key] = value
        return event

    def _pass_on_remarks(self, outcome: Outcome) -> None:
        for remark in outcome.remarks:
            self.remark(remark)
        if outcome.status == "failed" and re.search("No space left on device|Disk quota exceeded", outcome.message):
            self.remark(
                "A trial failed on a full disk. Free some space; a resume with retry_failed=true runs it again."
            )
        if outcome.overran:
            self.remark(
                f"The objective goes on past max_epochs={self.scheduler.max_epochs}, so each training is ended "
                "there and scored by that epoch's report."
            )
        counts_epochs = self.watches_epochs or self.scheduler.max_epochs
        if counts_epochs and outcome.status == "complete" and not self.record.epochs:
            self.remark(
                "The objective reported no epoch, so scheduler, max_epochs and epoch_budget have nothing to act on. "
                "Report the metric after each epoch, and name it with metric= if there are several."
            )

    def _keep_weights(self, trial: int, weights: bytes | None) -> None:
        if self.journal and weights is not None:
            files.keep_weights(self.journal.folder, trial, weights)

    def weights_of(self, trial: int) -> bytes | None:
        return files.weights_of(self.journal.folder, trial) if self.journal else None

    def lose(self, job: Job, why: str) -> None:
        """Runs a job again whose worker or node went away, unless that keeps happening to it."""
        if self.restarts.count_loss(job):
            self.run_again(job, why)
        else:
            self.finish(job, Outcome(message=f"Lost with its node {MAX_LOSSES + 1} times: {why}"))

    def run_again(self, job: Job, why: str) -> None:
        self._write(events.Lost(type="lost", t=self._now(), trial=job.trial, repeat=job.repeat, message=why))
        self.put_back(job)

    def put_back(self, job: Job) -> None:
        """Takes back a job that no worker is running."""
        del self._dispatched[job.key]
        self._queue.appendleft(job.key)
        self.restarts.job_has_left(job)

    def give_up(self, trouble: str) -> None:
        self.reason, self.trouble = "failures", self.trouble or trouble
        self._queue.clear()

    def winner(self) -> int | None:
        """The number of the trial to crown, unless there is none or it has been crowned."""
        with self._searchers_turn():
            self.hear()
            best = None if self.record.winner or self.record.objectives.several else self.searcher.best
        return best.number if best else None

    def crown(self, trial: int, test: dict[str, float], weights: bytes | None = None) -> None:
        self._keep_weights(trial, weights)
        with self._searchers_turn():
            recommended = self.searcher.recommended
        number = recommended.number if recommended else trial
        self._write(events.Winner(type="winner", t=self._now(), trial=trial, test=test, recommended=number))

    def end(self) -> None:
        self._write(events.End(type="end", t=self._now(), reason=self.reason))
        if self.reason != "interrupted":
            self.restarts.conclude()

    def close(self) -> None:
        self.restarts.close()
