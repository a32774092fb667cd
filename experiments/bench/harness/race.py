"""Runs searchers on a suite's problems, in process. Each run is kept in a file, so a race can go on later."""

import functools
import json
import math
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from thalweg.experiments.bench.harness.fingerprint import ASK_TELL, fingerprint
from thalweg.experiments.bench.harness.rivals import RIVALS
from thalweg.experiments.bench.harness.stored import kept_under
from thalweg.experiments.bench.harness.suites import SUITES, Problem
from thalweg.searchers.base import Searcher
from thalweg.searchers.registry import create
from thalweg.searchers.space import Space


class Heat(NamedTuple):
    suite: str
    problem: str
    searcher: str
    seed: int
    budget: int

    def path(self, folder: Path) -> Path:
        return folder / self.suite / "runs" / self.searcher / f"{self.problem}-{self.budget}-{self.seed}.json"


def make_searcher(name: str, problem: Problem, **settings: Any) -> Searcher:
    """`name` may carry options, as in `snowpac:blend=false`."""
    name, *pairs = name.split(":")
    options = {key: _literal(value) for key, _, value in (pair.partition("=") for pair in pairs)}
    noisy = problem.noise > 0
    if name == "optuna_gp":
        options.setdefault("deterministic", not noisy and problem.train is None)
    known = () if options.get("measured") else problem.known
    return create(RIVALS.get(name, name), problem.space, constraints=known, noisy=noisy, **settings, **options)


def _literal(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError:
        return text


def _children_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def run(searcher: Searcher, problem: Problem, batch: int = 1) -> dict[str, Any]:
    """One run. `curve` is the true value of the feasible point that looked best after each evaluation."""
    rng = np.random.default_rng([searcher.seed, 99])
    truths: list[float] = []
    curve: list[float | None] = []
    seconds: list[float] = []
    costs: list[float] = []  # the trainings' own seconds
    children, broken = _children_seconds(), 0
    while searcher.stop_reason is None and sum(costs) < (searcher.time_budget or math.inf):
        # Processor time, unlike the clock, does not depend on what else the machine is doing.
        began = time.process_time()
        trials = [trial for _ in range(batch) if (trial := searcher.ask()) is not None]
        spent = time.process_time() - began
        for trial in trials:
            answer = problem.function(trial.params)
            value, constraints = answer if isinstance(answer, tuple) else (answer, None)
            broken += constraints is not None and max(constraints) > 1e-9
            constraints = None if searcher.region.constrained else constraints
            truths.append(float(value))
            if problem.train is None:
                seen, cost = value + problem.noise * rng.standard_normal(), None
            else:
                seen, cost = problem.train(trial.params, rng)
                costs.append(cost)
            began = time.process_time()
            searcher.tell(trial, seen, constraints, 2 * problem.noise if problem.tells_error else None, seconds=cost)
            seconds.append(spent / len(trials) + time.process_time() - began)
            curve.append(truths[searcher.leader.number] if searcher.leader else None)
    searcher.close()
    shared = (_children_seconds() - children) / len(seconds)
    best = searcher.best
    recommended = searcher.recommended if problem.train else None
    distance = None
    if best is not None and problem.minimiser is not None:
        distance = float(np.abs(searcher.history.x[best.row] - problem.minimiser).mean())
    return {
        "curve": curve + curve[-1:] * (searcher.budget - len(curve)),
        "winner": truths[best.number] if best else None,
        "distance": distance,
        "minimum": problem.minimum,
        "dim": searcher.space.dim,
        "seconds": [round(s + shared, 7) for s in seconds],
        "costs": costs,
        "recommended": truths[recommended.number] if recommended else None,
        "infeasible": int(broken),
        "failed": [number for number, value in enumerate(truths) if not math.isfinite(value)],
    }


def problem_key(problem: Problem) -> str:
    """The key of the source code and a problem's settings. Values at a few points stand for its data files."""
    space = Space(problem.space)
    answers = [problem.function(space.decode(x)) for x in np.random.default_rng(0).random((4, space.dim))]
    numbers = np.hstack([part for answer in answers for part in (answer if isinstance(answer, tuple) else [answer])])
    settings = (problem.space, problem.minimum, problem.noise, problem.tells_error, problem.known)
    return fingerprint(ASK_TELL, (settings, [f"{number:.5g}" for number in numbers]))


def results(heats: Sequence[Heat], folder: Path, data_dir: Path) -> Iterator[tuple[Heat, dict[str, Any]]]:
    """The result of each heat, from its file if today's code has run it."""
    warm: set[str] = set()

    def run_heat(heat: Heat, problem: Problem, batch: int) -> dict[str, Any]:
        settings = {"seed": heat.seed, "workers": batch}
        if heat.searcher not in warm:  # so that no library is charged for its imports
            warm.add(heat.searcher)
            run(make_searcher(heat.searcher, problem, budget=13, **settings), problem, batch)
        return run(make_searcher(heat.searcher, problem, budget=heat.budget, **settings), problem, batch)

    for heat in heats:
        suite = SUITES[heat.suite]
        problem = suite.problems[heat.problem](heat.seed, data_dir)
        key = fingerprint(ASK_TELL, (heat.searcher, problem_key(problem), suite.batch))
        yield heat, kept_under(heat.path(folder), key, functools.partial(run_heat, heat, problem, suite.batch))
