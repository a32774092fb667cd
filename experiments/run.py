"""One run of the command: config -> problem and searcher -> Tune -> journal -> summary, W&B, report."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
import re
import shlex
import signal
import sys
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

from thalweg.errors import InputError
from thalweg.experiments import study as studies
from thalweg.experiments.config.compose import as_yaml
from thalweg.experiments.config.problem import Problem, problem_from, settle
from thalweg.experiments.config.schema import Config
from thalweg.experiments.config.warm_start import earlier_results
from thalweg.experiments.execution.interruption import Interruption
from thalweg.experiments.execution.venues import OnRay, ThisProcess, open_venue
from thalweg.experiments.reports.progress import print_closing_table, progress
from thalweg.experiments.reports.run_page import write_report
from thalweg.experiments.reports.tracking import Tracker
from thalweg.experiments.runs import identity
from thalweg.experiments.runs.journal import NAME, Event, Journal, has_run
from thalweg.experiments.runs.record import Record
from thalweg.experiments.runs.summary import summarise, write_summary, write_whole
from thalweg.experiments.study import Limits, Study
from thalweg.searchers.base import Searcher
from thalweg.trainables.data import cache

# An interrupted run exits within 10 s, so a larger one leaves its summary to `thalweg report`.
MOST_TRIALS_IN_A_HURRY = 5000


def program() -> str:
    """How the user called us."""
    return os.environ.get("THALWEG_PROGRAM") or (
        f"python {sys.argv[0]}" if sys.argv[0].endswith("run.py") else "thalweg"
    )


def file_name(text: object) -> str:
    return re.sub(r"[^\w.+-]+", "_", str(text)).strip(".")[:80] or "_"


def _new_folder(problem: Problem) -> Path:
    stem = f"{file_name(problem.searcher_name)}-seed{problem.config.seed}-{datetime.now():%Y%m%d-%H%M%S}"
    for attempt in itertools.count(1):
        folder = Path("runs", file_name(problem.config.name), stem + f"-{attempt}" * (attempt > 1)).absolute()
        try:
            folder.mkdir(parents=True)
            return folder
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"Cannot make {folder} ({error.strerror}). Choose a folder with output_dir=.") from None
    raise AssertionError


def _refuse_overwrite(folder: Path) -> None:
    if has_run(folder):
        raise InputError(f"{folder} already holds a run. Go on with resume={folder}, or choose another output_dir.")


def _header(problem: Problem, requested: Config, searcher: Searcher, earlier: list[Event]) -> Event:
    # The cache's name for a data set changes when its files are merely copied, so its content stands in for it.
    content = {"data": cache.load(problem.data_entry).fingerprint()} if problem.data_entry else {}
    return identity.header_for(
        searcher,
        problem.searcher_name,
        problem.measures,
        **{key: getattr(problem.config, key) for key in ("name", "metric", "repeats")},
        **{key: getattr(problem, key) for key in ("options", "dataset", "scale", "notes")},
        trainable={key: value for key, value in problem.trainable.items() if key != "timeout"} | content,
        earlier=earlier,
        config=dataclasses.asdict(requested),
    )


def _announce(problem: Problem, record: Record, folder: Path, tracker: Tracker, workers: int) -> None:
    config = problem.config
    lines = []
    if problem.dataset:
        lines.append(f"Data: {problem.dataset}. Change it with data=NAME data_dir=PATH.")
    if problem.scale:
        sizes = {"train_size": config.train_size, "epochs": config.epochs}
        shown = "".join(f", {key}={size}" for key, size in sizes.items() if size)
        lines.append(f"Scale: {problem.scale}{shown}. Change it with scale=cpu|paper, train_size=, epochs=.")
    done = f", {len(record.finished)} done already" * bool(record.finished)
    repeats = f" of {record.repeats} repeats" * (record.repeats > 1)
    lines += [
        *problem.notes,
        f"Search: {problem.searcher_name}, {record.budget} evaluations{repeats}{done}, "
        f"{workers} at once, seed {config.seed}.",
        f"Folder: {folder}  (W&B: {tracker.mode})",
    ]
    print("\n".join(lines), flush=True)


def _earlier_results(problem: Problem) -> list[Event]:
    config = problem.config
    if not config.warm_start:
        return []
    earlier, skipped = earlier_results(Path(config.warm_start), problem.space, config.metric, config.mode)
    problem.notes.append(f"Warm start from {len(earlier)} results. {skipped}".strip())
    return earlier


def run(requested: Config, interruption: Interruption) -> int:
    """Runs or resumes a search, and returns the exit status. All that can be refused is, before Ray starts."""
    began = time.monotonic()
    with contextlib.ExitStack() as stack:
        journal, record = None, None
        if requested.resume:
            journal = stack.enter_context(closing(Journal(Path(requested.resume).absolute(), requested.sync)))
            record = Record.read(journal.folder)
            requested.budget = requested.budget or record.budget
        elif requested.output_dir:
            requested.output_dir = str(Path(requested.output_dir).absolute())
            _refuse_overwrite(Path(requested.output_dir))
        if Path(requested.folder).is_dir():  # an earlier run's relative paths start there
            stack.callback(os.chdir, Path.cwd())
            os.chdir(requested.folder)
        problem = problem_from(requested)
        config, earlier = problem.config, [] if record else _earlier_results(problem)

        venue = open_venue(problem)
        stack.callback(venue.close)
        settle(problem, venue.has_gpu, record.header if record else None)
        searcher = stack.enter_context(closing(problem.searcher(venue.workers)))
        header = _header(problem, requested, searcher, earlier)
        if journal and record:
            studies.go_on(journal, record, header)
        else:
            folder = Path(config.output_dir) if config.output_dir else _new_folder(problem)
            journal = stack.enter_context(closing(Journal(folder, config.sync)))
            _refuse_overwrite(folder)  # another run may have been quicker
            record = studies.begin(journal, header)
        write_whole(journal.folder / "config.yaml", as_yaml(config))
        sent = Tracker.already_sent(record)
        limits = Limits(config.time_budget, config.target, config.give_up_after)
        study = Study(searcher, record, journal, limits, began, venue.workers)
        tracker = Tracker(config.tracker, record, journal.folder, sent)
        _announce(problem, record, journal.folder, tracker, venue.workers)
        _search(study, journal.folder, venue, tracker, interruption)
        return _verdict(study, journal.folder, interruption)


def _search(
    study: Study, folder: Path, venue: ThisProcess | OnRay, tracker: Tracker, interruption: Interruption
) -> None:
    """Runs the trials, then writes what is derived from them and closes down."""
    record = study.record
    try:
        with progress(record) as display:
            study.listeners += [tracker, display]
            venue.run(study, folder, interruption)
    except KeyboardInterrupt:
        study.reason = "interrupted"
    except InputError:
        tracker.close(3)
        if not any(point.results for point in record.points):  # nothing to lose, so the command may be run again
            (folder / NAME).unlink()
        raise
    interruption.deferred = True
    study.end()
    hurried = study.reason == "interrupted"
    if not hurried or len(record.points) <= MOST_TRIALS_IN_A_HURRY:
        write_summary(record, folder)
        write_report(record, folder)
    tracker.close(0)  # W&B finishes while Ray shuts down
    venue.close()
    tracker.close(2 if hurried else 120)


def _verdict(study: Study, folder: Path, interruption: Interruption) -> int:
    record = study.record
    if study.reason == "interrupted":
        print(f"\nInterrupted after {len(record.finished)} evaluations, all of them saved. To go on:", file=sys.stderr)
        print(f"  {program()} {shlex.quote(f'resume={folder}')}", file=sys.stderr)
        return 128 + (interruption.signal or signal.SIGINT)
    if record.finished and record.failed == len(record.finished):
        trouble = study.trouble or f"All {record.failed} trials failed, the last with: {record.finished[-1].message}"
        logs = f" See {folder / 'logs'}." if any(folder.glob("logs/*")) else ""
        print(f"Error: {trouble.rstrip('.')}.{logs}", file=sys.stderr)
        return 1
    print_closing_table(summarise(record))
    if record.best is None:
        print("No trial ran to its end and met the measured constraints.")
    print(f"\nReport: {folder / 'report.html'}")
    return 0
