"""Outlives the driver by a moment, to end what its local Ray leaves running and to delete Ray's files.

Ray's agents survive a driver that is killed. Its processes are known by their private HOME, which only those that
the driver started can have, and by descent from those. Standard input closes when the driver is gone.
"""

import contextlib
import select
import shutil
import signal
import sys
import time

import psutil


def _family(known: set[psutil.Process], scratch: str) -> set[psutil.Process]:
    """psutil tells a process from a later one with the same id."""
    children: dict[int, list[psutil.Process]] = {}
    family = {process for process in known if process.is_running()}
    for process in psutil.process_iter(["ppid"]):
        children.setdefault(process.info["ppid"], []).append(process)
        with contextlib.suppress(psutil.Error):
            if process not in family and process.environ().get("HOME") == scratch:
                family.add(process)
    unvisited = list(family)
    while unvisited:
        found = set(children.get(unvisited.pop().pid, [])) - family
        family |= found
        unvisited += found
    return family


def _guard(scratch: str) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # one that is sent to a whole job must not end this first
    family: set[psutil.Process] = set()
    while not select.select([sys.stdin], [], [], 1.0)[0]:
        family = _family(family, scratch)  # remembered now, as the agents overwrite their environment
    for _ in range(2):  # one may have been starting
        for process in _family(family, scratch):
            with contextlib.suppress(psutil.Error):
                process.kill()
        time.sleep(0.05)
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    _guard(sys.argv[1])
