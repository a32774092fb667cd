"""Ends an interrupted run in time, even if its main thread is stuck or Ray has been ended under it.

A call into a dead Ray blocks for a minute, and within seconds Ray may end the process itself, without a word. So the
process is replaced by one that has no Ray in it, which closes the run from its journal.
"""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NoReturn

import psutil

from thalweg.trainables.workers.interruption import SIGNALS, Interruption

PATIENCE = 6.0  # with the main thread
EXIT_SECONDS = 9.0  # from the signal


def _replace_process(folder: Path, status: int, deadline: float) -> NoReturn:
    """Our own processes end when they see their pipes close."""
    try:
        sys.stdout.flush()
        signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)  # which lasts, so a second signal does no harm
        os.execv(sys.executable, [sys.executable, "-m", __name__, str(folder), str(status), str(deadline)])
    finally:
        os._exit(status)


@contextlib.contextmanager
def last_resort(
    interruption: Interruption, folder: Path, attached: bool, last_words: Callable[[], object]
) -> Iterator[None]:
    """Takes over, in another thread, if the block has not ended soon after a signal."""
    ended = threading.Event()

    def watch() -> None:
        while (number := interruption.signal) is None:
            if ended.wait(0.05):
                return
        deadline = time.time() + EXIT_SECONDS
        may_have_hit_ray = attached and number == signal.SIGTERM  # a batch system sends it to every process of a job
        if may_have_hit_ray or not ended.wait(PATIENCE):
            with contextlib.suppress(Exception):
                last_words()
            _replace_process(folder, 128 + number, deadline)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()


def _close_run(folder: Path) -> None:
    from thalweg.experiments.reports import views
    from thalweg.experiments.runs import events, running_epochs
    from thalweg.experiments.runs.journal import Journal
    from thalweg.experiments.runs.record import Record

    with contextlib.closing(Journal(folder)) as journal:
        record = Record.read(folder)
        if record.reason is None:
            end = events.End(type="end", t=record.timing.wall, reason="interrupted")
            journal.continue_from(record.size)
            journal.append(end)
            record.apply(end)
        running_epochs.forget_all(folder)
        views.write(record, folder)


def _close_run_if_possible(folder: Path) -> None:
    with contextlib.suppress(Exception):  # the journal has every result, and a resume needs no more
        _close_run(folder)


def _main(folder: Path, status: int, deadline: float) -> None:
    closing = threading.Thread(target=_close_run_if_possible, args=(folder,), daemon=True)
    closing.start()
    closing.join(max(deadline - time.time(), 0))
    children = psutil.Process().children()  # the driver's: W&B's logger, and what clears up after Ray
    for child in psutil.wait_procs(children, timeout=max(deadline - time.time(), 0))[1]:
        with contextlib.suppress(psutil.Error):
            child.kill()
    os._exit(status)


if __name__ == "__main__":
    _main(Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
