"""How busy 1,000 workers stay, on a simulated clock that the driver's real processor time is added to.

Trials take 2.5 to 7.5 minutes. The driver serves one worker at a time, and every step that it takes is real: the
study, the journal and the searcher. Only Tune is left out, and stands in with what `overhead` measures for it.
"""

import argparse
import heapq
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from thalweg.experiments.assembly import assemble
from thalweg.experiments.study.settings import Settings
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Float
from thalweg.trainables.job import Job, Outcome
from thalweg.trainables.problems import functions

WORKERS, DIMENSIONS = 1000, 10
TRIAL_SECONDS = 300.0
TUNE_SECONDS = 0.01  # a trial


class Crowd(NamedTuple):
    """The share of worker time in trials, until the last one starts: from the first, and from when all have begun."""

    busy: float
    busy_once_started: float
    step_seconds: float


def _busy_share(spans: list[tuple[float, float]], workers: int, since: float) -> float:
    starts, ends = np.transpose(spans)
    until = starts.max()
    return float((np.clip(ends, since, until) - np.clip(starts, since, until)).sum() / (workers * (until - since)))


def simulate(searcher: str, workers: int, budget: int, folder: Path) -> Crowd:
    rng = np.random.default_rng(0)
    shift = rng.uniform(-2.5, 2.5, DIMENSIONS)
    space = Space({f"x{axis}": Float(-10, 10) for axis in range(DIMENSIONS)})
    running: list[tuple[float, int, Job]] = []
    clock, working, spans = 0.0, 0.0, []
    settings = Settings.of(space, {"searcher": searcher, "budget": budget, "output_dir": folder})
    with assemble(settings, {}, workers=workers) as study:
        study.set_workers(workers)
        while study.wants_point:
            if len(running) == workers:
                clock = max(clock, running[0][0])
            began = time.process_time()
            while running and running[0][0] <= clock:
                *_, job = heapq.heappop(running)
                value = functions.levy(np.array(list(job.params.values())) - shift)
                study.finish(job, Outcome("complete", [float(value)], seconds=TRIAL_SECONDS))
            study.record_suggestion(study.suggest())
            spent = time.process_time() - began
            clock, working = clock + spent + TUNE_SECONDS, working + spent
            if (taken := study.take()) is not None:
                spans.append((clock, clock + TRIAL_SECONDS * rng.uniform(0.5, 1.5)))
                heapq.heappush(running, (spans[-1][1], taken.trial, taken))
    all_started = spans[workers - 1][0]
    step = working / len(spans)
    return Crowd(_busy_share(spans, workers, 0.0), _busy_share(spans, workers, all_started), step)


def measure(options: argparse.Namespace) -> list[list[str]]:
    rows = [["searcher", "busy from the first trial", "busy once all have started", "ms a step"]]
    for name in options.searchers or ["auto"]:
        with tempfile.TemporaryDirectory() as folder:
            crowd = simulate(name, WORKERS, max(options.budget or 4 * WORKERS, WORKERS + 1), Path(folder))
        rows.append([name, f"{crowd.busy:.1%}", f"{crowd.busy_once_started:.1%}", f"{1000 * crowd.step_seconds:.0f}"])
    return rows
