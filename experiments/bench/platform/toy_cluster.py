"""Several Ray nodes on this machine's loopback, which a benchmark can kill and replace."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from thalweg.experiments.execution.cluster import local
from thalweg.experiments.execution.cluster.settings import QUIET, environment, private_home

# So that a dead node is given up in seconds.
IMPATIENT = {"health_check_period_ms": 1000, "health_check_timeout_ms": 5000, "health_check_failure_threshold": 3}
STORE_BYTES = 100 * 2**20


class ToyCluster:
    """A head that runs no trials, and one node that does. That node does not use the driver's files."""

    def __init__(self, scratch: Path, cpus: int) -> None:
        from ray.cluster_utils import Cluster

        self._options: dict[str, Any] = {"object_store_memory": STORE_BYTES, "resources": {"TPU": 0}}
        head = {"num_cpus": 0, "include_dashboard": False, "_system_config": IMPATIENT}
        self._cpus = cpus
        self._home = private_home(scratch) | {"RAY_TMPDIR": str(scratch)}  # or it would become the default cluster
        with environment(self._home):
            self._nodes = Cluster(initialize_head=True, head_node_args=self._options | head, shutdown_at_exit=False)
        self._worker = self._new_node()
        self.address: str = self._nodes.address

    def _new_node(self) -> Any:
        with environment(self._home):
            return self._nodes.add_node(wait=False, num_cpus=self._cpus, **self._options)

    def kill_node(self) -> None:
        """Another takes its place."""
        self._worker.kill_all_processes(check_alive=False, allow_graceful=False)
        self._worker = self._new_node()


@contextlib.contextmanager
def toy_cluster(cpus: int) -> Iterator[ToyCluster]:
    """Commands that are started in the block have its token."""
    with contextlib.ExitStack() as stack:
        scratch = Path(tempfile.mkdtemp(prefix="tw-", dir=local.short_temp()))
        stack.enter_context(environment(QUIET))
        local.seclude(scratch, stack)
        yield ToyCluster(scratch, cpus)
