"""A run's folder: where it goes, how it is found, and the files beside its journal."""

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path

from thalweg.errors import InputError
from thalweg.experiments.runs import journal

MOST_LEVELS_DOWN = 3
WEIGHTS = re.compile(r"weights-[0-9]+\.pt")


def file_name(text: object) -> str:
    return re.sub(r"[^\w.+-]+", "_", str(text)).strip(".")[:80] or "_"


def runs_near(path: Path) -> list[Path]:
    """The run that `path` is or is a file of, or else the runs a few levels below it, the latest first."""
    folder = path.parent if path.is_file() else path
    if (folder / journal.NAME).is_file():
        return [folder]
    patterns = ["*/" * depth + journal.NAME for depth in range(1, MOST_LEVELS_DOWN + 1)]
    journals = [found for pattern in patterns for found in path.glob(pattern)]
    return [found.parent for found in sorted(journals, key=lambda found: -found.stat().st_mtime)]


def run_in(path: Path) -> Path:
    """The folder of the one run at or below `path`."""
    runs = runs_near(path)
    if not runs:
        fault = f"it has no {journal.NAME}" if path.exists() else "it does not exist"
        raise InputError(f"{path} is not a run's folder: {fault}. Give the output_dir of a search.")
    if len(runs) > 1:
        raise InputError(f"{path} holds {len(runs)} runs. Name one, such as the latest: {runs[0]}")
    return runs[0]


def _candidates(name: object, searcher: object, seed: object) -> Iterator[Path]:
    stem = f"{file_name(searcher)}-seed{seed}-{datetime.now():%Y%m%d-%H%M%S}"
    for attempt in itertools.count(1):
        yield Path("runs", file_name(name), stem if attempt == 1 else f"{stem}-{attempt}").absolute()


def unused_folder(name: object, searcher: object, seed: object) -> Path:
    return next(folder for folder in _candidates(name, searcher, seed) if not folder.exists())


def make_folder(name: object, searcher: object, seed: object) -> Path:
    """A new folder, even if another run starts in the same second."""
    while True:
        folder = unused_folder(name, searcher, seed)
        try:
            folder.mkdir(parents=True)
            return folder
        except FileExistsError:
            if not folder.parent.is_dir():
                raise InputError(f"{folder.parent} is not a folder. Choose one with output_dir=.") from None
        except OSError as error:
            raise InputError(f"Cannot make {folder} ({error.strerror}). Choose a folder with output_dir=.") from None


def write_whole(path: Path, content: str | bytes) -> None:
    """Replaces the file in one step, so that a crash leaves the old one."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with draft.open("wb") as file:
            file.write(content.encode(errors="replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def keep_log(folder: Path, name: str, text: str) -> None:
    if text:
        (folder / "logs").mkdir(exist_ok=True)
        with (folder / "logs" / name).open("a", errors="replace") as log:  # as a worker beside the driver does
            log.write(text)


def keep_weights(folder: Path, trial: int, weights: bytes) -> None:
    """The file is named for its trial, so a crash can never leave it beside another winner."""
    path = folder / f"weights-{trial}.pt"
    write_whole(path, weights)
    for older in set(folder.glob("weights-*.pt")) - {path}:
        if WEIGHTS.fullmatch(older.name):
            older.unlink()


def weights_of(folder: Path, trial: int) -> bytes | None:
    path = folder / f"weights-{trial}.pt"
    return path.read_bytes() if path.exists() else None


def run_folders(paths: Sequence[Path]) -> list[Path]:
    """All runs at or below these paths."""
    found: dict[Path, None] = {}
    for path in paths:
        journals = [path] if path.name == journal.NAME and path.is_file() else sorted(path.rglob(journal.NAME))
        if not (runs := [file.parent.resolve() for file in journals if journal.has_run(file.parent)]):
            raise InputError(f"There is no run in {path}: no {journal.NAME} is at or below it.")
        found |= dict.fromkeys(runs)
    return list(found)
