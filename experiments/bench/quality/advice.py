"""How often each piece of advice is given, on runs that deserve it and on runs that do not."""

import argparse
import collections
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.experiments.analysis.advice import Advice, advice_on
from thalweg.experiments.assembly import assemble
from thalweg.experiments.bench.harness.suites import SUITES, TABLE_TASKS
from thalweg.experiments.bench.quality.advice_problems import FAULTS, FAULTY, build
from thalweg.experiments.execution.in_process import InProcessBackend
from thalweg.experiments.runs.record import Record
from thalweg.experiments.study.loop import Loop
from thalweg.experiments.study.settings import Settings
from thalweg.searchers.space import Params, Space
from thalweg.searchers.space.parameters import Choice
from thalweg.trainables.job import Job, Outcome
from thalweg.trainables.problems.benchmark.tables import Table, read_table
from thalweg.trainables.workers.interruption import Interruption

# A piece of advice, the kind of run, and whether it was given on one such run.
type Tally = Iterator[tuple[str, str, bool]]

BUDGETS, SHORT_BUDGET, TABLE_BUDGET = (40, 60, 80), 40, 100
FUNCTION_SUITES = ("thesis", "noisy", "conditional", "failing")
CONVERGED = 0.02  # a regret, as `Built` measures it
# A parameter of a table matters if, at the table's best point, it can move the loss by this share of the way from
# the lowest loss to the median.
MATTERS = 0.05


def searched(
    space: dict[str, Any], objective: Callable[[Params], float], searcher: str, budget: int, seed: int, mode: str
) -> Record:
    def run(job: Job, listener: object) -> Outcome:
        value = objective(job.params)
        return Outcome("complete", [value]) if math.isfinite(value) else Outcome()

    settings = Settings.of(Space(space), {"searcher": searcher}, budget=budget, seed=seed, mode=mode)
    with assemble(settings, {}) as study:
        Loop(study, InProcessBackend(study, run), Interruption()).run()
        study.end()
    return study.record


def _named(advice: list[Advice], kind: str) -> set[str | None]:
    return {piece["parameter"] for piece in advice if piece["kind"] == kind}


def _on_built(fault: str, searcher: str, seed: int) -> Tally:
    problem = build(fault, seed)
    budget = SHORT_BUDGET if fault == "short" else BUDGETS[seed % len(BUDGETS)]
    record = searched(problem.space, problem.objective, searcher, budget, seed, problem.mode)
    advice = advice_on(record)
    for kind in ("bound", "no_effect"):
        deserved = {FAULTY} if fault == kind else set()
        if deserved:
            yield kind, f"deserved, {'with' if problem.is_noisy else 'without'} noise", deserved <= _named(advice, kind)
        yield kind, "wrong, on built problems", bool(_named(advice, kind) - deserved)
    if fault == "natural":
        yield "bound", "wrong, on a natural bound", bool(_named(advice, "bound") & {"dropout", "layers"})
    assert record.leader
    if fault == "short":
        yield "still_improving", "deserved: 12 to 20 parameters", bool(_named(advice, "still_improving"))
    elif problem.regret(record.leader.params) < CONVERGED:
        yield "still_improving", "wrong, with nothing left to gain", bool(_named(advice, "still_improving"))


def _on_function(suite: str, name: str, searcher: str, seed: int) -> Tally:
    """These have their minimum inside the box, and use all of their parameters."""
    problem, rng = SUITES[suite].problems[name](seed, Path()), np.random.default_rng(seed)

    def objective(params: Params) -> float:
        return float(problem.function(params) + problem.noise * rng.standard_normal())

    advice = advice_on(searched(problem.space, objective, searcher, TABLE_BUDGET, seed, "min"))
    for kind in ("bound", "no_effect"):
        yield kind, "wrong, on test functions", bool(_named(advice, kind))


def _on_table(table: Table, searcher: str, seed: int) -> Tally:
    rng = np.random.default_rng(seed)
    space = {name: Choice(values) for name, values in table.values.items()}
    record = searched(space, lambda params: table.train(params, rng)[0], searcher, TABLE_BUDGET, seed, "min")
    advice, means = advice_on(record), table.loss.mean(axis=-1)
    best = np.unravel_index(means.argmin(), means.shape)
    at_a_bound, mattering = set(), set()
    for axis, (name, values) in enumerate(table.values.items()):
        if values[best[axis]] in (min(values), max(values)):
            at_a_bound.add(name)
        along = means[(*best[:axis], slice(None), *best[axis + 1 :])]
        if np.ptp(along) > MATTERS * (np.median(means) - means.min()):
            mattering.add(name)
    yield "bound", "given on tables", bool(_named(advice, "bound"))
    yield "bound", "wrong, on tables", bool(_named(advice, "bound") - at_a_bound)
    yield "no_effect", "wrong, on tables", bool(_named(advice, "no_effect") & mattering)
    yield "still_improving", "given on tables", bool(_named(advice, "still_improving"))


def _tallies(searcher: str, seeds: int, data_dir: Path) -> Tally:
    tables = [read_table(data_dir, task) for task in TABLE_TASKS]
    for seed in range(seeds):
        for fault in FAULTS:
            yield from _on_built(fault, searcher, seed)
    for seed in range(max(seeds // 20, 1)):
        for suite in FUNCTION_SUITES:
            for name in SUITES[suite].problems:
                yield from _on_function(suite, name, searcher, seed)
    for seed in range(max(seeds // 6, 1)):
        for table in tables:
            yield from _on_table(table, searcher, seed)


def measure(options: argparse.Namespace) -> list[list[str]]:
    searchers = options.searchers or ["auto", "random"]
    runs: dict[tuple[str, str], dict[str, list[bool]]] = collections.defaultdict(lambda: collections.defaultdict(list))
    for searcher in searchers:
        for kind, case, given in _tallies(searcher, options.seeds or 60, options.data_dir):
            runs[kind, case][searcher].append(given)
    rows = [
        [*key, *(f"{sum(runs[key][name])} of {len(runs[key][name])}" for name in searchers)] for key in sorted(runs)
    ]
    return [["advice", "runs", *searchers], *rows]
