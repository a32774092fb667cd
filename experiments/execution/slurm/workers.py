"""A Ray worker on each other node of a SLURM job: the step that `srun` starts, and the program of its tasks."""

import contextlib
import os
import select
import signal
import subprocess
import sys
import threading

from thalweg.errors import InputError
from thalweg.experiments.execution.cluster import addresses
from thalweg.experiments.execution.cluster import node as ray_node
from thalweg.experiments.execution.cluster.known_nodes import process_of
from thalweg.experiments.execution.slurm import job as slurm_job

# Jobs may share a machine, so Ray's default port range may be taken.
ANY_PORTS = ["--min-worker-port=0", "--max-worker-port=0"]
STOP_SECONDS = 2.0

# A step inherits its job's GPU count, so after `sbatch --gpus=N` SLURM refuses a step on fewer nodes. This step
# therefore has the same nodes and tasks as the job. Only the first task on each non-head node runs a worker, and the
# others exit at once. $0 is the head's node name.
_TASK = """
[ "${SLURM_LOCALID:-0}" = 0 ] && [ "${SLURMD_NODENAME:-}" != "$0" ] || exit 0
trap : TERM
"$@"
echo "left ${SLURMD_NODENAME:-$(hostname)}"
"""
_STEP = ["--export=ALL", "--cpu-bind=none", "--kill-on-bad-exit=0", "--wait=0", "--input=all", "--unbuffered"]
_GPU_BINDING_VARIABLES = ("SLURM_GPUS_PER_TASK", "SLURM_NTASKS_PER_GPU", "SLURM_GPU_BIND", "SLURM_TRES_BIND")
_NOT_FOR_THE_STEP = ("SLURMD_NODENAME", "SLURM_LOCALID", "SLURM_LABELIO", "SLURM_STDOUTMODE")


class Workers:
    """The srun step. Each task prints "joined" and "left" for its node, and stops the node when stdin closes."""

    def __init__(self, head: str, interface: str | None) -> None:
        self.joined: set[str] = set()
        self.left: set[str] = set()
        # With "none", SLURM 22.05 does not tell the task which of the machine's GPUs belong to the job.
        binding = ["--gpu-bind=closest"] if any(name in os.environ for name in _GPU_BINDING_VARIABLES) else []
        task = ["sh", "-c", _TASK, slurm_job.node_name(), sys.executable, "-m", __name__, head, interface or ""]
        variables = {name: value for name, value in os.environ.items() if name not in _NOT_FOR_THE_STEP}
        try:
            self._srun = subprocess.Popen(
                ["srun", *_STEP, *binding, *task],
                env={**variables, "RAY_AUTH_MODE": "token"},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        except OSError as error:
            raise InputError(
                f"srun cannot be run ({error.strerror}). Put SLURM's commands on the job's PATH."
            ) from None
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        for line in self._srun.stdout or ():
            event, _, node = line.strip().partition(" ")
            if event == "joined":
                self.joined |= {node}
            elif event == "left":
                self.left |= {node}

    @property
    def has_ended(self) -> bool:
        return self._srun.poll() is not None

    @property
    def serving(self) -> int:
        return 0 if self.has_ended else len(self.joined - self.left)

    def close(self) -> None:
        if self._srun.stdin:
            self._srun.stdin.close()
        try:
            self._srun.wait(STOP_SECONDS + 1)
        except subprocess.TimeoutExpired:
            self._srun.terminate()  # srun then kills its tasks


def _warn_of_hidden_gpus() -> None:
    given, visible = int(os.environ.get("SLURM_GPUS_ON_NODE", 0)), os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible and (seen := len(visible.split(","))) < given:
        problem = f"SLURM shows the worker on {slurm_job.node_name()} only {seen} of its {given} GPUs"
        print(f"Warning: {problem}. Ask for them with --gpus-per-node.", file=sys.stderr)


def _serve(head: str, interface: str) -> None:
    stopped = threading.Event()
    _warn_of_hidden_gpus()
    ip = addresses.named_address(interface) if interface else None
    node = ray_node.start_worker(head, ip, [*ray_node.sizes(None, None), *ANY_PORTS])
    try:
        signal.signal(signal.SIGTERM, lambda number, frame: stopped.set())
        print("joined", slurm_job.node_name(), flush=True)
        while process_of(node) and not stopped.is_set() and not select.select([sys.stdin], [], [], 0.5)[0]:
            pass
    finally:
        ray_node.stop_node(node, STOP_SECONDS)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            _serve(*sys.argv[1:])
    except InputError as error:
        sys.exit(f"Error on {slurm_job.node_name()}: {error}")
