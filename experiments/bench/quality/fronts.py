"""Several objectives: the share of the true front's hypervolume that each searcher misses.

A searcher's answer is the front of the values that it saw, and is scored by those points' true values. Optuna's
samplers are given a table's values as logarithms, and its numbers as ordered indices. Ours get both as they are.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from thalweg.errors import unknown
from thalweg.experiments.bench.harness.fingerprint import ASK_TELL, fingerprint
from thalweg.experiments.bench.harness.stored import kept_under
from thalweg.experiments.bench.quality.front_tasks import FUNCTIONS, TABLES, FrontTask
from thalweg.searchers.registry import create
from thalweg.searchers.solvers.fronts import nondominated
from thalweg.searchers.space import Params
from thalweg.searchers.space.parameters import Array, Choice

SEARCHERS = ("auto", "genetic", "optuna_gp", "optuna_tpe", "optuna_nsga2", "random")
# Gives a point, and the function that takes its values and its measured constraints.
type Ask = Callable[[], tuple[Params, Callable[[Array, list[float]], Any]]]


class Run(TypedDict):
    missed: list[float]  # after half of the budget, and after all
    seconds: float  # of the processor, a step


def _ours(name: str, task: FrontTask, seed: int) -> Ask:
    modes = ["min"] * len(task.reference)
    searcher = create(name, task.space, budget=task.budget, seed=seed, mode=modes, measured=bool(task.constraint))

    def ask() -> Any:
        trial = searcher.ask()
        assert trial is not None
        return trial.params, lambda values, limits: searcher.tell(trial, values, limits)

    return ask


def _optuna(name: str, task: FrontTask, seed: int) -> Ask:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    options: dict[str, Any] = {"seed": seed}
    if task.constraint:
        options["constraints_func"] = lambda trial: trial.user_attrs["constraints"]
    samplers: dict[str, Callable[[], Any]] = {
        "optuna_gp": lambda: optuna.samplers.GPSampler(deterministic_objective=not task.noisy, **options),
        "optuna_tpe": lambda: optuna.samplers.TPESampler(multivariate=True, **options),
        # Its default of 50 would leave one generation.
        "optuna_nsga2": lambda: optuna.samplers.NSGAIISampler(population_size=task.budget // 5, **options),
    }
    if name not in samplers:
        raise unknown("searcher", name, SEARCHERS)
    study = optuna.create_study(directions=["minimize"] * len(task.reference), sampler=samplers[name]())

    def suggest(trial: Any, key: str, parameter: Any) -> Any:
        if not isinstance(parameter, Choice):
            return trial.suggest_float(key, parameter.low, parameter.high)
        if parameter.has_order:
            return parameter.level(trial.suggest_int(key, 0, parameter.levels - 1))
        return parameter.level(trial.suggest_categorical(key, range(parameter.levels)))

    def ask() -> Any:
        trial = study.ask()

        def tell(values: Array, limits: list[float]) -> None:
            trial.set_user_attr("constraints", limits)
            study.tell(trial, (np.log(values) if task.noisy else values).tolist())

        return {key: suggest(trial, key, parameter) for key, parameter in task.space.items()}, tell

    return ask


def run(name: str, task: FrontTask, seed: int) -> Run:
    rng = np.random.default_rng([seed, 99])
    points, seen, missed, spent = [], [], [], 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ask = (_optuna if name.startswith("optuna_") else _ours)(name, task, seed)
        for count in range(1, task.budget + 1):
            began = time.process_time()
            params, tell = ask()
            values = task.evaluate(params, rng)
            limits = [task.constraint(values)] if task.constraint else []
            tell(values, limits)
            spent += time.process_time() - began
            if all(limit <= 0 for limit in limits):
                points.append(params)
                seen.append(values)
            if count in (task.budget // 2, task.budget):
                on_front = np.flatnonzero(nondominated(np.reshape(seen, (-1, len(values)))))
                missed.append(task.missed([points[place] for place in on_front]))
    return Run(missed=missed, seconds=spent / task.budget)


def _stored_run(name: str, problem: str, seed: int, options: argparse.Namespace) -> Run:
    path: Path = options.output / "fronts" / "runs" / name / f"{problem}-{seed}.json"
    build = (TABLES | FUNCTIONS)[problem]
    key = fingerprint(ASK_TELL, name)
    stored: Run = kept_under(path, key, lambda: run(name, build(seed, options.data_dir), seed))
    return stored


def measure(options: argparse.Namespace) -> list[list[str]]:
    """Each cell is relative to random search, after half of the budget and after all of it."""
    half = {"all": slice(None), "develop": slice(0, None, 2), "report": slice(1, None, 2)}[options.half]
    problems = options.problems or [*list(TABLES)[half], *list(FUNCTIONS)[half]]
    if strangers := set(problems) - (TABLES | FUNCTIONS).keys():
        raise unknown("problem", min(strangers), TABLES | FUNCTIONS)
    names, seeds = list(dict.fromkeys([*(options.searchers or SEARCHERS), "random"])), range(options.seeds or 10)
    runs = {(n, p): [_stored_run(n, p, seed, options) for seed in seeds] for n in names for p in problems}
    missed = {key: np.mean([one["missed"] for one in group], axis=0) for key, group in runs.items()}

    def row(title: str, group: list[str]) -> list[str]:
        ratios = (np.mean([missed[name, p] / missed["random", p] for p in group], axis=0) for name in names)
        return [title, *("{:.2f} / {:.2f}".format(*pair) for pair in ratios)]

    rows = [["missed, relative to random search", *names]]
    for family, members in (("tables", TABLES), ("functions", FUNCTIONS)):
        if group := [problem for problem in problems if problem in members]:
            rows += [*(row(problem, [problem]) for problem in group), row(f"mean of the {family}", group)]
            steps = (np.mean([one["seconds"] for p in group for one in runs[name, p]]) for name in names)
            rows.append(["ms a step there", *(f"{1000 * seconds:.1f}" for seconds in steps)])
    return rows
