"""When a search stops asking for points. Running trials still finish, unless the epochs run out."""

import math

from thalweg.experiments.runs.record import Record
from thalweg.experiments.study.settings import Settings


class Limits:
    """The budgets and the target of `settings`, held against the record."""

    def __init__(self, settings: Settings, record: Record) -> None:
        self._settings, self._record = settings, record
        self._is_scheduled = settings.is_scheduled
        self._longest = settings.longest_training
        self._earlier_failures = record.failed

    def reason_to_stop(self, now: float) -> str | None:
        record, settings, reason = self._record, self._settings, None
        if record.is_finishing:
            return "finish"
        if settings.time_budget is not None and now >= settings.time_budget:
            reason = "time"
        elif self._has_reached_target() and not record.added:
            reason = "target"
        elif self._is_out_of_patience():
            reason = "patience"
        elif not record.open_jobs and not self.has_epochs_for_a_job():
            reason = "epochs"
        if len(record.points) < record.budget:
            return reason
        # A paused trial that goes on costs no further budget.
        may_resume = self._is_scheduled and (record.paused or record.open_jobs)
        return reason if may_resume and reason in (None, "epochs") else "budget"

    def _is_out_of_patience(self) -> bool:
        record, patience = self._record, self._settings.patience or math.inf
        return record.has_answer and not record.added and len(record.finished) - record.gained_at >= patience

    def _has_reached_target(self) -> bool:
        record, target = self._record, self._settings.target
        return target is not None and record.leader is not None and record.signed(record.leader) <= record.sign * target

    @property
    def _whole_training(self) -> int:
        """In epochs, as far as it is known."""
        return self._longest or self._record.longest_training

    def has_epochs_for_a_point(self, trained: int = 0) -> bool:
        """Whether all open jobs and one more point could run to their end. Half a training wins nothing."""
        if self._settings.epoch_budget is None:
            return True
        jobs = self._record.open_jobs + self._record.repeats
        return self._record.epochs + jobs * max(self._whole_training, 1) - trained <= self._settings.epoch_budget

    def has_epochs_for_a_job(self) -> bool:
        """For a new point, or for the rest of a paused one."""
        if self.has_epochs_for_a_point():
            return True
        paused = (self._record.points[trial].epochs[0] for trial in self._record.paused if self._is_scheduled)
        return self.has_epochs_for_a_point(trained=max(paused, default=0))

    def cuts_training(self, epoch: int, running_epochs: int) -> bool:
        """Whether the epoch budget ends a training after `epoch`, while running jobs have trained so many in all."""
        budget = self._settings.epoch_budget
        return budget is not None and epoch != self._whole_training and self._record.epochs + running_epochs >= budget

    def failures_to_give_up_on(self) -> int:
        """How many trials of this leg have failed with no success at all, if that is too many. Otherwise 0."""
        failures, most = self._record.failed - self._earlier_failures, self._settings.give_up_after
        return failures if most and failures >= most and self._record.failed == len(self._record.finished) else 0
