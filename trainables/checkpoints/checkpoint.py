"""A trial's checkpoint folder, and when it is saved. docs/guide/checkpoints.md has the promises."""

import contextlib
import dataclasses
import os
import secrets
import shutil
import socket
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from thalweg.trainables.checkpoints import archives
from thalweg.trainables.checkpoints.archives import LARGE, LargeFile
from thalweg.trainables.checkpoints.contents import Contents, FileState, contents_of, mentions, state_in
from thalweg.trainables.checkpoints.restart import LATE
from thalweg.trainables.checkpoints.store import AT_MAX_EPOCHS, FINAL, SAVED
from thalweg.trainables.job import Job, Keeping, Outcome, Progress, job_name

SAVING_SHARE = 0.02  # of a training's time, unless checkpoint_every says otherwise
# A program's folder has settled once it and the output have been still for a tenth of an epoch, within these seconds.
LEAST_STILLNESS, MOST_STILLNESS = 0.02, 1.0


class UnusableCheckpoint(Exception):
    """The checkpoint that a job was to start from cannot be put back as it was."""


class Checkpoint:
    """Lasts for one evaluation, and costs nothing until `open` is called.

    What is written in `saving` belongs to the next epoch. Without that, the folder is tied to the epoch before which
    it last changed. That is only a guess, and `Restart` checks it when the training goes on from there.
    `progress` gives the training's reports so far.
    """

    def __init__(self, job: Job, keeping: Keeping, outcome: Outcome, progress: Callable[[], Progress]) -> None:
        self.folder: Path | None = None
        self.of_a_program = False  # which goes on running while we look
        self.is_off = False  # the training cannot go on from it, so the folder only serves the winner
        self.may_lack_files = False  # at this epoch, since another rank may be about to write them
        self.is_explicit = False  # whether the training uses `saving`
        self.must_be_explicit = False  # it goes by `epochs_done`, so a wrong guess would skip epochs unnoticed
        self._job, self._keeping, self._outcome, self._progress = job, keeping, outcome, progress
        self._store, self._home = keeping.store, f"{SAVED}/{job.name}"
        start = keeping.start
        self._generation = start.generation if start else 0
        self._written = dict(start.written) if start else {}
        self._seen: Contents = {}
        self._unsaved: Progress | None = None  # to which the folder's contents belong
        self._before: Progress | None = None  # at the epoch before, while the training seems to write late
        self._writes_late = start.writes_late if start else None
        self._reported = self._looked = start.epochs if start else 0
        self._reported_at, self._stillness = time.time(), LEAST_STILLNESS
        self._open_blocks, self._has_whole_block, self._is_torn = 0, False, False
        self._large: list[dict[tuple[str, FileState], LargeFile]] = [{}]  # of the generations that are kept
        self._has_last_epoch = False
        self._due = 0.0
        self._late_files: set[str] = set()
        self.has_late_file = False
        self.had_new_state = False  # at any epoch of this attempt

    def open(self) -> Path:
        """The folder, with what was saved of it."""
        if self.folder is None:
            with contextlib.suppress(OSError):
                self._store.append(f"{self._home}/opened", b"")  # tells the driver that a restart is worth it
            start, earlier = self._keeping.start, self._earlier_folder()
            is_ours = earlier is not None and earlier.is_relative_to(self._store.work_root)
            self.folder = earlier if earlier and is_ours else self._store.work_root / self._job.name
            self._empty(self.folder)
            if start:
                self._restore(f"{self._generation}.tar", moved_from=None if is_ours else earlier)
        return self.folder

    def _earlier_folder(self) -> Path | None:
        if (start := self._keeping.start) is None:
            return None
        if start.folder:
            return Path(start.folder)
        # Where format 2 had it.
        return self._store.work_root / "work" / f"{job_name(start.trial, self._job.repeat)}@{socket.gethostname()}"

    def _empty(self, folder: Path) -> None:
        _remove(folder)
        self._store.work_root.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)

    def _restore(self, name: str, moved_from: Path | None = None) -> None:
        assert self.folder is not None
        try:
            large = archives.unpack(self._store, f"{self._home}/{name}", self.folder)
        except archives.UNREADABLE as error:
            raise UnusableCheckpoint(f"Its checkpoint cannot be read: {error}.") from None
        if moved_from and mentions(self.folder, str(moved_from)):
            raise UnusableCheckpoint(f"Its checkpoint names files in {moved_from}, where its folder no longer is.")
        self._seen = contents_of(self.folder)
        self._large = [{(path, self._seen[path]): file for path, file in large.items()}]

    @contextlib.contextmanager
    def saving(self) -> Iterator[Path]:
        """After an error in the block, nothing is saved until another one has ended well."""
        folder = self.open()
        if not self.is_explicit:
            self.is_explicit, self._writes_late = True, self._reported == 1 and not self._keeping.start
        self._open_blocks, self._unsaved, self._is_torn = self._open_blocks + 1, None, False
        try:
            yield folder
        except BaseException:
            self._is_torn = True
            raise
        finally:
            self._open_blocks -= 1
            self._has_whole_block = not self._is_torn

    def at_epoch(self, epoch: int) -> None:
        """After the verdict on it, so that no checkpoint is ever ahead of the journal."""
        now = time.time()
        self._stillness = min(max((now - self._reported_at) / 10, LEAST_STILLNESS), MOST_STILLNESS)
        self._reported, self._reported_at = epoch, now
        if self._open_blocks:
            self._is_torn = True
            self._outcome.remark(
                "tw.report was called inside tw.saving(), so nothing is saved. Report after the block."
            )
        elif self.folder is not None and not self.of_a_program:
            self._look(contents_of(self.folder))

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
        contents = contents_of(self.folder)
        if all(not still_since < file.modified / 1e9 < time.time() for file in state_in(contents).values()):
            self._look(contents)

    def _look(self, contents: Contents) -> None:
        epoch, seen, state = self._reported, self._seen, state_in(contents)
        changed = [path for path, file in state.items() if file != seen.get(path)]
        is_new = self._has_whole_block if self.is_explicit else bool(changed)
        self._written = {path: self._written.get(path, 0) for path in state} | dict.fromkeys(changed, epoch)
        self._looked, self._seen, self._has_whole_block = epoch, contents, False
        self.had_new_state |= is_new
        self._note_late_files(set(changed))
        if is_new:
            self._unsaved = self._progress_for_new_state()
        elif contents != seen:  # it is no longer as it was at the epoch that it belongs to
            self._unsaved = None
        # A folder with nothing new at the first epoch, and something at each later one, is written after the reports.
        self._writes_late = not is_new if epoch == 1 else is_new and self._may_write_late
        self._before = self._progress() if self._writes_late else None
        if epoch == self._job.max_epochs and self._keeping.may_overrun and contents:
            self._has_last_epoch = self._store_as(AT_MAX_EPOCHS, self._progress(), {})
        elif time.monotonic() >= self._due:
            self.save()

    def _note_late_files(self, changed: set[str]) -> None:
        """One that is written after each report is unchanged at an attempt's first, and changed at the next two."""
        count = self._reported - (self._keeping.start.epochs if self._keeping.start else 0)
        if count == 1:
            self._late_files = changed
        elif count == 2:
            self._late_files = changed - self._late_files
        elif count == 3:
            self.has_late_file = bool(self._late_files & changed) and not self.is_explicit

    @property
    def _may_write_late(self) -> bool:
        """A training that had not even asked for its folder at the first epoch may, too."""
        return self._reported == 2 if self._writes_late is None else self._writes_late

    def _progress_for_new_state(self) -> Progress | None:
        if self.may_lack_files or (self.must_be_explicit and not self.is_explicit):
            return None
        # At the second epoch, it may as well be a training that writes every second one.
        if not self._may_write_late or self._before is None or self._reported == 2:
            return self._progress()
        if self.is_explicit:
            self._outcome.remark(
                "tw.saving() seems to come after tw.report, so nothing is saved. What is written belongs to the next "
                "report: save first, from the first epoch on."
            )
            return self._progress()
        return dataclasses.replace(self._before, writes_late=True, doubt=LATE)

    def save(self) -> None:
        """What the folder held at its latest epoch, if it still does."""
        progress, max_epochs = self._unsaved, self._job.max_epochs
        if self.folder is None or progress is None or (max_epochs is not None and progress.epochs >= max_epochs):
            return
        if self.is_off or (self.is_explicit and self._writes_late):  # no later check would show a wrong epoch
            return
        began = time.monotonic()
        self._unsaved = None
        if self._has_room():
            self._save_generation(self.folder, progress)
        ended, every = time.monotonic(), self._keeping.every
        self._due = ended + ((ended - began) / SAVING_SHARE if every is None else every)

    def _has_room(self) -> bool:
        if self._keeping.space is None:
            return True
        needed = sum(file.size for path, file in self._seen.items() if (path, file) not in self._large[-1])
        with contextlib.suppress(OSError):
            if self._store.bytes_used() + needed > self._keeping.space:
                self._store.discard(f"{self._home}/{self._generation - 1}.tar")
                self._keep_large_files(self._large[-1:])
            if self._store.bytes_used() + needed <= self._keeping.space:
                return True
        self._outcome.remark("A running trial's checkpoint does not fit in checkpoint_space, and is not saved.")
        return False

    def _save_generation(self, folder: Path, progress: Progress) -> None:
        large, name = {}, f"{self._generation + 1}.tar"
        with self._remarking_on_failure():
            for path, file in self._seen.items():
                if file.size >= LARGE:
                    earlier = self._large[-1].get((path, file))
                    large[path, file] = archives.store_large_file(folder / path, self._store, self._home, earlier)
            if self._store_as(name, progress, {path: file for (path, _), file in large.items()}):
                self._generation += 1
                self._large = [self._large[-1], large]
        if large or any(self._large):
            with contextlib.suppress(OSError):
                self._keep_large_files(self._large)

    def _keep_large_files(self, kept: list[dict[tuple[str, FileState], LargeFile]]) -> None:
        self._large = kept
        self._store.prune(self._home, {file.name for generation in kept for file in generation.values()})

    def _store_as(self, name: str, progress: Progress, large: dict[str, LargeFile]) -> bool:
        """Whole or not at all. An archive is torn if the folder changed while it was packed."""
        assert self.folder is not None
        draft = f"{self._home}/draft-{secrets.token_hex(4)}"
        progress = dataclasses.replace(
            progress,
            generation=self._generation + 1,
            folder=str(self.folder),
            is_explicit=self.is_explicit,
            written=self._written,
            doubt=progress.doubt or LATE * self.has_late_file,
        )
        with self._remarking_on_failure():
            archives.pack(self.folder, self._store, draft, progress, large)
            if self._is_as_seen():
                self._store.publish(draft, f"{self._home}/{name}", [file.name for file in large.values()])
                return True
        with contextlib.suppress(OSError):
            self._store.discard(draft)
        return False

    def _is_as_seen(self) -> bool:
        return self.folder is not None and state_in(contents_of(self.folder)) == state_in(self._seen)

    @contextlib.contextmanager
    def _remarking_on_failure(self) -> Iterator[None]:
        """A training goes on without a checkpoint sooner than fail for it."""
        try:
            yield
        except OSError as error:
            if self._is_as_seen():
                self._outcome.remark(f"A checkpoint could not be saved ({error}), and the training goes on without it.")

    def changed_since_last_epoch(self) -> set[str]:
        contents = contents_of(self.folder) if self.folder and not self.of_a_program else {}
        return {path for path, file in state_in(contents).items() if file != self._seen.get(path)}

    def close(self, may_win: bool) -> None:
        """The files of a training that may win stay where they are. All others are deleted."""
        if (folder := self.folder) is None:
            return
        wrote_outside_saving = self.must_be_explicit and self._seen and not (self.is_explicit or self.is_off)
        if wrote_outside_saving and self._outcome.status == "complete":
            self._outcome.remark("tw.epochs_done() counts only what is written in tw.saving(), so nothing was saved.")
        may_win |= self._keeping.noisy and self._outcome.status == "complete"
        if may_win and self._outcome.overran:
            self._go_back_to_max_epochs(folder)
        if not (may_win and any(folder.glob("*"))):
            _remove(folder)
        elif self._store.keeps_folders:
            self._keep_in_place(folder)
        else:
            self._seen = contents_of(folder)
            if self._store_as(FINAL, self._progress(), {}):
                _remove(folder)
            else:
                self._outcome.remark(f"The files of a trial that may win stay in {socket.gethostname()}:{folder}.")

    def _go_back_to_max_epochs(self, folder: Path) -> None:
        if self._has_last_epoch:
            self._empty(folder)
            with contextlib.suppress(UnusableCheckpoint):
                return self._restore(AT_MAX_EPOCHS)
        if self._keeping.may_overrun:
            self._outcome.remark(f"The files of trial {self._job.trial} may be from a few epochs after its score.")

    def _keep_in_place(self, folder: Path) -> None:
        """Under the trial's own number. A link keeps the paths in its files valid."""
        with contextlib.suppress(OSError):
            for path in contents_of(folder):
                if (folder / path).is_file():
                    with (folder / path).open("rb") as file:
                        os.fsync(file.fileno())
        if (kept := self._store.work_root / self._job.name) != folder:
            _remove(kept)
            with contextlib.suppress(OSError):
                folder.rename(kept)
                folder.symlink_to(os.path.relpath(kept, folder.parent))


def _remove(folder: Path) -> None:
    if folder.is_symlink():
        folder.unlink()
    shutil.rmtree(folder, ignore_errors=True)
