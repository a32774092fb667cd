"""What a study keeps of unfinished trainings, and what each job starts from."""

import contextlib
import dataclasses
import heapq
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Set
from pathlib import Path

from thalweg.experiments.runs import running_epochs
from thalweg.experiments.runs.checkpoints import Checkpoints
from thalweg.experiments.runs.record import Point, Record
from thalweg.experiments.study.settings import Settings
from thalweg.searchers.base import Searcher
from thalweg.trainables.checkpoints.store import scratch_of
from thalweg.trainables.job import Job, JobKey, Keeping, Progress

NOISY_CONTENDERS = 20
# After so many restarts that had to be thrown away, trainings that do not name their epoch get no more.
MOST_UNSURE_RESTARTS = 2
COPIES_OF_A_RUNNING_TRIAL = 3  # its folder, its latest checkpoint, and the one being written


class Restarts:
    """Without a run's `folder`, checkpoints go to a temporary one until `close`."""

    def __init__(
        self, record: Record, folder: Path | None, settings: Settings, searcher: Searcher, say: Callable[[str], None]
    ) -> None:
        self._record, self._folder, self._settings, self.searcher, self._say = record, folder, settings, searcher, say
        self._root = folder or Path(tempfile.gettempdir(), f"thalweg-{record.header['id']}")
        self.checkpoints = Checkpoints(self._root)
        self._unsure_restarts = 0
        self._largest_folder = 0  # in bytes, of the trials that have ended
        self._clear_leftovers()

    def _clear_leftovers(self) -> None:
        self.checkpoints.clear_leftovers(lambda key: self._status_of(key) == "complete")
        running_epochs.forget_all(self._root)

    def _status_of(self, key: JobKey) -> str | None:
        """None for a trial that the journal lacks."""
        trial, repeat = key
        if trial >= len(self._record.points):
            return None
        point = self._record.points[trial]
        if repeat - self._record.repeats in point.confirmations:
            return "stopped"  # nothing of it is kept
        result = point.results.get(repeat)
        return result["status"] if result else "stopped" if point.outside else "pending"

    def keeping_for(self, job: Job) -> Keeping:
        settings, record = self._settings, self._record
        keeping = Keeping(
            self.checkpoints.store,
            settings.checkpoint_every,
            settings.checkpoint_space,
            noisy=self.searcher.sees_noise,
            watched=self._folder is not None,
            may_overrun=bool(job.max_epochs) and not record.overran and record.longest_training != job.max_epochs,
        )
        if not self.checkpoints.in_use:
            return keeping
        if (paused := record.points[job.trial].start_from) is not None and not job.repeat:
            self.checkpoints.hand_over(paused, job.trial)
        start = self.checkpoints.start_of(*job.key, job.max_epochs)
        if start is not None and self._trainings_end_early():
            # This one may have been about to leave its loop, and a restart would pass over that test.
            before = self.checkpoints.start_of(*job.key, job.max_epochs, skipped=1)
            start = start if start.names_epoch and (before is None or before.epochs < start.epochs - 1) else before
        if start is not None and not self._can_be_checked(start):
            self.checkpoints.drop_all(job.name)
            self._say(
                "Trainings start again from their first epoch, since it is not certain where they would go on. "
                "To spare that, use tw.epochs_done() and tw.saving(), or put the `epoch` in each report."
            )
        elif start is not None:
            start = dataclasses.replace(start, inherited=min(start.epochs, job.paid_epochs))
            keeping = dataclasses.replace(keeping, start=start, usual_reports=self._usual_reports(job))
        return keeping

    def _trainings_end_early(self) -> bool:
        """Whether one has ended by itself before max_epochs, as by early stopping."""
        complete = (point for point in self._record.finished if point.status == "complete")
        return any(point.epochs[0] < (self._settings.epochs_of(point.params) or 0) for point in complete)

    def _can_be_checked(self, start: Progress) -> bool:
        """A training that we end, and that does not name its epoch, shows nothing of where it went on."""
        may_name_epoch = start.names_epoch or (start.folder is None and self._unsure_restarts < MOST_UNSURE_RESTARTS)
        return may_name_epoch or not (self._record.overran or self._unsure_restarts >= MOST_UNSURE_RESTARTS)

    def _usual_reports(self, job: Job) -> int | None:
        """Where the number of epochs is a parameter, it is the excess over that which has to be the same."""
        record, is_tuned = self._record, isinstance(self._settings.max_epochs, str)
        counts = {
            point.epochs[repeat] + result.get("closing", 0) - (self._settings.epochs_of(point.params) or 0) * is_tuned
            for point in record.points
            for repeat, result in point.results.items()
            if result["status"] == "complete" and not point.outside
        }
        return counts.pop() + (job.max_epochs or 0) * is_tuned if len(counts) == 1 else None

    def start_again(self, job: Job) -> None:
        """After a restart that could not be trusted."""
        self.checkpoints.drop_all(job.name)
        self._unsure_restarts += 1

    def job_has_left(self, job: Job) -> None:
        if self._folder:
            running_epochs.forget_job(self._folder, job.name)

    def tidy(self, worth_continuing: set[int]) -> None:
        points = self._record.points
        promised = {point.start_from for point in points if point.status == "pending"} - {None}
        winners, contenders = self._winners(), self._contenders()
        self._keep(worth_continuing | promised, winners | contenders)
        if self._settings.checkpoint_space is not None:
            self._make_room(self._settings.checkpoint_space, worth_continuing - promised, contenders - winners)

    def _keep(self, paused: Set[int | None], may_win: set[int]) -> None:
        def may_go_on(key: JobKey) -> bool:
            status = self._status_of(key)
            awaits_repeats = status == "stopped" and self._record.points[key[0]].status == "pending"
            is_wanted = key[0] in paused or awaits_repeats
            return status == "pending" or is_wanted or (status == "failed" and self._folder is not None)

        def has_ended_for_nothing(key: JobKey) -> bool:
            """A stopped trial has no folder of its own, but the one that goes on from it may be in its place."""
            return self._status_of(key) != "pending" and key[0] not in may_win and key[0] not in lent

        lent = {n for point in self._record.points if point.status == "pending" for n in self._forebears(point)}
        self.checkpoints.keep_only(may_go_on, has_ended_for_nothing)

    def _forebears(self, point: Point) -> Iterator[int]:
        while point.start_from is not None:
            yield (point := self._record.points[point.start_from]).number

    def _make_room(self, space: int, paused: set[int], contenders: set[int]) -> None:
        """The workers' next trials get their room first. The winner's files are never dropped."""
        record, sizes = self._record, self.checkpoints.bytes_by_trial()
        running = {point.number for point in record.points if point.status == "pending"}
        ended = {trial: size for trial, size in sizes.items() if trial not in running and size}
        self._largest_folder = max(self._largest_folder, min(ended.values(), default=0))
        excess = sum(ended.values()) + record.timing.workers * COPIES_OF_A_RUNNING_TRIAL * self._largest_folder - space
        failed = {point.number for point in record.finished if point.status == "failed"}
        contenders = {trial for trial in contenders if trial not in running}
        for kind, trials in (("failed", failed), ("paused", paused), ("runner-up", contenders)):
            points = [record.points[trial] for trial in trials & ended.keys()]
            for point in sorted(points, key=lambda p: (p.epochs.get(0, 0), -record.signed(p) if p.values else 0)):
                if excess > 0:
                    excess -= ended[point.number]
                    self.checkpoints.forget({point.number})
                    self._say(f"Checkpoints of {kind} trials are dropped, the worst first, to fit in checkpoint_space.")

    def _winners(self) -> set[int]:
        """A revision must not cost the user the best model so far, so a winner that it put outside counts too."""
        record = self._record
        former = {trial for trial in record.former_winners if record.points[trial].outside}
        return former | {point.number for point in (record.best, *record.front) if point}

    def _contenders(self) -> set[int]:
        """The trials that may yet be named the winner, though they do not lead."""
        record, contenders = self._record, []
        if self.searcher.sees_noise and not record.objectives.several:
            feasible = (point for point in record.finished if point.feasible)
            contenders += heapq.nsmallest(NOISY_CONTENDERS, feasible, key=record.signed)
        if record.repeats > 1:
            contenders += [point for point in record.points if point.status == "pending"]
        return {point.number for point in contenders}

    def conclude(self) -> None:
        """For a search that has come to its end. Jobs are still open only if it gave up."""
        self._keep(set(), self._winners())
        self._clear_leftovers()
        if self._folder:
            self.checkpoints.unpack_winners(self._winners())

    def close(self) -> None:
        running_epochs.forget_all(self._root)
        with contextlib.suppress(OSError):
            os.rmdir(scratch_of(self._record.header["id"]))
        if self._folder is None:
            shutil.rmtree(self._root, ignore_errors=True)
