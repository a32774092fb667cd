"""Searcher time a step as a run grows, and the time that it takes to resume one. All in processor time."""

import argparse
import concurrent.futures
import dataclasses
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from thalweg.experiments.assembly import assemble
from thalweg.experiments.bench.harness.suites import shifted
from thalweg.experiments.execution.in_process import InProcessBackend
from thalweg.experiments.study.loop import Loop
from thalweg.experiments.study.settings import Settings
from thalweg.searchers.space import Space
from thalweg.trainables.evaluation import Job, Outcome
from thalweg.trainables.problems import functions
from thalweg.trainables.workers.interruption import Interruption

# Searcher, dimensions, and the evaluations at which the mean of the steps before is taken.
CASES = (
    ("snowpac", 19, (200, 2000)),
    ("tpe", 19, (200,)),
    ("auto", 10, (200, 2000)),
    ("hord", 10, (200, 2000)),
    ("prosrs", 10, (500, 5000)),
)


def _case(name: str, dim: int, marks: tuple[int, ...]) -> list[str]:
    problem = shifted(functions.levy, dim, (-7, 7), at=1, integers=dim // 4)(0, Path())
    clock = []

    def run(job: Job, listener: object) -> Outcome:
        clock.append(time.process_time())
        return Outcome("complete", [problem.function(job.params)])

    with tempfile.TemporaryDirectory() as scratch:
        settings = Settings.of(
            Space(problem.space), {"searcher": name, "output_dir": scratch}, budget=marks[-1], sync=False
        )
        with assemble(settings, {}) as study:
            Loop(study, InProcessBackend(study, run), Interruption()).run()
        began = time.process_time()
        with assemble(dataclasses.replace(settings, budget=marks[-1] + 1), {}) as study:
            study.suggest()
        resume = time.process_time() - began
    steps = 1000 * np.diff(clock)
    # The first mark covers the run so far; a later one, the same number of steps before it.
    times = "; ".join(f"{steps[mark - marks[0] : mark].mean():.2g} at {mark}" for mark in marks)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [name, str(dim), times, f"{peak:.0f}", f"{resume:.2f}"]


def measure(options: argparse.Namespace) -> list[list[str]]:
    rows = [["searcher", "dimensions", "ms a step", "peak MB", "seconds to resume"]]
    known = {case[0]: case for case in CASES}
    for name in options.searchers or known:
        case = known[name] if name in known and not options.budget else (name, 10, (options.budget or 200,))
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(_case, *case).result())
    return rows
