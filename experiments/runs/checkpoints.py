"""The checkpoints of a run, as the driver sees them: which a job starts from, and which are kept."""

from __future__ import annotations

import contextlib
import os
import shutil
from collections.abc import Callable
from pathlib import Path

from thalweg.trainables.checkpoints import archives
from thalweg.trainables.checkpoints.store import CHECKPOINTS, FINAL, SAVED, WORK, Store, generations
from thalweg.trainables.job import Progress, job_key, job_name


class Checkpoints:
    """Those under `root`. Each step can be cut by a kill and done again."""

    def __init__(self, root: Path) -> None:
        self.store = Store(str(root))
        self._top, self._saved, self._work = root / CHECKPOINTS, root / SAVED, root / WORK

    @property
    def in_use(self) -> bool:
        """Whether any trial has asked for its folder."""
        return os.path.isdir(self._top)

    @property
    def hold_progress(self) -> bool:
        return any(self._saved.glob("*/*.tar"))

    def start_of(self, trial: int, repeat: int, max_epochs: int | None) -> Progress | None:
        """The newest checkpoint that is whole and leaves something to train."""
        for archive in reversed(generations(self._saved / job_name(trial, repeat))):
            progress = archives.progress_in(archive)
            if progress is None or (max_epochs is not None and progress.epochs >= max_epochs):
                archive.unlink()
            else:
                return progress
        return None

    def hand_over(self, stopped: int, successor: int) -> None:
        with contextlib.suppress(OSError):  # there is none, or the successor has its own by now
            (self._saved / job_name(stopped, 0)).rename(self._saved / job_name(successor, 0))

    def drop(self, name: str, progress: Progress) -> None:
        (self._saved / name / f"{progress.generation}.tar").unlink(missing_ok=True)

    def keep_only(self, may_go_on: Callable[[tuple[int, int]], bool], winners: set[int]) -> None:
        """Deletes every job's files, but for those that may go on and what the winners ended with."""
        for folder in [*self._saved.glob("*"), *self._work.glob("*"), *self._top.glob("[0-9]*")]:
            key = job_key(folder.name.partition("@")[0])
            if key is None or may_go_on(key):
                continue
            if key[0] not in winners or folder.parent == self._work:
                shutil.rmtree(folder, ignore_errors=True)
            elif folder.parent == self._saved:
                for file in set(folder.iterdir()) - {folder / FINAL}:
                    file.unlink(missing_ok=True)

    def forget(self, trials: set[int]) -> None:
        self.keep_only(lambda key: key[0] not in trials, winners=set())

    def clear_leftovers(self) -> None:
        """While no job runs: what killed workers were in the middle of."""
        shutil.rmtree(self._work, ignore_errors=True)
        for draft in self._saved.glob("*/draft-*"):
            draft.unlink(missing_ok=True)

    def unpack_winners(self, winners: set[int]) -> None:
        """At the end of a run, so that users find plain files."""
        for archive in list(self._saved.glob(f"*/{FINAL}")):
            name = archive.parent.name
            if (key := job_key(name)) and key[0] in winners:
                with contextlib.suppress(*archives.UNREADABLE):  # on a full disk, the archive stays
                    archives.unpack(self.store, f"{SAVED}/{name}/{FINAL}", self._top / name)
                    archive.unlink()
        for folder in [*self._saved.glob("*"), self._saved, self._work, self._top]:
            with contextlib.suppress(OSError):
                folder.rmdir()
