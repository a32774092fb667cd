"""Tells a cluster's autoscaler how many trials the run could use.

The study offers Tune only the trials that fit, since a point that waited for a node would be chosen on old results. So
the autoscaler sees no queue, and has to be asked.
"""

import contextlib
import json
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from thalweg.experiments.execution.tune import resources

# Ray's autoscaler looks every five seconds.
ANSWER_SECONDS = 15.0


class _State(NamedTuple):
    has_autoscaler: bool
    is_adding_nodes: bool


def _state() -> _State:
    """Only Ray's status report, which is not public, tells. If it cannot be read, the cluster counts as fixed."""
    import ray

    with contextlib.suppress(Exception):
        from ray.autoscaler.v2.sdk import get_cluster_status
        from ray.autoscaler.v2.utils import is_autoscaler_v2
        from ray.experimental.internal_kv import _internal_kv_get

        if is_autoscaler_v2():
            status = get_cluster_status(ray.get_runtime_context().gcs_address)
            return _State(True, bool(status.pending_launches or status.pending_nodes))
        report = json.loads(_internal_kv_get("__autoscaling_status"))["autoscaler_report"]
        # A cluster that was started by hand has a monitor too, which makes up a type for each node.
        has_types = any(not kind.startswith("node_") for kind in report["active_nodes"])
        return _State(has_types, bool(report["pending_launches"] or report["pending_nodes"]))
    return _State(False, False)


def _start_heir() -> subprocess.Popen[bytes]:
    import ray

    command = [sys.executable, str(Path(__file__).with_name("withdrawal.py")), ray.get_runtime_context().gcs_address]
    silent = subprocess.DEVNULL
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=silent, stderr=silent, start_new_session=True)


class Demand:
    """The run's standing request. A cluster has only one, so it is left alone by a run that has nothing to ask."""

    def __init__(self) -> None:
        self._bundles: list[dict[str, float]] = []
        self._heir: subprocess.Popen[bytes] | None = None  # withdraws the request if this process cannot

    def ask_for(self, request: Mapping[str, float], trials: int) -> None:
        if (bundles := [dict(request)] * trials) != self._bundles:
            from ray.autoscaler.sdk import request_resources

            self._heir = self._heir or _start_heir()
            request_resources(bundles=bundles)
            self._bundles = bundles
            if not bundles:
                self._heir.kill()
                self._heir.communicate()
                self._heir = None

    def withdraw(self) -> None:
        with contextlib.suppress(Exception):  # the cluster may be gone
            self.ask_for({}, 0)

    def await_node(self, request: Mapping[str, float], trials: int, is_a_wish: bool = False) -> None:
        """Returns when a trial fits, or when none will. Only an autoscaler is waited for if the request is a wish."""
        nodes = resources.node_resources()
        if resources.slots(nodes, request):
            return
        is_bare_head = not is_a_wish and not any(node.get("CPU") for node in nodes.values())
        if not (is_bare_head or _state().has_autoscaler):
            return
        print(f"No node has {resources.described(request)} for a trial yet. Waiting for one.", file=sys.stderr)
        self.ask_for(request, trials)
        deadline = time.monotonic() + ANSWER_SECONDS
        while not resources.slots(nodes := resources.node_resources(), request):
            state = _state()
            is_bare_head = is_bare_head and not any(node.get("CPU") for node in nodes.values())
            if state.is_adding_nodes or (is_bare_head and not state.has_autoscaler):
                deadline = time.monotonic() + ANSWER_SECONDS
            if time.monotonic() > deadline:
                self.withdraw()
                return
            time.sleep(0.25)
