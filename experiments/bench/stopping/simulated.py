"""Many workers and ASHA on a simulated clock, with lcbench's curves and training times.

The target is what one worker has after 100 full trainings. It is set for each task as the median over the seeds,
and a set-up's figure is how many times sooner than that worker's end it gets there, again as a median. One worker has
a figure too, since it often has its result before its end. The searcher's real time is added to the clock.
"""

import argparse
import heapq
import math
import time

import numpy as np

from thalweg.experiments.bench.harness.suites import LCBENCH_TASKS, YAHPO_SPACES
from thalweg.searchers.history import Trial
from thalweg.searchers.registry import create
from thalweg.searchers.stopping.asha import Asha
from thalweg.searchers.stopping.base import Scheduler
from thalweg.trainables.problems.benchmark import yahpo
from thalweg.verdict import Verdict

EPOCHS = np.arange(1, yahpo.LCBENCH_EPOCHS + 1)
REFERENCE = 100
# Within this many points of error, two results are the same.
TOLERANCE = 0.01
# lcbench's first epoch says nothing of its last: over the tasks, their rank correlation is -0.3 to 0.4.
GRACE = 6
# Workers and the most trials, by name. ASHA also ends when it has spent the reference's epochs.
SETUPS = {"8 workers": (8, 300), "64 workers": (64, 600), "ASHA, in epochs": (1, 400)}


def _until_stopped(scheduler: Scheduler, trial: Trial, errors: list[float]) -> list[float]:
    cuts = (errors[:epoch] for epoch in range(1, len(errors)))
    return next((curve for curve in cuts if scheduler.verdict_on(trial, curve) is not Verdict.CONTINUE), errors)


def simulate(
    task: yahpo.Task, name: str, seed: int, workers: int, budget: int, target: float = -math.inf, asha: bool = False
) -> list[tuple[float, int, float]]:
    """The clock, the epochs spent and the best error after each result, until the target is reached."""
    searcher = create(name, YAHPO_SPACES["lcbench"], budget=budget, seed=seed, workers=workers)
    scheduler = Asha(searcher, grace=GRACE) if asha else Scheduler(searcher)
    running: list[tuple[float, int, list[float]]] = []
    clock, spent, best, trace = 0.0, 0, math.inf, []
    while best > target and not (asha and spent >= REFERENCE * len(EPOCHS)):
        began = time.process_time()
        while len(running) < workers and (suggestion := scheduler.next_suggestion()) is not None:
            trial = suggestion.trial
            errors, seconds = task.training(trial.params, EPOCHS)
            curve = _until_stopped(scheduler, trial, errors.tolist())
            ends = clock + time.process_time() - began + seconds[len(curve) - 1]
            heapq.heappush(running, (ends, trial.number, curve))
        if not running:
            break
        clock, number, curve = heapq.heappop(running)
        stopped = len(curve) < len(EPOCHS)
        searcher.tell(searcher.trials[number], curve[-1], stopped=stopped)
        scheduler.learn(searcher.trials[number], curve)
        spent += len(curve)
        best = best if stopped else min(best, curve[-1])
        trace.append((clock, spent, best))
    return trace


def _needed(traces: list[list[tuple[float, int, float]]], target: float, unit: int) -> float:
    """What half of the runs need to reach `target`. It is the lower median, as just half reach their own median."""
    firsts = [next((entry[unit] for entry in trace if entry[2] <= target), math.inf) for trace in traces]
    return float(np.quantile(firsts, 0.5, method="lower"))


def measure(options: argparse.Namespace) -> list[list[str]]:
    name, seeds = (options.searchers or ["auto"])[0], range(options.seeds or 10)
    tasks = {"all": LCBENCH_TASKS, "develop": LCBENCH_TASKS[::2], "report": LCBENCH_TASKS[1::2]}[options.half]
    rows, gains = [["times sooner", "1 worker", *SETUPS]], []
    for task in (yahpo.Task(options.data_dir, "lcbench", task_id) for task_id in tasks):
        alone = [simulate(task, name, seed, 1, REFERENCE) for seed in seeds]
        whole = np.median([trace[-1] for trace in alone], axis=0)
        target = float(whole[2]) + TOLERANCE
        row = [whole[0] / _needed(alone, target, 0)]
        for setup, (workers, budget) in SETUPS.items():
            unit = int("ASHA" in setup)  # epochs for ASHA, else seconds
            traces = [simulate(task, name, seed, workers, budget, target, asha=bool(unit)) for seed in seeds]
            row.append(whole[unit] / _needed(traces, target, unit))
        gains.append(row)
        rows.append([task.task, *(f"{gain:.1f}" if gain else "not reached" for gain in row)])
    return [*rows, ["median", *(f"{gain:.1f}" for gain in np.median(gains, axis=0))]]
