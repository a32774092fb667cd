"""A watchdog process: when the driver exits, it kills what is left of the local Ray and deletes Ray's files.

Ray's agents survive a driver that is killed. Ray's processes are identified by their private HOME, which only processes
started by this driver have, and as descendants of those. Standard input closes when the driver exits.
"""

import contextlib
import select
import shutil
import signal
import sys
import time

import psutil


def _ray_processes(known: set[psutil.Process], scratch: str) -> set[psutil.Process]:
    """The live `known` processes, those whose HOME is `scratch`, and all their descendants.

    psutil distinguishes a process from a later one that reuses its id.
    """
    children: dict[int, list[psutil.Process]] = {}
    processes = {process for process in known if process.is_running()}
    for process in psutil.process_iter(["ppid"]):
        children.setdefault(process.info["ppid"], []).append(process)
        with contextlib.suppress(psutil.Error):
            if process not in processes and process.environ().get("HOME") == scratch:
                processes.add(process)
    unvisited = list(processes)
    while unvisited:
        found = set(children.get(unvisited.pop().pid, [])) - processes
        processes |= found
        unvisited += found
    return processes


def _guard(scratch: str) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a SIGTERM to the whole job must not end the watchdog first
    processes: set[psutil.Process] = set()
    while not select.select([sys.stdin], [], [], 1.0)[0]:
        processes = _ray_processes(processes, scratch)  # tracked now, as the agents overwrite their environment
    for _ in range(2):  # a process may have been starting during the first pass
        for process in _ray_processes(processes, scratch):
            with contextlib.suppress(psutil.Error):
                process.kill()
        time.sleep(0.05)
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    _guard(sys.argv[1])
