"""Runs a study on Ray Tune. Tune places and reuses the actors; the study decides what runs and remembers it."""

import contextlib
import time
import warnings
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ray import tune
from ray.tune.search import Searcher

from thalweg.errors import InputError
from thalweg.experiments.execution.cluster.settings import quiet_loggers
from thalweg.experiments.execution.tune import resources
from thalweg.experiments.execution.tune.epochs import EpochRelay
from thalweg.experiments.execution.tune.internals import ALL_ACTORS, KeptActors, forget_finished, remembered_trainables
from thalweg.experiments.execution.tune.resources import Request
from thalweg.experiments.execution.tune.slots import Slots
from thalweg.experiments.study.loop import Backend, Capacity, Loop
from thalweg.experiments.study.study import Study
from thalweg.trainables.devices import is_taken
from thalweg.trainables.job import Job, Outcome
from thalweg.trainables.workers.interruption import Interruption
from thalweg.trainables.workers.on_ray import RETIRED, Assignment, Worker, config_for

# A signal to a whole job may end a worker this long before it reaches the driver.
SIGNAL_SECONDS = 0.5


class _Leave(BaseException):
    """Leaves Tune's loop at once. For an Exception, Tune would wait for running trainings to end."""


@dataclass
class _Running:
    """A job that Tune has been given."""

    job: Job
    request: Request
    began: float | None = None  # when a worker took it up


class TuneBackend(Backend):
    """Tune owns the event loop. Each time that it asks for a trial, the study's loop takes a step."""

    runs_in_background = True

    def __init__(
        self, study: Study, assignment: Assignment, slots: Slots, scratch: Path, interruption: Interruption
    ) -> None:
        self._study, self._assignment, self._slots = study, assignment, slots
        self._scratch, self._interruption = scratch, interruption
        self._actors = KeptActors()
        self._relay: EpochRelay | None = None
        self._submitted: Job | None = None  # until Tune is given it
        self._running: dict[str, _Running] = {}  # by Tune's id
        self._ended: deque[tuple[Job, Outcome]] = deque()
        self._awaited: str | None = None  # the trial for which a card has to be emptied

    def capacity(self) -> Capacity:
        self._slots.recount()
        if not (self._awaited in self._running and self._running[self._awaited].began is None):
            self._awaited = None
        has_room = not self._awaited and self._slots.has_room([running.request for running in self._running.values()])
        return Capacity(self._slots.count, free=int(has_room))  # Tune takes one at a time

    def submit(self, job: Job) -> None:
        self._submitted = job

    def poll(self) -> Iterator[tuple[Job, Outcome]]:
        while self._ended:
            yield self._ended.popleft()

    def cancel(self) -> None:
        self._actors.end_all()
        if self._relay:
            self._relay.close()

    def drive(self, loop: Loop) -> None:
        if self._study.watches_epochs:
            self._relay = EpochRelay(self._study)
            self._assignment.mailbox = self._relay.mailbox
        searcher = StudySearcher(self, loop)
        tuning = tune.TuneConfig(
            search_alg=searcher,
            scheduler=self._actors,
            num_samples=-1,
            reuse_actors=True,
            trial_dirname_creator=lambda trial: trial.trial_id,
        )
        running = tune.RunConfig(
            name="study",
            storage_path=str(self._scratch / "tune"),
            verbose=0,
            progress_reporter=tune.CLIReporter(),  # in Jupyter, Tune's default clears the cell's output
            callbacks=[_Watcher(searcher)],
            checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
        )
        trainable = tune.with_parameters(Worker, assignment=self._assignment)
        with warnings.catch_warnings(), quiet_loggers(), remembered_trainables(), contextlib.suppress(_Leave):
            warnings.simplefilter("ignore")
            tune.Tuner(trainable, tune_config=tuning, run_config=running).fit()
        if searcher.error is not None:
            raise searcher.error

    def next_config(self, trial_id: str, loop: Loop) -> Any:
        """What `Searcher.suggest` returns."""
        while True:
            if self._interruption.signal:
                raise KeyboardInterrupt
            if self._relay and self._relay.error:
                raise self._relay.error
            loop.step()
            config = self._hand_over(trial_id)
            self._keep_actors()
            if config is not None or self._running:
                return config
            if loop.done:
                return Searcher.FINISHED
            # With nothing running, Tune would sleep for a second on None, so the waiting is done here.
            time.sleep(0 if self._slots.count else 0.2)

    def _hand_over(self, trial_id: str) -> dict[str, Any] | None:
        job, self._submitted, packing = self._submitted, None, self._slots.packing
        if job is None:
            return None
        running = self._running[trial_id] = _Running(job, packing.request_for(job))
        if running.request != packing.request:
            self._awaited = trial_id
        return config_for(job, running.request)

    def _keep_actors(self) -> None:
        """A free actor is let go if it is in the way, or if it would keep a node from being given back."""
        if self._awaited:
            count = 0
        elif self._slots.may_shrink and self._study.reason and len(self._running) >= self._study.jobs_left:
            count = 1  # for the winner's scores
        else:
            count = ALL_ACTORS
        self._actors.keep(self._slots.packing.request, count)

    def on_start(self, trial_id: str) -> None:
        if running := self._running.get(trial_id):
            running.began = time.monotonic()

    def on_result(self, trial_id: str, result: dict[str, Any]) -> None:
        running, packing = self._running.pop(trial_id), self._slots.packing
        if "refusal" in result:
            raise InputError(result["refusal"])
        outcome: Outcome = result["outcome"]
        if outcome.status == "failed" and self._interruption.signal:
            raise KeyboardInterrupt  # the signal may be why it failed
        packing.learn(outcome)
        if packing.was_crowded(outcome, running.request):
            outcome.mishap, outcome.message = "crowded", f"On a shared GPU: {outcome.message}"
            outcome.remark(
                "This GPU takes one process at a time, so trials are tried again alone. Give gpus_per_trial=1."
                if is_taken(outcome.message)
                else "A trial ran out of memory on a shared GPU. Each that does is tried again alone."
            )
        self._ended.append((running.job, outcome))

    def on_crash(self, trial_id: str, cause: str) -> None:
        if (running := self._running.pop(trial_id, None)) is not None:
            self._ended.append((running.job, self._outcome_of_crash(running, cause)))

    def _outcome_of_crash(self, running: _Running, cause: str) -> Outcome:
        if RETIRED in cause:
            return Outcome(mishap="not started")
        if running.began is None:
            self._slots.recount(at_once=True)
            return Outcome(message=cause.strip()[-500:] or "no cause", mishap="not started")
        seconds, timeout = time.monotonic() - running.began, self._assignment.timeout
        time.sleep(SIGNAL_SECONDS)
        if self._interruption.signal:
            raise KeyboardInterrupt
        self._slots.recount(at_once=True)
        if resources.node_is_gone(cause):
            return Outcome(message="Its node left the cluster.", mishap="lost")
        if timeout is not None and seconds >= timeout and _watchdog_may_have_fired(running.job):
            return Outcome(message=f"It ran past trial_timeout={timeout:g} s.", seconds=timeout)
        if "low on memory" in cause:
            return Outcome(message="It ran out of memory.", seconds=seconds, signal=0)
        return Outcome(message="Its process died: a crash, or killed for lack of memory.", seconds=seconds, signal=0)


