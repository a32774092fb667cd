"""Shows a sweep which of a launcher's jobs have started and still live, through files in the sweep's folder.

A launcher may raise while its jobs run or wait in a queue. Without this, they would be started a second time.
"""

import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from thalweg.experiments.runs.folder import write_whole
from thalweg.trainables.job import Job

FOLDER = ".jobs"
BEAT_SECONDS = 5.0
SILENCE_SECONDS = 120.0  # after which a job on another machine counts as dead. NFS may take a minute to show a change.


class CalledOff(Exception):
    """The job left its queue after the sweep had given it up."""


def _file_of(job: Job) -> Path:
    return Path(job.folder or "", FOLDER, job.name)


def admit_only(ticket: str, folder: Path) -> None:
    """From now on, jobs of any other launch do not begin."""
    (folder / FOLDER).mkdir(exist_ok=True)
    write_whole(folder / FOLDER / "ticket", ticket)


def is_called_off(job: Job, ticket: str) -> bool:
    with contextlib.suppress(OSError):  # this machine cannot see the folder
        return _file_of(job).with_name("ticket").read_text() != ticket
    return False


@contextlib.contextmanager
def present(job: Job, ticket: str) -> Iterator[None]:
    """In the job. It shows itself before it reads the ticket, so the sweep cannot both miss it and admit it."""
    path, ended = _file_of(job), threading.Event()
    process = {"host": socket.gethostname(), "pid": os.getpid(), "created": psutil.Process().create_time()}

    def show(is_over: bool = False) -> None:
        with contextlib.suppress(OSError):
            write_whole(path, json.dumps(process | {"beat": time.time(), "is_over": is_over}))

    def beat() -> None:
        while not ended.wait(BEAT_SECONDS):
            show()

    if is_called_off(job, ticket):  # its file may by now be that of its successor
        raise CalledOff
    show()
    if is_called_off(job, ticket):
        forget(job)
        raise CalledOff
    (thread := threading.Thread(target=beat, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        show(is_over=True)


def has_started(job: Job) -> bool:
    return _file_of(job).exists()


def await_end(job: Job) -> None:
    """Returns at once for a job that has not started."""
    latest, deadline = None, 0.0
    with contextlib.suppress(OSError, ValueError, psutil.Error):
        while not (shown := json.loads(_file_of(job).read_text()))["is_over"]:
            if shown["host"] == socket.gethostname():
                process = psutil.Process(shown["pid"])
                if abs(process.create_time() - shown["created"]) > 2 or process.status() == psutil.STATUS_ZOMBIE:
                    return
            elif shown["beat"] != latest:
                latest, deadline = shown["beat"], time.monotonic() + SILENCE_SECONDS
            elif time.monotonic() > deadline:
                return
            time.sleep(0.1)


def forget(job: Job) -> None:
    _file_of(job).unlink(missing_ok=True)
