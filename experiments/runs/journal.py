"""The journal: JSON lines, appended under a lock and synced before anything else hears of them."""

import contextlib
import fcntl
import json
import math
import os
import re
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from thalweg.errors import InputError
from thalweg.experiments.runs.events import Event

FORMAT = 3
NAME = "journal.jsonl"
_CHECKSUM = re.compile(rb',"crc":"([0-9a-f]{8})"}')
_CHECKSUM_LENGTH = len(',"crc":"01234567"}')


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


_encode = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode


def to_json(value: Any) -> str:
    try:
        return _encode(value)
    except ValueError, TypeError:
        return _encode(_plain(value))


class DamageError(InputError):
    """A journal has a line that is not as it was written."""


def damaged(path: Path, line: int, why: object) -> InputError:
    return DamageError(
        f"{path} is damaged at line {line} ({why}). It was left as it is. "
        f"To go on with all its other lines, run: thalweg repair {path.parent}"
    )


def to_line(event: Event) -> bytes:
    """The event's JSON, with a last key that holds the CRC-32 of all bytes before that key."""
    body = to_json(event).encode()[:-1]
    return b'%b,"crc":"%08x"}\n' % (body, zlib.crc32(body))


def from_line(line: bytes, checked: bool) -> Event:
    """Raises ValueError, saying why. Unless `checked`, a line may lack its checksum, as those of format 1 do."""
    line = line.rstrip(b"\r\n")
    if found := _CHECKSUM.match(line, len(line) - _CHECKSUM_LENGTH):
        if zlib.crc32(line[: found.start()]) != int(found[1], 16):
            raise ValueError("its checksum does not match")
        line = line[: found.start()] + b"}"
    try:
        event: Event = json.loads(line)
        is_header = event["type"] == "header"
    except ValueError, KeyError, TypeError, RecursionError:
        raise ValueError("it is not a JSON record") from None
    if not found and (checked or (is_header and event.get("format") in range(2, FORMAT + 1))):
        raise ValueError("its checksum is missing")
    return event


def read(folder: Path, offset: int = 0, lines_before: int = 0, checked: bool = False) -> Iterator[tuple[Event, int]]:
    """Each event from `offset` on, and the offset after it. A last line that a crash tore is left out."""
    path = folder / NAME
    if not path.is_file():
        raise InputError(f"{folder} is not a run's folder: it has no {NAME}.")
    with path.open("rb") as file:
        file.seek(offset)
        if offset and file.peek(1)[:1] == b"\n":  # the end of a line that was read before it had one
            offset += len(file.read(1))
        for number, line in enumerate(file, start=lines_before + 1):
            try:
                event = from_line(line, checked)
            except ValueError as error:
                # A tear leaves the beginning of a line, so there is never a byte after a whole checksum.
                if not line.endswith(b"\n") and not _CHECKSUM.search(line[-_CHECKSUM_LENGTH - 1 : -1]):
                    return
                raise damaged(path, number, error) from None
            if (event["type"] == "header") != (number == 1):
                raise damaged(path, number, "the header must come first, once")
            if event["type"] == "header":
                _check_format(path, event.get("format"))
                checked = event["format"] > 1
            offset += len(line)
            yield event, offset


def _check_format(path: Path, version: object) -> None:
    if not isinstance(version, int):
        raise damaged(path, 1, "the header has no format")
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, and this Thalweg reads up to {FORMAT}. Upgrade Thalweg.")


def has_run(folder: Path) -> bool:
    return (folder / NAME).is_file() and next(read(folder), None) is not None


_locked: set[int] = set()  # the descriptors of the open journals


def _let_go_in_child() -> None:
    """A forked process shares the lock, and would keep it after the search has been killed."""
    while _locked:
        with open(os.devnull) as nowhere:
            os.dup2(nowhere.fileno(), _locked.pop(), inheritable=False)


os.register_at_fork(after_in_child=_let_go_in_child)


class Journal:
    """The only writer of a folder, for as long as it is open.

    Without `sync`, lines still survive a killed process, and reach the disk within a second of the next one.
    """

    def __init__(self, folder: Path, sync: bool = True) -> None:
        self.folder, self.sync = folder, sync
        self._synced = 0.0
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = os.open(folder / NAME, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o644)
        except OSError as error:
            raise InputError(f"Cannot write in {folder} ({error.strerror}). Choose another output_dir.") from None
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._file)
            raise InputError(f"Another run is writing {folder}. Wait for it, or choose another output_dir.") from None
        self._size = 0
        _locked.add(self._file)

    def continue_from(self, offset: int) -> None:
        """Cuts off a torn line after `offset`. Must come before the first append."""
        os.ftruncate(self._file, offset)
        self._size = offset
        if offset and os.pread(self._file, 1, offset - 1) != b"\n":
            self._size += os.write(self._file, b"\n")
        directory = os.open(self.folder, os.O_RDONLY)
        os.fsync(directory)
        os.close(directory)

    def append(self, event: Event) -> None:
        line = to_line(event)
        try:
            written = 0
            while written < len(line):
                written += os.write(self._file, line[written:])
            is_precious = self.sync and event["type"] != "ask"  # a point can be asked again, and its result syncs it
            if is_precious or time.monotonic() > self._synced + 1:
                os.fsync(self._file)
                self._synced = time.monotonic()
        except OSError as error:
            os.ftruncate(self._file, self._size)
            unsaved = f" Not saved: {line.decode():.300}" if event["type"] == "result" else ""
            raise InputError(
                f"{self.folder / NAME} cannot be written ({error.strerror}), so the run stops. "
                f"The journal is intact: free some space and go on with resume={self.folder}, "
                f"or from Python with the same output_dir.{unsaved}"
            ) from None
        self._size += len(line)

    def close(self) -> None:
        try:
            os.fsync(self._file)
        finally:
            _locked.discard(self._file)
            os.close(self._file)


LINUX_LOCKS = Path("/proc/locks")


def is_being_written(folder: Path) -> bool:
    """Does not take the journal's lock, since that could make a resume fail."""
    try:
        with (folder / NAME).open("rb") as file:
            return _listed_as_locked(os.fstat(file.fileno()).st_ino) or _tests_as_locked(file.fileno())
    except FileNotFoundError:
        return False


def _listed_as_locked(inode: int) -> bool:
    """The device is not compared, since btrfs and overlayfs give `stat` another one than this list has."""
    with contextlib.suppress(OSError):
        return any("FLOCK" in line and f":{inode} " in line for line in LINUX_LOCKS.read_text().splitlines())
    return False


def _tests_as_locked(descriptor: int) -> bool:
    """On NFS and on macOS, `flock` is a lock of the kind that can be asked about, even from another machine."""
    try:
        os.lockf(descriptor, os.F_TEST, 0)
    except OSError as error:
        return isinstance(error, (PermissionError, BlockingIOError))
    return False
