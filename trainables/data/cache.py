"""Decoded data sets on disk. Workers map the files, so a node holds one copy in memory however many there are."""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from numpy.typing import NDArray

from thalweg.errors import InputError

LAYOUT = 1  # part of every entry's name, so that entries with an older layout are not reused
_ARRAYS = ("x", "y", "test_x", "test_y")


@dataclass
class Dataset:
    """Images as (n, height, width, channels) bytes, or a table as (n, columns) floats with NaN for missing."""

    x: NDArray[Any]
    y: NDArray[Any]
    test_x: NDArray[Any]
    test_y: NDArray[Any]
    classes: list[str]
    categories: list[int] = field(default_factory=list)  # for each column of a table: its values, or 0 if numeric

    @classmethod
    def from_rows(
        cls, x: NDArray[Any], y: NDArray[Any], classes: list[str], categories: list[int] | None = None
    ) -> Dataset:
        """Shuffles data that came without a split, the same way every time, and sets a sixth aside for the test."""
        order = np.random.default_rng(0).permutation(len(x))
        test, rest = order[: len(x) // 6], order[len(x) // 6 :]
        return cls(x[rest], y[rest], x[test], y[test], classes, categories or [])

    def fingerprint(self) -> str:
        """Tells data sets apart by their shape, their labels and a hundred of their rows."""
        sample = repr(self.x.shape).encode() + self.y.tobytes() + self.x[:: len(self.x) // 100 + 1].tobytes()
        return hashlib.sha256(sample).hexdigest()[:12]

    def split(self, train_size: int | None = None, validation_size: int | None = None) -> tuple[slice, slice]:
        """Training and validation rows. The last fifth, or 10,000 rows if that is less, is held out."""
        held_out = max(min(len(self.x) // 5, validation_size or 10_000), 1)
        available = len(self.x) - held_out
        return slice(0, min(train_size or available, available)), slice(available, len(self.x))


def cache_root() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "thalweg"
    return Path(os.environ.get("THALWEG_CACHE") or default)


def entry_name(label: str, files: Iterable[Path], *details: object) -> str:
    """A name that changes whenever one of the source files does."""
    digest = hashlib.sha256(repr((LAYOUT, details)).encode())
    for path in files:
        stat = path.stat()
        digest.update(repr((str(path), stat.st_size, stat.st_mtime_ns)).encode())
    return f"{label}-{digest.hexdigest()[:16]}"


def ensure(entry: str, fill: Callable[[Path], object]) -> Path:
    """Returns the entry's folder. If it is missing, one process fills a draft folder and renames it atomically."""
    folder = cache_root() / entry
    if folder.is_dir():
        return folder
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The cache cannot be made ({error}). Set THALWEG_CACHE to a writable folder.") from None
    with FileLock(f"{folder}.lock"):
        if not folder.is_dir():
            draft = folder.with_name(f"{entry}.draft")
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            fill(draft)
            draft.rename(folder)
    return folder


def store(entry: str, decode: Callable[[], Dataset]) -> str:
    def fill(folder: Path) -> None:
        dataset = decode()
        for name in _ARRAYS:
            np.save(folder / f"{name}.npy", np.ascontiguousarray(getattr(dataset, name)))
        (folder / "about.json").write_text(json.dumps({"classes": dataset.classes, "categories": dataset.categories}))

    ensure(entry, fill)
    return entry


def load(entry: str) -> Dataset:
    folder = cache_root() / entry
    try:
        # Copy-on-write: PyTorch wants writable arrays, and nothing writes to them.
        x, y, test_x, test_y = (np.load(folder / f"{name}.npy", mmap_mode="c") for name in _ARRAYS)
        return Dataset(x, y, test_x, test_y, **json.loads((folder / "about.json").read_text()))
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"The cached data in {folder} is damaged ({error}). Delete that folder.") from None
