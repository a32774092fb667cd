"""Schedulers on recorded learning curves, where a training can go on from its checkpoint.

The figures are those of `recorded`, at equal epochs. 1 is random search after 30 whole trainings.
"""

import argparse

from thalweg.experiments.bench.quality.recorded import race
from thalweg.experiments.bench.quality.recorded_runs import Entrant, half_of, task_of
from thalweg.trainables.problems.benchmark.recorded import task_names

ENTRANTS = ("auto+auto", "auto+auto@5", "auto", "tpe+hyperband")


def measure(options: argparse.Namespace) -> list[list[str]]:
    names = [name for name in task_names(options.data_dir) if task_of(options.data_dir, name).epochs > 1]
    entrants = {text: Entrant.of(text) for text in options.searchers or ENTRANTS}
    return race(entrants, options.problems or half_of(names, options.half), options.budget or 30, 30, options)
