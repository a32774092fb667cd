"""Runs a study's jobs one after another in this process."""

from __future__ import annotations

import functools
from collections.abc import Callable

from thalweg.experiments.study.study import Study
from thalweg.trainables.job import EpochListener, Job, Outcome, Stopped
from thalweg.trainables.workers.interruption import Interruption


def run_in_process(
    study: Study, run: Callable[[Job, EpochListener | None], Outcome], interruption: Interruption
) -> None:
    study.set_workers(1)
    while not study.done:
        if study.wants_point:
            with interruption.allowed():
                proposal = study.think()
            study.admit(proposal)
        if (job := study.take()) is not None:
            listener = functools.partial(_judge, study, job) if study.watches_epochs else None
            study.finish(job, run(job, listener))


def _judge(study: Study, job: Job, value: float) -> None:
    if not study.goes_on(job.key, value):
        raise Stopped
