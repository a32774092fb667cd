"""What related runs cost in processor time: reading and fitting them, and then each step, beside GPSampler's."""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd

from thalweg.experiments.bench.harness.rivals import RIVALS
from thalweg.experiments.config.earlier.related import related_runs
from thalweg.searchers.base import one_thread
from thalweg.searchers.registry import create
from thalweg.searchers.space.parameters import Array, Float

RUNS, TRIALS, DIM = 20, 1000, 8
SPACE = {f"x{k}": Float(0, 1) for k in range(DIM)}


def _losses(x: Array, rng: np.random.Generator) -> Array:
    return np.asarray(np.square(x - 0.3) @ 0.5 ** np.arange(DIM) + 0.003 * rng.standard_normal(len(x)))


def _earlier_search(rng: np.random.Generator) -> pd.DataFrame:
    x = rng.random((TRIALS, DIM))
    return pd.DataFrame(x, columns=list(SPACE)).assign(value=_losses(x + rng.normal(0, 0.05, DIM), rng))


def _timed(name: str, sources: list[Any], budget: int, rng: np.random.Generator) -> list[float]:
    """The seconds of the set-up, and of a step."""
    searcher = create(RIVALS.get(name, name), SPACE, budget=budget)
    began = time.process_time()
    if sources:
        searcher.relate(related_runs(sources, SPACE))
    set_up = time.process_time()
    while (trial := searcher.ask()) is not None:
        searcher.tell(trial, float(_losses(np.array([list(trial.params.values())]), rng)[0]))
    return [set_up - began, (time.process_time() - set_up) / budget]


def measure(options: argparse.Namespace) -> list[list[str]]:
    rng, budget = np.random.default_rng(0), options.budget or 60
    sources = [_earlier_search(rng) for _ in range(RUNS)]
    rows = [["searcher", "related runs", "set-up seconds", "ms a step"]]
    for name, given in (("auto", sources), ("auto", []), ("optuna_gp", [])):
        with one_thread():
            _timed(name, [], 12, rng)  # for its imports
            set_up, step = _timed(name, given, budget, rng)
        rows.append([name, str(len(given)), f"{set_up:.1f}", f"{1000 * step:.1f}"])
    return rows
