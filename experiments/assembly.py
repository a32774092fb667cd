"""The one way to put a study together and see it through. Every way in is a caller of these two functions."""

from __future__ import annotations

import contextlib
import dataclasses
import errno
import secrets
from collections.abc import Iterator
from contextlib import closing
from datetime import datetime
from pathlib import Path

import thalweg
from thalweg.errors import InputError
from thalweg.experiments.execution.backend import Runner, Workload
from thalweg.experiments.reports import views
from thalweg.experiments.reports.web.refresh import refreshing
from thalweg.experiments.runs import identity
from thalweg.experiments.runs.events import Details, Header, Retry
from thalweg.experiments.runs.journal import FORMAT, NAME, Journal, has_run
from thalweg.experiments.runs.record import Record
from thalweg.experiments.study.settings import Search
from thalweg.experiments.study.study import Study
from thalweg.searchers.base import Searcher
from thalweg.trainables.job import Goal
from thalweg.trainables.workers.interruption import Interruption


@contextlib.contextmanager
def assemble(
    search: Search,
    details: Details,
    folder: Path | None = None,
    *,
    may_resume: bool = True,
    sync: bool = True,
    workers: int = 1,
    began: float | None = None,
) -> Iterator[Study]:
    """A study of `search`. With a folder it is journalled, and goes on from the run that is there."""
    with contextlib.ExitStack() as stack:
        searcher = stack.enter_context(closing(search.new_searcher(workers)))
        scheduler = search.new_scheduler(searcher)
        header = _header(search, searcher, details)
        if folder is None:
            journal, record = None, Record(header)
        else:
            header = identity.as_stored(header)
            journal = stack.enter_context(closing(Journal(folder.absolute(), sync)))
            record = _open_record(journal, header, may_resume)
            if search.retry_failed and (failed := [p.number for p in record.finished if p.status == "failed"]):
                retry = Retry(type="retry", t=record.timing.wall, trials=failed)
                journal.append(retry)
                record.apply(retry)
        goal = Goal.of(search.metric, search.mode, search.measured)
        study = Study(scheduler, record, journal, search.limits, began, workers, goal, search.checkpoint_every)
        yield stack.enter_context(closing(study))


def _header(search: Search, searcher: Searcher, details: Details) -> Header:
    return {
        "type": "header",
        "format": FORMAT,
        "thalweg": thalweg.__version__,
        "id": secrets.token_hex(6),
        "created": datetime.now().astimezone().isoformat(timespec="seconds"),
        "searcher": search.searcher_name,
        "options": search.options,
        "space": searcher.space.describe(),
        "constraints": searcher.region.texts,
        "metric": search.metric,
        "mode": search.mode,
        "worst": list(searcher.objectives.worst) if search.worst is not None else None,
        "seed": searcher.seed,
        "noisy": searcher.noisy,
        "budget": searcher.budget,
        "repeats": search.repeats,
        "measure": dataclasses.asdict(search.measure),
        "constraint_measure": dataclasses.asdict(search.constraint_measure),
        "earlier": search.earlier,
        **details,
    }


def refuse_overwrite(folder: Path) -> None:
    if has_run(folder):
        raise InputError(f"{folder} already holds a run. Go on with resume={folder}, or choose another output_dir.")


def _open_record(journal: Journal, header: Header, may_resume: bool) -> Record:
    folder = journal.folder
    if not may_resume:
        refuse_overwrite(folder)
    if not has_run(folder):
        journal.continue_from(0)
        journal.append(header)
        return Record(header)
    record = Record.read(folder)
    identity.check_same_search(record.header, header, folder)
    if header["budget"] < len(record.points):
        raise InputError(f"{folder} has {len(record.points)} trials already. Give a budget of at least that.")
    journal.continue_from(record.size)
    return record


def conduct(study: Study, venue: Runner, workload: Workload, interruption: Interruption) -> None:
    """Runs the trials and crowns the winner. However that ends, the folder's views agree with its journal.

    After a signal it returns with the reason "interrupted".
    """
    try:
        _conduct(study, venue, workload, interruption)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not (study.journal and has_run(study.journal.folder)):
            raise
        raise InputError(
            f"A file cannot be written ({error.strerror}), so the run stops. "
            f"The journal is intact: free some space and go on with resume={study.journal.folder}."
        ) from None


def _conduct(study: Study, venue: Runner, workload: Workload, interruption: Interruption) -> None:
    record, folder = study.record, study.journal.folder if study.journal else None
    interruption.deferred = True  # a signal must not fall between the journal and the record
    if folder:
        views.discard(folder)  # a kill would leave those of the last leg
    try:
        try:
            with refreshing(study):
                venue.run(study, workload, interruption)
        except KeyboardInterrupt:
            study.reason = "interrupted"
        except Exception:
            if not interruption.signal:  # which may have ended Ray as well
                raise
            study.reason = "interrupted"
        study.end()
    except BaseException:
        has_work = any(point.results for point in record.points) or study.restarts.checkpoints.hold_progress
        if folder and not has_work:
            (folder / NAME).unlink()  # there is nothing to lose, so the same command may be run again
        elif folder:
            with contextlib.suppress(OSError):  # the disk may be full
                views.write(record, folder)
        raise
    if folder:
        views.write(record, folder)
