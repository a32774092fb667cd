"""What a Hydra launcher runs in the place of an app's function, in this process or in any other."""

import contextlib
import dataclasses
import functools
import json
import os
import signal
import socket
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import setup_globals
from omegaconf import OmegaConf

from thalweg.experiments.integrations.hydra import presence, tasks
from thalweg.experiments.integrations.hydra.epochs import listener_for
from thalweg.trainables.evaluation import Goal, Job, Outcome, evaluate
from thalweg.trainables.workers.host import RANK_PROGRAM, rank_orders
from thalweg.trainables.workers.interruption import Interruption
from thalweg.trainables.workers.script import as_main, stand_in_for_main

UNCLAIMED = ".outcomes"
_FIELDS = {field.name for field in dataclasses.fields(Outcome)}


def _outcome_file(job: Job) -> Path:
    """What a trial left at a pause must not be taken for what it gave after going on."""
    after_pause = f"-from-{job.paid_epochs}" * bool(job.paid_epochs)
    return Path(job.folder or "", UNCLAIMED, f"{job.run_id}-{job.name}{after_pause}.json")


def left_outcome(job: Job) -> Outcome | None:
    """What `job` left in the sweep's folder, if it came to its end."""
    try:
        fields = json.loads(_outcome_file(job).read_bytes())
        if (value := fields.pop("value", None)) is not None:  # as format 2 has it
            fields["values"] = [value]
        return None if fields.get("stalled") else Outcome(**{k: v for k, v in fields.items() if k in _FIELDS})
    except OSError, ValueError, TypeError:  # there is none, or it was cut short
        return None


def forget_outcome(job: Job) -> None:
    path = _outcome_file(job)
    with contextlib.suppress(OSError):  # other jobs' outcomes keep the folder
        path.unlink()
        path.parent.rmdir()


def _leave_outcome(job: Job, outcome: Outcome) -> None:
    path = _outcome_file(job)
    with contextlib.suppress(OSError):  # the launcher still brings the answer back
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(dataclasses.asdict(outcome)))


def _hears_of_preemption() -> bool:
    """Submitit handles such a signal by putting the job back in the queue and exiting, which is then no failure."""
    return any(callable(signal.getsignal(number)) for number in (signal.SIGUSR1, signal.SIGUSR2))


def _call_as_rank(function: Callable[[Any], Any], config: Any, hydra: Any, params: dict[str, Any]) -> None:
    setup_globals()
    HydraConfig.instance().set_config(OmegaConf.create({"hydra": hydra}))
    function(config)


class HydraJob:
    """Scores the app's function, and leaves the outcome in a file.

    A launcher answers only when a whole batch has ended, and not at all if one job's process dies. The files keep
    the jobs that had finished. Hydra and its callbacks still see what the function returned, or that it failed.
    """

    def __init__(self, function: Callable[[Any], Any], goal: Goal, interruption: Interruption) -> None:
        functools.update_wrapper(self, function, updated=())
        self.jobs: dict[int, Job] = {}  # those being launched, by Hydra's job number
        self.ticket = ""  # of their launch
        self.mailbox: Path | None = None  # if their epochs are judged
        self._function, self._goal = function, goal
        self._interruption: Interruption | None = interruption
        self._process = os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_interruption": None}

    @contextlib.contextmanager
    def _watching_signals(self) -> Iterator[Interruption]:
        """Trainers catch a signal and return early, and such a job must not be scored."""
        if self._interruption is not None and self._process == os.getpid():
            yield self._interruption
            return
        interruption = Interruption()
        try:
            with interruption.watching(as_guest=True):
                yield interruption
        finally:
            if interruption.signal == signal.SIGTERM:  # it may be meant for this job alone
                signal.raise_signal(signal.SIGTERM)

    def __call__(self, config: Any) -> Any:
        job = self.jobs[int(HydraConfig.get().job.num)]
        rank, count = (0, 1) if self._process == os.getpid() else tasks.rank_and_count()
        if not rank:
            with presence.present(job, self.ticket):
                return self._run(job, config, is_leader=count > 1)

        def has_ended_early() -> bool:
            outcome = left_outcome(job)
            is_early = outcome is not None and (outcome.status != "complete" or outcome.overran)
            return is_early or (presence.is_called_off(job, self.ticket) and not presence.has_started(job))

        follower = tasks.following(job, self.ticket, has_ended_early)
        if not has_ended_early():
            evaluate(lambda params: self._function(config), follower, self._goal, print_errors=True)
        return None

    def _run(self, job: Job, config: Any, is_leader: bool) -> Any:
        answers, exits = [], []
        may_be_requeued = _hears_of_preemption()

        def run(params: dict[str, Any]) -> Any:
            if is_leader:
                tasks.lead(job, self.ticket)
            try:
                answers.append(self._function(config))
            except SystemExit as ending:
                exits.append(ending)
                raise
            return answers[0]

        with self._watching_signals() as interruption:
            deferred, interruption.deferred = interruption.deferred, True
            try:
                listener = listener_for(job, self.mailbox) if self.mailbox else None
                as_rank = functools.partial(_call_as_rank, self._function, config, HydraConfig.get())
                orders = functools.partial(rank_orders, as_rank, job, os.getcwd())
                # A launcher's own process has no program that a further rank could run again.
                with as_main(None if self._process == os.getpid() else stand_in_for_main(RANK_PROGRAM)):
                    outcome = evaluate(run, job, self._goal, listener, True, interruption.allowed, orders)
                if exits and may_be_requeued:
                    raise exits[0]
                outcome.worker = f"{socket.gethostname()}:{os.getpid()}"
                _leave_outcome(job, outcome)
            finally:
                interruption.deferred = deferred
        if not answers and outcome.status == "failed" and not outcome.mishap:
            raise RuntimeError(outcome.message)  # the app's own error may not survive pickling
        return answers[0] if answers else None
