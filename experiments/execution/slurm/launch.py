"""What `sbatch launch.sh` runs: a head on this node, a worker on each other node of the job, and the search."""

import argparse
import contextlib
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from thalweg.errors import InputError
from thalweg.experiments.execution.cluster import addresses
from thalweg.experiments.execution.cluster import node as ray_node
from thalweg.experiments.execution.slurm import job as slurm_job
from thalweg.experiments.execution.slurm.workers import ANY_PORTS, Workers
from thalweg.experiments.runs.journal import has_run
from thalweg.trainables.workers.interruption import Interruption

JOIN_SECONDS = ray_node.START_SECONDS + 60
POLL_SECONDS = 0.1


def _folder_override(overrides: Sequence[str]) -> list[str]:
    """The override that sets the run folder. A requeued job resumes its earlier run."""
    given = dict(override.lstrip("+").partition("=")[::2] for override in overrides)
    folder = given.get("output_dir", f"runs/slurm-{os.environ['SLURM_JOB_ID']}")
    if "resume" in given:
        return []
    again = "SLURM_RESTART_COUNT" in os.environ and has_run(Path(folder))
    return [f"{'resume' if again else 'output_dir'}={folder}"]


def _program(ip: str | None) -> str:
    """The start of the command that resumes the search in a job like this one."""
    script = os.environ.get("THALWEG_SCRIPT", "launch.sh")
    return shlex.join(["sbatch", *slurm_job.sbatch_options(), script, *([f"--ip={ip}"] if ip else [])])


def _node_status(workers: Workers) -> tuple[str, bool]:
    """Returns a message on how many nodes can run trials, and whether that is enough (more than half of them)."""
    serving, count = workers.serving + 1, slurm_job.node_count()
    missing = f" (not {', '.join(sorted(workers.left))})" * bool(workers.left)
    return f"{serving} of the job's {count} nodes can run trials{missing}", 2 * serving > count


def _wait_for(workers: Workers) -> None:
    deadline, others = time.monotonic() + JOIN_SECONDS, slurm_job.node_count() - 1
    while len(workers.joined | workers.left) < others and not workers.has_ended and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)
    state, enough = _node_status(workers)
    if not enough:
        raise InputError(
            f"Only {state}, so the search was not started. What srun and the nodes said is above. All nodes must see "
            "the same home folder and checkout. If they cannot reach the head, name their network: launch.sh --ip=ib0"
        )
    if workers.serving < others:
        print(f"Warning: only {state}.", file=sys.stderr)


def _supervise(search: subprocess.Popen[bytes], workers: Workers | None, interruption: Interruption) -> int:
    """Waits for the search and returns its exit status. Forwards signals, and stops it if too few nodes remain."""
    serving = workers.serving if workers else 0
    while search.poll() is None:
        time.sleep(POLL_SECONDS)
        if workers and workers.serving < serving:
            time.sleep(1)  # when a job is cancelled, the other nodes may get the signal first
        if interruption.signal:
            search.send_signal(interruption.signal)
            break
        if workers and workers.serving < serving:
            serving = workers.serving
            state, enough = _node_status(workers)
            print(f"Warning: only {state}{'' if enough else ', so the search is stopped'}.", file=sys.stderr)
            if not enough:
                search.terminate()
                break
    if workers:
        workers.close()  # while the search writes its report
    status = search.wait()
    return status if status >= 0 else 128 - status


def run_job(arguments: Sequence[str]) -> int:
    if "SLURM_JOB_ID" not in os.environ:
        raise InputError("This is not a SLURM job. Submit it with: sbatch --nodes=N launch.sh OVERRIDES")
    parser = argparse.ArgumentParser("sbatch launch.sh", add_help=False, allow_abbrev=False)
    parser.add_argument("--ip")
    options, overrides = parser.parse_known_args(arguments)
    ip = addresses.named_address(options.ip) if options.ip else addresses.own_address(slurm_job.another_node())
    interface = options.ip if options.ip != ip else None  # an IP address applies to the head only
    port = 20_000 + int(os.environ["SLURM_JOB_ID"]) % 10_000
    with Interruption().watching() as interruption, contextlib.ExitStack() as stack:
        head = ray_node.start_head(ip, port, [*ray_node.sizes(None, None), *ANY_PORTS], block_sigterm=True)
        stack.callback(ray_node.stop_node, head, patience=0)
        workers = None
        if slurm_job.node_count() > 1:
            workers = stack.enter_context(contextlib.closing(Workers(head["cluster"], interface)))
            _wait_for(workers)
        place = ["cluster=slurm", f"cluster.address={head['cluster']}", *_folder_override(overrides)]
        variables = {**os.environ, "THALWEG_PROGRAM": _program(interface)}
        interruption.deferred = True  # from here on, signals are forwarded to the search
        search = subprocess.Popen([sys.executable, "-m", "thalweg", *overrides, *place], env=variables)
        return _supervise(search, workers, interruption)
