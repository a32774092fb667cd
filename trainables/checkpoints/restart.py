"""Checks that a restarted training went on from the epoch at which its checkpoint was taken.

A training says so with `epochs_done`, or with an `epoch` in its reports. Of any other it is believed only if it ends
by itself with the length of an unbroken one or, where no length is known, if nothing speaks against it.
"""

import contextlib
import os
from pathlib import Path
from typing import NoReturn

from thalweg.trainables.checkpoints.contents import contents_of, state_in
from thalweg.trainables.job import MAX_CLOSING_REPORTS, Goal, Job, Mishap, Outcome, Progress, metric_in
from thalweg.trainables.reports import Row

MOST_WATCHED_FILES = 200
LATE = "it may write its checkpoint after each report"


class RestartRefused(Exception):
    """What the training gives cannot be trusted, so it has to start further back."""

    def __init__(self, mishap: Mishap, why: str) -> None:
        super().__init__(why)
        self.mishap: Mishap = mishap


def _refuse(why: str) -> NoReturn:
    raise RestartRefused("unsure restart", f"It is trained again from its start, since {why}.")


class Restart:
    """Lasts for one attempt at a job that starts from `start`."""

    def __init__(self, job: Job, start: Progress, goal: Goal) -> None:
        self._start, self._max_epochs = start, job.max_epochs
        self._usual = job.keeping.usual_reports if job.keeping else None
        self._epochs = [row for row in start.curve if metric_in(row, goal)]
        self.is_confirmed = False
        self.doubt = start.doubt  # which only the training's length can clear
        self._new_values: list[float] = []
        self._repeats_last = False
        self._fresh: set[str] = set()  # the files that were written in the checkpoint's own epoch
        self._watched: dict[str, tuple[int, int]] = {}  # a descriptor, and the time of last access
        self._can_tell_reads = False

    def watch(self, folder: Path) -> None:
        """Files are held open, since a training may have replaced one by its first report."""
        state, written = state_in(contents_of(folder)), self._start.written
        latest = max(written.values(), default=0)
        self._fresh = {path for path in state if written.get(path, latest) == latest}
        self._can_tell_reads = _records_reads(folder.parent) and any(state[path].size for path in self._fresh)
        for path in sorted(state, key=lambda path: -written.get(path, 0))[:MOST_WATCHED_FILES]:
            with contextlib.suppress(OSError):
                descriptor = os.open(folder / path, os.O_RDONLY | os.O_NONBLOCK)
                self._watched[path] = descriptor, os.fstat(descriptor).st_atime_ns

    def close(self) -> None:
        for descriptor, _ in self._watched.values():
            os.close(descriptor)
        self._watched = {}

    def confirm(self) -> None:
        """The training has asked how many epochs are done."""
        if self._new_values:
            return
        is_certain = not self._start.writes_late if self._start.is_explicit is None else self._start.is_explicit
        if not is_certain:
            _refuse("it goes by tw.epochs_done(), and its checkpoint was not written in tw.saving()")
        self.is_confirmed = True

    def at_report(self, row: Row, value: float, count: int) -> int:
        """Takes in a report of the metric that follows `count` others. Gives how many of those stand."""
        self._new_values.append(value)
        if len(self._new_values) == 1:
            count = self._at_first_report(row, count)
            self.close()
        if not self.is_confirmed and self._usual is not None and count >= self._usual:
            _refuse("it went on for longer than an unbroken training")
        return count

    def _at_first_report(self, row: Row, count: int) -> int:
        self._repeats_last = row == self._epochs[-1]
        if self.is_confirmed:
            return count
        if "epoch" in row and all("epoch" in earlier for earlier in self._epochs):
            return self._go_by_named_epoch(row["epoch"])
        if row == self._epochs[0] != self._epochs[-1]:
            _refuse("it began again with its first epoch")
        read = {path for path, (file, accessed) in self._watched.items() if os.fstat(file).st_atime_ns != accessed}
        if self._can_tell_reads and not read:
            _refuse("it did not read its checkpoint")
        if not read & self._fresh or any(self._start.written.get(path, 0) > 1 for path in read - self._fresh):
            self.doubt = "it may have loaded an earlier epoch than its checkpoint's"
        elif row in self._epochs:
            self.doubt = "it may have repeated an epoch"
        if self.doubt and self._usual is None and self._max_epochs is None:
            _refuse(self.doubt)
        return count

    def _go_by_named_epoch(self, epoch: float) -> int:
        named = [row["epoch"] for row in self._epochs]
        kept = sum(earlier < epoch for earlier in named)
        step = named[-1] - named[-2] if len(named) > 1 else max(named[-1], 1)
        if not kept:  # with the weights that it found, perhaps
            _refuse("it began again with its first epoch")
        if epoch > named[-1] + 1.5 * step:
            _refuse("it skipped an epoch")
        self.is_confirmed, self.doubt = True, ""
        return kept

    def at_cut(self) -> None:
        """The training is ended at max_epochs, by our count."""
        if not self.is_confirmed:
            _refuse("it is ended at max_epochs, and did not say from which epoch it went on")

    def at_end(self, outcome: Outcome, epochs: int, has_saved: bool, written_since: set[str]) -> None:
        """It has ended by itself with a score. `written_since` has the files that changed after its last epoch."""
        # After its last epoch's checkpoint a training's loop is empty, and it may return a mere initial value.
        closing, scores_a_report = outcome.closing, outcome.values[0] in self._new_values
        may_be_closing = len(self._new_values) <= MAX_CLOSING_REPORTS and epochs != self._max_epochs
        if not self._new_values or (may_be_closing and (self._repeats_last or not (has_saved or scores_a_report))):
            raise RestartRefused("bad checkpoint", "")
        if self.is_confirmed:
            return
        expected = self._usual or self._max_epochs
        if epochs + closing == expected:
            return
        if self._usual or (closing and (self.doubt or closing >= self._start.epochs)):
            _refuse(f"it reported the metric {epochs + closing} times where {expected} were expected")
        if self.doubt or written_since & self._fresh:
            _refuse(self.doubt or LATE)

    def at_failure(self) -> None:
        if not self._new_values:
            raise RestartRefused("bad checkpoint", "")


def _records_reads(folder: Path) -> bool:
    """Whether this file system notes when a file is read. One that is mounted with noatime does not."""
    probe = folder / f".probe-{os.getpid()}"
    try:
        probe.write_bytes(b"0")
        os.utime(probe, ns=(0, 0))
        probe.read_bytes()
        return probe.stat().st_atime_ns > 0
    except OSError:
        return False
    finally:
        probe.unlink(missing_ok=True)
