"""Sends all that a trial prints to its log."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

MAX_LOG = 2**20  # of a log that has to travel to the driver, the end is kept


@contextlib.contextmanager
def output_to(path: Path) -> Iterator[None]:
    """Redirects the descriptors, so that the output of C libraries and child processes is caught too."""
    streams = sys.stdout, sys.stderr
    for stream in streams:
        stream.flush()
    saved = [os.dup(1), os.dup(2)]
    with path.open("ab") as log:
        for descriptor in (1, 2):
            os.dup2(log.fileno(), descriptor)
    # A stream of its own that stays open, since a module that is imported in one trial may keep it for the next.
    ours = sys.stdout = sys.stderr = open(1, "w", 1, "utf-8", "replace", closefd=False)  # noqa: SIM115
    try:
        yield
    finally:
        for stream in (ours, *streams):
            with contextlib.suppress(ValueError, OSError):  # the trial closed it, or the disk is full
                stream.flush()
        _drop_unwritten(ours)
        sys.stdout, sys.stderr = streams
        for descriptor, original in enumerate(saved, start=1):
            os.dup2(original, descriptor)
            os.close(original)


def _drop_unwritten(stream: TextIO) -> None:
    """What a full disk refused would otherwise come out on the terminal later."""
    with open(os.devnull, "wb") as nowhere, contextlib.suppress(ValueError):
        os.dup2(nowhere.fileno(), 1)
        stream.flush()


def log_path(logs: Path | None, name: str) -> Path:
    """A file in the run's folder of logs, or a temporary one on a machine that cannot see that folder."""
    if logs is None:
        return Path(tempfile.gettempdir(), f"thalweg-{os.getpid()}.log")
    logs.mkdir(exist_ok=True)
    return logs / name


def close_log(path: Path, temporary: bool) -> str:
    """Deletes a log that is empty or temporary, and gives the text that has to travel."""
    text = ""
    with contextlib.suppress(FileNotFoundError):
        size = path.stat().st_size
        if temporary:
            with path.open("rb") as file:
                file.seek(max(size - MAX_LOG, 0))
                text = file.read().decode(errors="replace")
        if temporary or not size:
            path.unlink()
    return text
