"""What a trial that does nothing costs, on one slot: the mean time between completions after warm-up."""

from __future__ import annotations

import argparse
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from thalweg.experiments.bench import driver
from thalweg.experiments.config.schema import ClusterConfig
from thalweg.experiments.execution import cluster


def _gap(times: list[float]) -> float:
    return 1000 * float(np.mean(np.diff(times)))


def _tune_gap(trials: int, stock: bool) -> float:
    """Bare: a class trainable on reused actors with no loggers. Stock: Tune's defaults and its W&B callback."""
    with cluster.ray_session(ClusterConfig()) as scratch, cluster.environment({"WANDB_MODE": "offline"}):
        from ray import tune
        from ray.air.integrations.wandb import WandbLoggerCallback

        times: list[float] = []

        class Stopwatch(tune.Callback):
            def on_trial_complete(self, *arguments: Any, **info: Any) -> None:
                times.append(time.perf_counter())

        class Nothing(tune.Trainable):
            def step(self) -> dict[str, Any]:
                return {"value": 0.0, "done": True}

            def reset_config(self, new_config: Any) -> bool:
                return True

        os.environ["TUNE_DISABLE_AUTO_CALLBACK_LOGGERS"] = str(int(not stock))
        loggers = (
            [WandbLoggerCallback(project="bench", mode="offline", settings={"x_disable_stats": True})] if stock else []
        )
        tune.Tuner(
            Nothing,
            param_space={"x": tune.uniform(0, 1)},
            tune_config=tune.TuneConfig(num_samples=trials, reuse_actors=not stock, max_concurrent_trials=1),
            run_config=tune.RunConfig(
                storage_path=str(scratch / "tune"),
                verbose=0,
                callbacks=[Stopwatch(), *loggers],
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        ).fit()
    return _gap(times[trials // 10 :])


def measure(options: argparse.Namespace) -> list[list[str]]:
    budget, memory = max(options.budget or 2000, 220), [0]

    def watch(process: psutil.Process) -> None:
        memory.append(process.memory_info().rss)

    with tempfile.TemporaryDirectory() as folder:
        overrides = [*driver.sphere(5), "searcher=random", f"budget={budget}", "workers=1"]
        times = [point.last["t"] for point in driver.run_to_end(overrides, Path(folder), watch).finished]
    with cluster.environment({"WANDB_ERROR_REPORTING": "false"}):
        bare, stock = _tune_gap(200, stock=False), _tune_gap(6, stock=True)
    rows = {
        "Thalweg, trials 20 to 200": _gap(times[20:200]),
        f"Thalweg, trials {budget - 200} to {budget}": _gap(times[-200:]),
        "bare Tune, reused actors": bare,
        "stock Tune with WandbLoggerCallback": stock,
    }
    return [
        ["set-up", "ms a trial", "times bare Tune"],
        *([name, f"{gap:.1f}", f"{gap / bare:.2f}"] for name, gap in rows.items()),
        ["Thalweg's driver, peak memory", f"{max(memory) / 2**20:.0f} MB", ""],
    ]
