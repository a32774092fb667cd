"""One run of the command: config -> problem and searcher -> study -> journal -> summary, W&B, report."""

import contextlib
import dataclasses
import functools
import os
import shlex
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from thalweg.experiments.analysis.summary import summarise
from thalweg.experiments.assembly import (
    assemble,
    open_machines,
    refuse_overwrite,
    run_study,
    showing_progress,
    take_in_related,
)
from thalweg.experiments.cli.forced_exit import last_resort
from thalweg.experiments.config.compose import as_yaml
from thalweg.experiments.config.earlier.sources import earlier_results
from thalweg.experiments.config.problem import Problem, data_fetcher, problem_from, settle
from thalweg.experiments.config.schema import Config
from thalweg.experiments.execution.backend import Machines, Workload
from thalweg.experiments.execution.cluster.background import in_background
from thalweg.experiments.execution.cluster.settings import environment
from thalweg.experiments.execution.tune.backend import RayCluster
from thalweg.experiments.reports.live.progress import print_closing_table
from thalweg.experiments.reports.wandb.settings import destination
from thalweg.experiments.runs.events import Details, EarlierResult
from thalweg.experiments.runs.folder import make_folder
from thalweg.experiments.runs.journal import Journal
from thalweg.experiments.runs.own_files import write_own
from thalweg.experiments.runs.record import Record
from thalweg.experiments.study.study import Study
from thalweg.searchers.models.related import RelatedRun
from thalweg.trainables.data import cache
from thalweg.trainables.workers.interruption import Interruption

_SHOW_CURSOR = "\x1b[?25h"


def program() -> str:
    """How the user called us."""
    return os.environ.get("THALWEG_PROGRAM") or (
        f"python {sys.argv[0]}" if sys.argv[0].endswith("run.py") else "thalweg"
    )


def run(requested: Config, interruption: Interruption) -> int:
    """Runs or resumes a search, and returns the exit status. All that can be refused is, before Ray starts."""
    began = time.monotonic()
    stored = stored_run(requested)
    try:
        return _run(requested, stored, interruption, began)
    except KeyboardInterrupt:  # before any trial began
        if stored is None:
            raise
        return _say_how_to_resume(stored, Path(str(requested.resume)), interruption)


def _run(requested: Config, stored: Record | None, interruption: Interruption, began: float) -> int:
    with contextlib.ExitStack() as stack:
        problem, machines, earlier, related = stack.enter_context(prepared(requested, stored))
        config, settings, details = problem.config, problem.settings(), _details(problem, requested)
        folder = settings.output_dir or make_folder(config.name, settings.searcher.name, config.seed)
        settings.output_dir, settings.earlier, settings.related_runs = folder, earlier, related
        settings.also_written = ["config.yaml", "logs/[0-9]*.log", "*weights-*.pt"]
        settings.also_written += ["unit.txt", "unit-[0-9].txt"] if config.command else []
        study = stack.enter_context(
            assemble(settings, details, may_resume=bool(stored), workers=machines.workers, began=began)
        )
        write_own(folder / "config.yaml", as_yaml(config))
        _announce(problem, study.record, folder, machines.workers)
        last_words = functools.partial(_last_words, study.record, folder, machines, interruption)
        with last_resort(interruption, folder, config.cluster.name == "attach", last_words):
            _search(study, machines, workload_of(problem), interruption)
        return _verdict(study, folder, interruption)


def stored_run(config: Config) -> Record | None:
    """The record of the run to resume, if any. It makes the config's folders absolute and fills in its budgets."""
    if not config.resume:
        if config.output_dir:
            config.output_dir = str(Path(config.output_dir).absolute())
            refuse_overwrite(Path(config.output_dir))
        return None
    config.resume = str(Path(config.resume).absolute())
    with closing(Journal(Path(config.resume))):  # refuses a run that is still going
        record = Record.read(Path(config.resume))
    config.epoch_budget = config.epoch_budget or record.epoch_budget
    if record.budget != record.epoch_budget:  # else it only followed the epoch budget, and does so again
        config.budget = config.budget or record.budget
    return record


def _details(problem: Problem, requested: Config) -> Details:
    trainable = {key: value for key, value in problem.trainable.items() if key not in ("timeout", "wandb_mode")}
    if problem.data_entry:
        # The cache's name for a data set changes when its files are merely copied, so its content stands in for it.
        trainable["data"] = cache.load(problem.data_entry).fingerprint()
    return Details(
        dataset=problem.dataset,
        scale=problem.scale,
        notes=problem.notes,
        trainable=trainable,
        config=dataclasses.asdict(requested),
    )


