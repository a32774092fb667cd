"""One search on a recorded task, alone or with related runs, with a scheduler or without."""

import functools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from thalweg.experiments.bench.harness.rivals import RIVALS
from thalweg.experiments.bench.stopping.driver import Training, drive
from thalweg.experiments.bench.stopping.live_runs import with_optuna
from thalweg.experiments.bench.stopping.live_tasks import CurveTask
from thalweg.searchers.base import Searcher, one_thread
from thalweg.searchers.models.related import RelatedRun, related_run
from thalweg.searchers.registry import create
from thalweg.searchers.space import Params, Space
from thalweg.searchers.space.parameters import Choice, Float, Int
from thalweg.searchers.stopping.base import Scheduler
from thalweg.searchers.stopping.names import create_scheduler
from thalweg.trainables.problems.benchmark.recorded import RecordedTask, task_names

RELATED_TRIALS, RELATED_SEEDS = 60, 3
MOST_TRIALS = 2000  # under a scheduler: far more than are ever run, so that it cannot plan for the end
PEERS = ("tpe", "optuna_gp")

task_of = functools.cache(RecordedTask)


class Entrant(NamedTuple):
    """As in `auto+auto@5`: a searcher, a scheduler, and how many related runs it has. With `@-5` they mislead."""

    searcher: str | type[Searcher]
    scheduler: str | type[Scheduler] = ""
    related: int = 0

    @classmethod
    def of(cls, text: str) -> Entrant:
        methods, _, related = text.partition("@")
        searcher, _, scheduler = methods.partition("+")
        return cls(searcher, scheduler, int(related or 0))


def space_of(task: RecordedTask) -> dict[str, Any]:
    def parameter(entry: Any) -> Any:
        if isinstance(entry, list):
            return Choice(entry)
        return (Int if entry["int"] else Float)(entry["low"], entry["high"], log=entry["log"])

    return {name: parameter(entry) for name, entry in task.space.items()}


@functools.cache
def _earlier_search(data_dir: Path, name: str, seed: int) -> list[Training]:
    return _trainings(Entrant("tpe"), data_dir, name, 1000 + seed, RELATED_TRIALS, {})


def _related_runs(data_dir: Path, name: str, seed: int, count: int) -> Iterator[RelatedRun]:
    """Searches by TPE on the family's other tasks. In those that mislead, every range is mirrored."""
    family = task_of(data_dir, name).family
    others = [other for other in task_names(data_dir) if other != name and other.startswith(f"{family}-")]
    others = np.random.default_rng(seed).permutation(others).tolist()
    for k in range(abs(count)):
        other = others[k % len(others)]
        trainings = _earlier_search(data_dir, other, (seed + k // len(others)) % RELATED_SEEDS)
        space, points = Space(space_of(task_of(data_dir, other))), [each.params or {} for each in trainings]
        points = [space.decode(1 - space.encode(point)) for point in points] if count < 0 else points
        yield related_run(other, points, [math.inf if each.loss is None else each.loss for each in trainings])


def _trainings(
    entrant: Entrant, data_dir: Path, name: str, seed: int, budget: int, taken: dict[str, int]
) -> list[Training]:
    """Optuna's samplers ignore failures, so they are given the worst loss for a training that diverged."""
    task, is_peer = task_of(data_dir, name), entrant.searcher in PEERS
    epochs = task.epochs if entrant.scheduler else 1

    def curve_of(params: Params, *unused: Any) -> Iterator[float]:
        losses = task.curve(task.nearest(params, taken), seed)[-epochs:]
        return iter((np.nan_to_num(losses, nan=task.worst_loss) if is_peer else losses).tolist())

    if is_peer and entrant.scheduler:
        curves = CurveTask(space_of(task), curve_of, task.worst_loss, epochs)
        return with_optuna(str(entrant.searcher), str(entrant.scheduler), curves, seed, budget * epochs)
    kind = RIVALS.get(entrant.searcher, entrant.searcher) if isinstance(entrant.searcher, str) else entrant.searcher
    searcher = create(kind, space_of(task), budget=MOST_TRIALS if entrant.scheduler else budget, seed=seed)
    searcher.relate(list(_related_runs(data_dir, name, seed, entrant.related)))  # a peer tries their winners first
    return drive(create_scheduler(entrant.scheduler or "none", searcher, epochs), curve_of, budget * epochs, True)


def regrets(entrant: Entrant, data_dir: Path, name: str, seed: int, budget: int) -> list[float]:
    """After the epochs of 1, 2, ... `budget` trainings, that of the finished point whose loss looked lowest."""
    task, taken = task_of(data_dir, name), dict[str, int]()
    with one_thread():
        trainings = _trainings(entrant, data_dir, name, seed, budget, taken)
    curve, spent, lowest = np.full(budget, task.worst_regret), 0, math.inf
    for training in trainings:
        spent += training.epochs
        if training.loss is not None and training.loss < lowest:
            lowest, effort = training.loss, math.ceil(spent / (task.epochs if entrant.scheduler else 1))
            curve[effort - 1 :] = task.regret(task.nearest(training.params or {}, taken))
    return list(curve.tolist())


def half_of(names: Sequence[str], half: str) -> list[str]:
    """Every second task of each family is set aside for the report."""
    families: dict[str, list[str]] = {}
    for name in names:
        families.setdefault(name.partition("-")[0], []).append(name)
    part = {"all": slice(None), "develop": slice(0, None, 2), "report": slice(1, None, 2)}[half]
    return [name for family in families.values() for name in family[part]]
