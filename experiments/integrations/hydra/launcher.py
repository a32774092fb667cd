"""Runs a study's jobs through a Hydra launcher. A job's number, and so its folder, is that of its trial."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn
from hydra.types import HydraContext
from omegaconf import DictConfig

from thalweg.experiments.execution.backend import Workload
from thalweg.experiments.integrations.hydra.job import HydraJob, forget_outcome, left_outcome
from thalweg.experiments.study.study import Study
from thalweg.trainables.evaluation import MAX_MESSAGE, Job, Outcome, evaluate
from thalweg.trainables.workers.interruption import Interruption

OverridesOf: TypeAlias = Callable[[Mapping[str, Any]], list[str]]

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


def _consecutive(jobs: Sequence[Job]) -> list[list[Job]]:
    """A launcher numbers a batch's jobs on from its first."""
    runs = itertools.groupby(enumerate(jobs), lambda pair: pair[1].trial - pair[0])
    return [[job for _, job in run] for _, run in runs]


class Launched:
    """A venue that hands the launcher `workers` jobs at a time."""

    def __init__(self, context: HydraContext, config: DictConfig, overrides_of: OverridesOf, workers: int) -> None:
        self.workers = workers
        self._context, self._config, self._overrides_of = context, config, overrides_of

    def run(self, study: Study, workload: Workload, interruption: Interruption) -> None:
        assert callable(workload.trainable)
        self._study, self._interruption = study, interruption
        self._task = HydraJob(workload.trainable, study.goal, interruption)
        self._launcher = Plugins.instance().instantiate_launcher(self._context, self._task, self._config)
        study.set_workers(self.workers)
        while not study.done:
            for jobs in _consecutive(self._next_batch()):
                self._launch(jobs)
        if (winner := study.winner()) is not None:
            study.crown(winner, {})

    def _next_batch(self) -> list[Job]:
        study, batch = self._study, list[Job]()
        while len(batch) < self.workers:
            if study.wants_point:
                with self._interruption.allowed():
                    proposal = study.think()
                study.admit(proposal)
            if (job := study.take()) is None:
                break
            if not self._claim(job) and self._composes(job):  # an earlier leg's job may have finished unheard
                batch.append(job)
        return batch

    def _composes(self, job: Job) -> bool:
        """Fails a job that has no config here, since in the launcher it would end its whole batch."""
        if self.workers == 1:
            return True
        try:
            self._context.config_loader.load_sweep_config(self._config, self._overrides_of(job.params))
        except Exception as error:
            self._study.finish(job, _failure("Its config cannot be composed", error))
            return False
        return True

    def _claim(self, job: Job) -> bool:
        """Journals the outcome that `job` left, if there is one."""
        if (outcome := left_outcome(job)) is None:
            return False
        self._study.finish(job, outcome)
        forget_outcome(job)
        return True

    def _launch(self, jobs: list[Job]) -> None:
        self._task.jobs = {job.trial: job for job in jobs}
        overrides = [self._overrides_of(job.params) for job in jobs]
        returns: Sequence[JobReturn] = []
        trouble: BaseException = RuntimeError("The launcher returned nothing.")
        try:
            with self._interruption.allowed():
                returns = self._launcher.launch(overrides, initial_job_idx=jobs[0].trial)
        except (Exception, SystemExit) as error:
            trouble = error
        finally:
            unheard = [job for job in jobs if not self._claim(job)]
        for job in unheard:
            if len(returns) == len(jobs):
                self._study.finish(job, self._outcome_in(returns[jobs.index(job)], job))
            elif len(jobs) == 1:
                self._study.finish(job, _failure("The launcher failed", trouble))
            elif not self._claim(job):
                self._launch([job])  # one job's crash ends its whole batch, and only that job will crash again

    def _outcome_in(self, returned: JobReturn, job: Job) -> Outcome:
        """For a job that ran on a machine that cannot see the sweep's folder."""
        outcome = evaluate(lambda params: returned.return_value, job, self._study.goal)
        outcome.seconds = 0.0
        return outcome
