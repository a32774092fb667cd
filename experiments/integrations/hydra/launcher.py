"""Runs a study's jobs through a Hydra launcher. Without repeats, a job's number and folder are its trial's."""

import contextlib
import itertools
import secrets
import shutil
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn
from hydra.types import HydraContext
from omegaconf import DictConfig

from thalweg.experiments.execution.batches import BatchBackend
from thalweg.experiments.integrations.hydra import presence
from thalweg.experiments.integrations.hydra.epochs import MAILBOX, answering
from thalweg.experiments.integrations.hydra.job import HydraJob, forget_outcome, left_outcome
from thalweg.experiments.study.retries import SUSPECT_AFTER
from thalweg.experiments.study.settings import MOST_CONFIRMING_SEEDS
from thalweg.experiments.study.study import Study
from thalweg.trainables.evaluation import MAX_MESSAGE, Job, Outcome, evaluate
from thalweg.trainables.workers.interruption import Interruption

type OverridesOf = Callable[[Mapping[str, Any]], list[str]]

FIRST_CONFIRMING = 10**9
BACK_OFF_SECONDS, LONGEST_BACK_OFF = 1.0, 30.0  # after a launch at which no job started, doubling each time
USUAL_BATCH = 2  # as in the Optuna sweeper


def batch_size(config: DictConfig, n_jobs: int | None) -> int:
    """The basic launcher runs a batch's jobs in turn, so there the searcher may as well hear of each."""
    launcher = config.hydra.launcher
    if launcher._target_.endswith(".BasicLauncher"):
        return 1
    own = launcher.get("n_jobs")
    return n_jobs or (own if isinstance(own, int) and own > 0 else USUAL_BATCH)


def _failure(cause: str, error: BaseException) -> Outcome:
    return Outcome(message=f"{cause}: {type(error).__name__}: {' '.join(str(error).split())}"[:MAX_MESSAGE])


