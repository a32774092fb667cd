"""Builds a trainable and runs jobs on it, on a Ray worker or in the driver's process."""

import contextlib
import dataclasses
import faulthandler
import functools
import os
import pickle
import re
import socket
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle

from thalweg.errors import InputError
from thalweg.trainables.evaluation import Guard, Trainable, evaluate, trial_seed
from thalweg.trainables.job import EpochListener, Goal, Job, Outcome
from thalweg.trainables.user.code import instantiate, is_built_in
from thalweg.trainables.workers import output
from thalweg.trainables.workers.fresh_start.restore import FreshStart
from thalweg.trainables.workers.pickling import pickled_with_script
from thalweg.trainables.workers.script import Script, as_main, stand_in_for_main

# A description with a `_target_`, the trainable itself, or its pickle.
type Source = dict[str, Any] | Trainable | bytes

# After one of these, every later use of the GPU by the same process fails too. Running out of memory is not one.
_LASTING_ERROR = re.compile(
    r"CUDA (error|driver error)(?!: out of memory)|device-side assert|CU(BLAS|DNN)_STATUS|HIP error|NCCL"
)


RANK_PROGRAM = "thalweg.trainables.workers.rank"


class RankOrders(NamedTuple):
    """What another rank of a trial needs to call its objective."""

    source: dict[str, Any] | bytes | None  # None if it cannot be pickled
    name: str
    params: dict[str, Any]
    import_path: list[str]
    folder: str


def name_of(objective: Any) -> str:
    return str(getattr(objective, "__qualname__", type(objective).__qualname__))


def rank_orders(source: Source, job: Job, folder: str) -> bytes:
    portable = None if callable(source) else source
    with contextlib.suppress(Exception):
        portable = portable or pickled_with_script(source)
    return bytes(cloudpickle.dumps(RankOrders(portable, name_of(source), job.params, list(sys.path), folder)))


class Host:
    """Keeps one trainable for many jobs.

    `logs` is the run's folder of logs if this machine can write there. If not, a log goes in the outcome. Without
    `capture`, output goes where it would without us. At `timeout` the whole process ends.
    """

    def __init__(
        self,
        source: Source,
        goal: Goal,
        logs: Path | None,
        *,
        capture: bool = True,
        timeout: float | None = None,
        guard: Guard = contextlib.nullcontext,
    ) -> None:
        self.goal, self.logs, self.timeout, self.guard = goal, logs, timeout, guard
        self.name = f"{socket.gethostname()}:{os.getpid()}"
        self.cold = True
        self._fresh_start = None if isinstance(source, dict) and is_built_in(source) else FreshStart()
        self._source = source
        self._main: ModuleType | None = None
        self.trainable = source if callable(source) else self._load(source)
        self._capture = capture and not getattr(self.trainable, "silent", False)

    def _load(self, source: dict[str, Any] | bytes) -> Any:
        script = str(source.get("objective", source["_target_"])) if isinstance(source, dict) else "objective"
        arguments = [script.rpartition(":")[0] or script]
        try:
            with self._fresh_start.loading(arguments) if self._fresh_start else contextlib.nullcontext(), self.guard():
                trainable = instantiate(source) if isinstance(source, dict) else pickle.loads(source)
                if isinstance(trainable, Script):
                    trainable, self._main, sys.argv = trainable.objective, trainable.main_module(), trainable.argv
                elif self._fresh_start:
                    self._main = stand_in_for_main(RANK_PROGRAM)
                getattr(trainable, "prepare", lambda: None)()
                return trainable
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            frames = [f for f in traceback.extract_tb(error.__traceback__) if "<frozen" not in f.filename]
            where = f"{frames[-1].filename}, line {frames[-1].lineno}"
            raise InputError(f"The objective cannot be loaded: {type(error).__name__}: {error} ({where}).") from None

    def run(self, job: Job, listener: EpochListener | None = None) -> Outcome:
        if job.scoring:
            return self._score(job)
        if self._capture:
            path = output.log_path(self.logs, job.log_name)
            with output.output_to(path):
                outcome = self._evaluate(job, listener)
            outcome.log = output.close_log(path, temporary=self.logs is None)
        else:
            outcome = self._evaluate(job, listener)
        outcome.worker, outcome.gpus = self.name, os.environ.get("CUDA_VISIBLE_DEVICES", "")
        outcome.worker_broken = outcome.status == "failed" and bool(_LASTING_ERROR.search(outcome.message))
        outcome.cold, self.cold = self.cold, False
        return outcome

    def _evaluate(self, job: Job, listener: EpochListener | None) -> Outcome:
        with self._as_a_trial(job), self._watchdog():
            orders = functools.partial(rank_orders, self._source, job, os.getcwd())
            return evaluate(self.trainable, job, self.goal, listener, self._capture, self.guard, orders)

    def call_as_rank(self, params: dict[str, Any]) -> None:
        with self._as_a_trial(Job(0, 0, params, trial_seed())):
            self.trainable(params)

    @contextlib.contextmanager
    def _as_a_trial(self, job: Job) -> Iterator[None]:
        with self._fresh_start.trial(job.seed) if self._fresh_start else contextlib.nullcontext(), as_main(self._main):
            yield

    @contextlib.contextmanager
    def _watchdog(self) -> Iterator[None]:
        """It is a C thread, so it fires even if the trial holds the GIL. It logs where the trial was."""
        if self.timeout is None:
            yield
            return
        faulthandler.dump_traceback_later(self.timeout, exit=True, file=2)
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()

    def _score(self, job: Job) -> Outcome:
        """The winner's test scores as metrics, and its weights if they had to be trained again."""
        outcome = Outcome("complete")
        if not hasattr(self.trainable, "score_test"):
            return outcome
        if job.weights is None and hasattr(self.trainable, "weights"):
            if self.run(dataclasses.replace(job, to_beat=None, keeping=None, scoring=False)).status != "complete":
                return outcome
            outcome.weights = self.trainable.weights()
        with self._as_a_trial(job), self.guard():
            outcome.metrics = self.trainable.score_test(job.params, job.weights or outcome.weights)
        return outcome
