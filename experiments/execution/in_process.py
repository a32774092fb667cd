"""Runs a study's jobs one after another in this process."""

from __future__ import annotations

from collections.abc import Callable

from thalweg.experiments.study import Study
from thalweg.trainables.evaluation import Job, Outcome


def run_in_process(study: Study, run: Callable[[Job], Outcome]) -> None:
    study.set_workers(1)
    while not study.done:
        if study.wants_point:
            study.admit(study.think())
        if (job := study.take()) is not None:
            study.finish(job, run(job))
