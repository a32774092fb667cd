"""Searchers and schedulers at equal epochs, on small models that are really trained.

Effort is counted in trainings: the epochs of all trials over those of one whole training. A search's result is the
lowest final loss among the trainings that it has finished. Its regret is that less the lowest of the whole race.
"""

import argparse
from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.errors import unknown
from thalweg.experiments.bench.harness.fingerprint import ALL_PACKAGES, fingerprint
from thalweg.experiments.bench.harness.race import Heat
from thalweg.experiments.bench.harness.stored import kept_under
from thalweg.experiments.bench.stopping.driver import Training
from thalweg.experiments.bench.stopping.live_runs import search
from thalweg.experiments.bench.stopping.live_tasks import LCBENCH, LIVE, CurveTask, curve_task
from thalweg.searchers.base import one_thread
from thalweg.searchers.space.parameters import Array

ENTRANTS = (
    "auto+auto",
    "auto+auto+checkpoints",
    "auto+asha",
    "auto",
    "tpe+median",
    "tpe+hyperband",
    "tpe",
    "optuna_gp",
    "random",
)
TRAININGS = 60
CHECKPOINTS = (5, 10, 20, 30, 60, 100)
# So that one task solved exactly cannot carry a geometric mean.
LEAST_RATIO = 0.01


def _trainings(heat: Heat, task: CurveTask, folder: Path) -> list[Training]:
    """From the heat's file, if today's code has run it."""

    def train() -> list[tuple[Any, ...]]:
        with one_thread():
            return list(map(astuple, search(heat.searcher, task, heat.seed, heat.budget * task.epochs)))

    key = fingerprint(ALL_PACKAGES, heat.searcher)
    return [Training(*pair) for pair in kept_under(heat.path(folder), key, train)]


def progress(trainings: Sequence[Training], task: CurveTask, budget: int) -> Array:
    """The result after the epochs of 1, 2, ... `budget` trainings. Until one has finished it is a guess's."""
    spent = np.cumsum([0, *(training.epochs for training in trainings)])
    losses = [task.guess, *(task.guess if training.loss is None else training.loss for training in trainings)]
    latest = np.searchsorted(spent, task.epochs * np.arange(1, budget + 1), side="right") - 1
    return np.asarray(np.minimum.accumulate(losses)[latest])


def relative_regret(results: Array, baseline: int) -> Array:
    """Median regret over the last one of the entrant `baseline`, from results by entrant, task, seed and effort."""
    regret = np.median(results, axis=2) - results.min(axis=(0, 2, 3))[:, None]
    return np.asarray(np.maximum(regret / np.maximum(regret[baseline, :, -1:], 1e-12), LEAST_RATIO))


def race(suite: str, names: Sequence[str], entrants: Sequence[str], options: argparse.Namespace) -> list[list[str]]:
    """The geometric mean over the tasks at each checkpoint, and then each task alone at the last one."""
    problems = options.problems or {"all": names, "develop": names[::2], "report": names[1::2]}[options.half]
    for problem in problems:
        if problem not in (*LIVE, *LCBENCH):
            raise unknown("problem", problem, names)
    entrants = list(dict.fromkeys([*(options.searchers or entrants), "random"]))
    budget, seeds = options.budget or TRAININGS, options.seeds or 10
    tasks = [curve_task(problem, options.data_dir) for problem in problems]
    results = np.empty((len(entrants), len(tasks), seeds, budget))
    for seed, entrant, k in np.ndindex(seeds, len(entrants), len(tasks)):
        heat = Heat(suite, problems[k], entrants[entrant], seed, budget)
        results[entrant, k, seed] = progress(_trainings(heat, tasks[k], options.output), tasks[k], budget)
    by_task = relative_regret(results, entrants.index("random"))
    overall = np.exp(np.log(by_task).mean(axis=1))
    efforts = [*(effort for effort in CHECKPOINTS if effort < budget), budget]
    figures = np.column_stack([overall[:, np.array(efforts) - 1], by_task[:, :, -1]])
    return [
        ["searcher+scheduler", *(f"after {effort}" for effort in efforts), *problems],
        *([entrants[k], *(f"{figure:.2f}" for figure in figures[k])] for k in overall[:, -1].argsort()),
    ]


def measure(options: argparse.Namespace) -> list[list[str]]:
    return race("live", list(LIVE), ENTRANTS, options)
