"""Where a trial puts what has to outlive its process: its checkpoints, and its epochs for those who watch."""

from __future__ import annotations

import os
import socket
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

# Named so that they cannot be a user's own, since what is in them gets deleted.
CHECKPOINTS, RUNNING = "trial-checkpoints", "running-trials"
SAVED = f"{CHECKPOINTS}/saved"  # a folder for each job, with an archive for each generation
WORK = f"{CHECKPOINTS}/work"
FINAL = "final.tar"  # what the folder held when a training that may win had ended
# The one before the newest is for when the newest turns out to be of no use.
GENERATIONS = 2


def generations(folder: Path) -> list[Path]:
    """The archives of one job, oldest first."""
    return sorted(folder.glob("[0-9]*.tar"), key=lambda archive: int(archive.stem))


class Store:
    """A folder that this machine can see. Names are relative to it."""

    def __init__(self, root: str) -> None:
        self.root = root

    def work_folder(self, job_name: str) -> Path:
        """The same at each restart on this host. A node that was cut off may still be writing in its own."""
        return Path(self.root, WORK, f"{job_name}@{socket.gethostname()}")

    def append(self, name: str, data: bytes) -> None:
        path = Path(self.root, name)
        if not path.parent.is_dir():
            Path(self.root).mkdir(mode=0o700, exist_ok=True)  # it may be a temporary one, among other users'
            path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            file.write(data)

    def read(self, name: str, offset: int, size: int) -> bytes:
        with Path(self.root, name).open("rb") as file:
            file.seek(offset)
            return file.read(size)

    def publish(self, draft: str, name: str) -> None:
        """Gives a finished archive its name in one step, once it is on the disk."""
        with Path(self.root, draft).open("ab") as file:
            os.fsync(file.fileno())
        archive = Path(self.root, draft).replace(Path(self.root, name))
        for older in generations(archive.parent)[:-GENERATIONS]:
            older.unlink(missing_ok=True)

    def discard(self, name: str) -> None:
        Path(self.root, name).unlink(missing_ok=True)


# Calls a method of the driver's store by its name, with the arguments that follow.
Relay: TypeAlias = Callable[..., Any]


class DistantStore(Store):
    """The store of a driver whose files this machine cannot see."""

    def __init__(self, run_id: str, relay: Relay) -> None:
        super().__init__(str(Path(tempfile.gettempdir(), f"thalweg-{run_id}")))
        self.relay = relay

    def work_folder(self, job_name: str) -> Path:
        return Path(f"{self.root}-{job_name}")

    def append(self, name: str, data: bytes) -> None:
        self.relay("append", name, data)

    def read(self, name: str, offset: int, size: int) -> bytes:
        data: bytes = self.relay("read", name, offset, size)
        return data

    def publish(self, draft: str, name: str) -> None:
        self.relay("publish", draft, name)

    def discard(self, name: str) -> None:
        self.relay("discard", name)
