"""Listens for the processes that this process's trials start, on a socket that only this user can open."""

import contextlib
import os
import shutil
import tempfile
import threading
import time
from multiprocessing.connection import Connection, Listener
from multiprocessing.util import Finalize

from thalweg.trainables.job import FatalError, Stopped
from thalweg.trainables.ranks.client import TrialIsOver
from thalweg.trainables.ranks.group import Caller, Ranks

LONGEST_SOCKET_PATH = 100
STOP_POLL_SECONDS = 1.0
SEVERAL_SEARCHES = (
    "Several searches run in this process, so a thread or a process of the objective cannot tell which trial it "
    "serves. Start a thread with contextvars.copy_context().run, or add isolate=True."
)


class Server:
    """One serves all trials of a process, so that a trial that starts no other pays next to nothing."""

    def __init__(self) -> None:
        self.trials: dict[str, Ranks] = {}  # those under way, by their tokens
        self.overlapping: set[str] = set()  # those that have shared the environment with another thread's
        is_short = len(tempfile.gettempdir()) + len("/thalweg-12345678/trial") < LONGEST_SOCKET_PATH
        folder = tempfile.mkdtemp(prefix="thalweg-", dir=None if is_short else "/tmp")
        self.socket = os.path.join(folder, "trial")
        self._listener = Listener(self.socket, backlog=64)
        Finalize(None, shutil.rmtree, (folder, True), exitpriority=-1)  # unlike atexit, not in a forked child
        threading.Thread(target=self._accept, daemon=True, name="thalweg-ranks").start()
        threading.Thread(target=self._look_for_stops, daemon=True, name="thalweg-stops").start()

    def _look_for_stops(self) -> None:
        while True:
            time.sleep(STOP_POLL_SECONDS)
            for ranks in list(self.trials.values()):
                ranks.obey_stop()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while connection := self._listener.accept():
                threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, connection: Connection) -> None:
        with connection, contextlib.suppress(EOFError, OSError):
            while True:
                token, pid, rank, method, arguments = connection.recv()
                try:
                    connection.send((self._ranks_for(token, method).call(Caller(pid, rank), method, arguments), None))
                except (Exception, Stopped) as error:
                    connection.send((None, error))

    def _ranks_for(self, token: str, method: str) -> Ranks:
        if token in self.overlapping:
            raise FatalError(SEVERAL_SEARCHES)
        if (ranks := self.trials.get(token)) is None:
            for current in list(self.trials.values()) if method == "report" else ():
                current.training.outcome.remark(
                    "A process that an earlier trial started called tw.report, which was ignored. "
                    "Start processes and pools anew in each trial."
                )
            raise TrialIsOver
        return ranks


_servers: list[Server] = []
_starting = threading.Lock()
os.register_at_fork(after_in_child=_servers.clear)


def server() -> Server:
    if not _servers:
        with _starting:
            _servers[:] = _servers or [Server()]
    return _servers[0]
