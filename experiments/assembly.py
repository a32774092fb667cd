"""The one way to put a study together and see it through. Every way in calls `assemble` and `run_study`."""

import contextlib
import errno
import inspect
import json
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, TextIO

from thalweg.errors import InputError
from thalweg.experiments.analysis.caveats import on_better_results, on_trials_outside
from thalweg.experiments.analysis.trials import filled
from thalweg.experiments.config.earlier.related import read_related, sources_not_among
from thalweg.experiments.config.earlier.sources import earlier_results
from thalweg.experiments.execution.backend import Machines
from thalweg.experiments.execution.in_process import ThisProcess
from thalweg.experiments.execution.tune.backend import RayCluster
from thalweg.experiments.reports import views
from thalweg.experiments.reports.live.notebook import in_notebook, progress_in_notebook
from thalweg.experiments.reports.live.progress import Display, progress
from thalweg.experiments.reports.wandb.tracker import Tracker
from thalweg.experiments.reports.web.refresh import refreshing
from thalweg.experiments.runs import identity, requests
from thalweg.experiments.runs.events import Details, Header, Retry
from thalweg.experiments.runs.folder import make_folder
from thalweg.experiments.runs.journal import NAME, DamageError, Journal, has_run
from thalweg.experiments.runs.own_files import discard_own, refuse_occupied
from thalweg.experiments.runs.record import Point, Record
from thalweg.experiments.study.loop import Backend, Loop
from thalweg.experiments.study.recorder import Recorder
from thalweg.experiments.study.remarks import on_missing_files
from thalweg.experiments.study.replacing import replace_lost_points
from thalweg.experiments.study.revising import revision_of, sort_weights
from thalweg.experiments.study.settings import Settings
from thalweg.experiments.study.study import Listener, Study
from thalweg.searchers.history import Trial
from thalweg.searchers.space.constraints.region import Region
from thalweg.trainables.workers.interruption import Interruption

# How long W&B may take over its last rows. An interrupted run exits within 10 s.
TRACKER_SECONDS, TRACKER_SECONDS_IN_A_HURRY = 120.0, 5.0


def prepare(settings: Settings) -> list[str]:
    """Refuses what cannot run, and reads the earlier results. Gives the sentences that the user should hear."""
    notes = settings.check()
    if settings.revise and not settings.output_dir:
        notes.append("revise= is not used: it goes on with the run in output_dir=, and none is given.")
    settings.earlier, skipped = earlier_results(
        settings.warm_start, settings.space, settings.metric, settings.mode, settings.max_epochs
    )
    if settings.earlier and (folder := settings.output_dir) and has_run(folder):
        taken = {json.dumps(row["value"]) for row in Record.at_start(folder).earlier}
        if new := sum(json.dumps(row["value"]) not in taken for row in settings.earlier):
            notes.append(f"{new} results of warm_start are not used: a run keeps those that it began with.")
    return [*notes, skipped] if skipped else notes


def take_in_related(settings: Settings) -> list[str]:
    """Gives a sentence on each run. A resume has them in its journal, and reads none."""
    if settings.related is None:
        return []
    if (folder := settings.output_dir) and has_run(folder):
        if not (runs := Record.at_start(folder).header.get("related")):
            return ["related= is not used: the run began without it."]
        unused = sources_not_among(settings.related, runs)
        return [f"Of related=, {name} is not used: the run keeps those that it began with." for name in unused]
    settings.related_runs, notes = read_related(
        settings.related, settings.space, settings.metric, settings.mode, folder
    )
    return notes


def say_what_matched(notes: list[str]) -> None:
    """For a caller from Python. They are no warnings, so they go to standard error."""
    for note in notes:
        print(f"thalweg: {note}", file=sys.stderr)


def open_machines(settings: Settings, wants_gpu: bool = True, is_network: bool = False) -> Machines:
    return ThisProcess() if settings.cluster.name == "none" else RayCluster(settings, wants_gpu, is_network)


@contextlib.contextmanager
def assemble(
    settings: Settings, details: Details, *, may_resume: bool = True, workers: int = 1, began: float | None = None
) -> Iterator[Study]:
    """With a folder the study is journalled, and goes on from the run that is there. A tracker needs a folder."""
    with contextlib.ExitStack() as stack:
        searcher = stack.enter_context(closing(settings.new_searcher(workers)))
        scheduler = settings.new_scheduler(searcher)
        header, folder = settings.header(searcher, details), settings.output_dir
        if folder is None and settings.tracker.name == "none":
            recorder = Recorder(Record(header), None, began)
        else:
            header = identity.as_stored(header)
            folder = folder or make_folder(settings.name, settings.searcher.name, settings.seed)
            if not _has_journal(folder):
                refuse_occupied(folder, settings.also_written)
            writer = stack.enter_context(closing(Journal(folder.absolute(), settings.sync)))
            record = _open_record(writer, header, settings, searcher.region, may_resume)
            recorder = Recorder(record, writer, began)
            searcher.budget = header["budget"]
            replace_lost_points(recorder, searcher.region)
            steered = {request.get("trial") for request in requests.waiting(record, writer.folder)}
            failed = [
                p.number for p in record.finished if p.status == "failed" and not (p.outside or p.number in steered)
            ]
            if settings.retry_failed and failed:
                recorder.write(Retry(type="retry", t=record.timing.wall, trials=failed))
        yield stack.enter_context(closing(Study(settings, scheduler, recorder, workers)))


def _has_journal(folder: Path) -> bool:
    """Of ours, whole or damaged."""
    try:
        return has_run(folder)
    except DamageError:
        return b'"thalweg"' in (folder / NAME).read_bytes()


