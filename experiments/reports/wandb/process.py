"""The entry point of the logging process. It imports W&B only after a delay, or when the search ends."""

import json
import os
import select
import signal
import sys
import time
from pathlib import Path
from typing import Any, TypedDict

# About a tenth of a busy core. At a lower priority, W&B would time out on a machine that is full of trials.
NICENESS = 10


class Task(TypedDict):
    """What the driver asks of the process."""

    folder: str
    destination: dict[str, Any]
    run_per_trial: bool
    afterwards: bool
    delay: float


def search_has_ended(seconds: float) -> bool:
    """Waits up to `seconds` for the driver to write to our stdin, or to die."""
    return bool(select.select([sys.stdin], [], [], seconds)[0])


def _waited(task: Task) -> bool:
    """For the delay, or until a training has run long enough to be worth watching. Whether the search has ended."""
    deadline, running = time.monotonic() + task["delay"], set[str]()
    while time.monotonic() < deadline:
        if search_has_ended(min(1.5, task["delay"])):
            return True
        if running & (running := {path.name for path in Path(task["folder"]).glob("running-trials/*")}):
            break
    return False


def main(task: Task) -> int:
    signal.signal(signal.SIGTERM, lambda number, frame: None)  # the driver ends its journal first, then tells us
    if not _waited(task):
        os.nice(NICENESS)
    from thalweg.experiments.reports.wandb import log

    return 0 if log.log_run(task, search_has_ended) else 1


if __name__ == "__main__":
    sys.exit(main(json.loads(sys.argv[1])))
