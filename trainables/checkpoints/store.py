"""Where a trial puts what has to outlive its process: its checkpoints, and its epochs for those who watch."""

import contextlib
import fcntl
import os
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from thalweg.trainables.checkpoints.contents import bytes_in, open_unnoticed

# Named so that they cannot be a user's own, since what is in them gets deleted.
CHECKPOINTS, RUNNING = "trial-checkpoints", "running-trials"
SAVED = f"{CHECKPOINTS}/saved"  # a folder for each job, with an archive for each generation
WORK = f"{CHECKPOINTS}/work"  # where format 2 had the trials' own folders
FINAL = "final.tar"  # what a training that may win ended with, if its folder is not in the run's
AT_MAX_EPOCHS = "at-max-epochs.tar"  # for a training that turns out to go on past them
STEERING = ".steering"  # requests that the study has yet to take in
_CLONE = 0x40049409  # Linux's FICLONE
# The one before the newest is for when the newest turns out to be of no use.
GENERATIONS = 2


def stop_request(trial: int) -> str:
    return f"{STEERING}/stop-{trial}.json"


def generations(folder: Path) -> list[Path]:
    """The archives of one job, oldest first."""
    return sorted(folder.glob("[0-9]*.tar"), key=lambda archive: int(archive.stem))


class Store:
    """A folder that this machine can see. Names are relative to it."""

    def __init__(self, root: str, work_root: str | None = None) -> None:
        self.root = root
        self.work_root = Path(work_root or Path(root, CHECKPOINTS))  # of the trials' own folders

    @property
    def keeps_folders(self) -> bool:
        """Whether a trial's own folder is in the run's, where it can stay."""
        return self.work_root.parent == Path(self.root)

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

    def clone(self, source: Path, name: str) -> bool:
        """Copies a file without writing its data, on a file system that can share blocks, such as XFS or btrfs."""
        with contextlib.suppress(OSError), open_unnoticed(source) as original, Path(self.root, name).open("wb") as copy:
            fcntl.ioctl(copy.fileno(), _CLONE, original.fileno())
            return True
        return False

    def publish(self, draft: str, name: str, large_files: Collection[str] = ()) -> None:
        """Gives a finished archive its name in one step, once it is on the disk with the large files that it names."""
        archive = Path(self.root, name)
        for path in (Path(self.root, draft), *(archive.with_name(file) for file in large_files)):
            with path.open("rb") as file:
                os.fsync(file.fileno())
        Path(self.root, draft).replace(archive)
        for older in generations(archive.parent)[:-GENERATIONS]:
            older.unlink(missing_ok=True)

    def prune(self, home: str, large_files: Collection[str]) -> None:
        """Deletes a job's large files, but for these."""
        for path in Path(self.root, home).glob("*.file"):
            if path.name not in large_files:
                path.unlink(missing_ok=True)

    def discard(self, name: str) -> None:
        Path(self.root, name).unlink(missing_ok=True)

    def bytes_used(self) -> int:
        return bytes_in(Path(self.root, CHECKPOINTS))


def scratch_of(run_id: str) -> str:
    """A place for trials' folders that has the same path on every node."""
    return str(Path(tempfile.gettempdir(), f"thalweg-{run_id}-work"))


# Calls a method of the driver's store by its name, with the arguments that follow.
type Relay = Callable[..., Any]


class DistantStore(Store):
    """The store of a driver whose files this machine cannot see."""

    def __init__(self, run_id: str, relay: Relay) -> None:
        super().__init__("", scratch_of(run_id))
        self.relay = relay

    def append(self, name: str, data: bytes) -> None:
        self.relay("append", name, data)

    def read(self, name: str, offset: int, size: int) -> bytes:
        data: bytes = self.relay("read", name, offset, size)
        return data

    def clone(self, source: Path, name: str) -> bool:
        return False

    def publish(self, draft: str, name: str, large_files: Collection[str] = ()) -> None:
        self.relay("publish", draft, name, large_files)

    def prune(self, home: str, large_files: Collection[str]) -> None:
        self.relay("prune", home, large_files)

    def discard(self, name: str) -> None:
        self.relay("discard", name)

    def bytes_used(self) -> int:
        return int(self.relay("bytes_used"))
