"""Starts and stops one node of a cluster, as `ray start --block`."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import psutil

from thalweg.errors import InputError
from thalweg.experiments.execution.cluster import addresses, credentials, local, settings
from thalweg.experiments.execution.cluster.known_nodes import NodeNote, notes_folder, process_of
from thalweg.experiments.runs.folder import write_whole

START_SECONDS = 120


def sizes(cpus: int | None, gpus: int | None) -> list[str]:
    """Options for `ray start`. Under SLURM a node has the cores that its job was given, not the machine's."""
    if cpus is None:
        cpus = int(os.environ.get("SLURM_CPUS_ON_NODE", 0)) or None
    return [f"--num-{name}={count}" for name, count in (("cpus", cpus), ("gpus", gpus)) if count is not None]


def start_head(ip: str, port: int, options: Sequence[str], block_sigterm: bool = False) -> NodeNote:
    """Starts a head. With `block_sigterm` it survives a SIGTERM to its job; stop it with `patience=0`."""
    options = ["--head", f"--port={port}", "--disable-usage-stats", f"--node-ip-address={ip}", *options]
    return _start("head", f"{ip}:{port}", options, credentials.for_new_cluster(), block_sigterm)


def start_worker(head: str, ip: str | None, options: Sequence[str]) -> NodeNote:
    head = addresses.head_address(head)
    local_ip = addresses.reach(head)
    access = credentials.for_running_cluster(head)
    if access.place == str(credentials.token_path()):
        credentials.refuse_if_readable(credentials.token_path())
    return _start("worker", head, [f"--address={head}", f"--node-ip-address={ip or local_ip}", *options], access)


def _start(
    role: str, head: str, options: Sequence[str], access: credentials.Credentials, block_sigterm: bool = False
) -> NodeNote:
    """Returns once the node is up."""
    notes_folder().mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix="tw-", dir=local.short_temp()))
    command = [sys.executable, "-m", "ray.scripts.scripts", "start", "--block", *options]
    command += [f"--temp-dir={scratch}", '--resources={"TPU": 0}']
    variables = {**os.environ, **settings.QUIET, **settings.private_home(scratch), **access.variables}
    variables["PYTHONUNBUFFERED"] = "1"
    variables.pop("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", None)
    log = scratch / "node.log"
    with log.open("w") as output, settings.sigterm_blocked() if block_sigterm else contextlib.nullcontext():
        child = subprocess.Popen(
            command, env=variables, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
        )
    created = psutil.Process(child.pid).create_time()
    note = NodeNote(role=role, cluster=head, scratch=str(scratch), pid=child.pid, created=created)
    try:
        write_whole(notes_folder() / f"{child.pid}.json", json.dumps(note))
        _wait_until_up(child, log)
    except BaseException:
        stop_node(note)
        raise
    return note


def _wait_until_up(child: subprocess.Popen[bytes], log: Path) -> None:
    deadline = time.monotonic() + START_SECONDS
    while True:
        has_ended, log_text = child.poll() is not None, log.read_text(errors="replace")
        if has_ended or time.monotonic() > deadline:
            raise InputError(f"The node did not start. Ray's last words: {' '.join(log_text.split())[-400:] or 'none'}")
        if "Ray runtime started" in log_text:
            return
        time.sleep(0.2)


def stop_node(node: NodeNote, patience: float = 6.0) -> None:
    if (process := process_of(node)) is not None:
        family = [process]
        with contextlib.suppress(psutil.Error):
            family += process.children(recursive=True)
            process.terminate()
        for survivor in psutil.wait_procs(family, timeout=patience)[1]:
            with contextlib.suppress(psutil.Error):
                survivor.kill()
    shutil.rmtree(node["scratch"], ignore_errors=True)
    (notes_folder() / f"{node['pid']}.json").unlink(missing_ok=True)
