"""Annealing and the genetic algorithm on TSPLIB tours and on queens."""

import argparse
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from thalweg.errors import unknown
from thalweg.experiments.bench.harness.stored import kept
from thalweg.searchers.registry import create
from thalweg.searchers.space.parameters import Permutation
from thalweg.trainables.problems.queens import Queens
from thalweg.trainables.problems.tours import Tour, read_cities

BEST_TOURS = {"eil51": 426, "berlin52": 7542, "kroA100": 21282}
BOARDS = {"queens40": 40}
EVALUATIONS_A_PAIR = 30  # the usual budget is this times the square of the size


class Puzzle(NamedTuple):
    name: str
    objective: Callable[[Any], float]
    size: int
    best: float


def queens(size: int) -> Puzzle:
    return Puzzle(f"queens{size}", Queens(), size, 0)


def tour(name: str, data_dir: Path) -> Puzzle:
    points, metric = read_cities(data_dir / "tsplib" / f"{name}.tsp")
    return Puzzle(name, Tour(points.tolist(), metric), len(points), BEST_TOURS[name])


def _search(name: str, puzzle: Puzzle, budget: int, seed: int) -> list[float]:
    searcher = create(name, {"order": Permutation(puzzle.size)}, budget=budget, seed=seed)
    began, inside, lowest = time.thread_time(), 0.0, np.inf
    while lowest > puzzle.best and (trial := searcher.ask()) is not None:
        entered = time.thread_time()
        value = puzzle.objective(trial.params)
        inside += time.thread_time() - entered
        searcher.tell(trial, value)
        lowest = min(lowest, value)
    return [lowest, len(searcher.trials), 1e6 * (time.thread_time() - began - inside) / len(searcher.trials)]


def solve(name: str, puzzle: Puzzle, seed: int, folder: Path, budget: int | None = None) -> list[float]:
    """The lowest value, the evaluations used, and the searcher's microseconds a step. The run is kept in `folder`."""
    budget = budget or EVALUATIONS_A_PAIR * puzzle.size**2
    path = folder / "puzzles" / "runs" / name / f"{puzzle.name}-{budget}-{seed}.json"
    result: list[float] = kept(path, name, functools.partial(_search, name, puzzle, budget, seed))
    return result


def measure(options: argparse.Namespace) -> list[list[str]]:
    names = [*BOARDS, *BEST_TOURS]
    for name in options.problems or ():
        if name not in names:
            raise unknown("puzzle", name, names)
    puzzles = [
        queens(BOARDS[name]) if name in BOARDS else tour(name, options.data_dir) for name in options.problems or names
    ]
    rows = [["searcher", "problem", "median result", "above the best", "evaluations", "microseconds a step"]]
    for name in options.searchers or ("annealing", "genetic"):
        for puzzle in puzzles:
            runs = [solve(name, puzzle, seed, options.output, options.budget) for seed in range(options.seeds or 5)]
            value, used, cost = np.median(runs, axis=0)
            excess = f"{value / puzzle.best - 1:.1%}" if puzzle.best else ""
            rows.append([name, puzzle.name, f"{value:g}", excess, f"{used:,.0f}", f"{cost:.0f}"])
    return rows
