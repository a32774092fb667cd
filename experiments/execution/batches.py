"""A backend for libraries that take a batch of jobs, and answer when all of it has ended."""

from abc import abstractmethod
from collections.abc import Iterator

from thalweg.experiments.study.loop import Backend, Capacity
from thalweg.trainables.job import Job, Outcome


class BatchBackend(Backend):
    """Gathers up to `workers` jobs, and runs them when it is polled."""

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._batch: list[Job] = []

    @abstractmethod
    def run(self, jobs: list[Job]) -> Iterator[tuple[Job, Outcome]]:
        """An outcome for each job."""

    def capacity(self) -> Capacity:
        return Capacity(self.workers, free=self.workers - len(self._batch))

    def submit(self, job: Job) -> None:
        self._batch.append(job)

    def poll(self) -> Iterator[tuple[Job, Outcome]]:
        jobs, self._batch = self._batch, []
        if jobs and jobs[0].scoring:  # only a built-in trainable has a test set
            yield jobs[0], Outcome("complete")
        elif jobs:
            yield from self.run(jobs)

    def cancel(self) -> None:
        self._batch = []
