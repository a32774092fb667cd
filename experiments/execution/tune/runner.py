"""Runs a study on Ray Tune. Tune places and reuses the actors; the study decides what runs and remembers it."""

from __future__ import annotations

import concurrent.futures
import contextlib
import queue
import threading
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ray import tune
from ray.tune.search import Searcher

from thalweg.errors import InputError
from thalweg.experiments.execution.cluster.settings import quiet_loggers
from thalweg.experiments.execution.tune import resources
from thalweg.experiments.execution.tune.capacity import Capacity
from thalweg.experiments.execution.tune.epochs import Referee
from thalweg.experiments.execution.tune.internals import ALL_ACTORS, KeptActors, remembered_trainables
from thalweg.experiments.execution.tune.resources import Request
from thalweg.experiments.study.study import Proposal, Study
from thalweg.trainables.job import Job, Outcome
from thalweg.trainables.workers.interruption import Interruption
from thalweg.trainables.workers.on_ray import RETIRED, Assignment, Worker, config_for

# How long Tune's loop waits for the searcher while other trials may have results to deliver.
PATIENCE = 0.05
MOST_FALSE_STARTS = 10
# A signal to a whole job may end a worker this long before it reaches the driver.
SIGNAL_SECONDS = 0.5


class _Leave(BaseException):
    """Leaves Tune's loop at once. For an Exception, Tune would wait for running trainings to end."""


@dataclass
class _Running:
    """A job that Tune has been given."""

    job: Job
    request: Request
    scoring: bool = False
    began: float | None = None  # when a worker took it up


class StudySearcher(Searcher):
    """The study as Tune's search algorithm. The real searcher thinks in another thread."""

    def __init__(self, study: Study, capacity: Capacity, timeout: float | None, interruption: Interruption) -> None:
        super().__init__()
        self.study, self._capacity, self._timeout, self._interruption = study, capacity, timeout, interruption
        self.actors = KeptActors()
        self._running: dict[str, _Running] = {}
        self._awaited: str | None = None  # the trial for which a card has to be emptied
        self._false_starts = 0  # in a row
        self._most_at_once = 0
        self._thought: concurrent.futures.Future[Proposal] | None = None
        self._requests: queue.SimpleQueue[concurrent.futures.Future[Proposal] | None] = queue.SimpleQueue()
        self._scored = False
        self.referee: Referee | None = None
        self._error: BaseException | None = None
        # A daemon, unlike an executor's thread, cannot hold up an exit in the middle of a slow step.
        threading.Thread(target=self._think, daemon=True).start()

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune pickles its config; the journal is what restores a run

    def save(self, checkpoint_path: str) -> None:
        pass

    def close(self) -> None:
        self._requests.put(None)
        if self.referee:
            self.referee.close()
        if self._error is not None:
            raise self._error

    def _think(self) -> None:
        while (thought := self._requests.get()) is not None:
            try:
                thought.set_result(self.study.think())
            except BaseException as error:
                thought.set_exception(error)

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        """Tune would swallow an error of ours, or blame the trial for it."""
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            self._error = error
            raise _Leave from None

    def suggest(self, trial_id: str) -> Any:
        capacity = self._capacity
        with self._guarded():
            while True:
                if self._interruption.signal:
                    raise KeyboardInterrupt
                if self.referee and self.referee.error:
                    raise self.referee.error
                capacity.recount()
                config = self._next_config(trial_id) if self._has_room() else None
                self._keep_actors()
                if config is not None or self._running:
                    return config
                if self._thought is None and self.study.done and (self._scored or capacity.slots):
                    return Searcher.FINISHED
                # With nothing running, Tune would sleep for a second on None, so the waiting is done here.
                time.sleep(0 if capacity.slots else 0.2)

    def _has_room(self) -> bool:
        if self._awaited in self._running and self._running[self._awaited].began is None:
            return False
        self._awaited = None
        return self._capacity.has_room([running.request for running in self._running.values()])

    def _keep_actors(self) -> None:
        """A free actor is let go if it is in the way, or if it would keep a node from being given back."""
        if self._awaited:
            count = 0
        elif self._capacity.may_shrink and self.study.reason and len(self._running) >= self.study.jobs_left:
            count = 1  # for the winner's scores
        else:
            count = ALL_ACTORS
        self.actors.keep(self._capacity.packing.request, count)

    def _offer(self, trial_id: str, job: Job, scoring: bool = False) -> dict[str, Any]:
        packing = self._capacity.packing
        running = self._running[trial_id] = _Running(job, packing.request_for(job), scoring)
        self._most_at_once = max(self._most_at_once, len(self._running))
        if running.request != packing.request:
            self._awaited = trial_id
        return config_for(job, running.request, self.study.weights_of(job.trial) if scoring else None, scoring)

    def _next_config(self, trial_id: str) -> dict[str, Any] | None:
        study = self.study
        if self._thought is None and not self._running and study.wants_point:
            with self._interruption.allowed():  # there are no results to take in meanwhile
                proposal = study.think()
            study.admit(proposal)
        elif self._thought is None and study.wants_point:
            self._thought = concurrent.futures.Future()
            self._requests.put(self._thought)
        if self._thought is not None and concurrent.futures.wait([self._thought], PATIENCE).done:
            thought, self._thought = self._thought, None
            study.admit(thought.result())
        if (job := study.take()) is not None:
            return self._offer(trial_id, job)
        if self._thought is None and study.done and not self._scored:
            self._scored = True
            if (winner := study.winner()) is not None:  # scored as one more job, on an actor that is warm
                return self._offer(trial_id, study.job_for(winner), scoring=True)
        return None

    def on_start(self, trial_id: str) -> None:
        self._false_starts = 0
        if running := self._running.get(trial_id):
            running.began = time.monotonic()

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        if error or result is None:
            return  # `on_crash` follows, with the cause
        running = self._running.pop(trial_id)
        with self._guarded():
            if "refusal" in result:
                raise InputError(result["refusal"])
            if "lost" in result:
                self._run_again(running, result["lost"])
            elif running.scoring:
                self.study.crown(running.job.trial, *result["scores"])
            elif result["outcome"].status != "failed" or not self._interruption.signal:
                self._finish(running, result["outcome"])
            else:
                raise KeyboardInterrupt  # the signal may be why it failed

    def _finish(self, running: _Running, outcome: Outcome) -> None:
        packing = self._capacity.packing
        packing.learn(outcome)
        if packing.deserves_own_card(running.job, outcome, running.request):
            self.study.remark("A trial ran out of memory on a shared GPU. Each that does is tried again alone.")
            self.study.run_again(running.job, f"On a shared GPU: {outcome.message}")
        else:
            self.study.finish(running.job, outcome)

    def _run_again(self, running: _Running, why: str | None) -> None:
        """With no reason, the job was never started, and nothing is journalled."""
        if running.scoring:
            self._scored = False
        elif why is None:
            self.study.put_back(running.job)
        else:
            self.study.lose(running.job, why)

    def _watchdog_may_have_fired(self, job: Job) -> bool:
        """A job's time here includes its worker's start. Where the job's log can be read, that has the last word."""
        log = Path(job.folder or "", "logs", job.log_name)
        return not (job.folder and log.is_file()) or b"Timeout (" in log.read_bytes()

    def _after_false_start(self, running: _Running, cause: str) -> None:
        """Tune hands out the free actors of a node that has gone, one after another. No point is to blame for that."""
        self._false_starts += 1
        if self._false_starts > self._most_at_once + MOST_FALSE_STARTS:
            raise InputError(f"Workers keep failing to start, the last with: {cause.strip()[-500:]}")
        self._capacity.recount(at_once=True)
        self._run_again(running, None)

    def on_crash(self, trial_id: str, cause: str) -> None:
        """A worker died. With its node that is bad luck; otherwise the point is to blame."""
        if (running := self._running.pop(trial_id, None)) is None:
            return
        with self._guarded():
            if RETIRED in cause:
                self._run_again(running, None)
                return
            if running.began is None:
                self._after_false_start(running, cause)
                return
            seconds = time.monotonic() - running.began
            time.sleep(SIGNAL_SECONDS)
            if self._interruption.signal:
                raise KeyboardInterrupt
            self._capacity.recount(at_once=True)
            if resources.node_is_gone(cause):
                self._run_again(running, "Its node left the cluster.")
            elif running.scoring:
                self.study.crown(running.job.trial, {})
            elif self._timeout is not None and seconds >= self._timeout and self._watchdog_may_have_fired(running.job):
                message = f"It ran past trial_timeout={self._timeout:g} s."
                self.study.finish(running.job, Outcome(message=message, seconds=self._timeout))
            else:
                memory = "low on memory" in cause
                message = (
                    "It ran out of memory." if memory else "Its process died: a crash, or killed for lack of memory."
                )
                self.study.finish(running.job, Outcome(message=message, seconds=seconds, signal=0))


