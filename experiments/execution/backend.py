"""The two places where trials can run, behind one interface."""

from __future__ import annotations

import contextlib
import io
import pickle
import shutil
import sys
import threading
from dataclasses import dataclass, field
from pathlib import Path
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import cloudpickle

from thalweg.experiments.config.schema import ClusterConfig
from thalweg.experiments.execution.cluster import local as cluster
from thalweg.experiments.execution.in_process import run_in_process
from thalweg.experiments.execution.tune import gpus, resources, shipping
from thalweg.experiments.execution.tune.autoscaling import Demand
from thalweg.experiments.execution.tune.capacity import Capacity
from thalweg.experiments.execution.tune.resources import Nodes
from thalweg.experiments.study.study import Study
from thalweg.trainables.data.cache import cache_root, entry_name
from thalweg.trainables.job import EpochListener, Goal, Job, Outcome
from thalweg.trainables.workers.host import Host, Source
from thalweg.trainables.workers.interruption import Interruption
from thalweg.trainables.workers.isolated import IsolatedHost

if TYPE_CHECKING:
    from thalweg.trainables.workers.on_ray import Assignment


@dataclass(frozen=True)
class Hardware:
    """Where to run, and what each trial takes."""

    cluster: ClusterConfig = field(default_factory=lambda: ClusterConfig("none"))
    workers: int | None = None
    cpus_per_trial: float | None = None
    gpus_per_trial: float | None = None
    wants_gpu: bool = True
    is_network: bool = False  # a built-in one, which trains on one card with PyTorch


@dataclass(frozen=True)
class Workload:
    """What to run."""

    trainable: Source
    is_users: bool = True  # whether it needs the files of the working folder
    data_entry: str | None = None
    timeout: float | None = None  # after which the trial's process is ended
    isolate: bool = False
    capture: bool = True  # whether a trial's output goes to its log, even in this process


class Runner(Protocol):
    """Whatever sees a study's jobs through."""

    def run(self, study: Study, workload: Workload, interruption: Interruption) -> None: ...


def _portable(source: Source, study: Study) -> Source:
    """The trainable in a form that another process can load. If it has none, the search cannot go on."""
    try:
        return pickled(source) if callable(source) else source
    except Exception as error:
        study.give_up(f"A GPU error has spoilt this process, and the objective cannot be sent to another ({error}).")
        return source


class ThisProcess:
    """Runs one trial at a time, without Ray."""

    workers, has_gpu = 1, False

    def run(self, study: Study, workload: Workload, interruption: Interruption) -> None:
        logs = study.journal.folder / "logs" if study.journal else None
        options: dict[str, Any] = {"capture": workload.capture, "guard": interruption.allowed}
        host: Host | IsolatedHost
        if workload.isolate:
            host = IsolatedHost(workload.trainable, study.goal, logs, timeout=workload.timeout, **options)
        else:
            host = Host(workload.trainable, study.goal, logs, **options)

        def run(job: Job, listener: EpochListener | None) -> Outcome:
            nonlocal host
            outcome = host.run(job, listener)
            if outcome.spoilt:
                outcome.remarks.append("A GPU error has spoilt this process, so each later trial gets a new one.")
                host = IsolatedHost(_portable(workload.trainable, study), study.goal, logs, **options)
            return outcome

        run_in_process(study, run, interruption)
        if (winner := study.winner()) is not None:
            study.crown(winner, *host.score_winner(study.job_for(winner), study.weights_of(winner)))

    def close(self) -> None:
        pass


