"""Runs a study's jobs through a Hydra launcher. Without repeats, a job's number and folder are its trial's."""

from __future__ import annotations

import contextlib
import itertools
import secrets
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn
from hydra.types import HydraContext
from omegaconf import DictConfig

from thalweg.experiments.execution.batches import BatchBackend
from thalweg.experiments.integrations.hydra.epochs import MAILBOX, answering
from thalweg.experiments.integrations.hydra.job import HydraJob, forget_outcome, left_outcome
from thalweg.experiments.study.settings import MOST_CONFIRMING_SEEDS
from thalweg.experiments.study.study import Study
from thalweg.trainables.evaluation import MAX_MESSAGE, Job, Outcome, evaluate
from thalweg.trainables.workers.interruption import Interruption

OverridesOf: TypeAlias = Callable[[Mapping[str, Any]], list[str]]

FIRST_CONFIRMING = 10**9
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

    def _number(self, job: Job) -> int:
        if job.confirming:  # clear of the folders of any later trials
            return FIRST_CONFIRMING + job.trial * MOST_CONFIRMING_SEEDS + job.repeat - self._study.record.repeats
        return job.trial * self._study.record.repeats + job.repeat

    def run(self, jobs: list[Job]) -> Iterator[tuple[Job, Outcome]]:
        ready = []
        for job in jobs:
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
        overrides = [self._overrides_of(job.params) for job in jobs]
        returns: Sequence[JobReturn] = []
        trouble: BaseException = RuntimeError("The launcher returned nothing.")
        with self._answering(jobs):
            try:
                with self._interruption.allowed():
                    returns = self._launcher.launch(overrides, initial_job_idx=self._number(jobs[0]))
            except (Exception, SystemExit, KeyboardInterrupt) as error:
                trouble = error
        unheard = yield from self._claim(jobs)
        if isinstance(trouble, KeyboardInterrupt):
            raise trouble
        for job in unheard:
            if len(returns) == len(jobs):
                yield job, self._outcome_in(returns[jobs.index(job)], job)
            else:
                outcome = _failure("The launcher failed", trouble)
                outcome.mishap = "crowded" if len(jobs) > 1 else None  # one job's crash ends its whole batch
                outcome.signal = 0
                yield job, outcome

    def _outcome_in(self, returned: JobReturn, job: Job) -> Outcome:
        """For a job that ran on a machine that cannot see the sweep's folder."""
        outcome = evaluate(lambda params: returned.return_value, replace(job, keeping=None), self._study.goal)
        outcome.seconds = 0.0
        return outcome
