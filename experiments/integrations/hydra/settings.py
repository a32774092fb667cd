"""The keys under `hydra.sweeper`, which are those of Hydra's Optuna sweeper and a few of `minimize`'s."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from thalweg.errors import InputError, unknown
from thalweg.experiments.config.earlier.sources import earlier_results
from thalweg.experiments.config.overrides import literal
from thalweg.experiments.config.schema import Config
from thalweg.experiments.study.settings import Search
from thalweg.experiments.study.study import Limits
from thalweg.searchers.space import Space

_MODES = {"minimize": "min", "minimise": "min", "min": "min", "maximize": "max", "maximise": "max", "max": "max"}
# Optuna's samplers that are no optimisers. `auto` stands in for all the others.
_SEARCHERS = {"RandomSampler": "random", "GridSampler": "grid", "BruteForceSampler": "grid", "QMCSampler": "sobol"}


@dataclass
class SweeperSettings:
    """Their defaults are in hydra_plugins/thalweg_sweeper.py, where Hydra can show them."""

    n_trials: int
    n_jobs: int | None
    direction: Any
    params: dict[str, Any] | None
    search_space: dict[str, Any] | None
    sampler: dict[str, Any] | None
    study_name: str | None
    storage: Any
    max_failure_rate: float | None
    searcher: Any  # a name, or a dict of that and options
    seed: int | None
    metric: Any
    constraints: Any
    noisy: bool
    time_budget: float | None
    target: float | None
    warm_start: str | None
    retry_failed: bool
    custom_search_space: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> SweeperSettings:
        keys = [field.name for field in dataclasses.fields(cls)]
        for key in given:
            if key not in keys:
                raise unknown("key under hydra.sweeper:", key, keys)
        try:
            settings = cast(
                SweeperSettings, OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(cls), literal(given)))
            )
        except OmegaConfBaseException as error:
            raise InputError(f"hydra.sweeper.{error.full_key} is wrong: {str(error).splitlines()[0]}.") from None
        settings._check()
        return settings

    def _check(self) -> None:
        for key in ("n_trials", "n_jobs"):
            if (count := getattr(self, key)) is not None and count < 1:
                raise InputError(f"hydra.sweeper.{key} must be at least 1, not {count}.")
        if self.max_failure_rate is not None and not 0 <= self.max_failure_rate <= 1:
            raise InputError(f"hydra.sweeper.max_failure_rate must be from 0 to 1, not {self.max_failure_rate}.")
        if self.custom_search_space:
            raise InputError(
                "hydra.sweeper.custom_search_space needs Optuna's trials. Set it to null, and list its parameters "
                "under params, with constraints for those that bound each other."
            )
        if (self.sampler or {}).get("constraints_func"):
            raise InputError(
                "hydra.sweeper.sampler.constraints_func needs Optuna's trials. Set it to null, and have the app "
                "return its value and a list of constraints."
            )

    @property
    def _modes(self) -> list[str]:
        directions = self.direction if isinstance(self.direction, list) else [self.direction]
        words = [str(getattr(direction, "name", direction)).lower() for direction in directions]
        for word in words:
            if word not in _MODES:
                raise unknown("hydra.sweeper.direction", word, ("minimize", "maximize"))
        return [_MODES[word] for word in words]

    def search(self, space: Space, notes: list[str]) -> Search:
        """Also adds to `notes` a sentence for each setting that will not do what it seems to."""
        sampler = self.sampler or {}
        options = dict(self.searcher) if isinstance(self.searcher, Mapping) else {"name": self.searcher}
        optunas = str(sampler.get("_target_") or "").rpartition(".")[2]
        searcher = str(options.pop("name", None) or _SEARCHERS.get(optunas, "auto"))
        if optunas:
            notes.append(f"The searcher '{searcher}' takes the place of {optunas}, of whose settings it uses the seed.")
        if self.storage:
            notes.append("hydra.sweeper.storage is not used: the trials are kept in the sweep's folder.")
        modes = self._modes
        search = Search(
            space=space,
            searcher=searcher,
            searcher_name=searcher,
            options=options,
            budget=self.n_trials,
            seed=(sampler.get("seed") or 0) if self.seed is None else self.seed,
            metric=self.metric,
            mode=modes[0] if len(modes) == 1 else modes,
            constraints=self.constraints or (),
            noisy=self.noisy,
            retry_failed=self.retry_failed,
            limits=Limits(seconds=self.time_budget, target=self.target, failures=Config.give_up_after),
        )
        notes += search.check()
        search.earlier, skipped = earlier_results(self.warm_start, space, search.metric, search.mode)
        notes += [skipped] if skipped else []
        return search
