"""`isolate=true`: a new process for each job. Run as a module, this file is that process."""

import contextlib
import functools
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import cloudpickle

from thalweg.errors import InputError
from thalweg.trainables.checkpoints.store import DistantStore, Relay
from thalweg.trainables.evaluation import Guard
from thalweg.trainables.job import EpochListener, Goal, Job, Killed, Outcome
from thalweg.trainables.workers.host import Host, Source
from thalweg.verdict import Verdict

# How long a process that has given its result may take over its exit hooks, such as a logger's last upload.
EXIT_SECONDS = 60.0


class IsolatedHost:
    """Does a Host's work, with a Host in a new process each time. The source has to be a description or a pickle."""

    def __init__(
        self,
        source: Source,
        goal: Goal,
        logs: Path | None,
        *,
        capture: bool = True,
        timeout: float | None = None,
        guard: Guard = contextlib.nullcontext,
    ) -> None:
        self._host = (source, goal, logs), {"capture": capture, "timeout": timeout}
        self._timeout, self._guard = timeout, guard
        self.name = f"{socket.gethostname()}:{os.getpid()}"

    def run(self, job: Job, listener: EpochListener | None = None) -> Outcome:
        self._began = time.monotonic()
        try:
            outcome: Outcome = self._ask(job, listener)
        except Killed as death:
            seconds = time.monotonic() - self._began
            late = self._timeout is not None and seconds >= self._timeout
            message = f"It ran past trial_timeout={self._timeout:g} s." if late else str(death)
            outcome = Outcome(message=message, seconds=seconds, signal=None if late else death.signal)
        outcome.worker, outcome.worker_broken = self.name, False
        return outcome

    def _ask(self, job: Job, listener: EpochListener | None) -> Any:
        store = job.keeping.store if job.keeping else None
        if isinstance(store, DistantStore):  # only this process can reach it
            job = job.with_store(DistantStore(job.run_id, _through_the_parent))
        with _child() as (process, pipe):
            with contextlib.suppress(ConnectionError, EOFError), self._guard():
                pipe.send((sys.path, self._host, cloudpickle.dumps(job), listener is not None))
                while _has_news(process, pipe):
                    kind, content = pipe.recv()
                    if kind == "answer":
                        return content
                    if kind == "refusal":
                        raise InputError(content)
                    if kind == "loaded":
                        self._began = time.monotonic()
                    elif kind == "store" and isinstance(store, DistantStore):
                        pipe.send(_relayed(store.relay, content))
                    elif listener is not None:
                        pipe.send(listener(content))
            status = process.wait()
        cause = f"was killed by {signal.Signals(-status).name}" if status < 0 else f"died with status {status}"
        raise Killed(f"Its process {cause}.", max(-status, 0))


def _relayed(relay: Relay, call: tuple[Any, ...]) -> Any:
    try:
        return relay(*call)
    except OSError as error:
        return error


def _through_the_parent(pipe: Connection, *call: Any) -> Any:
    pipe.send(("store", call))
    if isinstance(answer := pipe.recv(), OSError):
        raise answer
    return answer


def _has_news(process: subprocess.Popen[bytes], pipe: Connection) -> bool:
    """Waits for a message or the process's end. Its forks may keep the pipe open after that."""
    while not pipe.poll(0.2):
        if process.poll() is not None:
            return pipe.poll(0)
    return True


@contextlib.contextmanager
def _child() -> Iterator[tuple[subprocess.Popen[bytes], Connection]]:
    """A process in a session of its own, so that all that it starts can be ended with it."""
    ours, theirs = Pipe()
    lifeline, held = os.pipe()
    descriptors = theirs.fileno(), lifeline
    command = [sys.executable, "-m", __name__, *map(str, descriptors)]
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=descriptors, start_new_session=True)
    theirs.close()
    os.close(lifeline)
    try:
        yield process, ours
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(EXIT_SECONDS)
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        ours.close()
        os.close(held)


def _serve(pipe: Connection, lifeline: int) -> None:
    def end_with_the_parent() -> None:
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)

    def listen(values: list[float]) -> Verdict:
        pipe.send(("epoch", values))
        return Verdict(pipe.recv())

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    sys.path[:], (host_arguments, host_options), pickled, listening = pipe.recv()
    try:
        host = Host(*host_arguments, **host_options)
    except InputError as error:
        pipe.send(("refusal", str(error)))
        return
    pipe.send(("loaded", None))
    job = pickle.loads(pickled)
    if job.keeping and isinstance(store := job.keeping.store, DistantStore):
        store.relay = functools.partial(store.relay, pipe)
    pipe.send(("answer", host.run(job, listen if listening else None)))


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])), int(sys.argv[2]))
