"""The typed schema of a run's config. docs/reference/command-keys.md describes each key."""

import dataclasses
import typing
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from thalweg.errors import InputError, unknown
from thalweg.experiments.study import checks
from thalweg.experiments.study.settings import ClusterConfig, TrackerConfig


@dataclass
class DataConfig:
    """Which data set a built-in trainable uses."""

    name: str | None = None
    fallback: str | None = None  # used on a CPU if `name` is out of reach and the user did not choose it
    target: str | None = None
    image_size: int = 32


@dataclass
class ScaleConfig:
    """Which of an experiment's protocols applies."""

    name: str = "auto"


@dataclass
class Protocol:
    """What a scale means for an experiment."""

    budget: int | None = None
    epochs: int | None = None
    train_size: int | None = None
    validation_size: int | None = None
    repeats: int | None = None
    searcher_options: dict[str, Any] = field(default_factory=dict)  # by searcher: defaults that suit this problem
    trainable: dict[str, Any] = field(default_factory=dict)


@dataclass
class Protocols:
    """An experiment's protocol for each scale."""

    paper: Protocol = field(default_factory=Protocol)
    cpu: Protocol = field(default_factory=Protocol)


@dataclass
class SchedulerConfig:
    """The rule that ends trainings early. `grace` and `reduction` are ASHA's, and `options` those of a class."""

    name: str = "none"
    grace: int = 1
    reduction: int = 3
    options: dict[str, Any] = field(default_factory=dict)


@dataclass
class Config:
    """Everything that the command can be told."""

    name: str | None = None
    objective: str | None = None
    command: Any = None
    trainable: dict[str, Any] = field(default_factory=dict)
    space: dict[str, Any] = field(default_factory=dict)
    constraints: list[str] = field(default_factory=list)
    metric: Any = None  # a name, or a list of them for several objectives
    mode: Any = "min"
    worst: list[float | None] | None = None
    metric_pattern: str | None = None
    nested: bool = False
    sweep: bool = False
    measured: bool = False
    noisy: bool = False
    repeats: int | None = None
    shared_seeds: bool = False
    measure: str = "mean"
    constraint_measure: str = "mean"
    measure_level: float = 0.9
    measure_mix: float = 0.5
    measure_threshold: float = 0.0

    searcher: dict[str, Any] = field(default_factory=dict)
    scheduler: SchedulerConfig = field(default_factory=SchedulerConfig)
    max_epochs: Any = None  # a number, or the name of a parameter
    epoch_budget: int | None = None
    warm_start: Any = None  # a path, or a list of them
    related: Any = None  # the same
    seed: int = 0
    budget: int | None = None
    time_budget: float | None = None
    target: float | None = None
    patience: int | None = None
    confirm: int | None = None
    give_up_after: int | None = 10

    data: DataConfig = field(default_factory=DataConfig)
    data_dir: str = "data"
    scale: ScaleConfig = field(default_factory=ScaleConfig)
    protocols: Protocols = field(default_factory=Protocols)
    epochs: int | None = None
    train_size: int | None = None
    validation_size: int | None = None

    cluster: ClusterConfig = field(default_factory=ClusterConfig)
    workers: int | None = None
    cpus_per_trial: float | None = None
    gpus_per_trial: float | None = None
    trial_timeout: float | None = None
    isolate: bool = False

    tracker: TrackerConfig = field(default_factory=TrackerConfig)
    output_dir: str | None = None
    resume: str | None = None
    retry_failed: bool = False
    revise: bool = False
    checkpoint_every: float | None = None
    checkpoint_space: Any = None
    sync: bool = True
    progress: bool = True
    callbacks: list[str] = field(default_factory=list)  # each as FILE.py:FUNCTION

    # Filled in while the config is composed.
    folder: str = "."
    config_dir: str | None = None
    first_point: dict[str, Any] = field(default_factory=dict)
    sweep_options: dict[str, Any] = field(default_factory=dict)  # what else a sweep file says of its program
    notes: list[str] = field(default_factory=list)


# The keys of a search are checked by its Settings. These are the command's own.
_CHECKS = {
    "scale.name": checks.one_of("auto", "cpu", "paper"),
    **dict.fromkeys(("epochs", "validation_size", "scheduler.grace"), checks.optional(checks.whole(1))),
    **dict.fromkeys(("train_size", "scheduler.reduction"), checks.optional(checks.whole(2))),
}


def _check_keys(kind: Any, values: Any, path: str) -> None:
    if not isinstance(values, Mapping):
        raise InputError(f"'{path.rstrip('.')}' is a group of keys, not a value like {values!r}.")
    types = typing.get_type_hints(kind)
    for key, value in values.items():
        if key not in types:
            groups = [] if path else ["experiment"]
            raise unknown("config key", f"{path}{key}", [f"{path}{name}" for name in (*types, *groups)])
        if dataclasses.is_dataclass(types[key]):
            _check_keys(types[key], value, f"{path}{key}.")


def validated(values: Mapping[str, Any]) -> Config:
    """Checks keys, types and ranges, and resolves interpolations."""
    _check_keys(Config, values, "")
    try:
        merged = OmegaConf.merge(OmegaConf.structured(Config), dict(values))
        config = cast(Config, OmegaConf.to_object(merged))
    except OmegaConfBaseException as error:
        raise InputError(f"The config key '{error.full_key}' is wrong: {str(error).splitlines()[0]}.") from None
    for key, check in _CHECKS.items():
        check(key, OmegaConf.select(merged, key))
    return config
