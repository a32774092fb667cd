"""One search on a task with learning curves, until so many epochs are spent."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import yaml

from thalweg.experiments.bench.stopping.driver import Training, drive
from thalweg.experiments.bench.stopping.live_tasks import CurveTask
from thalweg.searchers.registry import create
from thalweg.searchers.space.parameters import Choice, Int
from thalweg.searchers.stopping.names import create_scheduler

# Far more than is ever spent, so that no entrant can plan for the end.
TRIALS = 2000
OPTUNA_SAMPLERS = ("tpe", "optuna_gp")


def search(entrant: str, task: CurveTask, seed: int, epoch_budget: int) -> list[Training]:
    """`entrant` is a searcher, or a searcher and a scheduler, as in `auto+asha` or `tpe+median`."""
    searcher, _, scheduler = entrant.partition("+")
    return runner_of(entrant)(searcher, scheduler, task, seed, epoch_budget)


def runner_of(entrant: str) -> Callable[[str, str, CurveTask, int, int], list[Training]]:
    searcher, _, scheduler = entrant.partition("+")
    return with_optuna if searcher in OPTUNA_SAMPLERS and scheduler in ("", "median", "hyperband") else _with_thalweg


def _with_thalweg(searcher: str, scheduler: str, task: CurveTask, seed: int, epoch_budget: int) -> list[Training]:
    """`searcher` may carry options, as in `gp:acquisition=lcb`. With `auto+auto+checkpoints` a pause costs nothing."""
    name, *pairs = searcher.split(":")
    options = {key: yaml.safe_load(value) for key, _, value in (pair.partition("=") for pair in pairs)}
    scheduler, _, checkpoints = scheduler.partition("+")
    made = create_scheduler(
        scheduler or "none", create(name, task.space, budget=TRIALS, seed=seed, **options), task.epochs
    )
    return drive(made, lambda params: task.curve(params, seed), epoch_budget, has_checkpoints=bool(checkpoints))


def _suggest(trial: Any, name: str, parameter: Any) -> Any:
    if isinstance(parameter, Choice):
        return trial.suggest_categorical(name, list(parameter.values))
    suggest = trial.suggest_int if isinstance(parameter, Int) else trial.suggest_float
    return suggest(name, parameter.low, parameter.high, log=parameter.log)


def with_optuna(sampler: str, pruner: str, task: CurveTask, seed: int, epoch_budget: int) -> list[Training]:
    """Optuna alone. Its samplers ignore failures, so a loss worse than a guess is given to them as a guess's."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    pruners = {
        "": optuna.pruners.NopPruner(),
        "median": optuna.pruners.MedianPruner(),
        "hyperband": optuna.pruners.HyperbandPruner(min_resource=1, max_resource=task.epochs),
    }
    samplers: dict[str, Callable[[], Any]] = {
        "tpe": lambda: optuna.samplers.TPESampler(seed=seed, multivariate=True),
        "optuna_gp": lambda: optuna.samplers.GPSampler(seed=seed, deterministic_objective=not task.noisy),
    }
    trainings: list[Training] = []

    def objective(trial: Any) -> float:
        params = {name: _suggest(trial, name, parameter) for name, parameter in task.space.items()}
        for epoch, loss in enumerate(task.curve(params, seed), start=1):
            capped = loss if loss < task.guess else task.guess
            if pruner and epoch < task.epochs:
                trial.report(capped, epoch)
                if trial.should_prune():
                    trainings.append(Training(epoch, None))
                    raise optuna.TrialPruned
        trainings.append(Training(epoch, loss if math.isfinite(loss) else None, params))
        return capped

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        study = optuna.create_study(
            study_name=f"seed {seed}",  # Hyperband deals trials to its brackets by this name
            sampler=samplers[sampler](),
            pruner=pruners[pruner],
        )
        while sum(training.epochs for training in trainings) < epoch_budget:
            study.optimize(objective, n_trials=1)
    return trainings