class LauncherBackend(BatchBackend):
    """Hands the launcher `workers` jobs at a time."""

    def __init__(
        self,
        study: Study,
        task: HydraJob,
        context: HydraContext,
        config: DictConfig,
        overrides_of: OverridesOf,
        workers: int,
        interruption: Interruption,
    ) -> None:
        super().__init__(workers)
        self._study, self._task, self._interruption = study, task, interruption
        self._context, self._config, self._overrides_of = context, config, overrides_of
        self._launcher = Plugins.instance().instantiate_launcher(context, task, config)
        self._folder, self._refusals = Path(str(study.folder)), 0
        self._may_have_strays = (self._folder / presence.FOLDER).exists()  # jobs that wait in a queue, unwanted

    def cancel(self) -> None:
        super().cancel()
        if self._may_have_strays:
            presence.admit_only("none", self._folder)
        else:
            shutil.rmtree(self._folder / presence.FOLDER, ignore_errors=True)

    def _await_strays(self, jobs: list[Job]) -> None:
        """Calls off the jobs that have not started, and waits for those that have."""
        presence.admit_only("none", self._folder)
        with self._interruption.allowed():
            for job in jobs:
                presence.await_end(job)

    def _number(self, job: Job) -> int:
        if job.confirming:  # clear of the folders of any later trials
            return FIRST_CONFIRMING + job.trial * MOST_CONFIRMING_SEEDS + job.repeat - self._study.record.repeats
        return job.trial * self._study.record.repeats + job.repeat

    def run(self, jobs: list[Job]) -> Iterator[tuple[Job, Outcome]]:
        ready = []
        if self._may_have_strays:  # a killed sweep's jobs may still be running
            self._await_strays(jobs)
        for job in jobs:
            if self._study.record.points[job.trial].kills >= SUSPECT_AFTER and self.workers == 1:
                self._study.remark(
                    f"The sweep has died twice during trial {job.trial}, which may be that point's doing. With "
                    "hydra/launcher=joblib a crash fails only that trial."
                )
            if left_outcome(job) is not None:  # an earlier leg's job may have finished unheard
                yield from self._claim([job])
            elif (failure := self._failure_to_compose(job)) is not None:
                yield job, failure
            else:
                ready.append(job)
        # A launcher numbers a batch's jobs on from its first.
        batches = itertools.groupby(
            enumerate(ready), lambda pair: (self._number(pair[1]) - pair[0], pair[1].alone and pair[1].key)
        )
        for _, batch in batches:
            yield from self._launch([job for _, job in batch])

    def _failure_to_compose(self, job: Job) -> Outcome | None:
        """In the launcher, a job that has no config would end its whole batch."""
        try:
            if self.workers > 1:
                self._context.config_loader.load_sweep_config(self._config, self._overrides_of(job.params))
        except Exception as error:
            return _failure("Its config cannot be composed", error)
        return None

    def _claim(self, jobs: Sequence[Job]) -> Generator[tuple[Job, Outcome], None, list[Job]]:
        """The outcomes that the jobs left, each deleted once it is journalled. Returns the jobs that left none."""
        unheard = []
        for job in jobs:
            if (outcome := left_outcome(job)) is None:
                unheard.append(job)
            else:
                yield job, outcome
                forget_outcome(job)
        return unheard

    def _answering(self, jobs: list[Job]) -> contextlib.AbstractContextManager[None]:
        if not self._study.watches_epochs:
            return contextlib.nullcontext()
        self._task.mailbox = Path(str(self._study.folder), MAILBOX, secrets.token_hex(4))
        return answering(self._study, jobs, self._task.mailbox)

    def _launch(self, jobs: list[Job]) -> Iterator[tuple[Job, Outcome]]:
        self._task.jobs = {self._number(job): job for job in jobs}
        self._task.ticket = secrets.token_hex(4)
        for job in jobs:
            presence.forget(job)
        presence.admit_only(self._task.ticket, self._folder)
        overrides = [self._overrides_of(job.params) for job in jobs]
        returns: Sequence[JobReturn] = []
        trouble: BaseException = RuntimeError("The launcher returned nothing.")
        with self._answering(jobs):
            try:
                with self._interruption.allowed():
                    returns = self._launcher.launch(overrides, initial_job_idx=self._number(jobs[0]))
            except (Exception, SystemExit, KeyboardInterrupt) as error:
                trouble, self._may_have_strays = error, True
                if not isinstance(error, KeyboardInterrupt):
                    self._await_strays(jobs)
        is_refused = not returns and not any(map(presence.has_started, jobs))
        unheard = yield from self._claim(jobs)
        if isinstance(trouble, KeyboardInterrupt):
            raise trouble
        self._refusals = self._refusals + 1 if is_refused else 0
        if is_refused:
            self._back_off(trouble)
        for job in unheard:
            if len(returns) == len(jobs):
                yield job, self._outcome_in(returns[jobs.index(job)], job)
            elif not presence.has_started(job):
                cause = _failure("The launcher failed", trouble).message if is_refused else ""
                yield job, Outcome(message=cause, mishap="not started")
            else:
                outcome = _failure("The launcher failed", trouble)
                outcome.mishap = "crowded" if len(jobs) > 1 else None  # one job's crash ends its whole batch
                outcome.signal = 0
                yield job, outcome

    def _back_off(self, trouble: BaseException) -> None:
        self._study.remark(f"{_failure('The launcher started no job, and is tried again', trouble).message:.300}")
        with self._interruption.allowed():
            time.sleep(min(BACK_OFF_SECONDS * 2 ** (self._refusals - 1), LONGEST_BACK_OFF))

    def _outcome_in(self, returned: JobReturn, job: Job) -> Outcome:
        """For a job that ran on a machine that cannot see the sweep's folder."""
        outcome = evaluate(lambda params: returned.return_value, replace(job, keeping=None), self._study.goal)
        outcome.seconds = 0.0
        return outcome