class OnRay:
    """Runs trials side by side under Ray Tune. It is connected from construction until `close`."""

    def __init__(self, hardware: Hardware) -> None:
        self._hardware = hardware
        self.notes: list[str] = []  # for the user
        with contextlib.ExitStack() as stack:
            self._scratch = stack.enter_context(cluster.ray_session(hardware.cluster))
            self._demand = Demand() if hardware.cluster.name == "attach" else None
            if self._demand:
                stack.callback(self._demand.withdraw)
                self._await_nodes(self._demand)
            nodes = resources.node_resources()
            self._alone = hardware.cluster.name == "local" and len(nodes) == 1
            self.has_gpu = hardware.gpus_per_trial != 0 and self._has_usable_gpu(nodes)
            # A cluster may grow, so only a local Ray's cores are divided among the workers.
            sharing = hardware.workers if self._alone else None
            sizes = hardware.cpus_per_trial, hardware.gpus_per_trial
            self.request = resources.trial_resources(nodes, *sizes, hardware.wants_gpu and self.has_gpu, sharing)
            self.close = stack.pop_all().close
        self.workers = min(resources.slots(nodes, self.request), hardware.workers or sys.maxsize)
        self._note_idle_cards(nodes)

    def abandon(self) -> None:
        """Stands in for `close` where the process is about to end, and the cluster may not answer any more."""
        if self._demand:
            withdrawal = threading.Thread(target=self._demand.withdraw, daemon=True)
            withdrawal.start()
            withdrawal.join(0.5)
        if not self._alone:  # else its guardian does
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _await_nodes(self, demand: Demand) -> None:
        hardware, trials = self._hardware, self._hardware.workers or 1
        cpus = 1 if hardware.cpus_per_trial is None else hardware.cpus_per_trial
        if hardware.gpus_per_trial is None and hardware.wants_gpu:
            demand.await_node(resources.request_of(cpus, 1), trials, is_a_wish=True)
            if resources.total(resources.node_resources(), "GPU"):
                return
        demand.await_node(resources.request_of(cpus, hardware.gpus_per_trial or 0), trials)

    def _has_usable_gpu(self, nodes: Nodes) -> bool:
        """Only of our own networks is it known what they need of a card."""
        with_gpus = [node for node, has in nodes.items() if has.get("GPU")]
        reasons = gpus.unusable(nodes) if self._hardware.is_network else {}
        for node, reason in reasons.items():
            place = "" if self._alone else f" of {resources.address_of(node)}"
            self.notes.append(f"Warning: the GPU{place} cannot be used, since {reason}. Its trials train on the CPU.")
        return len(with_gpus) > len(reasons)

    def _note_idle_cards(self, nodes: Nodes) -> None:
        if self._hardware.is_network and (cards := self.request.get("GPU", 0)) > 1:
            self.notes.append(
                f"Warning: a built-in network trains on one GPU, so {cards - 1:g} of each trial's {cards:g} stay idle. "
                "Drop gpus_per_trial to run a trial on each."
            )
        may_grow = self._demand is not None and self.workers < (self._hardware.workers or 0)
        if not may_grow and (note := gpus.idle_note(nodes, self.request, self._hardware.workers)):
            self.notes.append(note)

    def run(self, study: Study, workload: Workload, interruption: Interruption) -> None:
        from thalweg.experiments.execution.tune.runner import run_on_tune

        hardware = self._hardware
        for note in self.notes:
            study.say(note)
        with interruption.allowed():
            assignment = self.assignment(workload, study.goal, study.journal.folder if study.journal else None)
        if not (self._alone or (assignment.shared_files and study.journal)):
            assignment.store = shipping.serve(study.restarts.checkpoints.store)
        automatic = hardware.is_network and hardware.gpus_per_trial is None and "GPU" in self.request
        packing = gpus.Packing(self.request, automatic, hardware.workers)
        capacity = Capacity(study, packing, hardware.workers, self._demand)
        run_on_tune(study, assignment, capacity, self._scratch, interruption)

    def assignment(self, workload: Workload, goal: Goal, folder: Path | None) -> Assignment:
        import ray

        from thalweg.trainables.workers.on_ray import Assignment

        threads = max(int(self.request.get("CPU", 1)), 1)
        assignment = Assignment(
            workload.trainable,
            goal,
            folder=str(Path.cwd()),
            logs=str(folder / "logs") if folder else None,
            environment={f"{library}_NUM_THREADS": str(threads) for library in ("OMP", "MKL", "OPENBLAS")},
            import_path=list(sys.path) if isinstance(workload.trainable, bytes) else [],
            timeout=workload.timeout,
            isolate=workload.isolate,
            is_users=workload.is_users,
        )
        if self._alone:
            return assignment
        if workload.data_entry:
            root = cache_root() / workload.data_entry
            assignment.shipped[workload.data_entry] = shipping.ship(root, sorted(root.iterdir()))
        assignment.driver_node = ray.get_runtime_context().get_node_id()
        assignment.shared_files = self._hardware.cluster.shared_files
        if workload.is_users and not assignment.shared_files:
            files = shipping.project_files(Path.cwd())
            assignment.code = entry_name("project", files)
            assignment.shipped[assignment.code] = shipping.ship(Path.cwd(), files)
        return assignment


Venue: TypeAlias = ThisProcess | OnRay


def open_venue(hardware: Hardware) -> Venue:
    return ThisProcess() if hardware.cluster.name == "none" else OnRay(hardware)


def pickled(value: Any) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """cloudpickle, but for two things that it sends in a form that is of no use elsewhere."""

    def reducer_override(self, value: Any) -> Any:
        ray = sys.modules.get("ray")
        if isinstance(value, getattr(ray, "ObjectRef", ())):  # without its owner's address, `ray.get` waits for ever
            return pickle.loads, (sys.modules["ray.cloudpickle"].dumps(value),)
        if isinstance(value, (FunctionType, type, ModuleType)):
            name = value.__name__ if isinstance(value, ModuleType) else value.__module__
            if _was_loaded_by_path(name):  # only its name would be sent
                cloudpickle.register_pickle_by_value(sys.modules[name])
        return super().reducer_override(value)


def _was_loaded_by_path(name: str) -> bool:
    module = sys.modules.get(name)
    if name == "__main__" or not isinstance(module, ModuleType) or module.__name__ != name:
        return False
    return str(vars(module).get("__file__")).endswith(".py") and not _can_be_imported(name)


def _can_be_imported(name: str) -> bool:
    parent, _, _ = name.rpartition(".")
    folders = getattr(sys.modules.get(parent), "__path__", []) if parent else None
    is_found = any(finder.find_spec(name, folders) for finder in sys.meta_path if hasattr(finder, "find_spec"))
    return is_found and (not parent or _can_be_imported(parent))
