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
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

from thalweg.errors import InputError
from thalweg.experiments import study as studies
from thalweg.experiments.config.compose import as_yaml
from thalweg.experiments.config.problem import Problem, problem_from, settle
from thalweg.experiments.config.schema import Config
from thalweg.experiments.config.warm_start import earlier_results
from thalweg.experiments.execution import cluster, shipping
from thalweg.experiments.execution.in_process import run_in_process
from thalweg.experiments.reports.progress import print_closing_table, progress
from thalweg.experiments.reports.run_page import write_report
from thalweg.experiments.reports.tracking import Tracker
from thalweg.experiments.runs import identity
from thalweg.experiments.runs.journal import Event, Journal, has_run
from thalweg.experiments.runs.record import Record
from thalweg.experiments.runs.summary import summarise, write_summary, write_whole
from thalweg.experiments.study import Limits, Study
from thalweg.searchers.base import Searcher
from thalweg.trainables.data.cache import cache_root, entry_name
from thalweg.trainables.host import Host

# A command ends its own process tree at the time limit. The worker's watchdog is for when that fails.
COMMAND_GRACE = 10.0


class Interruption:
    """Turns SIGINT and SIGTERM into KeyboardInterrupt: at once, or while `deferred`, when the runner next asks."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self.deferred = False

    def _handle(self, number: int, frame: object) -> None:
        first, self.signal = self.signal is None, self.signal or number
        if first and not self.deferred:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def watching(self) -> Iterator[Interruption]:
        saved = {number: signal.signal(number, self._handle) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield self
        finally:
            for number, handler in saved.items():
                signal.signal(number, handler)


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
    # The cache's name for a data set changes when its files are merely copied, so it is no part of the identity.
    trainable = {key: value for key, value in problem.trainable.items() if key != "data" or not problem.data_entry}
    return identity.header_for(
        searcher,
        problem.searcher_name,
        problem.measures,
        **{key: getattr(problem.config, key) for key in ("name", "metric", "repeats")},
        **{key: getattr(problem, key) for key in ("options", "dataset", "scale", "notes")},
        trainable=trainable,
        earlier=earlier,
        config=dataclasses.asdict(requested),
    )


def _announce(problem: Problem, record: Record, folder: Path, tracker: Tracker, workers: int) -> None:
    config = problem.config
    lines = []
    if problem.dataset:
        lines.append(f"Data: {problem.dataset}. Change it with data=NAME data_dir=PATH.")
    if problem.scale:
        sizes = [f"{config.train_size} training rows"] * bool(config.train_size) + [f"{config.epochs} epochs"] * bool(
            config.epochs
        )
        lines.append(
            f"Scale: {', '.join([problem.scale, *sizes])}. Change it with scale=cpu|paper, epochs=, train_size=."
        )
    done = f", {len(record.finished)} done already" * bool(record.finished)
    repeats = f" of {record.repeats} repeats" * (record.repeats > 1)
    lines += [
        *problem.notes,
        f"Search: {problem.searcher_name}, {record.budget} evaluations{repeats}{done}, "
        f"{workers} at once, seed {config.seed}.",
        f"Folder: {folder}  (W&B: {tracker.mode})",
    ]
    print("\n".join(lines), flush=True)


def _assignment(problem: Problem, study: Study, folder: Path, cpus: float) -> Any:
    import ray

    from thalweg.trainables.worker import Assignment

    config, threads = problem.config, str(max(int(cpus), 1))
    assignment = Assignment(problem.trainable, study.goal, str(Path.cwd()), str(folder / "logs"))
    assignment.stepwise = config.scheduler.name != "none"
    assignment.timeout = config.trial_timeout and config.trial_timeout + COMMAND_GRACE * bool(config.command)
    assignment.environment = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), threads)
    if config.cluster.name == "local":
        return assignment
    if problem.data_entry:
        root = cache_root() / problem.data_entry
        assignment.shipped[problem.data_entry] = shipping.ship(root, sorted(root.iterdir()))
    if not config.cluster.shared_files:
        assignment.driver_node = ray.get_runtime_context().get_node_id()
        if problem.is_users:
            files = shipping.project_files(Path.cwd())
            assignment.code = entry_name("project", files)
            assignment.shipped[assignment.code] = shipping.ship(Path.cwd(), files)
    return assignment


def _run_here(problem: Problem, study: Study, folder: Path) -> None:
    host = Host(problem.trainable, study.goal, folder / "logs")
    run_in_process(study, host.run)
    if (winner := study.winner()) is not None:
        study.crown(winner, *host.score_winner(study.job_for(winner), study.weights_of(winner)))


def run(requested: Config, interruption: Interruption) -> int:
    """Runs or resumes a search, and returns the exit status."""
    began = time.monotonic()
    with contextlib.ExitStack() as stack:
        journal, record = None, None
        if requested.resume:
            journal = stack.enter_context(
                contextlib.closing(Journal(Path(requested.resume).absolute(), requested.sync))
            )
            record = Record.read(journal.folder)
            requested.budget = requested.budget or record.budget
        elif requested.output_dir:
            requested.output_dir = str(Path(requested.output_dir).absolute())
            _refuse_overwrite(Path(requested.output_dir))
        if Path(requested.folder).is_dir():  # an earlier run's relative paths start there
            stack.callback(os.chdir, Path.cwd())
            os.chdir(requested.folder)
        problem = problem_from(requested)
        config = problem.config
        earlier: list[Event] = []
        if config.warm_start and record is None:
            earlier, note = earlier_results(Path(config.warm_start), problem.space, config.metric, config.mode)
            problem.notes.append(f"Warm start from {len(earlier)} results. {note}".strip())

        ray_stack = stack.enter_context(contextlib.ExitStack())
        if on_ray := config.cluster.name != "none":
            scratch = ray_stack.enter_context(cluster.ray_session(config.cluster))
            nodes = cluster.node_resources()
            request = cluster.trial_resources(
                nodes, config.cpus_per_trial, config.gpus_per_trial, problem.wants_gpu, config.workers
            )
            workers = min(cluster.slots(nodes, request), config.workers or sys.maxsize)
        else:
            request, workers = {}, 1
        settle(problem, "GPU" in request, record.header if record else None)
        searcher = stack.enter_context(contextlib.closing(problem.searcher(workers)))
        header = _header(problem, requested, searcher, earlier)
        if journal is None or record is None:
            folder = Path(config.output_dir).absolute() if config.output_dir else _new_folder(problem)
            journal = stack.enter_context(contextlib.closing(Journal(folder, config.sync)))
            _refuse_overwrite(folder)
            record = studies.begin(journal, header)
        else:
            folder = journal.folder
            identity.check_same_search(record.header, header, folder)
            studies.go_on(journal, record, searcher.budget)
        if config.command:
            problem.trainable["timeout"] = config.trial_timeout
        sent = Tracker.already_sent(record)
        study = Study(
            searcher, record, journal, Limits(config.time_budget, config.target, config.give_up_after), began, workers
        )
        config.scale.name, config.data.name = (
            problem.scale or config.scale.name,
            (problem.data_entry and problem.dataset) or config.data.name,
        )
        write_whole(folder / "config.yaml", as_yaml(config))
        tracker = Tracker(config.tracker, record, folder, sent)
        _announce(problem, record, folder, tracker, workers)
        try:
            with progress(record) as display:
                study.listeners += [tracker, display]
                if on_ray:
                    from thalweg.experiments.execution.on_tune import run_on_tune

                    assignment = _assignment(problem, study, folder, request.get("CPU", 1))
                    interruption.deferred = True
                    run_on_tune(study, assignment, request, config, scratch, lambda: interruption.signal is not None)
                else:
                    _run_here(problem, study, folder)
        except KeyboardInterrupt:
            study.reason = "interrupted"
        except InputError:
            tracker.close(3)
            if not record.finished and not requested.resume:  # nothing to lose, so the same command may be run again
                (folder / "journal.jsonl").unlink()
            raise
        interruption.deferred = True
        study.end()
        return _conclude(study, folder, tracker, ray_stack, interruption)


def _conclude(
    study: Study, folder: Path, tracker: Tracker, ray_stack: contextlib.ExitStack, interruption: Interruption
) -> int:
    record, hurried = study.record, study.reason == "interrupted"
    if not hurried or len(record.points) < 20_000:
        write_summary(record, folder)
    if not hurried or len(record.points) < 2000:
        write_report(record, folder)
    tracker.close(0)
    ray_stack.close()
    tracker.close(2 if hurried else 120)
    if hurried:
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
