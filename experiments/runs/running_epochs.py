"""The epochs of the jobs that are running. Workers append them to a file a job, which goes when the job has ended."""

from __future__ import annotations

import contextlib
import shutil
from pathlib import Path

from thalweg.trainables.checkpoints.store import RUNNING
from thalweg.trainables.job import job_key


def read_live(folder: Path) -> dict[tuple[int, int], list[float]]:
    """The values so far, by trial and repeat. After a kill they are those that the jobs had then."""
    live = {}
    for path in folder.glob(f"{RUNNING}/*"):
        with contextlib.suppress(OSError, ValueError):  # the job may have just ended
            *whole_lines, _ = path.read_text().split("\n")
            if key := job_key(path.name):
                live[key] = [float(line) for line in whole_lines]
    return live


def forget_job(folder: Path, name: str) -> None:
    (folder / RUNNING / name).unlink(missing_ok=True)


def forget_all(folder: Path) -> None:
    shutil.rmtree(folder / RUNNING, ignore_errors=True)
