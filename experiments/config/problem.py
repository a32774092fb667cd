"""Turns a config into what a study needs: a searcher, and the description of a trainable that workers can build."""

import copy
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.errors import InputError, unknown
from thalweg.experiments.config.groups import packaged_options
from thalweg.experiments.config.program import describe_program
from thalweg.experiments.config.schema import Config, Protocol, SchedulerConfig
from thalweg.experiments.config.spaces.space_file import space_from
from thalweg.experiments.runs.events import Header
from thalweg.experiments.study.settings import Settings
from thalweg.moved import current_name
from thalweg.searchers.objectives import paired
from thalweg.searchers.registry import DEFAULT_BUDGET, searcher_class
from thalweg.searchers.space import Space
from thalweg.trainables.needs import PROBLEM_DATA, Needs, needs_of
from thalweg.trainables.user import code

# At the cpu scale, a data set smaller than train_size gets up to this many times the epochs.
MOST_STRETCH = 4
_OURS = "thalweg.trainables."


@dataclass
class Problem:
    """What can be known, and refused, before Ray starts. `settle` adds what depends on the hardware."""

    config: Config
    space: Space
    trainable: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    dataset: str | None = None
    data_entry: str | None = None
    scale: str | None = None
    fetched: dict[str, str | InputError] = field(default_factory=dict)  # each data set's entry in the cache, or why not

    @property
    def searcher_name(self) -> str:
        return str(self.config.searcher.get("_target_") or self.config.searcher.get("name"))

    @property
    def is_users(self) -> bool:
        return bool(self.config.objective or self.config.command) or not self.trainable["_target_"].startswith(_OURS)

    @property
    def needs(self) -> Needs:
        return needs_of(self.trainable["_target_"])

    @property
    def wants_gpu(self) -> bool:
        return self.is_users or self.needs.is_network

    def settings(self) -> Settings:
        """The search that the config describes, as far as it is settled."""
        config, scheduler = self.config, self.config.scheduler
        asha = {"grace": scheduler.grace, "reduction": scheduler.reduction} if scheduler.name == "asha" else {}
        return Settings.of(
            self.space,
            vars(config),
            scheduler={"name": scheduler.name, **asha, **scheduler.options},
            output_dir=config.resume or config.output_dir,
            first_point=config.first_point,
        )


def _description(config: Config, space: Space) -> dict[str, Any]:
    if config.objective and config.command:
        raise InputError("Give objective= or command=, not both.")
    if config.objective:
        code.check_objective(config.objective)
        return {"_target_": f"{_OURS}user.code.Function", "objective": config.objective, "nested": config.nested}
    if config.command:
        return describe_program(config, space)
    if "_target_" not in config.trainable:
        raise InputError("There is nothing to tune. Give +experiment=19cnn, objective=FILE.py:FUNCTION or command=...")
    target = config.trainable["_target_"] = current_name(config.trainable["_target_"])
    valid = packaged_options(target)
    for key in config.trainable if valid else ():
        if key not in (valid or ()):
            raise unknown("config key", f"trainable.{key}", [f"trainable.{name}" for name in valid or ()])
    if resolve := needs_of(target).resolve:
        resolve(space.decode(np.full(space.dim, 0.5)), None)
    return copy.deepcopy(config.trainable)


def problem_from(requested: Config) -> Problem:
    config = copy.deepcopy(requested)
    config.metric, config.mode = paired(config.metric, config.mode)
    dataset = None
    if config.data.name in PROBLEM_DATA:
        dataset, keywords, config.space = PROBLEM_DATA[config.data.name](Path(config.data_dir))
        config.trainable |= keywords
    if not config.space and (config.objective or config.command or config.trainable):
        raise InputError("There is no space. Give space=FILE.yaml, with a line like `lr: {low: 1e-4, high: 1.0}`.")
    space = space_from(config.space or {"unused": 0})
    description = _description(config, space)
    problem = Problem(config, space, description, config.notes + unused_keys(config, description), dataset)
    if config.protocols.paper == config.protocols.cpu == Protocol() and "data" not in description:
        problem.settings().check()  # nothing is left to settle, so nothing has to wait for Ray
    else:
        problem.settings().new_searcher().close()
    config.name = config.name or re.sub(
        r"\.py$", "", Path((config.objective or "search").rpartition(":")[0] or "search").name
    )
    return problem


