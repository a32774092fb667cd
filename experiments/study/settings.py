"""The settings of a search. Each key is declared here, once, and every way in only translates its names into these."""

# ruff: noqa: RUF009  (`_key` gives a dataclass field)

import dataclasses
import math
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import thalweg
from thalweg.errors import InputError, unknown
from thalweg.experiments.runs.events import Details, EarlierResult, Header
from thalweg.experiments.runs.journal import FORMAT
from thalweg.experiments.study import checks
from thalweg.experiments.study.checks import Check, Method, flag, number, one_of, optional, whole
from thalweg.searchers.base import Searcher
from thalweg.searchers.measures import Measure
from thalweg.searchers.methods.designs import Grid
from thalweg.searchers.models.related import RelatedRun
from thalweg.searchers.objectives import Objectives, paired
from thalweg.searchers.registry import DEFAULT_BUDGET, create, options_of
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Choice, Int
from thalweg.searchers.stopping.base import Scheduler
from thalweg.searchers.stopping.names import create_scheduler, scheduler_class
from thalweg.trainables.job import Goal
from thalweg.values import as_whole


@dataclass
class ClusterConfig:
    """Whether Ray is started, joined or left out."""

    name: str = "local"
    address: str | None = None
    cpus: int | None = None
    gpus: int | None = None
    shared_files: bool = False


@dataclass
class TrackerConfig:
    """Where curves are logged."""

    name: str = "wandb"
    mode: str = "auto"
    project: str | None = None
    entity: str | None = None
    run_per_trial: bool = False


_CLUSTER = checks.group(
    ClusterConfig, name=one_of("local", "attach", "none"), cpus=optional(whole(1)), gpus=optional(whole(0))
)
_TRACKER = checks.group(TrackerConfig, name=one_of("wandb", "none"), mode=one_of("auto", "online", "offline"))
MOST_CONFIRMING_SEEDS = 1000
_COUNT, _AMOUNT = optional(whole(1)), optional(number(0))


def _cluster(key: str, value: Any) -> Any:
    """An address stands for attaching to it."""
    given = {"name": value} if isinstance(value, str) else value
    if isinstance(given, Mapping) and ":" in str(given.get("name")):
        given = {**given, "name": "attach", "address": given["name"]}
    return _CLUSTER(key, given) if value else None


def _epochs(key: str, value: Any) -> Any:
    if isinstance(value, str):  # digits come from the environment, through a config
        return _COUNT(key, int(value)) if value.isdecimal() else value
    return _COUNT(key, value)


def _confirm(key: str, value: Any) -> Any:
    """One seed would give no interval."""
    seeds = None if value is None or value == 0 else whole(2)(key, value)
    if seeds and seeds > MOST_CONFIRMING_SEEDS:
        raise InputError(f"{key} may be at most {MOST_CONFIRMING_SEEDS}, not {seeds}.")
    return seeds


def _key(default: Any, check: Check, help: str) -> Any:
    return field(default=default, metadata={"check": check, "help": help})


