"""Searchers on recorded trainings, with related runs and without.

A regret is divided by that of random search at the full budget, averaged within a family of tasks, and then over the
families as a geometric mean. Each family gets about the same number of runs.
"""

import argparse
import functools
import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from thalweg.experiments.bench.harness.race import Heat
from thalweg.experiments.bench.harness.stored import kept
from thalweg.experiments.bench.quality.recorded_runs import Entrant, half_of, regrets, task_of
from thalweg.searchers.space.parameters import Array
from thalweg.trainables.problems.benchmark.recorded import task_names

ENTRANTS = ("auto", "tpe", "auto@5", "tpe@5", "auto@1", "auto@-5")
RUNS, RANDOM_RUNS = 200, 100  # of a row in all, and of random search on each task
LEAST_UNIT = 0.02  # of the median point's regret, for a task that random search always solves
EFFORTS = (5, 10, 20, 30, 60)


def _runs(label: str, entrant: Entrant, name: str, seeds: int, budget: int, options: argparse.Namespace) -> Array:
    def run() -> list[list[float]]:
        return [regrets(entrant, options.data_dir, name, seed, budget) for seed in range(seeds)]

    return np.array(kept(Heat(options.suite, name, label, seeds, budget).path(options.output), label, run))


def race(
    entrants: Mapping[str, Entrant], names: Sequence[str], budget: int, unit_budget: int, options: argparse.Namespace
) -> list[list[str]]:
    """The last column is the standard error of a row's last figure, by the bootstrap."""
    sizes = Counter(name.partition("-")[0] for name in names)
    efforts = [*(effort for effort in EFFORTS if effort < budget), budget]

    @functools.cache
    def unit_of(name: str) -> float:
        random = _runs("random", Entrant("random"), name, RANDOM_RUNS, unit_budget, options)[:, -1].mean()
        return max(float(random), LEAST_UNIT * task_of(options.data_dir, name).worst_regret)

    def overall(by_task: Mapping[str, Array]) -> Array:
        families = [[runs.mean(axis=0) for n, runs in by_task.items() if n.startswith(f"{f}-")] for f in sizes]
        return np.exp(np.log([np.maximum(np.mean(tasks, axis=0), LEAST_UNIT) for tasks in families]).mean(axis=0))

    rows, rng = [["", "runs", *(f"after {effort}" for effort in efforts), "error"]], np.random.default_rng(0)
    for label, entrant in entrants.items():
        by_task = {}
        for name in names:
            seeds = options.seeds or math.ceil(RUNS / len(sizes) / sizes[name.partition("-")[0]])
            by_task[name] = _runs(label, entrant, name, seeds, budget, options) / unit_of(name)
        resampled = [overall({name: rng.choice(runs, len(runs)) for name, runs in by_task.items()}) for _ in range(100)]
        figures = [*overall(by_task)[np.array(efforts) - 1], np.std(resampled, axis=0)[-1]]
        rows.append([label, str(sum(map(len, by_task.values()))), *(f"{figure:.2f}" for figure in figures)])
    return rows


def measure(options: argparse.Namespace) -> list[list[str]]:
    names = options.problems or half_of(task_names(options.data_dir), options.half)
    return race(
        {text: Entrant.of(text) for text in options.searchers or ENTRANTS}, names, options.budget or 60, 60, options
    )
