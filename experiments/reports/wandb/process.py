"""The start of the logging process. It loads nothing until the search is under way or over."""

from __future__ import annotations

import gc
import json
import signal
import sys

from thalweg.experiments.reports.wandb.task import Task, give_way, search_has_ended


def main(task: Task) -> int:
    signal.signal(signal.SIGTERM, lambda number, frame: None)  # the driver ends its journal first, then tells us
    if not search_has_ended(task["delay"]):
        give_way()
    sys.modules["pandas"] = None  # type: ignore[assignment]  # W&B would load it only to see that a table is no frame
    gc.disable()  # imports make many objects and no garbage
    from thalweg.experiments.reports.wandb import log

    gc.freeze()
    gc.enable()
    return 0 if log.log_run(task) else 1


if __name__ == "__main__":
    sys.exit(main(json.loads(sys.argv[1])))
