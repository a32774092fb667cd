"""The Ray Tune Trainable. It is built once for each actor and then serves one job after another."""

import contextlib
import dataclasses
import functools
import os
import pickle
import signal
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle
import ray
from ray import tune

from thalweg.errors import InputError
from thalweg.trainables import devices
from thalweg.trainables.checkpoints.store import DistantStore, Store, scratch_of
from thalweg.trainables.data import cache
from thalweg.trainables.evaluation import Guard
from thalweg.trainables.job import EpochListener, Goal, Job, Outcome
from thalweg.trainables.workers.host import Host, Source
from thalweg.trainables.workers.interruption import Interruption
from thalweg.trainables.workers.isolated import IsolatedHost
from thalweg.trainables.workers.short_trial import ShortTrial, short_trial
from thalweg.verdict import Verdict

BACK_OFF_SECONDS = 2.0
RAYS_NICENESS = 15
RETIRED = "This worker has retired, and the job was not started."


@dataclass
class Assignment:
    """What every worker of a run needs to know."""

    trainable: Source
    goal: Goal
    folder: str  # the driver's working folder
    logs: str | None
    environment: dict[str, str] = field(default_factory=dict)
    import_path: list[str] = field(default_factory=list)  # where a pickled trainable's modules are
    timeout: float | None = None
    isolate: bool = False
    is_users: bool = True
    mailbox: Any = None  # the actor through which the driver judges each epoch, if it does
    store: Any = None  # the actor through which other nodes reach the driver's store, unless they can see it
    has_other_nodes: bool = False
    driver_node: str | None = None
    shared_files: bool = True  # whether every node has the driver's files
    shipped: dict[str, dict[str, Any]] = field(default_factory=dict)  # cache entries: their files in the object store
    code: str | None = None  # the entry that is a copy of the user's project


def config_for(job: Job, request: Mapping[str, float]) -> dict[str, Any]:
    """A trial's config. Tune copies and walks it several times, which costs nothing for bytes."""
    return {"job": cloudpickle.dumps(job), "cpus": request.get("CPU", 0), "gpus": request.get("GPU", 0)}


@functools.cache
def bundle(cpus: float, gpus: float) -> tune.PlacementGroupFactory:
    """One object for each size, since Tune is slow to compare two that are only equal."""
    return tune.PlacementGroupFactory([{"CPU": cpus, "GPU": gpus}])


def _unpack(files: dict[str, Any], folder: Path) -> None:
    for name, (reference, mode) in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(ray.get(reference))
        path.chmod(mode)


def _is_beside_driver(assignment: Assignment) -> bool:
    return bool(assignment.driver_node == ray.get_runtime_context().get_node_id())


def _is_at_home(assignment: Assignment) -> bool:
    """Whether this node has the driver's files."""
    return assignment.shared_files or _is_beside_driver(assignment)


def _cards() -> list[str]:
    return [str(card) for card in ray.get_gpu_ids()]


def _build_host(assignment: Assignment, guard: Guard) -> Host | IsolatedHost:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])  # Ray may have been started with it blocked
    os.environ["HOME"] = os.environ.get("THALWEG_USER_HOME") or str(Path.home())  # Ray's own has a private one
    os.environ.update(assignment.environment)
    if "RAY_worker_niceness" not in os.environ and os.nice(0) >= RAYS_NICENESS:  # on a Ray that we did not start
        with contextlib.suppress(PermissionError):
            os.nice(-RAYS_NICENESS)
    for entry, files in assignment.shipped.items():
        cache.ensure(entry, functools.partial(_unpack, files))
    if at_home := _is_at_home(assignment):
        os.chdir(assignment.folder)
        sys.path[:0] = assignment.import_path
    elif assignment.code:
        os.chdir(cache.cache_root() / assignment.code)
        sys.path.insert(0, os.getcwd())
    logs = Path(assignment.logs) if at_home and assignment.logs else None
    kind = IsolatedHost if assignment.isolate else Host
    host = kind(assignment.trainable, assignment.goal, logs, timeout=assignment.timeout, guard=guard)
    host.name = f"{ray.util.get_node_ip_address()}:{os.getpid()}"
    return host