def _watchdog_may_have_fired(job: Job) -> bool:
    """A job's time here includes its worker's start. Where the job's log can be read, that has the last word."""
    log = Path(job.folder or "", "logs", job.log_name)
    return not (job.folder and log.is_file()) or b"Timeout (" in log.read_bytes()


class StudySearcher(Searcher):
    """The study as Tune's search algorithm."""

    def __init__(self, backend: TuneBackend, loop: Loop) -> None:
        super().__init__()
        self.backend, self._loop = backend, loop
        self.error: BaseException | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune pickles its config; the journal is what restores a run

    def save(self, checkpoint_path: str) -> None:
        pass

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        """Tune would swallow an error of ours, or blame the trial for it."""
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            self.error = error
            raise _Leave from None

    def suggest(self, trial_id: str) -> Any:
        with self._guarded():
            return self.backend.next_config(trial_id, self._loop)

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        if error or result is None:
            return  # `on_crash` follows, with the cause
        with self._guarded():
            self.backend.on_result(trial_id, result)
            self._loop.collect()

    def on_crash(self, trial_id: str, cause: str) -> None:
        with self._guarded():
            self.backend.on_crash(trial_id, cause)
            self._loop.collect()


class _Watcher(tune.Callback):
    """Passes on starts and the causes of crashes, which Tune tells to callbacks only."""

    def __init__(self, searcher: StudySearcher) -> None:
        self._study_searcher = searcher

    def on_trial_start(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self._study_searcher.backend.on_start(trial.trial_id)

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        cause = Path(trial.error_file).read_text(errors="replace") if trial.error_file else ""
        self._study_searcher.on_crash(trial.trial_id, cause)

    def on_step_end(self, iteration: int, trials: list[Any], **info: Any) -> None:
        if iteration % 50 == 0:
            forget_finished(trials)
