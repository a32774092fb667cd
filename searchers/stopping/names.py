"""Schedulers by name."""

import math
from typing import Any

from thalweg.errors import InputError, unknown
from thalweg.searchers.base import Searcher
from thalweg.searchers.stopping.asha import Asha
from thalweg.searchers.stopping.auto.scheduler import AutoScheduler
from thalweg.searchers.stopping.base import Scheduler

SCHEDULERS: dict[str, type[Scheduler]] = {"none": Scheduler, "asha": Asha, "auto": AutoScheduler}


def create_scheduler(
    kind: str | type[Scheduler], searcher: Searcher, max_epochs: int | None = None, **options: Any
) -> Scheduler:
    """`options` are the scheduler's own, such as ASHA's `grace`."""
    scheduler, name = scheduler_class(kind), getattr(kind, "__name__", kind)
    if scheduler is AutoScheduler and searcher.objectives.several and max_epochs is not None:
        return Asha(searcher, grace=math.ceil(max_epochs / 9), max_epochs=max_epochs)  # its forecasts are of one value
    if scheduler.needs_max_epochs and max_epochs is None:
        raise InputError(f"scheduler={name} has to know how long a whole training is. Add max_epochs=N.")
    if scheduler is not Scheduler and searcher.objectives.several and not scheduler.handles_several:
        raise InputError(
            f"The scheduler '{name}' ranks trainings by one objective. Use scheduler=auto, or have it take "
            "tuples and set its handles_several."
        )
    return scheduler(searcher, max_epochs=max_epochs, **options)


def scheduler_class(kind: str | type[Scheduler]) -> type[Scheduler]:
    if not isinstance(kind, str):
        return kind
    if kind not in SCHEDULERS:
        raise unknown("scheduler", kind, SCHEDULERS)
    return SCHEDULERS[kind]
