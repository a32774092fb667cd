"""The keys under `hydra.sweeper`, which are those of Hydra's Optuna sweeper and most of `minimize`'s."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from thalweg.errors import InputError, unknown
from thalweg.experiments.study import checks
from thalweg.experiments.study.settings import KEYS, Settings
from thalweg.searchers.space import Space

_MODES = {"minimize": "min", "minimise": "min", "min": "min", "maximize": "max", "maximise": "max", "max": "max"}
# Optuna's samplers that are no optimisers. `auto` stands in for all the others.
_SEARCHERS = {"RandomSampler": "random", "GridSampler": "grid", "BruteForceSampler": "grid", "QMCSampler": "sobol"}


# The Optuna sweeper's names for keys of ours. Those have defaults, so ours win where both are given.
OPTUNA_NAMES = {"n_trials": "budget", "n_jobs": "workers", "study_name": "name"}
_NUMBERS = ("budget", "workers", "seed", "time_budget", "target")
REFUSED = {
    **dict.fromkeys(
        ("cluster", "cpus_per_trial", "gpus_per_trial", "trial_timeout", "isolate"),
        "Hydra's launcher places the jobs. Set that under hydra.launcher",
    ),
    "output_dir": "Hydra chooses the folder. Set hydra.sweep.dir",
}


@dataclass
class OptunaKeys:
    """Those of the Optuna sweeper that are no key of ours under another name."""

    direction: Any = "minimize"
    params: dict[str, Any] | None = None
    search_space: dict[str, Any] | None = None
    sampler: dict[str, Any] | None = None
    storage: Any = None
    max_failure_rate: float | None = None
    custom_search_space: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> OptunaKeys:
        """It also refuses the keys that a sweep does not take."""
        own = [field.name for field in fields(cls)]
        valid = [*own, *OPTUNA_NAMES, *(KEYS.keys() - REFUSED.keys())]
        for key in given:
            if key in REFUSED and given[key] is not None:
                raise InputError(f"hydra.sweeper.{key} cannot be set: {REFUSED[key]}.")
            if key not in (*valid, *REFUSED):
                raise unknown("key under hydra.sweeper:", key, valid)
        return cls(**{key: given[key] for key in own if key in given})

    def __post_init__(self) -> None:
        for key in ("params", "search_space", "sampler"):
            if not isinstance(value := getattr(self, key) or {}, Mapping):
                raise InputError(f"hydra.sweeper.{key} is a group of keys, not a value like {value!r:.80}.")
        rate = checks.optional(checks.number())("hydra.sweeper.max_failure_rate", self.max_failure_rate)
        if rate is not None and not 0 <= rate <= 1:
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
    def mode(self) -> str | list[str]:
        directions = self.direction if isinstance(self.direction, list) else [self.direction]
        words = [str(getattr(direction, "name", direction)).lower() for direction in directions]
        for word in words:
            if word not in _MODES:
                raise unknown("hydra.sweeper.direction", word, ("minimize", "maximize"))
        return _MODES[words[0]] if len(words) == 1 else [_MODES[word] for word in words]


def settings_of(given: Mapping[str, Any], optunas: OptunaKeys, space: Space, notes: list[str]) -> Settings:
    """Also adds to `notes` a sentence for each of Optuna's keys that will not do what it seems to."""
    sampler = optunas.sampler or {}
    keys = {"mode": optunas.mode, "seed": sampler.get("seed") or 0}
    for spelt, value in sorted(given.items(), key=lambda pair: pair[0] not in OPTUNA_NAMES):
        key = OPTUNA_NAMES.get(spelt, spelt)
        if key in KEYS and (value is not None or key == "give_up_after"):
            value = _as_number(value) if key in _NUMBERS else value
            keys[key] = value if key == "searcher" else KEYS[key].metadata["check"](f"hydra.sweeper.{spelt}", value)
    searcher = dict(named) if isinstance(named := keys.get("searcher"), Mapping) else {"name": named}
    their_sampler = str(sampler.get("_target_") or "").rpartition(".")[2]
    searcher["name"] = searcher.get("name") or _SEARCHERS.get(their_sampler, "auto")
    if their_sampler:
        notes.append(
            f"The searcher '{searcher['name']}' takes the place of {their_sampler}, of whose settings it uses the seed."
        )
    if optunas.storage:
        notes.append("hydra.sweeper.storage is not used: the trials are kept in the sweep's folder.")
    return Settings.of(space, keys, searcher=searcher)


def _as_number(value: Any) -> Any:
    """A number from ${oc.env:...} comes as text."""
    with contextlib.suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value
