"""The checkpoints of a run, as the driver sees them: which a job starts from, and which are kept."""

import contextlib
import math
import os
import shutil
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from thalweg.trainables.checkpoints import archives
from thalweg.trainables.checkpoints.contents import bytes_in
from thalweg.trainables.checkpoints.store import AT_MAX_EPOCHS, CHECKPOINTS, FINAL, SAVED, WORK, Store, generations
from thalweg.trainables.job import JobKey, Progress, job_key, job_name


def _by_job(parent: Path) -> list[tuple[JobKey, Path]]:
    return [(key, folder) for folder in parent.glob("[0-9]*") if (key := job_key(folder.name)) is not None]


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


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

    def has_files_of(self, trial: int) -> bool:
        return any(key[0] == trial for key, _ in (*_by_job(self._top), *_by_job(self._saved)))

    def start_of(self, trial: int, repeat: int, max_epochs: int | None, skipped: int = 0) -> Progress | None:
        """The newest checkpoint that is whole and leaves something to train, but for so many."""
        for archive in generations(self._saved / job_name(trial, repeat))[::-1][skipped:]:
            progress = archives.progress_in(archive)
            if progress is None or not 0 < progress.epochs < (max_epochs or math.inf):
                archive.unlink()
            else:
                return progress
        return None

    def hand_over(self, stopped: int, successor: int) -> None:
        with contextlib.suppress(OSError):  # there is none, or the successor has its own by now
            (self._saved / job_name(stopped, 0)).rename(self._saved / job_name(successor, 0))

    def drop(self, name: str, progress: Progress) -> None:
        """With those that were saved on the way from it, or a job could start from one of them for ever."""
        for archive in generations(self._saved / name):
            if int(archive.stem) >= progress.generation:
                archive.unlink(missing_ok=True)

    def drop_all(self, name: str) -> None:
        for file in (*generations(self._saved / name), *(self._saved / name).glob("*.file")):
            file.unlink(missing_ok=True)

    def keep_only(self, may_go_on: Callable[[JobKey], bool], has_ended_for_nothing: Callable[[JobKey], bool]) -> None:
        """Deletes the generations of the jobs that will not go on, and what was left by those that cannot win."""
        for key, folder in _by_job(self._saved):
            if has_ended_for_nothing(key) and not may_go_on(key):
                _remove(folder)
            elif not may_go_on(key):
                for file in set(folder.iterdir()) - {folder / FINAL}:
                    file.unlink(missing_ok=True)
        for key, folder in _by_job(self._top):
            if has_ended_for_nothing(key) and not folder.is_symlink():
                _remove(folder)
        for link in (*self._top.glob("[0-9]*"), *self._work.glob("*")):
            if link.is_symlink() and not link.exists():
                link.unlink()

    def forget(self, trials: set[int]) -> None:
        self.keep_only(lambda key: key[0] not in trials, lambda key: key[0] in trials)

    def bytes_by_trial(self) -> Counter[int]:
        sizes: Counter[int] = Counter()
        for (trial, _), folder in (*_by_job(self._saved), *_by_job(self._top)):
            sizes[trial] += 0 if folder.is_symlink() else bytes_in(folder)
        return sizes

    def clear_leftovers(self, is_complete: Callable[[JobKey], bool]) -> None:
        """While no job runs: what killed workers were in the middle of."""
        for folder in (*self._work.glob("*"), *(folder for key, folder in _by_job(self._top) if not is_complete(key))):
            if not folder.is_symlink():
                _remove(folder)
        for _, folder in _by_job(self._saved):
            named = {name for archive in generations(folder) for name in archives.large_files_in(archive)}
            for file in (*folder.glob("draft-*"), *folder.glob("*.file"), folder / AT_MAX_EPOCHS):
                if file.name not in named:
                    file.unlink(missing_ok=True)

    def unpack_winners(self, winners: set[int]) -> None:
        """At the end of a run, for those that trained on another node."""
        for archive in list(self._saved.glob(f"*/{FINAL}")):
            name = archive.parent.name
            if (key := job_key(name)) and key[0] in winners:
                with contextlib.suppress(*archives.UNREADABLE):  # on a full disk, the archive stays
                    archives.unpack(self.store, f"{SAVED}/{name}/{FINAL}", self._top / name)
                    archive.unlink()
        for folder in [*self._saved.glob("*"), self._saved, self._work, self._top]:
            with contextlib.suppress(OSError):
                folder.rmdir()
