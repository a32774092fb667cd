"""How much sooner `auto` gets its result under a time budget, on the training times of the `tables` suite.

A task's budget is the median time of 100 trials without one. The target is the mean regret that those searches have
at that time. They often have it earlier themselves, so that time is given too.
"""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

from thalweg.errors import unknown
from thalweg.experiments.bench.harness.race import Heat, results
from thalweg.experiments.bench.harness.suites import SUITES
from thalweg.searchers.space.parameters import Array

MORE_TRIALS = 3  # a search under the time budget may have this many times as many
SHARES = np.arange(1, 101) / 100  # of the time budget


def mean_regret(runs: Sequence[dict[str, Any]], times: Array) -> Array:
    """At each of the `times`. It is infinite while a run has no result."""
    curves = []
    for run in runs:
        regrets = np.append(np.inf, np.array(run["curve"], dtype=float) - run["minimum"])
        curves.append(regrets[np.searchsorted(np.cumsum(run["costs"]), times, side="right")])
    return np.asarray(np.mean(curves, axis=0))


def _share_to_reach(regret: Array, target: float) -> str:
    reached = SHARES[regret <= target + 1e-12]
    return f"{reached[0]:.2f}" if len(reached) else "not reached"


def _runs(task: str, searcher: str, budget: int, options: argparse.Namespace) -> list[dict[str, Any]]:
    heats = [Heat("tables", task, searcher, seed, budget) for seed in range(options.seeds or SUITES["tables"].seeds)]
    return [run for _, run in results(heats, options.output, options.data_dir)]


def measure(options: argparse.Namespace) -> list[list[str]]:
    suite = SUITES["tables"]
    budget = options.budget or suite.budget
    rows = [["task", "seconds", "target", "share of the time, with the budget", "without it"]]
    for task in options.problems or suite.names(options.half):
        if task not in suite.problems:
            raise unknown("problem", task, suite.problems)
        plain = _runs(task, "auto", budget, options)
        seconds = float(np.ceil(np.median([sum(run["costs"]) for run in plain])))
        thrifty = _runs(task, f"auto:time_budget={seconds:.0f}", MORE_TRIALS * budget, options)
        with_budget, without = (mean_regret(runs, SHARES * seconds) for runs in (thrifty, plain))
        shares = [_share_to_reach(regret, without[-1]) for regret in (with_budget, without)]
        rows.append([task, f"{seconds:,.0f}", f"{without[-1]:.2g}", *shares])
    return rows
