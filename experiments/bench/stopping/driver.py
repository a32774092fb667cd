"""Runs a searcher and its scheduler on learning curves, with one worker and without the files of a real search."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from thalweg.searchers.space import Params
from thalweg.searchers.stopping.base import Scheduler
from thalweg.verdict import Verdict

type CurveOf = Callable[[Params], Iterator[float]]


@dataclass(frozen=True)
class Training:
    """What one job cost and gave."""

    epochs: int
    loss: float | None  # None unless it ran to its end
    params: Params | None = None


def drive(scheduler: Scheduler, curve_of: CurveOf, epoch_budget: int, has_checkpoints: bool) -> list[Training]:
    """Until so many epochs are spent. Without checkpoints, a trial that goes on pays for its earlier ones again."""
    searcher, trainings = scheduler.searcher, list[Training]()
    paused: dict[int | None, tuple[Iterator[float], list[float]]] = {}
    while sum(training.epochs for training in trainings) < epoch_budget:
        if (suggestion := scheduler.next_suggestion()) is None:
            break
        trial, verdict = suggestion.trial, Verdict.CONTINUE
        source = trial.number if suggestion.start_from is None else suggestion.start_from
        losses, curve = paused.pop(source) if source in paused else (curve_of(trial.params), [])
        paid = len(curve) * has_checkpoints
        for loss in losses:
            curve.append(loss)
            if len(curve) != scheduler.max_epochs:
                verdict = scheduler.verdict_on(trial, curve)
            if verdict is not Verdict.CONTINUE:
                break
        tell = searcher.tell if trial.status == "pending" else searcher.correct
        tell(trial, curve[-1], stopped=verdict is not Verdict.CONTINUE)
        if can_go_on := verdict is Verdict.PAUSE and math.isfinite(curve[-1]):
            paused[trial.number] = losses, curve
        scheduler.record(trial, list(curve), can_go_on)
        trainings.append(Training(len(curve) - paid, trial.value if trial.feasible else None, trial.params))
    return trainings
