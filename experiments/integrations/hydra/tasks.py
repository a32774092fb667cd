"""A job that submitit runs as several tasks. The first is the trial, and the others follow it."""

import contextlib
import json
import os
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from thalweg.experiments.integrations.hydra.presence import FOLDER
from thalweg.experiments.runs.folder import write_whole
from thalweg.trainables.job import Job, Leader
from thalweg.trainables.running import checkpoint_dir

LEADER_SECONDS = 300.0  # for which a task waits for the first to restore the trial's folder
STOP_SECONDS = 20.0  # for which it may go on after the first has ended early


def rank_and_count() -> tuple[int, int]:
    """A sweep that itself runs under submitit gives the same for all its jobs, so it has one task."""
    if "SUBMITIT_EXECUTOR" not in os.environ:
        return 0, 1
    import submitit

    environment = submitit.JobEnvironment()
    return environment.global_rank, environment.num_tasks


def _file_of(job: Job, ticket: str) -> Path:
    return Path(job.folder or "", FOLDER, f"{job.name}.{ticket}.{os.environ.get('SLURM_RESTART_COUNT', 0)}")


def lead(job: Job, ticket: str) -> None:
    """In the first task, as its evaluation begins."""
    leader = Leader(str(checkpoint_dir()), job.start.epochs if job.start else 0)
    with contextlib.suppress(OSError):
        write_whole(_file_of(job, ticket), json.dumps(leader))


def following(job: Job, ticket: str, has_ended_early: Callable[[], bool]) -> Job:
    """The job as another task runs it: in the first one's folder, and with no checkpoints of its own."""
    path, deadline = _file_of(job, ticket), time.monotonic() + LEADER_SECONDS
    while path.parent.is_dir() and not path.exists() and time.monotonic() < deadline and not has_ended_early():
        time.sleep(0.05)

    def exit_after_the_first() -> None:
        while not has_ended_early():
            time.sleep(1)
        time.sleep(STOP_SECONDS)
        os._exit(0)  # it waits for the first in a collective call

    threading.Thread(target=exit_after_the_first, daemon=True).start()
    leader = Leader(*json.loads(path.read_text())) if path.exists() else None
    return replace(job, keeping=None, leader=leader, last_report=None)
