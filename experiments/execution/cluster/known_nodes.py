"""Records the cluster nodes that Thalweg started on this machine, so that it never stops any other."""

import contextlib
import json
import os
import socket
from pathlib import Path
from typing import TypedDict

import psutil


class NodeNote(TypedDict):
    role: str  # "head" or "worker"
    cluster: str  # the head's HOST:PORT
    scratch: str
    pid: int
    created: float


def state_folder() -> Path:
    """The folder with the cluster's token and a record of each node that was started here."""
    return Path(os.environ.get("THALWEG_HOME") or Path.home() / ".thalweg")


def notes_folder() -> Path:
    """One folder per host, since a cluster's nodes often share a home folder."""
    return state_folder() / "nodes" / socket.gethostname()


def process_of(node: NodeNote) -> psutil.Process | None:
    """The node's process if it is still running. The creation time is compared because process ids are reused."""
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(node["pid"])
        if abs(process.create_time() - node["created"]) < 1.5 and process.status() != psutil.STATUS_ZOMBIE:
            return process
    return None


def noted_nodes() -> list[NodeNote]:
    return [json.loads(path.read_text()) for path in sorted(notes_folder().glob("*.json"))]


def running_nodes() -> list[NodeNote]:
    return [node for node in noted_nodes() if process_of(node)]
