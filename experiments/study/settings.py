"""A search as every way in describes it: what to ask, when to stop, and how results are summed up."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

from thalweg.errors import InputError, unknown
from thalweg.experiments.runs.events import EarlierResult
from thalweg.experiments.study.study import Limits
from thalweg.searchers.base import Searcher
from thalweg.searchers.measures import Measure
from thalweg.searchers.methods.designs import Grid
from thalweg.searchers.objectives import Objectives, paired
from thalweg.searchers.registry import DEFAULT_BUDGET, create, options_of
from thalweg.searchers.space import Space
from thalweg.searchers.space.constraints.region import Constraint
from thalweg.searchers.stopping.base import Scheduler
from thalweg.searchers.stopping.names import SCHEDULERS, create_scheduler


@dataclass(kw_only=True)
class Search:
    """The fields mean what the config keys of the same names do."""

    space: Space
    searcher: str | type[Searcher] = "auto"
    searcher_name: str = "auto"  # as the journal has it
    options: dict[str, Any] = field(default_factory=dict)
    budget: int | None = None
    seed: int = 0
    metric: Any = None  # a name or None; with several objectives, a list of names or None
    mode: Any = "min"  # with several objectives, a list
    worst: Any = None
    constraints: Constraint | Sequence[Constraint] = ()
    measured: bool = False
    noisy: bool = False
    repeats: int = 1
    measure: Measure = field(default_factory=Measure)
    constraint_measure: Measure = field(default_factory=Measure)
    scheduler: str = "none"
    scheduler_options: dict[str, Any] = field(default_factory=dict)
    max_epochs: int | None = None
    limits: Limits = field(default_factory=Limits)
    retry_failed: bool = False
    checkpoint_every: float | None = None
    earlier: list[EarlierResult] = field(default_factory=list)
    first_point: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.metric, self.mode = paired(self.metric, self.mode)

    @property
    def trials(self) -> int:
        """The budget. Under an epoch budget alone, it is as many trials as could ever fit."""
        if self.budget is not None:
            return self.budget
        return self.limits.epochs or DEFAULT_BUDGET

    def new_searcher(self, workers: int = 1) -> Searcher:
        searcher = create(
            self.searcher,
            self.space,
            budget=self.trials,
            seed=self.seed,
            mode=self.mode,
            worst=self.worst,
            constraints=self.constraints,
            measured=self.measured,
            noisy=self.noisy,
            workers=max(workers // self.repeats, 1),
            time_budget=self.limits.seconds,
            **self.options,
        )
        if self.first_point:
            searcher.enqueue(self.first_point, ahead=True)
        return searcher

    def new_scheduler(self, searcher: Searcher) -> Scheduler:
        if self.scheduler in SCHEDULERS:
            valid = options_of(cast(Any, SCHEDULERS[self.scheduler])).keys() - {"max_epochs"}
            if stray := self.scheduler_options.keys() - valid:
                raise unknown(f"option of the scheduler '{self.scheduler}':", min(stray), valid)
        return create_scheduler(self.scheduler, searcher, self.max_epochs, **self.scheduler_options)

    def check(self) -> list[str]:
        """Refuses what cannot run, and gives a sentence for each thing that will not do what it seems to."""
        objectives = Objectives.of(self.mode, self.worst)
        for mode in objectives.modes:
            self.measure.check_use(self.repeats, mode)
        if objectives.several and self.limits.target is not None:
            raise InputError("target= is a value of one objective. With several, say what interests you with worst=.")
        if self.repeats > 1 and self.scheduler != "none":
            raise InputError("A scheduler would cut repeats short at different epochs. Drop scheduler= or repeats=.")
        if self.checkpoint_every is not None and not self.checkpoint_every >= 0:
            raise InputError(f"checkpoint_every must be at least 0 seconds, not {self.checkpoint_every}.")
        one_trial = self.repeats * (self.max_epochs or 1)
        if self.limits.epochs is not None and self.limits.epochs < one_trial:
            raise InputError(
                f"epoch_budget={self.limits.epochs} is less than one trial's {one_trial} epochs. Raise it."
            )
        searcher = self.new_searcher()
        try:
            self.new_scheduler(searcher)
        finally:
            searcher.close()
        if self.repeats == 1 and self.constraint_measure.name != "mean":
            return [f"constraint_measure={self.constraint_measure.name} is not used without repeats=N."]
        return self._uncovered_grid(searcher) if isinstance(searcher, Grid) else []

    def _uncovered_grid(self, grid: Grid) -> list[str]:
        finite = self.space.discrete.all() and "points" not in self.options
        points = math.prod(self.space.levels.tolist() if finite else grid.state["sizes"])
        if points <= self.trials:
            return []
        count = f"up to {points}" if self.space.conditional or self.constraints else points
        return [f"The grid has {count} points, and budget={self.trials} will not cover it. Give budget={points}."]
