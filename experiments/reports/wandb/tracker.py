"""Weights & Biases: a process of its own follows the journal and logs it.

So W&B can neither slow a search nor stop it, it never has what the journal lacks, and an objective's own
`wandb.init` cannot be handed our run.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from thalweg.experiments.reports.wandb import settings
from thalweg.experiments.reports.wandb.process import Task

if TYPE_CHECKING:
    from thalweg.experiments.study.settings import TrackerConfig

# Loading W&B takes a second of processor time, which Ray's start and the first trials have more need of.
START_DELAY = 15.0
# What a parent's own W&B session, sweep agent or launcher leaves behind. Each would take our run's id or project away.
_INHERITED = ("SERVICE", "SWEEP_ID", "SWEEP_PARAM_PATH", "LAUNCH", "LAUNCH_CONFIG_PATH", "FORK_FROM", "RESUME_FROM")


def _environment(host: str, finish_seconds: float) -> dict[str, str]:
    """Settings that older clients lack are given as variables, which they pass over."""
    defaults = {"WANDB_ERROR_REPORTING": "false", "WANDB_FINISH_TIMEOUT": str(finish_seconds)}
    fixed = {
        "WANDB_BASE_URL": host,
        "WANDB_FINISH_TIMEOUT_RAISES": "true",
        "WANDB_SILENT": "true",
        "OPENBLAS_NUM_THREADS": "1",
    }
    inherited = {f"WANDB_{name}" for name in _INHERITED}
    return {name: value for name, value in {**defaults, **os.environ, **fixed}.items() if name not in inherited}


class Tracker:
    """The handle of the logging process, which sends whatever rows of the journal W&B lacks.

    With `afterwards`, no search is running beside it: it takes its time, and leaves the run's own project as it is.
    """

    def __init__(self, config: TrackerConfig, folder: Path, *, afterwards: bool = False) -> None:
        self.destination = settings.destination(config, folder)
        self.mode = self.destination.mode
        self._folder = folder.absolute()
        self._process: subprocess.Popen[bytes] | None = None
        if self.mode == "disabled":
            return
        task = Task(
            folder=str(self._folder),
            destination=dataclasses.asdict(self.destination),
            run_per_trial=config.run_per_trial,
            afterwards=afterwards,
            delay=START_DELAY,
        )
        # In a session of its own, so that the signal that ends a search lets it finish.
        self._process = subprocess.Popen(
            [sys.executable, "-m", "thalweg.experiments.reports.wandb.process", json.dumps(task)],
            stdin=subprocess.PIPE,
            env=_environment(self.destination.host, finish_seconds=600 if afterwards else 60),
            start_new_session=True,
        )

    @contextlib.contextmanager
    def finishing(self, patience: float) -> Iterator[None]:
        """W&B sends its last rows during the block, and until `patience` seconds after its start."""
        deadline = time.monotonic() + patience
        self._conclude()
        try:
            yield
        finally:
            self.close(max(deadline - time.monotonic(), 0.0))

    def _conclude(self) -> None:
        """Says that the journal and its views are complete."""
        if self._process and self._process.stdin and not self._process.stdin.closed:
            with contextlib.suppress(BrokenPipeError), self._process.stdin as pipe:
                pipe.write(b"\n")  # closing alone would not do: a trial's forks may hold the pipe open

    def close(self, patience: float | None) -> bool:
        """Waits so long for the rest to be logged, and says whether all went well."""
        if self._process is None:
            return True
        self._conclude()
        try:
            return self._process.wait(patience) == 0
        except subprocess.TimeoutExpired:
            advice = f"thalweg upload {shlex.quote(str(self._folder))}"
            print(f"W&B may lack the last rows. A resume sends them, and so does: {advice}", file=sys.stderr)
            return False
        finally:
            if self._process.poll() is None:
                os.killpg(self._process.pid, signal.SIGKILL)
                self._process.wait()
