"""What the logging process is told by the driver, and how it gives way to the trials."""

from __future__ import annotations

import contextlib
import os
import select
import sys
import threading
import time
from typing import Any, TypedDict

# About a tenth of a busy core. With less, W&B's own time limits would pass on a machine that is full of trials.
NICENESS = 10
_weighing = threading.Lock()


class Task(TypedDict):
    """What the driver asks of the process."""

    folder: str
    destination: dict[str, Any]
    run_per_trial: bool
    afterwards: bool
    delay: float


def search_has_ended(seconds: float | None) -> bool:
    """Waits so long for the driver to say so, or to die."""
    return bool(select.select([sys.stdin], [], [], seconds)[0])


def give_way() -> None:
    """Lowers our priority until the search has ended, from when on the user is waiting for us."""

    def restore() -> None:
        search_has_ended(None)
        weigh_sessions()

    os.nice(NICENESS)
    weigh_sessions()
    threading.Thread(target=restore, daemon=True).start()


def weigh_sessions() -> None:
    """Linux may share the processor out by session before it looks at a process's own niceness.

    This process has a session of its own, and so has W&B's service below it.
    """
    import psutil

    with _weighing:
        for process in (psutil.Process(), *psutil.Process().children()):
            with contextlib.suppress(OSError), open(f"/proc/{process.pid}/autogroup", "w") as group:
                group.write(str(0 if search_has_ended(0) else NICENESS))
            time.sleep(0.11)  # it takes ten such changes a second