def _announce(problem: Problem, record: Record, folder: Path, workers: int) -> None:
    config = problem.config
    done = f", {len(record.finished)} done already" * bool(record.finished)
    repeats = f" of {record.repeats} repeats" * (record.repeats > 1)
    amount = f"{record.budget} evaluations"
    if record.epoch_budget:
        amount = f"{record.epoch_budget} epochs" + f" in up to {amount}" * (record.budget < record.epoch_budget)
    scheduler = f" with scheduler={config.scheduler.name}" * (config.scheduler.name != "none")
    lines = [
        *described(problem),
        f"Search: {problem.searcher_name}{scheduler}, {amount}{repeats}{done}, {workers} at once, seed {config.seed}.",
        f"Folder: {folder}  (W&B: {destination(config.tracker, folder).mode})",
    ]
    print("\n".join(lines), flush=True)


def _search(study: Study, machines: Machines, workload: Workload, interruption: Interruption) -> None:
    with contextlib.ExitStack() as stack:
        study.say = stack.enter_context(showing_progress(study, sys.stdout)).say if study.settings.progress else print
        backend = functools.partial(machines.backend, study, workload, interruption)
        run_study(study, backend, interruption, machines.close)


def _say_how_to_resume(record: Record, folder: Path, interruption: Interruption) -> int:
    print(f"\nInterrupted after {len(record.finished)} evaluations, all of them saved. To go on:", file=sys.stderr)
    print(f"  {program()} {shlex.quote(f'resume={folder}')}", file=sys.stderr, flush=True)
    return 128 + (interruption.signal or signal.SIGINT)


def _last_words(record: Record, folder: Path, machines: Machines, interruption: Interruption) -> None:
    if sys.stdout.isatty():
        print(_SHOW_CURSOR, end="")  # the live display gets no chance to
    _say_how_to_resume(record, folder, interruption)
    if isinstance(machines, RayCluster):
        machines.abandon()


def _verdict(study: Study, folder: Path, interruption: Interruption) -> int:
    record = study.record
    if study.reason == "interrupted":
        return _say_how_to_resume(record, folder, interruption)
    if record.finished and record.failed == len(record.finished):
        trouble = study.trouble or record.why_no_winner()
        logs = f" See {folder / 'logs'}." if any(folder.glob("logs/*")) else ""
        print(f"Error: {trouble.rstrip('.')}.{logs}", file=sys.stderr)
        return 1
    print_closing_table(summarise(record))
    if not record.has_answer:
        print(record.why_no_winner())
    print(f"\nReport: {folder / 'report.html'}")
    return 0


# A command ends its own process tree at the time limit. The worker's watchdog is for when that fails.
COMMAND_GRACE = 10.0


class Prepared(NamedTuple):
    """All that a run needs but its folder."""

    problem: Problem
    machines: Machines
    earlier: list[EarlierResult]
    related: list[RelatedRun]


@contextlib.contextmanager
def prepared(requested: Config, stored: Record | None) -> Iterator[Prepared]:
    """`stored` is the run to resume, if any. The data is fetched while the machines are opened."""
    header = stored.header if stored else None
    with contextlib.ExitStack() as stack:
        if Path(requested.folder).is_dir():  # an earlier run's relative paths start there
            stack.callback(os.chdir, Path.cwd())
            os.chdir(requested.folder)
        problem = problem_from(requested)
        earlier = [] if stored else _earlier_results(problem)
        problem.notes += take_in_related(settings := problem.settings())
        # The cache is found through HOME, which is Ray's own while that starts.
        with environment({"THALWEG_CACHE": str(cache.cache_root())}), in_background(data_fetcher(problem, header)):
            machines = stack.enter_context(
                contextlib.closing(open_machines(problem.settings(), problem.wants_gpu, problem.needs.is_network))
            )
        settle(problem, machines.has_gpu, header)
        yield Prepared(problem, machines, earlier, settings.related_runs)


def _earlier_results(problem: Problem) -> list[EarlierResult]:
    config = problem.config
    if not config.warm_start:
        return []
    given = config.warm_start if isinstance(config.warm_start, list) else [config.warm_start]
    paths, max_epochs = [Path(str(path)) for path in given], problem.settings().max_epochs
    earlier, skipped = earlier_results(paths, problem.space, config.metric, config.mode, max_epochs)
    problem.notes.append(f"Warm start from {len(earlier)} results. {skipped}".strip())
    return earlier


def workload_of(problem: Problem) -> Workload:
    config, timeout = problem.config, problem.config.trial_timeout
    if config.command:  # it has a process of its own already
        return Workload(problem.trainable, timeout=timeout and timeout + COMMAND_GRACE)
    isolate = config.isolate or (timeout is not None and config.cluster.name == "none")
    return Workload(problem.trainable, problem.is_users, problem.data_entry, timeout, isolate)


def described(problem: Problem) -> list[str]:
    """What was settled, and the notes on it, for the user."""
    config = problem.config
    lines = []
    if problem.dataset:
        lines.append(f"Data: {problem.dataset}. Change it with data=NAME data_dir=PATH.")
    if problem.scale:
        sizes = {"train_size": config.train_size, "epochs": config.epochs}
        shown = "".join(f", {key}={size}" for key, size in sizes.items() if size)
        lines.append(f"Scale: {problem.scale}{shown}. Change it with scale=cpu|paper, train_size=, epochs=.")
    return lines + problem.notes
