"""Finds and ends the ranks of a trial. Its other processes, such as a logger's service, are left alone."""

import contextlib
import multiprocessing
import os
from collections.abc import Collection

import psutil

from thalweg.trainables.ranks.address import TRIAL_VARIABLE


def child_above(pid: int) -> psutil.Process | None:
    """The child of this process from which `pid` descends. None for one of Ray's workers, which Ray ends."""
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(pid)
        while (parent := process.parent()) is not None and process.name() != "raylet":
            if parent.pid == os.getpid():
                return process
            process = parent
    return None


def is_alive(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def launched_ranks(token: str) -> list[psutil.Process]:
    """The children that were started with a rank, as Lightning's `ddp` starts them."""
    found = []
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            variables = child.environ()
            if token in variables.get(TRIAL_VARIABLE, "") and variables.get("LOCAL_RANK", "0") != "0":
                found.append(child)
    return found


def multiprocessing_children() -> set[int]:
    return {child.pid for child in multiprocessing.active_children() if child.pid}


def kill(pids: Collection[int], reaped: Collection[int]) -> None:
    """Ends these children and all below them.

    Lightning kills the whole process if it sees that a rank of its own died, so those in `reaped` are waited for
    here. It then takes their status for 0.
    """
    doomed = []
    for pid in pids:
        with contextlib.suppress(psutil.Error):
            doomed += [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    for process in doomed:  # first, so that none sees another die and prints an error about it
        with contextlib.suppress(psutil.Error):
            process.suspend()
    for process in doomed:
        with contextlib.suppress(psutil.Error, ChildProcessError):
            process.kill()
            if process.pid in reaped:
                os.waitpid(process.pid, 0)
