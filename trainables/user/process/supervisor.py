"""Runs a command, and ends its whole process tree when it exits or when standard input closes.

Input closes when the worker asks for it and also when the worker is killed, so nothing is ever left behind.
"""

import contextlib
import ctypes
import os
import subprocess
import sys
import threading

import psutil

_PR_SET_CHILD_SUBREAPER = 36
_WANDB_SECONDS = 3
_adopts_orphans = sys.platform == "linux"


def _family() -> list[psutil.Process]:
    """Only Linux hands us the orphans. Elsewhere they are found by their session, which is ours."""
    found = set(psutil.Process().children(recursive=True))
    for pid in () if _adopts_orphans else psutil.pids():
        with contextlib.suppress(OSError, psutil.Error):
            if pid != os.getpid() == os.getsid(pid):
                found.add(psutil.Process(pid))
    return list(found)


def _end_descendants() -> None:
    for _ in range(10):  # one may fork while another is being ended
        alive = []
        for process in _family():
            with contextlib.suppress(psutil.Error):
                if process.status() != psutil.STATUS_ZOMBIE:
                    process.kill()
                    alive.append(process)
        if not alive:
            return


def _wait_for_wandb() -> None:
    """W&B's service writes a run's last rows only after a program that skipped its exit handlers has gone."""
    services = []
    for process in _family():
        with contextlib.suppress(psutil.Error):
            if process.name() == "wandb-core":
                services.append(process)
    psutil.wait_procs(services, timeout=_WANDB_SECONDS)


def _supervise(arguments: list[str]) -> int:
    if _adopts_orphans:  # daemons among them
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)
    try:
        command = subprocess.Popen(arguments, stdin=subprocess.DEVNULL)
    except OSError as error:
        print(f"{arguments[0]}: {error.strerror}", file=sys.stderr, flush=True)
        return 127

    def watch() -> None:
        os.read(0, 1)
        _end_descendants()

    threading.Thread(target=watch, daemon=True).start()
    status = command.wait()
    _wait_for_wandb()
    _end_descendants()
    return status if status >= 0 else 128 - status


if __name__ == "__main__":
    # Ray kills a dying worker's direct children, so the one that cleans up is a grandchild.
    if child := os.fork():
        os._exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) & 255)
    os.setsid()
    os._exit(_supervise(sys.argv[1:]))
