"""The trainings of `confirm=N`. They follow the naming of the winner, so that their luck cannot choose it."""

import heapq

import numpy as np

from thalweg.experiments.runs import events
from thalweg.experiments.runs.record import Record
from thalweg.trainables.job import Job, JobKey, Outcome

RIVALS = 2
_NO_TRIAL = 2**32 - 1  # in the place of a trial's number, so that no trial has had these seeds


def missing_jobs(record: Record, seeds: int) -> list[JobKey]:
    """Seed by seed, so that the pairs are whole if the run is interrupted."""
    if (winner := record.best) is None:
        return []
    others = (point for point in record.finished if point.feasible and point is not winner)
    points = [winner, record.baseline or winner, *heapq.nsmallest(RIVALS, others, key=record.signed)]
    keys = ((p.number, record.repeats + k) for k in range(seeds) for p in points if k not in p.confirmations)
    return list(dict.fromkeys(keys))


def confirming_seed(run_seed: int, index: int) -> int:
    return int(np.random.SeedSequence([run_seed, _NO_TRIAL, index]).generate_state(1)[0] >> 1)


def event_for(job: Job, outcome: Outcome, record: Record, now: float) -> events.Confirm:
    is_complete = outcome.status == "complete"
    return events.Confirm(
        type="confirm",
        t=now,
        trial=job.trial,
        index=job.repeat - record.repeats,
        value=outcome.value if is_complete else None,
        feasible=is_complete and all(limit <= 0 for limit in outcome.constraints),
        message=outcome.message,
        seconds=round(outcome.seconds, 6),
    )
