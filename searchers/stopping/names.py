"""Schedulers by name."""

from __future__ import annotations

from typing import Any

from thalweg.errors import InputError, unknown
from thalweg.searchers.base import Searcher
from thalweg.searchers.stopping.asha import Asha
from thalweg.searchers.stopping.auto.scheduler import AutoScheduler
from thalweg.searchers.stopping.base import Scheduler

SCHEDULERS: dict[str, type[Scheduler]] = {"none": Scheduler, "asha": Asha, "auto": AutoScheduler}


def create_scheduler(name: str, searcher: Searcher, max_epochs: int | None = None, **options: Any) -> Scheduler:
    """`options` are the scheduler's own, such as ASHA's `grace`."""
    if name not in SCHEDULERS:
        raise unknown("scheduler", name, SCHEDULERS)
    if name != "none" and searcher.objectives.several:
        raise InputError(
            f"The scheduler '{name}' ranks trainings by one objective, and only 'none' can handle several. "
            "Drop scheduler=, or make the other objectives measured constraints."
        )
    if SCHEDULERS[name].needs_max_epochs and max_epochs is None:
        raise InputError(f"scheduler={name} has to know how long a whole training is. Add max_epochs=N.")
    return SCHEDULERS[name](searcher, max_epochs=max_epochs, **options)
