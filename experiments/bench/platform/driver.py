"""Starts the real command, for the benchmarks that measure the platform."""

import contextlib
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import psutil

from thalweg.experiments.runs import journal
from thalweg.experiments.runs.record import Record


def box(dim: int) -> str:
    return f"space={{x:{{type:float,low:-3,high:7,size:{dim}}}}}"


def sphere(dim: int, sleep: float = 0.0) -> list[str]:
    """Overrides for a search whose trials do nothing but sleep."""
    return ["trainable=function", f"trainable.sleep={sleep}", box(dim)]


def start(overrides: Sequence[str]) -> subprocess.Popen[bytes]:
    return subprocess.Popen([sys.executable, "-m", "thalweg", *overrides], stdout=subprocess.DEVNULL)


def has_result(folder: Path) -> bool:
    path = folder / journal.NAME
    return path.exists() and b'"type":"result"' in path.read_bytes()


def follow(driver: subprocess.Popen[bytes], watch: Callable[[psutil.Process], None]) -> None:
    """Calls `watch` with the driver twice a second, until that ends."""
    while driver.poll() is None:
        with contextlib.suppress(psutil.Error):
            watch(psutil.Process(driver.pid))
        time.sleep(0.5)


def run_to_end(overrides: Sequence[str], folder: Path, watch: Callable[[psutil.Process], None] | None = None) -> Record:
    with start([*overrides, "tracker.mode=offline", f"output_dir={folder}"]) as driver:
        if watch:
            follow(driver, watch)
    if driver.returncode:
        raise RuntimeError(f"The run ended with status {driver.returncode}.")
    return Record.read(folder)