def refuse_overwrite(folder: Path) -> None:
    if has_run(folder):
        raise InputError(f"{folder} already holds a run. Go on with resume={folder}, or choose another output_dir.")


def _open_record(journal: Journal, header: Header, settings: Settings, region: Region, may_resume: bool) -> Record:
    folder = journal.folder
    if not may_resume:
        refuse_overwrite(folder)
    if not has_run(folder):
        journal.continue_from(0)
        journal.append(header)
        return Record(header)
    record = Record.read(folder)
    if revision := revision_of(record, header, region, folder) if settings.revise else None:
        record.apply(revision)  # it is journalled once nothing can refuse it
    identity.check_same_search(record.header, header, folder)
    identity.check_same_length(record, settings.max_epochs, folder)
    if header["budget"] == record.unsteered_budget:  # the same call again must not undo a request
        header["budget"] = record.budget
    if header["budget"] < len(record.points):
        raise InputError(f"{folder} has {len(record.points)} trials already. Give a budget of at least that.")
    journal.continue_from(record.size)
    if revision:
        journal.append(revision)
    sort_weights(record, folder)
    return record


@contextlib.contextmanager
def showing_progress(study: Study, stream: TextIO) -> Iterator[Display]:
    with progress_in_notebook(study.record) if in_notebook() else progress(study.record, stream) as display:
        study.listeners.append(display.update)
        yield display


def run_study(
    study: Study,
    open_backend: Callable[[], Backend],
    interruption: Interruption,
    close_machines: Callable[[], Any] = lambda: None,
) -> None:
    """Runs the trials and scores the winner. However that ends, the folder's views agree with its journal.

    After a signal it returns with the reason "interrupted".
    """
    if study.settings.callbacks:
        study.listeners.insert(0, _calling_back(study, interruption))
    tracker = Tracker(study.settings.tracker, study.folder) if study.folder else None
    patience = TRACKER_SECONDS_IN_A_HURRY
    try:
        for remark in on_trials_outside(study.record) if study.settings.revise else ():
            study.say(remark)
        _run_to_the_end(study, open_backend, interruption)
        if study.reason != "interrupted":
            patience = TRACKER_SECONDS
            for remark in (*on_better_results(study.record), *on_missing_files(study.record)):
                study.say(remark)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not (study.folder and has_run(study.folder)):
            raise
        raise InputError(
            f"A file cannot be written ({error.strerror}), so the run stops. "
            f"The journal is intact: free some space and go on with resume={study.folder}, "
            "or from Python with the same output_dir."
        ) from None
    finally:
        with tracker.finishing(patience) if tracker else contextlib.nullcontext():
            close_machines()


def _run_to_the_end(study: Study, open_backend: Callable[[], Backend], interruption: Interruption) -> None:
    record, folder = study.record, study.folder
    interruption.deferred = True  # a signal must not fall between the journal and the record
    if folder:
        views.discard(folder)  # a kill would leave those of the last leg
    try:
        try:
            with refreshing(study):
                Loop(study, open_backend(), interruption).run()
        except KeyboardInterrupt:
            study.reason = "interrupted"
        except Exception:
            if not interruption.signal:  # which may have ended Ray as well
                raise
            study.reason = "interrupted"
        study.end()
    except BaseException:
        has_work = any(point.results for point in record.points) or study.restarts.checkpoints.hold_progress
        if folder and not (has_work or record.endings):
            _forget_run(study, folder)
        elif folder:
            with contextlib.suppress(OSError):  # the disk may be full
                views.write(record, folder)
        raise
    if folder:
        views.write(record, folder)


def _forget_run(study: Study, folder: Path) -> None:
    """There is nothing to lose, so the same command may be run again."""
    (folder / NAME).unlink()
    study.restarts.conclude()
    if "config.yaml" in study.settings.also_written:
        discard_own(folder / "config.yaml")
    for point in study.record.points if "logs/[0-9]*.log" in study.settings.also_written else ():
        for log in folder.glob(f"logs/{point.number}[.-]*log"):
            log.replace(log.with_name(f"unfinished-{study.record.header['id']}-{log.name}"))


def _calling_back(study: Study, interruption: Interruption) -> Listener:
    def listen(record: Record, point: Point) -> None:
        # A copy, so that nothing that a callback does to it can steer the search.
        params = study.searcher.space.own_copy(study.searcher.trials[point.number].params)
        trial = filled(Trial(point.number, params, notes=dict(point.notes)), point, record)
        for callback in study.settings.callbacks:
            with interruption.allowed():
                if callback(trial):
                    study.reason = "callback"

    return listen


def _warn_the_caller(remark: str) -> None:
    """The warning names the user's own line, however deep in the search it arises."""
    frames = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe())]
    outermost = max(depth for depth, module in enumerate(frames) if module.startswith("thalweg.experiments"))
    warnings.warn(remark, stacklevel=outermost + 2)


def run_from_python(
    study: Study, open_backend: Callable[[], Backend], interruption: Interruption, shows_progress: bool
) -> None:
    """`run_study` for a caller whose remarks are warnings."""
    study.say = _warn_the_caller
    with showing_progress(study, sys.stderr) if shows_progress else contextlib.nullcontext():
        run_study(study, open_backend, interruption)


def was_interrupted(study: Study, interruption: Interruption) -> bool:
    """For a caller from Python, once everything is saved. A signal to end may now do what it was sent for."""
    if interruption.signal in (signal.SIGTERM, signal.SIGHUP):
        signal.raise_signal(interruption.signal)
    return study.reason == "interrupted" or bool(interruption.signal)
