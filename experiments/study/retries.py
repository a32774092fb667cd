"""Whose fault a bad ending is. A job runs again if its ending says nothing about its point."""

import signal
from typing import NamedTuple

from thalweg.errors import InputError
from thalweg.experiments.study.restarts import Restarts
from thalweg.trainables.job import Job, JobKey, Outcome

MAX_LOSSES = 3  # in a row, with no new checkpoint between them
SUSPECT_AFTER = 2  # deaths of the whole search during one trial
MOST_FALSE_STARTS = 10  # in a row, besides one for each worker


class Retry(NamedTuple):
    """A job is to run again."""

    why: str | None = None  # for the journal; None if the job did no work


class Retries:
    """Backends only say what happened to a job. What follows from that is decided here."""

    def __init__(self, restarts: Restarts) -> None:
        self._restarts = restarts
        self.alone: set[JobKey] = set()  # the jobs that failed beside others
        self._losses: dict[JobKey, tuple[int, int]] = {}  # the generation at the latest, and how many since that came
        self._false_starts = 0

    def decide(self, job: Job, outcome: Outcome, workers: int) -> Retry | None:
        """None if the outcome stands. `workers` is the most that there have been."""
        if outcome.mishap == "not started":
            return self._after_false_start(outcome, workers)
        self._false_starts = 0
        if outcome.mishap == "crowded" and job.key not in self.alone:
            self.alone.add(job.key)
            return Retry(outcome.message)
        if outcome.mishap == "bad checkpoint" and job.start:
            self._restarts.checkpoints.drop(job.name, job.start)
            return Retry(outcome.message or None)
        if outcome.mishap == "unsure restart":
            self._restarts.start_again(job)
            outcome.remark(f"A restarted training is not trusted. {outcome.message} See tw.epochs_done().")
            return Retry(outcome.message)
        if self._is_bad_luck(outcome) and self._count_loss(job) <= MAX_LOSSES:
            return Retry(outcome.message)
        if outcome.mishap == "lost":
            outcome.message = f"Lost with its node {MAX_LOSSES + 1} times: {outcome.message}"
        return None

    def _after_false_start(self, outcome: Outcome, workers: int) -> Retry:
        """Tune hands out the free actors of a node that has gone, one after another. No point is to blame for that."""
        self._false_starts += bool(outcome.message)  # a worker that has retired gives no cause
        if self._false_starts > workers + MOST_FALSE_STARTS:
            raise InputError(
                f"Workers keep failing to start, the last with: {outcome.message.rstrip('.')}. No trial is blamed for "
                "that. Mend it, and resume the run or start it again."
            )
        return Retry()

    def _is_bad_luck(self, outcome: Outcome) -> bool:
        """A crash may well be the point's doing, so it is tried again only where checkpoints make that cheap."""
        if outcome.mishap == "lost" or outcome.signal == signal.SIGTERM:
            return True
        return outcome.signal is not None and self._restarts.checkpoints.in_use

    def _count_loss(self, job: Job) -> int:
        start = self._restarts.checkpoints.start_of(*job.key, job.max_epochs)
        generation = start.generation if start else 0
        earlier, count = self._losses.get(job.key, (0, 0))
        self._losses[job.key] = generation, count + 1 if generation == earlier else 1
        return self._losses[job.key][1]
