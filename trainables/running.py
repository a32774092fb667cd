"""What an objective may call while it runs, from any of its threads: `report`, `saving`, `trial_seed` and the like."""

from __future__ import annotations

import atexit
import contextlib
import contextvars
import functools
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from thalweg.trainables.answers import as_float, as_metrics, objectives_by_name
from thalweg.trainables.checkpoints.checkpoint import Checkpoint
from thalweg.trainables.job import FatalError, Job
from thalweg.trainables.training import Training

# Tells the seed to the processes that a trial starts.
SEED_VARIABLE = "THALWEG_TRIAL_SEED"
# A pool's idle threads serve whichever trial gives them work.
_POOL_MODULES = ("concurrent.futures.thread", "multiprocessing.pool")


class Running:
    """An evaluation under way. For the length of a `with` block it is the one that `report` speaks to."""

    def __init__(self, training: Training) -> None:
        self.training, self.job, self.outcome = training, training.job, training.outcome
        self._process, self.thread = os.getpid(), threading.current_thread()

    def __enter__(self) -> Running:
        self._older_threads = threading.enumerate()
        self._token = _running.set(self)
        _under_way.append(self)
        return self

    def __exit__(self, *error: object) -> None:
        _under_way.remove(self)
        _running.reset(self._token)
        self._process = 0  # a copy of the context may outlive the trial
        if _under_way:
            return  # new threads may be another search's
        for thread in threading.enumerate():
            target = getattr(thread, "_target", None)
            if thread not in self._older_threads and getattr(target, "__module__", None) not in _POOL_MODULES:
                _left_behind.add(thread)

    def add(self, metrics: dict[str, Any]) -> None:
        if os.getpid() == self._process:
            self.training.add(metrics)


_running: contextvars.ContextVar[Running | None] = contextvars.ContextVar("running", default=None)
_under_way: list[Running] = []
_left_behind: weakref.WeakSet[threading.Thread] = weakref.WeakSet()


def _current() -> Running | None:
    """A new thread starts without the context of the one that made it, so it takes the process's evaluation."""
    if (running := _running.get()) is not None or not (under_way := list(_under_way)):
        return running
    if len({running.thread for running in under_way}) > 1:
        raise FatalError(
            "Several searches run in this process, so a thread of the objective cannot tell which trial it serves. "
            "Start it with contextvars.copy_context().run, or add isolate=True."
        )
    return under_way[-1]


def report(value: Any = None, **metrics: Any) -> None:
    """Records an epoch's results from inside an objective, where a scheduler may end the trial.

    It takes the value, metrics by keyword, or a dict of metrics. It does nothing outside a search, so the same code
    runs on its own.
    """
    if (running := _current()) is None:
        return
    if _running.get() is None and threading.current_thread() in _left_behind:
        running.outcome.remark("A thread that an earlier trial left running called tw.report, which was ignored.")
        return
    if value is not None:
        named = None if type(value) is float else as_metrics(value)
        if running.training.goal.names and as_float(value) is None:
            named = objectives_by_name(value, running.training.goal)
        metrics = {running.training.goal.metric or "value": value, **metrics} if named is None else {**named, **metrics}
    running.add(metrics)


def checkpoint_dir() -> Path:
    """This trial's folder for checkpoints. When the trial is restarted, it has the same path and what was saved.

    Outside a search it is a temporary folder that starts empty, so the same code runs on its own.
    """
    checkpoint = current_checkpoint()
    return checkpoint.open() if checkpoint else _folder_outside_a_search()


@contextlib.contextmanager
def saving() -> Iterator[Path]:
    """Gives `checkpoint_dir()`. What is written there in the block belongs to the next report of the metric."""
    checkpoint = current_checkpoint()
    with checkpoint.saving() if checkpoint else contextlib.nullcontext(_folder_outside_a_search()) as folder:
        yield folder


def epochs_done() -> int:
    """0 at first. After a restart, the epochs that this trial's folder holds, and from which it has to go on."""
    running = _current()
    return running.training.epochs_done() if running else 0


@functools.cache
def _folder_outside_a_search() -> Path:
    folder = tempfile.mkdtemp(prefix="thalweg-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def current_checkpoint() -> Checkpoint | None:
    running = _current()
    return running.training.checkpoint if running else None


def trial_seed() -> int:
    """The seed for this evaluation: the run's own, or a different one for each repeat and each noisy trial."""
    running = _current()
    return running.job.seed if running else int(os.environ.get(SEED_VARIABLE, 0))


def current_job() -> Job | None:
    running = _current()
    return running.job if running else None


def remark(text: str) -> None:
    """Has the driver show a line to the user. Of those that begin with the same four words, it shows the first."""
    if (running := _current()) is not None:
        running.outcome.remark(text)
