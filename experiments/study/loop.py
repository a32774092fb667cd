"""The one loop of a search: suggest, submit, poll, journal, tell. And what it needs of a backend."""

import concurrent.futures
import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

from thalweg.experiments.study.study import Study
from thalweg.experiments.study.suggester import Step
from thalweg.trainables.job import Job, Outcome
from thalweg.trainables.workers.interruption import Interruption

# How long the loop waits for the searcher while running trials may have results to deliver.
SUGGESTION_WAIT = 0.05


class Capacity(NamedTuple):
    """How many jobs a backend can run at once, and how many more it takes now."""

    workers: int
    free: int


class Backend(ABC):
    """Runs jobs somewhere, and says what came of each. It decides nothing about them."""

    # Whether jobs run between calls. If so, the searcher takes its steps in another thread.
    runs_in_background: ClassVar[bool] = False

    @abstractmethod
    def capacity(self) -> Capacity: ...

    @abstractmethod
    def submit(self, job: Job) -> None: ...

    @abstractmethod
    def poll(self) -> Iterable[tuple[Job, Outcome]]:
        """The jobs that have ended since the last call. Unless they run in the background, this runs them."""

    @abstractmethod
    def cancel(self) -> None:
        """Ends every job that it holds, with no outcome."""

    def drive(self, loop: Loop) -> None:
        """Takes the loop's steps until it is done. A backend with an event loop of its own takes them from there."""
        while not loop.done:
            loop.step()


class Loop:
    """Joins a study and a backend."""

    def __init__(self, study: Study, backend: Backend, interruption: Interruption) -> None:
        self._study, self._backend, self._interruption = study, backend, interruption
        self._workers: int | None = None
        self._step: concurrent.futures.Future[Step] | None = None  # of the searcher, in the background
        self._requests: queue.SimpleQueue[concurrent.futures.Future[Step] | None] = queue.SimpleQueue()

    def run(self) -> None:
        """Returns when the winner is scored. Raises KeyboardInterrupt after a signal."""
        if self._backend.runs_in_background:
            # A daemon, unlike an executor's thread, cannot hold up an exit in the middle of a slow step.
            threading.Thread(target=self._suggest_on_request, daemon=True).start()
        try:
            self._steer()  # a request may give a finished run more to do
            self._backend.drive(self)
        finally:
            self._requests.put(None)
            self._backend.cancel()

    @property
    def done(self) -> bool:
        return self._step is None and self._study.done

    def step(self) -> None:
        self._steer()
        workers, free = self._backend.capacity()
        if workers != self._workers:
            self._workers = workers
            self._study.set_workers(workers)
        for _ in range(free):
            if (job := self._next_job()) is None:
                break
            self._backend.submit(job)
        self.collect()

    def collect(self) -> None:
        for job, outcome in self._backend.poll():
            self._study.finish(job, outcome)
        self._steer()

    def _steer(self) -> None:
        if self._step is None:
            self._study.steer()

    def _next_job(self) -> Job | None:
        study = self._study
        if self._step is None and study.wants_point:
            if self._backend.runs_in_background and study.running:
                self._step = concurrent.futures.Future()
                self._requests.put(self._step)
            else:
                with self._interruption.allowed():
                    step = study.suggest()
                study.record_suggestion(step)
        if self._step is not None and concurrent.futures.wait([self._step], SUGGESTION_WAIT).done:
            future, self._step = self._step, None
            study.record_suggestion(future.result())
        return study.take() or (study.take_winner() if self._step is None else None)

    def _suggest_on_request(self) -> None:
        while (future := self._requests.get()) is not None:
            try:
                future.set_result(self._study.suggest())
            except BaseException as error:
                future.set_exception(error)
