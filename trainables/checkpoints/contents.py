"""What a trial's folder holds, as far as can be told without reading a file."""

import contextlib
import os
import re
import stat
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

_CLOCK_OF_FILE_TIMES = 5  # Linux's CLOCK_REALTIME_COARSE, which ticks every few milliseconds


class FileState(NamedTuple):
    """It differs after any write."""

    modified: int  # in nanoseconds
    size: int
    inode: int


type Contents = dict[str, FileState]  # files and links, by their paths in the folder


def is_log(path: str) -> bool:
    return bool(re.search(r"\.(log|out|csv|jsonl|wandb)$|tfevents", path))


def entries_of(folder: Path) -> Iterator[tuple[str, os.stat_result]]:
    """Everything below the folder, parents first. What is deleted meanwhile is left out."""
    for parent, subfolders, names in os.walk(folder):
        prefix = os.path.relpath(parent, folder)
        for name in (*subfolders, *names):
            with contextlib.suppress(FileNotFoundError):
                yield os.path.normpath(os.path.join(prefix, name)), os.lstat(os.path.join(parent, name))


def contents_of(folder: Path) -> Contents:
    contents = {}
    tick = time.clock_gettime_ns(_CLOCK_OF_FILE_TIMES) if sys.platform == "linux" else None
    for path, status in entries_of(folder):
        if stat.S_ISDIR(status.st_mode):
            continue
        modified = status.st_mtime_ns
        if modified == tick:  # another write within this tick would not show, unless this one is dated before it
            with contextlib.suppress(OSError):
                os.utime(folder / path, ns=(status.st_atime_ns, modified - 1), follow_symlinks=False)
                modified = os.lstat(folder / path).st_mtime_ns
        contents[path] = FileState(modified, status.st_size, status.st_ino)
    return contents


def state_in(contents: Contents) -> Contents:
    """Logs grow all the time and say nothing about the state beside them, so they count only where there is none."""
    return {path: state for path, state in contents.items() if not is_log(path)} or contents


def mentions(folder: Path, text: str) -> bool:
    """Whether any file or link in the folder holds the text. This one does read them."""
    wanted = os.fsencode(text)
    for path, status in entries_of(folder):
        if stat.S_ISLNK(status.st_mode) and text in os.readlink(folder / path):
            return True
        if stat.S_ISREG(status.st_mode):
            with open_unnoticed(folder / path) as file:
                tail = b""
                while piece := file.read(2**23):
                    if wanted in (tail := tail[-len(wanted) :] + piece):
                        return True
    return False


def open_unnoticed(path: Path) -> BinaryIO:
    """For reading, and without a change to the file's time of last access, by which a trainer may choose."""
    try:
        return open(os.open(path, os.O_RDONLY | getattr(os, "O_NOATIME", 0)), "rb")
    except PermissionError:  # only its owner may do that
        return path.open("rb")


def bytes_in(folder: Path) -> int:
    return sum(status.st_size for _, status in entries_of(folder) if stat.S_ISREG(status.st_mode))
