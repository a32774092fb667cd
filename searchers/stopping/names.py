"""Schedulers by name."""

from __future__ import annotations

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
    if scheduler is not Scheduler and searcher.objectives.several and not scheduler.handles_several:
        raise InputError(
            f"The scheduler '{name}' ranks trainings by one objective, and only 'none' can handle several. "
            "Drop scheduler=, or make the other objectives measured constraints."
        )
    if scheduler.needs_max_epochs and max_epochs is None:
        raise InputError(f"scheduler={name} has to know how long a whole training is. Add max_epochs=N.")
    return scheduler(searcher, max_epochs=max_epochs, **options)


def scheduler_class(kind: str | type[Scheduler]) -> type[Scheduler]:
    if not isinstance(kind, str):
        return kind
    if kind not in SCHEDULERS:
        raise unknown("scheduler", kind, SCHEDULERS)
    return SCHEDULERS[kind]
