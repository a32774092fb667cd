"""The jobs that workers hold, and the verdicts on their epochs."""

import math
import threading
from dataclasses import dataclass, field
from typing import Any

from thalweg.experiments.runs import events
from thalweg.experiments.study.limits import Limits
from thalweg.experiments.study.recorder import Recorder
from thalweg.experiments.study.suggester import Suggester
from thalweg.trainables.job import Goal, Job, JobKey, Outcome, epoch_results
from thalweg.verdict import Verdict


@dataclass
class RunningJob:
    """What the driver has heard of a job."""

    job: Job
    since: float  # on the run's clock
    epochs: list[list[float]] = field(default_factory=list)  # each with a value for every objective
    curve: list[Any] = field(default_factory=list)  # the same, as the scheduler takes it
    inherited: int = 0  # epochs that an earlier result has paid for
    judged: int = 0  # epochs that the scheduler has been asked about
    verdict: Verdict = Verdict.CONTINUE
    why: str = ""


class RunningJobs:
    """`verdict_on` may be called from another thread than the rest.

    A report does not wait for a long step of the searcher. Its training goes on, the epoch is judged when the step
    has ended, and the next report hears the verdict.
    """

    def __init__(self, suggester: Suggester, limits: Limits, recorder: Recorder, is_scheduled: bool) -> None:
        self._suggester, self._limits, self._recorder = suggester, limits, recorder
        self._is_scheduled = is_scheduled
        self._jobs: dict[JobKey, RunningJob] = {}
        self._lock = threading.Lock()  # a verdict must not be journalled after its job's result

    def __len__(self) -> int:
        return len(self._jobs)

    @property
    def are_after_the_search(self) -> bool:
        """Whether the winner is being scored or confirmed."""
        return any(running.job.scoring or running.job.confirming for running in list(self._jobs.values())[:1])

    def add(self, job: Job) -> None:
        running = RunningJob(job, self._recorder.now())
        if job.start:
            running.epochs = epoch_results(job.start.curve, self._recorder.record.goal)
            running.curve = self._suggester.signed(running.epochs)
            running.inherited = job.start.inherited
        running.judged = max(len(running.epochs), job.paid_epochs)
        self._jobs[job.key] = running

    def remove(self, job: Job) -> RunningJob:
        with self._lock:
            return self._jobs.pop(job.key)

    def verdict_on(self, key: JobKey, values: list[float]) -> Verdict:
        """Takes in an epoch of a job, and says whether it may have another."""
        if (running := self._jobs.get(key)) is None:
            return Verdict.STOP
        if running.job.confirming:
            return Verdict.CONTINUE
        running.epochs.append(values)
        running.curve += self._suggester.signed([values])
        if len(running.epochs) == running.job.max_epochs or self._runs_whole(running.job):
            return Verdict.CONTINUE
        trained = sum(len(other.epochs) - other.inherited for other in list(self._jobs.values()))
        if self._limits.cuts_training(len(running.epochs), trained):
            running.verdict = Verdict.PAUSE if self._is_scheduled and not running.job.repeat else Verdict.STOP
            running.why = "The epoch budget ran out."
        elif self._is_scheduled:
            with self._suggester.turn_unless_busy() as has_turn:
                if has_turn:
                    self._judge(running)
        verdict = running.verdict
        if verdict is not Verdict.CONTINUE:
            self._journal(running)
        return verdict

    def _runs_whole(self, job: Job) -> bool:
        return self._recorder.record.points[job.trial].runs_whole

    def judge_waiting_epochs(self) -> None:
        """Between two steps of the searcher, which may otherwise never be free when a report comes."""
        if self._is_scheduled and self._jobs:
            with self._suggester.turn():
                for running in list(self._jobs.values()):
                    self._judge(running)

    def _judge(self, running: RunningJob) -> None:
        job = running.job
        # The first repeat stands for the trial, and the others start once it has run to its end.
        if job.repeat or self._runs_whole(job):
            return
        last = min(len(running.curve), (job.max_epochs or math.inf) - 1)
        while running.verdict is Verdict.CONTINUE and running.judged < last:
            running.judged += 1
            running.verdict = self._suggester.verdict_on(job.trial, running.curve[: running.judged])
            if running.verdict is not Verdict.CONTINUE:
                running.why = self._suggester.why_ended(job.trial, running.curve[: running.judged])

    def _journal(self, running: RunningJob) -> None:
        job, now = running.job, self._recorder.now()
        event = events.Judgement(
            type="verdict",
            t=now,
            trial=job.trial,
            repeat=job.repeat,
            verdict="pause" if running.verdict is Verdict.PAUSE else "stop",
            epoch=len(running.epochs),
            values=running.epochs,
            inherited=running.inherited,
            seconds=round(now - running.since, 6),
        )
        if running.why:
            event["why"] = running.why
        with self._lock:
            if self._jobs.get(job.key) is running:
                self._recorder.write(event)


def curve_of(epochs: list[list[float]], goal: Goal) -> list[dict[str, float]]:
    """Reports with the objectives' values alone, for a job whose own are lost."""
    names = goal.value_names
    return [{name: math.nan if v is None else v for name, v in zip(names, each, strict=True)} for each in epochs]


def outcome_of(verdict: events.Judgement, goal: Goal) -> Outcome:
    """What a job would have given, had it lived to obey its verdict."""
    outcome = Outcome(curve=curve_of(verdict["values"], goal), seconds=verdict["seconds"])
    outcome.restored = outcome.inherited = verdict["inherited"]
    outcome.stop_at(list(outcome.curve[-1].values()), Verdict(verdict["verdict"]))
    return outcome
