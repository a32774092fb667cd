"""Trainables that cost next to nothing: a test function, and a pretended training."""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from thalweg.errors import unknown
from thalweg.trainables.problems import functions
from thalweg.trainables.running import checkpoint_dir, current_job, epochs_done, report, saving


class TestFunction:
    """A function of `functions.py` on all parameters in order. `sleep` makes it take 0.5 to 1.5 times that long."""

    __test__ = False
    silent = True

    def __init__(self, function: str = "sphere", sleep: float = 0.0) -> None:
        known = {n: f for n, f in vars(functions).items() if getattr(f, "__module__", "") == functions.__name__}
        if function not in known or function.startswith("_"):
            raise unknown("test function", function, known)
        self.function, self.sleep = known[function], sleep

    def __call__(self, params: Mapping[str, Any]) -> float:
        value: float = self.function(np.hstack(list(params.values())).astype(float))
        if self.sleep:
            time.sleep(self.sleep * (0.5 + hash(value) % 1000 / 1000))
        return value


class LedgerLine(NamedTuple):
    """An epoch that a `ToyTraining` began."""

    trial: int
    epoch: int
    is_first: int  # of this attempt at the trial
    process: int


def read_ledger(path: Path) -> list[LedgerLine]:
    *whole_lines, _ = path.read_text().split("\n") if path.exists() else [""]
    return [LedgerLine(*map(int, line.split())) for line in whole_lines]


class ToyTraining:
    """Sleeps through its epochs and keeps checkpoints. It notes each epoch that it begins in the file `ledger`."""

    silent = True

    def __init__(self, ledger: str, epochs: int, seconds: float) -> None:
        self.ledger, self.epochs, self.seconds = ledger, epochs, seconds

    @staticmethod
    def loss(params: Mapping[str, Any], epoch: int) -> float:
        return float(np.square(np.hstack(list(params.values()))).sum()) + 1 / epoch

    def __call__(self, params: Mapping[str, Any]) -> None:
        job, done = current_job(), epochs_done()
        if done and int((checkpoint_dir() / "epoch").read_text()) != done:
            raise RuntimeError(f"The checkpoint is not that of epoch {done}.")
        for epoch in range(done + 1, self.epochs + 1):
            with open(self.ledger, "a") as ledger:
                print(*LedgerLine(job.trial if job else 0, epoch, int(epoch == done + 1), os.getpid()), file=ledger)
            time.sleep(self.seconds)
            with saving() as folder:
                (folder / "epoch").write_text(str(epoch))
            report(self.loss(params, epoch))
