"""Searches of real trainings, cut down to a fraction of a second each."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.errors import InputError
from thalweg.experiments.bench.papers.lab import Lab
from thalweg.experiments.config.groups import PACKAGED
from thalweg.experiments.config.spaces.space_file import read_space_file, space_from
from thalweg.searchers.registry import create
from thalweg.searchers.space import Params
from thalweg.trainables.evaluation import Goal, Job, evaluate

RETRAININGS = 5  # over which a noisy search's winner is scored, as in prosrs-paper figure 4


@dataclass(frozen=True)
class Task:
    space: str  # the name of its file in conf/space
    data: str
    sizes: dict[str, int]  # the trainable's options
    budget: int
    seeds: int
    batch: int = 1
    noisy: bool = False  # whether each training has a seed of its own
    highs: dict[str, int] = field(default_factory=dict)  # upper bounds that shrink with the data


def _search(
    kind: Callable[..., Any], task: Task, name: str, options: Mapping[str, Any], seed: int, data_dir: Path
) -> float:
    from thalweg.trainables.data import sources

    trainable = kind(sources.prepare(task.data, data_dir), **task.sizes)
    if hasattr(trainable, "prepare"):
        trainable.prepare()
    entries = read_space_file(PACKAGED / "space" / f"{task.space}.yaml")["space"]
    space = space_from(entries | {key: entries[key] | {"high": high} for key, high in task.highs.items()})
    rng = np.random.default_rng(seed)

    def error_of(params: Params) -> float:
        job = Job(0, 0, params, int(rng.integers(2**31)) if task.noisy else seed)
        outcome = evaluate(trainable, job, Goal())
        if outcome.value is None:
            raise InputError(f"A training of {task.space} failed: {outcome.message}")
        return outcome.value

    searcher = create(name, space, budget=task.budget, seed=seed, workers=task.batch, noisy=task.noisy, **options)
    while trials := [trial for _ in range(task.batch) if (trial := searcher.ask()) is not None]:
        for trial in trials:
            searcher.tell(trial, error_of(trial.params))
    winner = searcher.leader
    assert winner is not None
    errors = [error_of(winner.params) for _ in range(RETRAININGS)] if task.noisy else [winner.value]
    return float(np.mean(np.array(errors)))


def winners_errors(lab: Lab, kind: Callable[..., Any], task: Task, name: str, **options: Any) -> list[float]:
    """For each seed, the validation error in percent of the point with the lowest one that the search saw."""
    settings = [task.budget, task.batch, *task.sizes.values(), *task.highs.values(), *options.values()]
    title = "-".join(map(str, [task.space, *settings]))
    return [
        lab.kept(f"{title}-{seed}", name, functools.partial(_search, kind, task, name, options, seed, lab.data_dir))
        for seed in range(task.seeds)
    ]


def described(errors: Mapping[str, list[float]]) -> str:
    """Each searcher's mean error, with its deviation over the seeds."""
    figures = (f"{name} {np.mean(each):.2f} ({np.std(each, ddof=1):.2f})" for name, each in errors.items())
    return f"Error in percent: {', '.join(figures)}"


def lowest(errors: Mapping[str, list[float]]) -> str:
    """The searcher with the lowest mean error."""
    return min(errors, key=lambda name: np.mean(errors[name]))