@dataclass(kw_only=True)
class Settings:
    """It checks each key as it is made, and keeps that in the form that the annotation gives."""

    space: Space

    # What is searched for
    metric: Any = _key(None, checks.as_given, "The name of the number that counts, or a list of several.")
    mode: Any = _key("min", checks.as_given, "`min` or `max`, or a list with one for each objective.")
    worst: Any = _key(None, checks.as_given, "For each of several objectives, the worst value of interest.")
    constraints: Any = _key((), checks.as_given, "Conditions on the parameters, which no trial breaks.")
    measured: bool = _key(False, flag, "Whether the objective also returns constraints that it measured.")
    noisy: bool = _key(False, flag, "Whether the same point can give different values.")
    repeats: int = _key(1, lambda key, value: _COUNT(key, value) or 1, "How often each point is evaluated.")
    shared_seeds: bool = _key(False, flag, "Whether all points get the same seeds for their repeats.")
    measure: str = _key("mean", checks.as_given, "How the repeats' values are summed up.")
    constraint_measure: str = _key("mean", checks.as_given, "How the repeats' constraints are summed up.")
    measure_level: float = _key(0.9, number(), "The level of `chance` and `cvar`.")
    measure_mix: float = _key(0.5, number(), "The weight of the mean in `mean_variance`.")
    measure_threshold: float = _key(0.0, number(), "The value from which `chance` counts a repeat.")

    # How
    searcher: Method = _key("auto", checks.method(Searcher, "auto"), "The method that chooses the points.")
    seed: int = _key(0, whole(0), "The seed of the searcher, and of the trials.")
    warm_start: Any = _key(None, checks.as_given, "Earlier results of the same problem, which cost no budget.")
    related: Any = _key(None, checks.as_given, "Earlier searches on other data or another model.")
    scheduler: Method = _key(None, checks.method(Scheduler, "none"), "The rule that ends trainings early.")
    max_epochs: int | str | None = _key(
        None, _epochs, "How many epochs a whole training has, or the parameter that says."
    )

    # For how long
    budget: int | None = _key(None, _COUNT, "How many trials to run.")
    epoch_budget: int | None = _key(None, _COUNT, "How many epochs all trials may train together.")
    time_budget: float | None = _key(None, _AMOUNT, "The seconds after which no new trial starts.")
    target: float | None = _key(None, optional(number()), "A value that is good enough to end the search.")
    patience: int | None = _key(None, _COUNT, "After how many trials in a row without a gain the search ends.")
    confirm: int | None = _key(None, _confirm, "On how many new seeds the winner and its rivals are trained again.")
    give_up_after: int | None = _key(None, _COUNT, "How many trials may fail before the first one succeeds.")
    callbacks: Any = _key((), checks.functions, "Functions that get each trial, and end the search by returning True.")

    # Where
    cluster: ClusterConfig = _key(None, _cluster, "`local` starts Ray, `attach` joins one, and `none` does without.")
    workers: int | None = _key(None, _COUNT, "The most trials that run at once.")
    cpus_per_trial: float | None = _key(None, _AMOUNT, "The cores that each trial takes.")
    gpus_per_trial: float | None = _key(None, _AMOUNT, "The GPUs, or the share of one, that each trial takes.")
    trial_timeout: float | None = _key(None, optional(number(0.001)), "The seconds after which a trial fails.")
    isolate: bool = _key(False, flag, "Whether each trial gets a new process.")

    # What is kept and shown
    name: str | None = _key(None, optional(checks.text), "The name of the search, in its reports and in W&B.")
    output_dir: Path | None = _key(None, checks.path, "The run's folder.")
    retry_failed: bool = _key(False, flag, "Whether a resume runs the failed trials again.")
    revise: bool = _key(False, flag, "Whether a resume may change the space and the known constraints.")
    checkpoint_every: float | None = _key(None, _AMOUNT, "The least seconds between two checkpoints of a trial.")
    checkpoint_space: int | None = _key(None, optional(checks.size), "The most disk that the run's checkpoints take.")
    sync: bool = _key(True, flag, "Whether each result is on the disk before the search goes on.")
    tracker: TrackerConfig = _key(None, lambda key, value: _TRACKER(key, value or "none"), "`wandb` or `none`.")
    progress: bool | None = _key(None, optional(flag), "Whether the trials are shown as they end.")

    # What a way in adds, and users do not set
    earlier: list[EarlierResult] = field(default_factory=list)  # read from warm_start
    related_runs: list[RelatedRun] = field(default_factory=list)  # read from related
    also_written: list[str] = field(default_factory=list)  # patterns of the files that only this way in writes
    first_point: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, space: Space, given: Mapping[str, Any], **added: Any) -> Settings:
        """From the keys among `given`."""
        return cls(space=space, **{key: given[key] for key in KEYS if key in given} | added)

    def __post_init__(self) -> None:
        for key, declared in KEYS.items():
            setattr(self, key, declared.metadata["check"](key, getattr(self, key)))
        self.metric, self.mode = paired(self.metric, self.mode)
        sized = self.cpus_per_trial is not None or self.gpus_per_trial is not None
        self.cluster = self.cluster or ClusterConfig("local" if sized or (self.workers or 1) > 1 else "none")
        if self.cluster.name == "none" and (self.workers or 1) > 1:
            raise InputError("workers= needs Ray. Add cluster=local.")

    @property
    def trials(self) -> int:
        """The budget. Under an epoch budget alone, it is as many trials as could ever fit."""
        return self.budget or self.epoch_budget or DEFAULT_BUDGET

    @property
    def longest_training(self) -> int | None:
        """In epochs, if max_epochs says."""
        if not isinstance(self.max_epochs, str):
            return self.max_epochs
        if (parameter := self.space.parameters.get(self.max_epochs)) is None:
            raise unknown("parameter, named by max_epochs:", self.max_epochs, self.space.parameters)
        values = parameter.values if isinstance(parameter, Choice) else ()
        if isinstance(parameter, Int):
            values = parameter.low, parameter.high
        counts = [as_whole(value) or 0 for value in values]
        if min(counts, default=0) < 1 or parameter.when or parameter.size:
            raise InputError(f"max_epochs names '{self.max_epochs}', which must always be one whole number from 1 up.")
        return max(counts)

    def epochs_of(self, params: Mapping[str, Any]) -> int | None:
        """Of a whole training of this point."""
        return int(params[self.max_epochs]) if isinstance(self.max_epochs, str) else self.max_epochs

    @property
    def goal(self) -> Goal:
        return Goal.of(self.metric, self.mode, self.measured)

    @property
    def is_scheduled(self) -> bool:
        return scheduler_class(self.scheduler.kind) is not Scheduler

    @property
    def _measures(self) -> tuple[Measure, Measure]:
        shape = self.measure_level, self.measure_mix
        return Measure(self.measure, *shape, self.measure_threshold), Measure(self.constraint_measure, *shape)

    def new_searcher(self, workers: int = 1) -> Searcher:
        if clash := self.searcher.options.keys() & {"space", *options_of(Searcher)}:
            raise InputError(f"Set {min(clash)}= on its own, not as an option of the searcher.")
        searcher = create(
            self.searcher.kind,
            self.space,
            budget=self.trials,
            seed=self.seed,
            mode=self.mode,
            worst=self.worst,
            constraints=self.constraints,
            measured=self.measured,
            noisy=self.noisy,
            workers=max(workers // self.repeats, 1),
            time_budget=self.time_budget,
            **self.searcher.options,
        )
        if self.first_point:
            searcher.enqueue(self.first_point, ahead=True)
        return searcher

    def new_scheduler(self, searcher: Searcher) -> Scheduler:
        valid = options_of(scheduler_class(self.scheduler.kind)).keys() - {"max_epochs"}
        if stray := self.scheduler.options.keys() - valid:
            raise unknown(f"option of the scheduler '{self.scheduler.name}':", min(stray), valid)
        scheduler = create_scheduler(self.scheduler.kind, searcher, self.longest_training, **self.scheduler.options)
        scheduler.epochs_parameter = self.max_epochs if isinstance(self.max_epochs, str) else None
        return scheduler

    def check(self) -> list[str]:
        """Refuses keys that cannot work together. Gives a sentence for each that will not do what it seems to."""
        objectives = Objectives.of(self.mode, self.worst)
        for mode in objectives.modes:
            self._measures[0].check_use(self.repeats, mode)
        if objectives.several and self.target is not None:
            raise InputError("target= is a value of one objective. With several, say what interests you with worst=.")
        if objectives.several and self.confirm:
            raise InputError("confirm= tests one winner, and several objectives have a front. Use repeats= there.")
        one_trial = self.repeats * (self.longest_training or 1)
        if self.epoch_budget is not None and self.epoch_budget < one_trial:
            raise InputError(f"epoch_budget={self.epoch_budget} is less than one trial's {one_trial} epochs. Raise it.")
        searcher = self.new_searcher()
        try:
            self.new_scheduler(searcher)
        finally:
            searcher.close()
        if self.repeats == 1 and self.constraint_measure != "mean":
            return [f"constraint_measure={self.constraint_measure} is not used without repeats=N."]
        return self._uncovered_grid(searcher) if isinstance(searcher, Grid) else []

    def _uncovered_grid(self, grid: Grid) -> list[str]:
        finite = self.space.discrete.all() and "points" not in self.searcher.options
        points = math.prod(self.space.levels.tolist() if finite else grid.state["sizes"])
        if points <= self.trials:
            return []
        count = f"up to {points}" if self.space.conditional or self.constraints else points
        return [f"The grid has {count} points, and budget={self.trials} will not cover it. Give budget={points}."]

    def header(self, searcher: Searcher, details: Details) -> Header:
        """The first line of a new run's journal."""
        measure, constraint_measure = map(dataclasses.asdict, self._measures)
        return {
            "type": "header",
            "format": FORMAT,
            "thalweg": thalweg.__version__,
            "id": secrets.token_hex(6),
            "created": datetime.now().astimezone().isoformat(timespec="seconds"),
            "name": self.name,
            "searcher": self.searcher.name,
            "options": self.searcher.options,
            "space": searcher.space.describe(),
            "constraints": searcher.region.texts,
            "metric": self.metric,
            "mode": self.mode,
            "worst": list(searcher.objectives.worst) if self.worst is not None else None,
            "seed": searcher.seed,
            "noisy": searcher.noisy,
            "budget": searcher.budget,
            "repeats": self.repeats,
            "shared_seeds": self.shared_seeds or None,
            "measure": measure,
            "constraint_measure": constraint_measure,
            "earlier": self.earlier,
            "related": self.related_runs,
            **details,
        }


KEYS = {declared.name: declared for declared in dataclasses.fields(Settings) if declared.metadata}