def settle(problem: Problem, has_gpu: bool, earlier: Header | None = None) -> None:
    """Chooses the scale and prepares the data. A resumed run keeps what its header, `earlier`, says."""
    config, description = problem.config, problem.trainable
    scaled = config.protocols.paper != config.protocols.cpu
    scale = config.scale.name
    if scale == "auto":
        scale = (earlier and earlier.get("scale")) or ("paper" if has_gpu else "cpu")
    problem.scale, config.scale.name = scale if scaled else None, scale
    protocol: Protocol = getattr(config.protocols, scale)
    _add_searcher_options(problem, protocol, earlier)
    own_epochs = config.epochs
    for key in ("epochs", "train_size", "validation_size", "repeats"):
        setattr(config, key, getattr(config, key) or getattr(protocol, key))
    config.budget = config.budget or config.epoch_budget or protocol.budget or DEFAULT_BUDGET
    config.repeats = config.repeats or 1
    if "data" in description and description["data"] is None:
        rows = _prepare_data(problem, not has_gpu and scale != "paper", earlier)
        if config.epochs and not own_epochs and protocol.train_size and protocol.train_size == config.train_size:
            config.epochs *= min(max(config.train_size // rows, 1), MOST_STRETCH)
        config.train_size = min(config.train_size or rows, rows)
    given = {key: getattr(config, key) for key in ("epochs", "train_size", "validation_size")}
    for key, value in {**protocol.trainable, **given, "data": problem.data_entry}.items():
        if key in description and description[key] is None:
            description[key] = value
    if (config.scheduler.name != "none" or config.epoch_budget) and "epochs" not in problem.space.parameters:
        config.max_epochs = config.max_epochs or (None if problem.is_users else description.get("epochs"))
    problem.notes += problem.settings().check()


def _add_searcher_options(problem: Problem, protocol: Protocol, earlier: Header | None) -> None:
    """Those that the protocol suggests, unless the run says otherwise or began without them."""
    given = problem.config.searcher
    for option, value in protocol.searcher_options.get(problem.searcher_name, {}).items():
        alternative = searcher_class(problem.searcher_name).alternative_options.get(option)
        if alternative not in given and (earlier is None or option in earlier["options"]):
            given.setdefault(option, value)


def _data_name(config: Config, earlier: Header | None) -> str | None:
    data = config.data
    return data.fallback if data.fallback and earlier and earlier["dataset"] == data.fallback else data.name


def data_fetcher(problem: Problem, earlier: Header | None) -> Callable[[], None]:
    """Does the slow part of `settle` ahead of it. It may be called while HOME is not the user's."""
    name, data_dir = _data_name(problem.config, earlier), Path(problem.config.data_dir).expanduser()

    def fetch() -> None:
        if name and problem.trainable.get("data", "") is None:
            _fetched(problem, name, data_dir)

    return fetch


def _fetched(problem: Problem, name: str, data_dir: Path) -> str:
    from thalweg.trainables.data import sources

    if name not in problem.fetched:
        try:
            problem.fetched[name] = sources.prepare(
                name, data_dir, problem.config.data.target, problem.config.data.image_size
            )
        except InputError as error:
            problem.fetched[name] = error
    if isinstance(entry := problem.fetched[name], InputError):
        raise entry
    return entry


def _prepare_data(problem: Problem, may_fall_back: bool, earlier: Header | None) -> int:
    """Returns how many rows there are to train on."""
    from thalweg.trainables.data import cache, sources

    config, data = problem.config, problem.config.data
    if (name := _data_name(config, earlier)) is None:
        raise InputError(f"The trainable needs data. Give data=NAME, one of: {', '.join(sources.NAMES)}.")
    try:
        entry = _fetched(problem, name, Path(config.data_dir))
    except sources.MissingData:
        if not (data.fallback and may_fall_back and earlier is None):
            raise
        entry = sources.prepare(name := data.fallback, Path(config.data_dir))
    if name != data.name:
        problem.notes.append(
            f"{data.name} is not in {config.data_dir} and could not be downloaded, so this run uses {name} instead."
        )
    problem.dataset = data.name = name
    problem.data_entry, dataset = entry, cache.load(entry)
    if dataset.x.ndim == 2 and not problem.needs.takes_tables:
        raise InputError(f"{name} is a table, and this network takes images. Use +experiment=6mlp or random_forest.")
    return int(dataset.split(None, config.validation_size)[0].stop) if problem.needs.is_network else len(dataset.x)


def unused_keys(config: Config, trainable: Mapping[str, Any]) -> list[str]:
    """A sentence for each. `trainable` is the description of what will run."""
    return [f"{key}= is not used: {reason}." for key, reason in _unused(config, trainable)]


def _unused(config: Config, trainable: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if config.epochs and "epochs" not in trainable:
        yield "epochs", "this objective decides how long it trains. A scheduler is told with max_epochs="
    for key in ("train_size", "validation_size"):
        if getattr(config, key) and key not in trainable:
            yield key, "this objective splits its own data"
    if config.data.name not in (None, *PROBLEM_DATA) and "data" not in trainable:
        yield "data", "this objective loads its own"
    if config.metric_pattern and not config.command:
        yield "metric_pattern", "it reads a command's output"
    if config.trainable and (config.objective or config.command):
        yield "trainable", f"{'objective' if config.objective else 'command'}= takes its place"
    if config.cluster.name == "none":
        for key in ("cpus_per_trial", "gpus_per_trial"):
            if getattr(config, key):
                yield key, "with cluster=none a trial has the whole machine"
    if config.cluster.name != "local" and (config.cluster.cpus or config.cluster.gpus):
        yield "cluster.cpus" if config.cluster.cpus else "cluster.gpus", "it sizes a local Ray"
    if config.cluster.name != "attach" and config.cluster.address:
        yield "cluster.address", "add cluster=attach"
    if config.scheduler.name != "asha" and config.scheduler != SchedulerConfig(
        config.scheduler.name, options=config.scheduler.options
    ):
        yield "scheduler.grace= or scheduler.reduction", "they belong to scheduler=asha"
    if config.retry_failed and not config.resume:
        yield "retry_failed", "it belongs with resume="
    if config.revise and not config.resume:
        yield "revise", "it belongs with resume="
    if config.resume and config.warm_start:
        yield "warm_start", "a run keeps the earlier results that it started with"
