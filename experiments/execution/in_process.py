"""Runs a study's jobs one after another in this process."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from thalweg.experiments.execution.backend import Workload
from thalweg.experiments.study.loop import Backend, Capacity
from thalweg.experiments.study.retries import SUSPECT_AFTER
from thalweg.experiments.study.study import Study
from thalweg.trainables.job import EpochListener, Job, Outcome
from thalweg.trainables.workers.host import Host, Source
from thalweg.trainables.workers.interruption import Interruption
from thalweg.trainables.workers.isolated import IsolatedHost
from thalweg.trainables.workers.pickling import pickled_with_script
from thalweg.verdict import Verdict

type RunJob = Callable[[Job, EpochListener | None], Outcome]


@contextlib.contextmanager
def judging(study: Study, job: Job) -> Iterator[EpochListener | None]:
    """An error of the study's ends the training and is raised after it. Inside, it would be put down to the trial."""
    errors: list[Exception] = []

    def listen(values: list[float]) -> Verdict:
        try:
            return study.running.verdict_on(job.key, values)
        except Exception as error:
            errors.append(error)
            return Verdict.STOP

    yield listen if study.watches_epochs else None
    if errors:
        raise errors[0]


class InProcessBackend(Backend):
    """Runs each job with `run`."""

    def __init__(self, study: Study, run: RunJob) -> None:
        self._study, self._run = study, run
        self._job: Job | None = None

    def capacity(self) -> Capacity:
        return Capacity(workers=1, free=int(self._job is None))

    def submit(self, job: Job) -> None:
        self._job = job

    def poll(self) -> Iterator[tuple[Job, Outcome]]:
        if (job := self._job) is not None:
            self._job = None
            with judging(self._study, job) as listener:
                outcome = self._run(job, listener)
            yield job, outcome

    def cancel(self) -> None:
        self._job = None


class ThisProcess:
    """One trial at a time, without Ray."""

    workers, has_gpu = 1, False

    def backend(self, study: Study, workload: Workload, interruption: Interruption) -> Backend:
        logs = study.folder / "logs" if study.folder else None
        options: dict[str, Any] = {"capture": workload.capture, "guard": interruption.allowed}
        host: Host | IsolatedHost
        if workload.isolate:
            host = IsolatedHost(workload.trainable, study.goal, logs, timeout=workload.timeout, **options)
        else:
            host = Host(workload.trainable, study.goal, logs, **options)

        def run(job: Job, listener: EpochListener | None) -> Outcome:
            nonlocal host
            if isinstance(host, Host) and not job.start and study.record.points[job.trial].kills >= SUSPECT_AFTER:
                study.remark(
                    f"The search has died twice during trial {job.trial}, which may be that point's doing. With "
                    "isolate=true each trial has its own process, and a crash fails only that trial."
                )
                if isinstance(workload.trainable, dict):  # a function from Python may count on being called here
                    return IsolatedHost(workload.trainable, study.goal, logs, **options).run(job, listener)
            outcome = host.run(job, listener)
            if outcome.worker_broken:
                outcome.remarks.append("A GPU error has broken this process, so each later trial gets a new one.")
                host = IsolatedHost(_portable(workload.trainable, study), study.goal, logs, **options)
            return outcome

        return InProcessBackend(study, run)

    def close(self) -> None:
        pass


def _portable(source: Source, study: Study) -> Source:
    """The trainable in a form that another process can load. If it has none, the search cannot go on."""
    try:
        return pickled_with_script(source) if callable(source) else source
    except Exception as error:
        study.give_up(f"A GPU error has broken this process, and the objective cannot be sent to another ({error}).")
        return source
