"""A checkpoint as it is stored: a tar archive of the trial's folder, whose comment says how far the training was."""

from __future__ import annotations

import dataclasses
import json
import tarfile
from pathlib import Path
from typing import IO, cast

from thalweg.trainables.checkpoints.store import Store
from thalweg.trainables.job import Progress

PIECE = 8 * 2**20  # the most that is in memory, or travels, at a time
UNREADABLE = (OSError, EOFError, tarfile.TarError)


class _Stream:
    """A file of a store, written or read from its start in pieces."""

    def __init__(self, store: Store, name: str) -> None:
        self._store, self._name = store, name
        self._unwritten = bytearray()
        self._unread, self._offset = memoryview(b""), 0

    def write(self, data: bytes) -> None:
        self._unwritten += data
        if len(self._unwritten) >= PIECE:
            self.flush()

    def flush(self) -> None:
        data, self._unwritten = bytes(self._unwritten), bytearray()
        self._store.append(self._name, data)

    def read(self, size: int) -> bytes:
        if not self._unread:
            self._unread = memoryview(self._store.read(self._name, self._offset, PIECE))
            self._offset += len(self._unread)
        data, self._unread = self._unread[:size], self._unread[size:]
        return bytes(data)


def pack(folder: Path, store: Store, name: str, progress: Progress) -> None:
    stream = _Stream(store, name)
    comment = {"comment": json.dumps(dataclasses.asdict(progress))}
    with tarfile.open(mode="w|", fileobj=cast(IO[bytes], stream), pax_headers=comment) as archive:
        archive.add(folder, ".")
    stream.flush()


def unpack(store: Store, name: str, folder: Path) -> None:
    with tarfile.open(mode="r|", fileobj=cast(IO[bytes], _Stream(store, name))) as archive:
        archive.extraction_filter = getattr(tarfile, "tar_filter", None)  # older Pythons have none
        archive.extractall(folder)


def progress_in(path: Path) -> Progress | None:
    """None if the archive is damaged."""
    try:
        with tarfile.open(path, "r:") as archive:
            return Progress(**json.loads(archive.pax_headers["comment"]))
    except (*UNREADABLE, KeyError, ValueError, TypeError):
        return None
