"""A checkpoint as it is stored: a tar archive of the trial's folder, followed by its checksum.

The archive's comment says how far the training was, and has each file's times. A large file lies beside the archive,
so that it can be cloned, and be shared by two generations if it has not changed.
"""

import functools
import json
import os
import secrets
import stat
import tarfile
import time
import zlib
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple, cast

from thalweg.trainables.checkpoints.contents import entries_of, open_unnoticed
from thalweg.trainables.checkpoints.store import Store
from thalweg.trainables.job import Progress

PIECE = 8 * 2**20  # the most that is in memory, or travels, at a time
LARGE = 4 * 2**20
UNREADABLE = (OSError, EOFError, tarfile.TarError, KeyError, ValueError, TypeError, zlib.error)
_TRAILER = b"\ncrc32:%08x\n"
_TRAILER_LENGTH = len(_TRAILER % 0)


class LargeFile(NamedTuple):
    """The copy of one file of the folder."""

    name: str
    checksum: int


class _Stream:
    """A file of a store, written or read from its start in pieces. It sums up the bytes that pass."""

    def __init__(self, store: Store, name: str) -> None:
        self._store, self._name = store, name
        self._unwritten = bytearray()
        self._unread, self._offset = memoryview(b""), 0
        self.checksum, self.tail = 0, b""  # the sum leaves out the tail, which may be the trailer

    def write(self, data: bytes) -> None:
        self.checksum = zlib.crc32(data, self.checksum)
        self._unwritten += data
        if len(self._unwritten) >= PIECE:
            self.flush()

    def flush(self) -> None:
        data, self._unwritten = bytes(self._unwritten), bytearray()
        self._store.append(self._name, data)

    def read(self, size: int) -> bytes:
        if not self._unread:
            piece = self._store.read(self._name, self._offset, PIECE)
            self._unread, self._offset, held = memoryview(piece), self._offset + len(piece), self.tail + piece
            self.checksum, self.tail = zlib.crc32(held[:-_TRAILER_LENGTH], self.checksum), held[-_TRAILER_LENGTH:]
        data, self._unread = self._unread[:size], self._unread[size:]
        return bytes(data)


def store_large_file(source: Path, store: Store, home: str, earlier: LargeFile | None = None) -> LargeFile:
    """`earlier` is its copy, going by its times. A file that is mapped into memory changes without them."""
    if earlier is not None and _checksum_of(source) == earlier.checksum:
        return earlier
    name, checksum = f"{secrets.token_hex(6)}.file", 0
    is_cloned = store.clone(source, f"{home}/{name}")
    with open_unnoticed(source) as file:
        while piece := file.read(PIECE):
            checksum = zlib.crc32(piece, checksum)
            if not is_cloned:
                store.append(f"{home}/{name}", piece)
    return LargeFile(name, checksum)


def _checksum_of(path: Path) -> int:
    with open_unnoticed(path) as file:
        return functools.reduce(lambda sum_, piece: zlib.crc32(piece, sum_), iter(lambda: file.read(PIECE), b""), 0)


def pack(folder: Path, store: Store, name: str, progress: Progress, large: Mapping[str, LargeFile]) -> None:
    """`large` has the files that are stored already, by their paths in the folder."""
    entries = list(entries_of(folder))
    times = {path: (status.st_atime_ns, status.st_mtime_ns, status.st_ctime_ns) for path, status in entries}
    comment = json.dumps({**vars(progress), "times": times, "large": large})
    stream = _Stream(store, name)
    with tarfile.open(mode="w|", fileobj=cast(IO[bytes], stream), pax_headers={"comment": comment}) as archive:
        archive.add(folder, ".", recursive=False)
        # Parents first, and files in the order in which they were made.
        for path, status in sorted(
            entries, key=lambda pair: 0 if stat.S_ISDIR(pair[1].st_mode) else pair[1].st_ctime_ns
        ):
            if (member := archive.gettarinfo(folder / path, f"./{path}")) is None:  # a socket
                continue
            if path in large or not member.isreg():
                member.type, member.size = tarfile.REGTYPE if path in large else member.type, 0
                archive.addfile(member)
            else:
                member.size = status.st_size
                with open_unnoticed(folder / path) as file:
                    archive.addfile(member, file)
    stream.write(_TRAILER % stream.checksum)
    stream.flush()


def unpack(store: Store, name: str, folder: Path) -> dict[str, LargeFile]:
    """Raises one of UNREADABLE if anything is not as it was packed. Gives the large files."""
    stream = _Stream(store, name)
    with tarfile.open(mode="r|", fileobj=cast(IO[bytes], stream)) as archive:
        archive.extraction_filter = getattr(tarfile, "tar_filter", None)  # older Pythons have none
        archive.extractall(folder)
        comment = json.loads(archive.pax_headers["comment"])
    while stream.read(PIECE):
        pass
    if "times" not in comment and "large" not in comment:  # format 2 has neither, and no checksum
        comment["times"] = {path: [status.st_mtime_ns] * 3 for path, status in entries_of(folder)}
    elif stream.tail != _TRAILER % stream.checksum:
        raise ValueError("its checksum does not match")
    large = {path: LargeFile(*entry) for path, entry in comment.get("large", {}).items()}
    for path, file in large.items():
        _restore_large_file(store, str(PurePosixPath(name).with_name(file.name)), file.checksum, _inside(folder, path))
    _restore_times(folder, comment["times"])
    return large


def _inside(folder: Path, path: str) -> Path:
    if not (folder / path).parent.resolve().is_relative_to(folder.resolve()):
        raise ValueError(f"{path} is not in its folder")
    return folder / path


def _restore_large_file(store: Store, name: str, checksum: int, target: Path) -> None:
    mode, offset, found = target.lstat().st_mode, 0, 0
    target.unlink()
    with target.open("xb") as file:
        while piece := store.read(name, offset, PIECE):
            offset, found = offset + file.write(piece), zlib.crc32(piece, found)
    target.chmod(stat.S_IMODE(mode))
    if found != checksum:
        raise ValueError(f"the checksum of {target.name} does not match")


def _restore_times(folder: Path, times: Mapping[str, Any]) -> None:
    """Trainers choose the newest file by any of its times. The time of a change cannot be set, but its order can."""
    before_then = before_now = -1
    for path, (accessed, modified, changed) in sorted(times.items(), key=lambda pair: pair[1][2]):
        if not os.path.lexists(file := _inside(folder, path)):
            continue
        for _ in range(50):  # a coarser clock than this is not waited for
            # Just before its last access, so that even a read within the same tick of the clock shows.
            os.utime(file, ns=(accessed - 1, modified), follow_symlinks=False)
            if (now := file.lstat().st_ctime_ns) > before_now or changed == before_then:
                break
            time.sleep(0.0005)
        before_then, before_now = changed, now


def progress_in(path: Path) -> Progress | None:
    """None if the start of the archive is damaged. Other damage shows when it is unpacked."""
    try:
        with tarfile.open(path, "r:") as archive:
            comment = json.loads(archive.pax_headers["comment"])
        return Progress(**{key: value for key, value in comment.items() if key not in ("times", "large")})
    except (*UNREADABLE, AttributeError):
        return None


def large_files_in(path: Path) -> set[str]:
    try:
        with tarfile.open(path, "r:") as archive:
            return {name for name, _ in json.loads(archive.pax_headers["comment"])["large"].values()}
    except (*UNREADABLE, AttributeError):
        return set()
