"""What a trial that does nothing costs on one slot, and how long the first result takes, beside plain Tune.

Thalweg and bare Tune take turns, so that both meet the same load, and each figure is the median over the rounds.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from thalweg.experiments.bench.platform import driver
from thalweg.experiments.execution.cluster.local import short_temp
from thalweg.experiments.execution.cluster.settings import QUIET, private_home
from thalweg.experiments.runs.record import Record

EARLY = slice(20, 200)  # trials
LATE_TRIALS = 1000  # by when W&B's process, which starts late, is at work
STOCK_TRIALS = 6


class _Run(NamedTuple):
    """Seconds from the command to each result, and the driver's peak memory."""

    times: list[float]
    megabytes: float = 0.0

    def milliseconds(self, trials: slice) -> float:
        return 1000 * float(np.mean(np.diff(self.times[trials])))


def _plain_tune(trials: int, kind: str) -> _Run:
    with tempfile.TemporaryDirectory(prefix="tw-", dir=short_temp()) as scratch:
        variables = {**os.environ, **QUIET, **private_home(Path(scratch)), "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
        variables |= {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
        variables["TUNE_DISABLE_AUTO_CALLBACK_LOGGERS"] = str(int(kind == "bare"))
        script = [sys.executable, "-m", "thalweg.experiments.bench.platform.plain_tune", str(trials), kind, scratch]
        began = time.time()
        output = subprocess.run(script, env=variables, capture_output=True, check=True).stdout
    times = next(json.loads(line) for line in output.splitlines() if line[:2] == b"[1")
    return _Run([moment - began for moment in times])


def _thalweg(trials: int) -> _Run:
    with tempfile.TemporaryDirectory() as scratch:
        folder, memory = Path(scratch), [0]
        overrides = [*driver.sphere(5), "searcher=random", f"budget={trials}", "workers=1", "tracker.mode=offline"]
        began = time.monotonic()
        with driver.start([*overrides, f"output_dir={folder}"]) as process:
            while process.poll() is None and not driver.has_result(folder):
                time.sleep(0.02)
            first = time.monotonic() - began
            driver.follow(process, lambda running: memory.append(running.memory_info().rss))
        clock = [point.last["t"] for point in Record.read(folder).finished]
    return _Run([first + moment - clock[0] for moment in clock], max(memory) / 2**20)


def measure(options: argparse.Namespace) -> list[list[str]]:
    budget, rounds = max(options.budget or 4000, EARLY.stop), options.seeds or 3
    ours, bare = zip(*((_thalweg(budget), _plain_tune(EARLY.stop, "bare")) for _ in range(rounds)), strict=True)
    late = slice(max(budget - LATE_TRIALS, EARLY.start), budget)
    stock = _plain_tune(STOCK_TRIALS, "stock")
    bare_gaps, bare_firsts = [run.milliseconds(EARLY) for run in bare], [run.times[0] for run in bare]

    def row(name: str, figures: list[float], peers: list[float], unit: str) -> list[str]:
        return [name, f"{np.median(figures):.1f} {unit}", f"{np.median(np.divide(figures, peers)):.2f}"]

    return [
        ["set-up", "figure", "times bare Tune"],
        row("bare Tune, a trial", bare_gaps, bare_gaps, "ms"),
        row("Thalweg, trials 20 to 200", [run.milliseconds(EARLY) for run in ours], bare_gaps, "ms"),
        row(f"Thalweg, trials {late.start} to {budget}", [run.milliseconds(late) for run in ours], bare_gaps, "ms"),
        row("Thalweg, all trials from 20 on", [run.milliseconds(slice(20, None)) for run in ours], bare_gaps, "ms"),
        row("stock Tune with WandbLoggerCallback", [stock.milliseconds(slice(None))], bare_gaps, "ms"),
        row("bare Tune, first result", bare_firsts, bare_firsts, "s"),
        row("Thalweg, first result", [run.times[0] for run in ours], bare_firsts, "s"),
        ["Thalweg's driver, peak memory", f"{max(run.megabytes for run in ours):.0f} MB", ""],
    ]
