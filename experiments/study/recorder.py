"""Writes a study's events: to the journal first, if there is one, and then to the record."""

import threading
import time
from pathlib import Path

from thalweg.experiments.runs import events
from thalweg.experiments.runs.journal import Journal
from thalweg.experiments.runs.record import Point, Record
from thalweg.trainables.job import Job, Outcome

# The fields of an outcome that a result has under the same name, unless they are empty.
_JOURNALLED = (
    *("constraints", "error", "metrics", "curve", "message", "traceback", "worker", "gpus"),
    *("cold", "paused", "overran", "closing", "restored", "inherited"),
)


class Recorder:
    """It also keeps the run's clock, which goes on from where the record's stands at `began`."""

    def __init__(self, record: Record, journal: Journal | None, began: float | None = None) -> None:
        self.record, self._journal = record, journal
        self.folder: Path | None = journal.folder if journal else None
        record.folder = self.folder
        self._origin = (time.monotonic() if began is None else began) - record.timing.wall
        self._lock = threading.Lock()  # verdicts come from another thread

    def now(self) -> float:
        return round(time.monotonic() - self._origin, 6)

    def write(self, event: events.Step) -> Point | None:
        """Returns the point that the event finished, if any."""
        with self._lock:
            if self._journal:
                self._journal.append(event)
            return self.record.apply(event)

    def write_result(self, job: Job, outcome: Outcome, held: float) -> Point | None:
        """`held` is for how many seconds a worker had the job."""
        event = events.JobResult(
            type="result",
            trial=job.trial,
            repeat=job.repeat,
            status=outcome.status,
            value=outcome.value,
            seconds=round(outcome.seconds, 6),
            overhead=round(max(held - outcome.seconds, 0.0), 6),
            t=self.now(),
        )
        if len(outcome.values) > 1:
            event["values"] = outcome.values
        for key in _JOURNALLED:
            if value := getattr(outcome, key):
                event[key] = value  # type: ignore[literal-required]
        return self.write(event)
