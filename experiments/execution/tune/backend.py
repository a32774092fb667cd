"""A Ray cluster as the machines of a run: what it has, what each trial takes of it, and what its workers are sent."""

from __future__ import annotations

import contextlib
import shutil
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING

from thalweg.experiments.execution.backend import Workload
from thalweg.experiments.execution.cluster import local as cluster
from thalweg.experiments.execution.tune import gpus, resources, shipping
from thalweg.experiments.execution.tune.autoscaling import Demand
from thalweg.experiments.execution.tune.resources import Nodes
from thalweg.experiments.execution.tune.slots import Slots
from thalweg.experiments.study.loop import Backend
from thalweg.experiments.study.settings import Settings
from thalweg.experiments.study.study import Study
from thalweg.trainables.data.cache import cache_root, entry_name
from thalweg.trainables.devices import CARDS_VARIABLE
from thalweg.trainables.job import Goal
from thalweg.trainables.workers.interruption import Interruption

if TYPE_CHECKING:
    from thalweg.trainables.workers.on_ray import Assignment


def _is_apple() -> bool:
    return sys.platform == "darwin"


class RayCluster:
    """It is connected from construction until `close`. A built-in network trains with PyTorch."""

    def __init__(self, settings: Settings, wants_gpu: bool = True, is_network: bool = False) -> None:
        # Ray counts Apple's chip as one GPU, though all processes can use it at once.
        self._wants_gpu = wants_gpu and (is_network or not _is_apple())
        self._settings, self._is_network = settings, is_network
        self.notes: list[str] = []  # for the user
        with contextlib.ExitStack() as stack:
            self._scratch = stack.enter_context(cluster.ray_session(settings.cluster))
            self._demand = Demand() if settings.cluster.name == "attach" else None
            if self._demand:
                stack.callback(self._demand.withdraw)
                self._await_nodes(self._demand)
            nodes = resources.node_resources()
            self._alone = settings.cluster.name == "local" and len(nodes) == 1
            self.has_gpu = settings.gpus_per_trial != 0 and self._has_usable_gpu(nodes)
            # A cluster may grow, so only a local Ray's cores are divided among the workers.
            sharing = settings.workers if self._alone else None
            sizes = settings.cpus_per_trial, settings.gpus_per_trial
            self.request = resources.trial_resources(nodes, *sizes, self._wants_gpu and self.has_gpu, sharing)
            self.close = stack.pop_all().close
        self.workers = min(resources.slots(nodes, self.request), settings.workers or sys.maxsize)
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
        settings, trials = self._settings, self._settings.workers or 1
        cpus = 1 if settings.cpus_per_trial is None else settings.cpus_per_trial
        if settings.gpus_per_trial is None and self._wants_gpu:
            demand.await_node(resources.request_of(cpus, 1), trials, is_a_wish=True)
            if resources.total(resources.node_resources(), "GPU"):
                return
        demand.await_node(resources.request_of(cpus, settings.gpus_per_trial or 0), trials)

    def _has_usable_gpu(self, nodes: Nodes) -> bool:
        """Only of our own networks is it known what they need of a card."""
        with_gpus = [node for node, has in nodes.items() if has.get("GPU")]
        reasons = gpus.unusable(nodes) if self._is_network else {}
        for node, reason in reasons.items():
            place = "" if self._alone else f" of {resources.address_of(node)}"
            self.notes.append(f"Warning: the GPU{place} cannot be used, since {reason}. Its trials train on the CPU.")
        return len(with_gpus) > len(reasons)

    def _note_idle_cards(self, nodes: Nodes) -> None:
        may_grow = self._demand is not None and self.workers < (self._settings.workers or 0)
        if not may_grow and (note := gpus.idle_note(nodes, self.request, self._settings.workers)):
            self.notes.append(note)
        elif not may_grow and "GPU" in self.request and self.workers < (self._settings.workers or 0):
            self.notes.append(
                f"Note: the GPUs have room for {self.workers} of workers={self._settings.workers} trials at once. "
                "To run more, lower gpus_per_trial, or give 0."
            )

    def backend(self, study: Study, workload: Workload, interruption: Interruption) -> Backend:
        from thalweg.experiments.execution.tune.runner import TuneBackend

        settings = self._settings
        for note in self.notes:
            study.say(note)
        with interruption.allowed():
            assignment = self.assignment(workload, study.goal, study.folder)
        if not (self._alone or (assignment.shared_files and study.folder)):
            assignment.store = shipping.serve(study.restarts.checkpoints.store)
            assignment.has_other_nodes = len(resources.node_resources()) > 1
        automatic = self._is_network and settings.gpus_per_trial is None and "GPU" in self.request
        packing = gpus.Packing(self.request, automatic, settings.workers)
        slots = Slots(study, packing, settings.workers, self._demand)
        return TuneBackend(study, assignment, slots, self._scratch, interruption)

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
        if "GPU" not in self.request:  # a Ray that we did not start would show it all cards
            assignment.environment |= dict.fromkeys(("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES"), "")
        if (cards := int(self.request.get("GPU", 0))) > 1:
            assignment.environment[CARDS_VARIABLE] = str(cards)
        if self._alone:
            return assignment
        if workload.data_entry:
            root = cache_root() / workload.data_entry
            assignment.shipped[workload.data_entry] = shipping.ship(root, sorted(root.iterdir()))
        assignment.driver_node = ray.get_runtime_context().get_node_id()
        assignment.shared_files = self._settings.cluster.shared_files
        if workload.is_users and not assignment.shared_files:
            files = shipping.project_files(Path.cwd())
            assignment.code = entry_name("project", files)
            assignment.shipped[assignment.code] = shipping.ship(Path.cwd(), files)
        return assignment
