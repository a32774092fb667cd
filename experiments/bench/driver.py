"""Starts the real command, for the benchmarks that measure the platform."""

from __future__ import annotations

import contextlib
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import psutil

from thalweg.experiments.runs.record import Record


def sphere(dim: int, sleep: float = 0.0) -> list[str]:
    """Overrides for a search whose trials do nothing but sleep."""
    return ["trainable=function", f"trainable.sleep={sleep}", f"space={{x:{{type:float,low:-3,high:7,size:{dim}}}}}"]


def start(overrides: Sequence[str]) -> subprocess.Popen[bytes]:
    return subprocess.Popen([sys.executable, "-m", "thalweg", *overrides], stdout=subprocess.DEVNULL)


def run_to_end(overrides: Sequence[str], folder: Path, watch: Callable[[psutil.Process], None] | None = None) -> Record:
    """`watch` is called with the driver twice a second."""
    with start([*overrides, "tracker.mode=offline", f"output_dir={folder}"]) as driver:
        while watch and driver.poll() is None:
            with contextlib.suppress(psutil.Error):
                watch(psutil.Process(driver.pid))
            time.sleep(0.5)
    if driver.returncode:
        raise RuntimeError(f"The run ended with status {driver.returncode}.")
    return Record.read(folder)
