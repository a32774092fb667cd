"""Keeps report.html fresh while a search runs. A process of its own follows the journal, at low priority."""

from __future__ import annotations

import contextlib
import os
import select
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from thalweg.experiments.runs.record import Point, Record
    from thalweg.experiments.study.study import Study

# The process takes a second to load, which a search of instant trials would feel. So it starts with the first result
# after this much evaluation, or else after this much of the search.
EVALUATION_SECONDS, SEARCH_SECONDS = 1.0, 30.0
CPU_SHARE = 0.02  # of one core
SHORTEST_PAUSE = 2.0
NICENESS = 10


@contextlib.contextmanager
def refreshing(study: Study) -> Iterator[None]:
    """Once the block is left, nothing more is written. A study without a folder is left alone."""
    if study.folder is None:
        yield
        return
    folder, clocks = study.folder, study.record.timing
    evaluation_due, wall_due = clocks.evaluation + EVALUATION_SECONDS, clocks.wall + SEARCH_SECONDS
    started = False

    def start_when_due(record: Record, point: Point) -> None:
        nonlocal started
        if not started and (clocks.evaluation >= evaluation_due or clocks.wall >= wall_due):
            started = True
            with contextlib.suppress(OSError):  # the search matters more than its report
                stack.enter_context(_following(folder))

    with contextlib.ExitStack() as stack:
        study.listeners.append(start_when_due)
        stack.callback(study.listeners.remove, start_when_due)
        yield


@contextlib.contextmanager
def _following(folder: Path) -> Iterator[None]:
    threads = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS")}
    import_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    with subprocess.Popen(
        [sys.executable, "-m", __name__, str(folder), str(os.getpid())],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,  # a fault in the report shows when the search writes the last one
        cwd=folder,
        env={**os.environ, **threads, "PYTHONPATH": import_path},
    ) as process:
        try:
            yield
        finally:
            process.kill()
            process.wait()
            for draft in folder.glob(f".*.{process.pid}"):
                draft.unlink(missing_ok=True)


def _follow(folder: Path, driver: int) -> None:
    os.nice(NICENESS)
    from thalweg.experiments.reports.web.run_page import write_report
    from thalweg.experiments.runs.record import Record

    record, shown = Record.read(folder), 0
    while os.getppid() == driver:
        began = time.process_time()
        record.catch_up(folder)
        if len(record.endings) > shown:
            shown = len(record.endings)
            with contextlib.suppress(OSError):
                write_report(record, folder)
        if not _waited(max((time.process_time() - began) / CPU_SHARE, SHORTEST_PAUSE), driver):
            return


def _waited(seconds: float, driver: int) -> bool:
    """False as soon as the driver is gone. Its pipe closes at once, unless a trial's fork holds it open."""
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        if select.select([sys.stdin], [], [], min(left, 1.0))[0] or os.getppid() != driver:
            return False
    return True


if __name__ == "__main__":
    _follow(Path(sys.argv[1]), int(sys.argv[2]))
