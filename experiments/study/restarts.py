"""What a study keeps of unfinished trainings, and what each job starts from."""

from __future__ import annotations

import dataclasses
import heapq
import shutil
import tempfile
from pathlib import Path

from thalweg.experiments.runs import running_epochs
from thalweg.experiments.runs.checkpoints import Checkpoints
from thalweg.experiments.runs.record import Point, Record
from thalweg.searchers.stopping.base import Scheduler
from thalweg.trainables.job import Job, JobKey, Keeping, epoch_values

NOISY_CONTENDERS = 20


class Restarts:
    """Without a run's `folder`, checkpoints go to a temporary one until `close`."""

    def __init__(self, record: Record, folder: Path | None, scheduler: Scheduler, every: float | None) -> None:
        self._record, self._folder, self._scheduler = record, folder, scheduler
        self._root = folder or Path(tempfile.gettempdir(), f"thalweg-{record.header['id']}")
        self.checkpoints = Checkpoints(self._root)
        self._keeping = Keeping(self.checkpoints.store, every, watched=folder is not None)
        self._clear_leftovers()

    def _clear_leftovers(self) -> None:
        self.checkpoints.clear_leftovers()
        running_epochs.forget_all(self._root)

    def keeping_for(self, trial: int, repeat: int) -> Keeping:
        keeping = dataclasses.replace(self._keeping, noisy=self._scheduler.searcher.sees_noise)
        if not self.checkpoints.in_use:
            return keeping
        point = self._record.points[trial]
        if point.start_from is not None and not repeat:
            self.checkpoints.hand_over(point.start_from, trial)
        if (start := self.checkpoints.start_of(trial, repeat, self._scheduler.max_epochs)) is None:
            return keeping
        start = dataclasses.replace(start, inherited=0 if repeat else min(start.epochs, self._paid_epochs(point)))
        return dataclasses.replace(keeping, start=start, usual_epochs=self._usual_epochs())

    def _paid_epochs(self, point: Point) -> int:
        """How far the paused training had come that `point` goes on with."""
        if point.pauses or point.start_from is None:
            curve = point.pauses[-1].get("curve", []) if point.pauses else []
        else:
            curve = self._record.points[point.start_from].results[0].get("curve", [])
        return len(epoch_values(curve, self._record.goal))

    def _usual_epochs(self) -> int | None:
        record, max_epochs = self._record, self._scheduler.max_epochs
        if not (max_epochs and record.longest_training) or any(point.last.get("overran") for point in record.finished):
            return None
        return max(record.longest_training, max_epochs)

    def job_has_left(self, job: Job) -> None:
        if self._folder:
            running_epochs.forget_job(self._folder, job.name)

    def tidy(self, worth_continuing: set[int]) -> None:
        points = self._record.points
        promised = {point.start_from for point in points if point.status == "pending"}

        def may_go_on(key: JobKey) -> bool:
            trial, repeat = key
            is_open = trial < len(points) and repeat not in points[trial].results
            return is_open or trial in worth_continuing or trial in promised

        self.checkpoints.keep_only(may_go_on, self._winners() | self._contenders())

    def _winners(self) -> set[int]:
        return {point.number for point in (self._record.best, *self._record.front) if point}

    def _contenders(self) -> set[int]:
        """The trials that may yet be named the winner, though they do not lead."""
        record, contenders = self._record, []
        if self._scheduler.searcher.sees_noise and not record.objectives.several:
            feasible = (point for point in record.finished if point.feasible)
            contenders += heapq.nsmallest(NOISY_CONTENDERS, feasible, key=record.signed)
        if record.repeats > 1:
            contenders += [point for point in record.points if point.status == "pending"]
        return {point.number for point in contenders}

    def conclude(self) -> None:
        """For a search that has come to its end. Jobs are still open only if it gave up."""
        points = self._record.points
        self.checkpoints.keep_only(lambda key: points[key[0]].status == "pending", self._winners())
        self._clear_leftovers()
        if self._folder:
            self.checkpoints.unpack_winners(self._winners())

    def close(self) -> None:
        running_epochs.forget_all(self._root)
        if self._folder is None:
            shutil.rmtree(self._root, ignore_errors=True)
