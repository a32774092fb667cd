"""The epochs of the jobs that are running. Workers append them to a file a job, which goes when the job has ended."""

import contextlib
import json
import shutil
from pathlib import Path

from thalweg.trainables.checkpoints.store import RUNNING
from thalweg.trainables.job import job_key
from thalweg.trainables.reports import Row


def read_live(folder: Path) -> dict[tuple[int, int], list[float]]:
    """The values so far, by trial and repeat. After a kill they are those that the jobs had then."""
    live = {}
    for path in folder.glob(f"{RUNNING}/*"):
        with contextlib.suppress(OSError, ValueError):  # the job may have just ended
            *whole_lines, _ = path.read_text().split("\n")
            if key := job_key(path.name):
                live[key] = [float(line) for line in whole_lines]
    return live


def new_reports(folder: Path, positions: dict[str, int]) -> list[tuple[tuple[int, int], int, Row]]:
    """Each job, epoch and report after `positions`, which holds how far each file has been read."""
    found, paths = [], {path.name: path for path in folder.glob(f"{RUNNING}/*.reports")}
    for name in positions.keys() - paths.keys():
        del positions[name]
    for name, path in paths.items():
        with contextlib.suppress(OSError, ValueError), path.open("rb") as file:
            position = positions.get(name, 0)
            file.seek(position if position <= path.stat().st_size else 0)  # else the job has started again
            lines = [line for line in file if line.endswith(b"\n")]
            positions[name] = (position if position <= path.stat().st_size else 0) + sum(map(len, lines))
            if key := job_key(path.stem):
                found += [(key, epoch, metrics) for epoch, metrics in map(json.loads, lines)]
    return found


def forget_job(folder: Path, name: str) -> None:
    for file in (name, f"{name}.reports"):
        (folder / RUNNING / file).unlink(missing_ok=True)


def forget_all(folder: Path) -> None:
    shutil.rmtree(folder / RUNNING, ignore_errors=True)