class _Watcher(tune.Callback):
    """Passes on starts and the causes of crashes, which Tune tells to callbacks only."""

    def __init__(self, searcher: StudySearcher) -> None:
        self._study_searcher = searcher

    def on_trial_start(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self._study_searcher.on_start(trial.trial_id)

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        cause = Path(trial.error_file).read_text(errors="replace") if trial.error_file else ""
        self._study_searcher.on_crash(trial.trial_id, cause)

    def on_step_end(self, iteration: int, trials: list[Any], **info: Any) -> None:
        # Tune walks this list several times a step. Dropping finished trials keeps a step's cost flat.
        if iteration % 50 == 0:
            trials[:] = [trial for trial in trials if not trial.is_finished()]


def run_on_tune(
    study: Study,
    assignment: Assignment,
    capacity: Capacity,
    scratch: Path,
    interruption: Interruption,
) -> None:
    """Returns when the study is done and its winner is scored. Raises KeyboardInterrupt after a signal."""
    searcher = StudySearcher(study, capacity, assignment.timeout, interruption)
    if study.watches_epochs:
        searcher.referee = Referee(study)
        assignment.mailbox = searcher.referee.mailbox
    trainable = tune.with_parameters(Worker, assignment=assignment)
    tuning = tune.TuneConfig(
        search_alg=searcher,
        scheduler=searcher.actors,
        num_samples=-1,
        reuse_actors=True,
        trial_dirname_creator=lambda trial: trial.trial_id,
    )
    running = tune.RunConfig(
        name="study",
        storage_path=str(scratch / "tune"),
        verbose=0,
        progress_reporter=tune.CLIReporter(),  # in Jupyter, Tune's default clears the cell's output
        callbacks=[_Watcher(searcher)],
        checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
    )
    try:
        with warnings.catch_warnings(), quiet_loggers(), remembered_trainables(), contextlib.suppress(_Leave):
            warnings.simplefilter("ignore")
            tune.Tuner(trainable, tune_config=tuning, run_config=running).fit()
    finally:
        searcher.actors.end_all()
        searcher.close()
