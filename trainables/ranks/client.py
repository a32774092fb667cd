"""A trial as the processes that it started see it."""

import contextlib
import os
import threading
import time
from multiprocessing.connection import Client, Connection
from typing import Any

import psutil

from thalweg.trainables.job import FatalError
from thalweg.trainables.ranks.address import Address, declared_rank

WATCH_SECONDS = 0.2


class TrialIsOver(Exception):
    """This process was started by a trial that has ended."""


class TrialClient:
    """Calls the methods of `server.Ranks` in the trial's own process."""

    def __init__(self, address: Address) -> None:
        self.address, self._lock = address, threading.Lock()
        self._connection: Connection | None = None

    def call(self, method: str, *arguments: Any) -> Any:
        with self._lock:
            connection = self._connection = self._connection or self._connect()
            try:
                connection.send((self.address.token, os.getpid(), declared_rank(), method, arguments))
                answer, error = connection.recv()
            except EOFError, OSError:
                os._exit(1)  # its trial was killed
        if error is not None:
            raise error
        return answer

    def _connect(self) -> Connection:
        try:
            connection = Client(self.address.socket)
            owner = psutil.Process(self.address.pid)
        except OSError, psutil.Error:
            raise FatalError(
                "This process cannot reach the trial that started it, which has ended or is on another machine. "
                "All ranks of a trial have to be on its node."
            ) from None
        threading.Thread(target=_exit_with, args=(owner,), daemon=True).start()
        return connection


def _exit_with(owner: psutil.Process) -> None:
    """A rank that outlived a killed trial would go on writing in the folder from which that trial is restarted."""
    with contextlib.suppress(psutil.Error):
        while owner.is_running() and owner.status() != psutil.STATUS_ZOMBIE:
            time.sleep(WATCH_SECONDS)
    os._exit(1)


_clients: dict[Address, TrialClient] = {}
os.register_at_fork(after_in_child=_clients.clear)


def client_of(address: Address) -> TrialClient:
    return _clients.setdefault(address, TrialClient(address))