def short_trial_on_ray(assignment: Assignment, job: Job, is_network: bool, may_cut: bool) -> ShortTrial:
    return short_trial(_build_host(assignment, contextlib.nullcontext), job, _cards(), is_network, may_cut)


class Worker(tune.Trainable):
    """A step is a whole evaluation, on the actor's main thread, where a script expects to be."""

    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory | None:
        return bundle(config["cpus"], config["gpus"]) if "cpus" in config else None

    def setup(self, config: dict[str, Any], assignment: Assignment | None = None) -> None:
        assert assignment is not None
        self._assignment = assignment
        self._host: Host | IsolatedHost | None = None
        self._interruption, self._is_broken = Interruption(), False
        self._interruption.deferred = True
        self._beside_driver = _is_beside_driver(assignment)
        self._at_home = _is_at_home(assignment)
        cards = _cards() if assignment.is_users and sys.platform == "linux" else []
        self._gpu_watch = devices.GpuWatch(cards) if cards else None

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        return True

    def step(self) -> dict[str, Any]:
        if self._is_broken:  # Tune replaces a worker only after an error
            raise RuntimeError(RETIRED)
        try:
            # Ray would turn SIGTERM into SystemExit, which looks like the trial's own.
            with self._interruption.watching():
                return {"done": True, "outcome": self._work()}
        except InputError as error:
            if not devices.lacks_room(str(error)):
                return {"done": True, "refusal": str(error)}
            self._is_broken = True  # what it did load is freed with its process
            time.sleep(BACK_OFF_SECONDS)
            return {"done": True, "outcome": Outcome(message=str(error), mishap="not started")}
        except KeyboardInterrupt:
            self._is_broken = True
            return {"done": True, "outcome": Outcome(message="Its worker was told to end.", mishap="lost")}

    def _work(self) -> Outcome:
        self._host = host = self._host or _build_host(self._assignment, self._interruption.allowed)
        job = pickle.loads(self.config["job"])
        if not self._at_home:
            job = dataclasses.replace(job, folder=None)
        if self._assignment.store and not self._beside_driver:
            job = job.with_store(DistantStore(job.run_id, self._relay))
        elif self._assignment.has_other_nodes and job.keeping:  # its folder has to have the same path as there
            job = job.with_store(Store(job.keeping.store.root, scratch_of(job.run_id)))
        listener = functools.partial(self._ask_driver, job) if self._assignment.mailbox else None
        outcome = self._run(host, job, listener)
        self._is_broken = outcome.worker_broken
        return outcome

    def _run(self, host: Host | IsolatedHost, job: Job, listener: EpochListener | None) -> Outcome:
        with self._gpu_watch.looking() if self._gpu_watch else contextlib.nullcontext():
            outcome = host.run(job, listener)
        if self._gpu_watch and outcome.status == "complete" and not job.scoring:
            outcome.remarks += filter(None, [self._gpu_watch.hint()])
            self._gpu_watch = None
        if not self._assignment.is_users:  # a user's trial is cleaned up after in any case
            outcome.gpu_share = devices.release_memory()
        return outcome

    def _relay(self, method: str, *arguments: Any) -> Any:
        try:
            return ray.get(getattr(self._assignment.store, method).remote(*arguments))
        except ray.exceptions.RayError as error:
            raise OSError(str(getattr(error, "cause", None) or "the driver's node does not answer")) from None

    def _ask_driver(self, job: Job, values: list[float]) -> Verdict:
        try:
            return Verdict(ray.get(self._assignment.mailbox.verdict_on.remote(job.key, values)))
        except ray.exceptions.RayActorError:  # without a verdict, the training goes on
            return Verdict.CONTINUE
