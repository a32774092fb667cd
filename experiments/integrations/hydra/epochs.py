"""Carries epochs from a launcher's jobs to the sweep, and verdicts back, through files in the sweep's folder."""

import contextlib
import json
import os
import shutil
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from thalweg.experiments.runs.folder import write_whole
from thalweg.experiments.study.study import Study
from thalweg.trainables.job import EpochListener, Job
from thalweg.verdict import Verdict

MAILBOX = ".epochs"
POLL_SECONDS = 0.005
PATIENCE = 120.0  # with a sweep that does not answer. NFS may take a minute to show a new file.


def listener_for(job: Job, mailbox: Path) -> EpochListener | None:
    """None on a machine that cannot see the mailbox. If the sweep has gone, the training runs to its end."""
    epoch, is_heard = job.start.epochs if job.start else 0, True

    def ask(values: list[float]) -> Verdict:
        nonlocal epoch, is_heard
        epoch, deadline = epoch + 1, time.monotonic() + PATIENCE
        answer = mailbox / f"{job.name}.{epoch}.verdict"
        with contextlib.suppress(OSError):
            if is_heard:
                write_whole(answer.with_suffix(".ask"), json.dumps(values))
            while is_heard and time.monotonic() < deadline:
                if answer.name in os.listdir(mailbox):
                    verdict = Verdict(answer.read_text())
                    answer.unlink()
                    return verdict
                time.sleep(POLL_SECONDS)
        is_heard = False
        return Verdict.CONTINUE

    return ask if mailbox.is_dir() else None


@contextlib.contextmanager
def answering(study: Study, jobs: Sequence[Job], mailbox: Path) -> Iterator[None]:
    """Answers the jobs, in a thread, for as long as the block lasts. An error stops them, and is raised at its end."""
    by_name = {job.name: job for job in jobs}
    heard = {job.name: job.start.epochs if job.start else 0 for job in jobs}
    ended, errors = threading.Event(), list[Exception]()

    def verdict_on(question: Path) -> Verdict:
        name, epoch, _ = question.name.split(".")
        if int(epoch) <= heard[name]:  # a job that was put back in its queue says it all again
            return Verdict.CONTINUE
        heard[name] = int(epoch)
        try:
            return study.running.verdict_on(by_name[name].key, json.loads(question.read_text()))
        except Exception as error:
            errors.append(error)
            return Verdict.STOP

    def serve() -> None:
        while not ended.wait(POLL_SECONDS):
            for question in mailbox.glob("[0-9]*.ask"):
                with contextlib.suppress(OSError):  # the job gives up waiting
                    verdict = verdict_on(question)
                    question.unlink()
                    write_whole(question.with_suffix(".verdict"), verdict.value)

    shutil.rmtree(mailbox.parent, ignore_errors=True)  # a killed sweep's jobs then stop waiting for it
    mailbox.mkdir(parents=True)
    (thread := threading.Thread(target=serve, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        shutil.rmtree(mailbox.parent, ignore_errors=True)
    if errors:
        raise errors[0]
