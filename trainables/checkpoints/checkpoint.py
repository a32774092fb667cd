"""A trial's checkpoint folder, and when it is saved. docs/checkpoints.md has the promises."""

from __future__ import annotations

import contextlib
import os
import re
import secrets
import shutil
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias

from thalweg.trainables.checkpoints import archives
from thalweg.trainables.checkpoints.store import FINAL, SAVED
from thalweg.trainables.job import Job, Keeping, Outcome, Progress

SAVING_SHARE = 0.02  # of a training's time, unless checkpoint_every says otherwise
SAMPLED_BYTES = 2**16
# A program's folder has settled once it and the output have been still for a tenth of an epoch, within these seconds.
LEAST_STILLNESS, MOST_STILLNESS = 0.02, 1.0


class _File(NamedTuple):
    path: str
    changed: float
    size: int
    sample: int  # a file system's clock may be too coarse to tell two quick writes apart


Contents: TypeAlias = frozenset[_File]


def is_log(path: str) -> bool:
    return bool(re.search(r"\.(log|out|csv|jsonl|wandb)$|tfevents", path))


def _contents(folder: Path) -> Contents:
    """Logs grow all the time and say nothing about the state beside them, so they count only where there is none."""
    files = []
    for parent, subfolders, names in os.walk(folder):
        files += [_File(str(Path(parent, name)), 0.0, 0, 0) for name in subfolders]
        for path in (Path(parent, name) for name in names):
            with contextlib.suppress(FileNotFoundError):
                status, sample = path.lstat(), 0
                if path.is_file():
                    with path.open("rb") as file:
                        sample = zlib.crc32(file.read(SAMPLED_BYTES))
                files.append(_File(str(path), status.st_mtime, status.st_size, sample))
    has_state = any(file.changed and not is_log(file.path) for file in files)
    return frozenset(file for file in files if not (has_state and is_log(file.path)))


class _Place(NamedTuple):
    """A point in a training's reports."""

    rows: int
    epochs: int


class Checkpoint:
    """Lasts for one evaluation, and costs nothing until `open` is called.

    A folder's contents belong to the report at which they last changed. So a training that writes only every fifth
    epoch goes on from there, and so does its curve.
    """

    def __init__(self, job: Job, keeping: Keeping, outcome: Outcome) -> None:
        self.folder: Path | None = None
        self.write: Callable[[Path], None] | None = None  # fills the folder, for those who do so only when it is saved
        self.last_epoch = job.max_epochs  # at which a training has nothing left to go on with
        self.of_a_program = False  # which goes on running while we look
        self._job, self._keeping, self._outcome = job, keeping, outcome
        self._home = f"{SAVED}/{job.name}"
        start = keeping.start
        self._generation = start.generation if start else 0
        self._writes_late = start.writes_late if start else None
        self._seen: Contents = frozenset()
        self._unsaved: _Place | None = None  # to which the folder's contents belong
        self._reported = _Place(len(start.curve), start.epochs) if start else _Place(0, 0)
        self._looked = self._reported
        self._reported_at, self._stillness = time.time(), LEAST_STILLNESS
        self._due = 0.0

    def open(self) -> Path:
        """The folder, with what was saved of it."""
        if self.folder is None:
            store = self._keeping.store
            with contextlib.suppress(OSError):
                store.append(f"{self._home}/opened", b"")  # tells the driver that a restart is worth it
            self.folder = store.work_folder(self._job.name)
            shutil.rmtree(self.folder, ignore_errors=True)
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if self._keeping.start:
                archives.unpack(store, f"{self._home}/{self._generation}.tar", self.folder)
                self._seen = _contents(self.folder)
        return self.folder

    def at_report(self, epochs: int) -> None:
        now = time.time()
        self._stillness = min(max((now - self._reported_at) / 10, LEAST_STILLNESS), MOST_STILLNESS)
        self._reported, self._reported_at = _Place(len(self._outcome.curve), epochs), now
        if self.folder is not None and not self.of_a_program:
            self._look(frozenset() if self.write else _contents(self.folder))

    @property
    def awaits_look(self) -> bool:
        return self.folder is not None and self._looked != self._reported

    def look_if_settled(self, is_being_written: Callable[[Path], bool]) -> None:
        """For a program, just after its output has been read. It may be in the middle of writing the folder."""
        if self.folder is None or not self.awaits_look:
            return
        still_since = time.time() - self._stillness
        if self._reported_at > still_since or is_being_written(self.folder):
            return
        contents = _contents(self.folder)
        if all(not still_since < file.changed < time.time() for file in contents):
            self._look(contents)

    def _look(self, contents: Contents) -> None:
        before, self._looked = self._looked, self._reported
        is_first_epoch = self._reported.epochs == 1 and bool(contents)  # earlier reports had no epoch to belong to
        changed = self.write is not None or contents != self._seen or is_first_epoch
        self._seen = contents
        self._learn_order(changed)
        if changed:
            self._unsaved = before if self._writes_late and self._reported.epochs > 2 else self._reported
        if time.monotonic() >= self._due:
            self._save()

    def _learn_order(self, changed: bool) -> None:
        """A folder that is empty at the first epoch and new at each later one is written after the reports."""
        if self._reported.epochs == 1:
            self._writes_late = not changed
        elif not changed and self._reported.epochs > 1:
            self._writes_late = False

    def at_pause(self) -> None:
        if not self.of_a_program:
            self._save()

    def _save(self) -> None:
        place = self._unsaved
        if place is None or (self.last_epoch is not None and place.epochs >= self.last_epoch):
            return
        began = time.monotonic()
        if self._store_as(f"{self._generation + 1}.tar", place):
            self._generation, self._unsaved = self._generation + 1, None
        ended, every = time.monotonic(), self._keeping.every
        self._due = ended + ((ended - began) / SAVING_SHARE if every is None else every)

    def _store_as(self, name: str, place: _Place) -> bool:
        """Whole or not at all. A training goes on without a checkpoint sooner than fail for it."""
        assert self.folder is not None
        store, draft = self._keeping.store, f"{self._home}/draft-{secrets.token_hex(4)}"
        try:
            if self.write:
                self.write(self.folder)
                self._seen = _contents(self.folder)
            archives.pack(self.folder, store, draft, self._progress(place))
            if _contents(self.folder) == self._seen:
                store.publish(draft, f"{self._home}/{name}")
                return True
        except (OSError, RuntimeError) as error:  # PyTorch calls a full disk a RuntimeError
            if self.write or _contents(self.folder) == self._seen:
                self._outcome.remark(f"A checkpoint could not be saved ({error}), and the training goes on without it.")
        with contextlib.suppress(OSError):
            store.discard(draft)
        return False

    def _progress(self, place: _Place) -> Progress:
        return Progress(
            generation=self._generation + 1,
            trial=self._job.trial,
            seed=self._job.seed,
            curve=self._outcome.curve[: place.rows],
            epochs=place.epochs,
            inherited=self._outcome.inherited,
            writes_late=bool(self._writes_late),
        )

    def close(self, may_win: bool) -> None:
        if self.folder is None:
            return
        may_win |= self._keeping.noisy and self._outcome.status == "complete"
        if may_win and (self.write or any(self.folder.glob("*"))):
            self._seen = _contents(self.folder)
            self._store_as(FINAL, self._reported)
        shutil.rmtree(self.folder, ignore_errors=True)
