"""Tells the files that Thalweg wrote from a user's files of the same names, which are never replaced or deleted."""

import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from thalweg.errors import InputError
from thalweg.experiments.runs import journal
from thalweg.experiments.runs.folder import WEIGHTS, write_whole
from thalweg.trainables.checkpoints.store import CHECKPOINTS, RUNNING

_PAGE = r"<!doctype html>.{0,400}default-src 'none'.{0,200}<link rel=\"icon\" href=\"data:,\">"
# How each file begins, in every release that writes it.
_BEGINNINGS = {
    "summary.json": r'\{\n  "name": [^\n]*\n  "searcher": [^\n]*\n  "dataset": ',
    "best.yaml": r"# The best trial of this search",
    "trials.csv": r"trial,status,value[^\n]*,non_evaluation_seconds,",
    "report.html": _PAGE,
    "config.yaml": r"name: [^\n]*\nobjective: .*\nprotocols:",
    "multirun.yaml": r".*thalweg_sweeper",
    "optimization_results.yaml": r"name: thalweg\n",
    "comparison.html": _PAGE,
    "comparison.md": r"Best [^\n]*: mean \(deviation\) over seeds",
    "comparison.tex": r"% Best [^\n]*: mean \(deviation\) over seeds",
    "comparison.csv": r"problem,searcher,runs,",
}
_READ_BYTES = 2**22


def is_users(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            beginning = file.read(_READ_BYTES).decode(errors="replace")
    except FileNotFoundError:
        return False
    except OSError:  # a folder, or a file that only someone else can read
        return not path.parent.is_file()
    return bool(beginning) and not re.match(_BEGINNINGS[path.name], beginning, re.DOTALL)


def write_own(path: Path, content: str) -> None:
    if is_users(path):
        print(f"thalweg: {path} is not ours, so it is left as it is. Move it to get ours.", file=sys.stderr)
    else:
        write_whole(path, content)


def discard_own(path: Path) -> None:
    if not is_users(path):
        path.unlink(missing_ok=True)


def refuse_users_files(paths: Iterable[Path], remedy: str) -> None:
    if taken := [path for path in paths if is_users(path)]:
        raise InputError(f"{taken[0]} is in the way, and is not ours to replace. Move it, or {remedy}.")


def _taken_by_others(folder: Path, patterns: Iterable[str]) -> Iterator[Path]:
    """Files that cannot be told by their content. Without a journal, none is a run's that could go on."""
    path = folder / journal.NAME
    if path.is_file():
        with path.open("rb") as file:
            if not b'{"type":"header"'.startswith(file.read(16)):
                yield path
    for pattern in (f"{CHECKPOINTS}/**/*", f"{RUNNING}/*", *patterns):
        for path in folder.glob(pattern):
            is_other_name = path.name.startswith("weights-") and not WEIGHTS.fullmatch(path.name)
            if path.is_file() and path.stat().st_size and not is_other_name:
                yield path


def refuse_occupied(folder: Path, also_written: Iterable[str]) -> None:
    """Before a new run. `also_written` has the patterns of the files that only some ways in write."""
    remedy, patterns = "choose another output_dir", list(also_written)
    by_content = [name for name in patterns if name in _BEGINNINGS and name != "config.yaml"]
    refuse_users_files((folder / name for name in ("summary.json", "trials.csv", "report.html", *by_content)), remedy)
    # A config that began as a copy of ours cannot be told from ours.
    if (taken := next(_taken_by_others(folder, set(patterns) - set(by_content)), None)) is not None:
        raise InputError(f"{taken} is in the way, and is not ours to replace. Move it, or {remedy}.")
