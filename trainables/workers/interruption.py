"""Ctrl-C, SIGTERM, and the SIGHUP of a terminal that has gone."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Interruption:
    """Turns each of these signals into KeyboardInterrupt: at once, or while `deferred`, when the runner next looks."""

    def __init__(self) -> None:
        self.deferred = False
        self._signal: int | None = None
        self._replaced: dict[int, Any] = {}  # the handlers that ours stands in for
        self._arrivals: int | None = None  # a pipe with a byte for each signal, whoever handled it

    @property
    def signal(self) -> int | None:
        """The first signal that came, even if a trial had put its own handler in the place of ours."""
        if self._signal is None and self._arrivals is not None:
            with contextlib.suppress(BlockingIOError):
                self._signal = next((n for n in os.read(self._arrivals, 4096) if n in self._replaced), None)
        return self._signal

    def _handle(self, number: int, frame: object) -> None:
        self._signal = self._signal or number
        if not self.deferred:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def allowed(self) -> Iterator[None]:
        """A stretch that may be cut anywhere. Training code that catches the interrupt cannot hide it."""
        deferred = self.deferred
        try:
            self.deferred = False
            if self.signal:
                raise KeyboardInterrupt
            yield
        finally:
            self.deferred = deferred
            if self.signal:
                raise KeyboardInterrupt

    @contextlib.contextmanager
    def watching(self, as_guest: bool = False) -> Iterator[Interruption]:
        """Handles the signals for the length of the block. A guest in a user's program leaves their handlers be."""
        if threading.current_thread() is not threading.main_thread():
            yield self
            return
        with contextlib.ExitStack() as stack:
            for number in SIGNALS:
                is_polite = as_guest or number == signal.SIGHUP  # which nohup has set to be ignored
                if not is_polite or signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._replaced[number] = signal.signal(number, self._handle)
            _watching.append(self)
            stack.callback(_watching.remove, self)
            self._hear_arrivals(stack)
            stack.callback(self._stand_down)
            yield self

    def _hear_arrivals(self, stack: contextlib.ExitStack) -> None:
        reading, writing = os.pipe()
        for end in (reading, writing):
            os.set_blocking(end, False)
            stack.callback(os.close, end)
        if (taken := signal.set_wakeup_fd(writing, warn_on_full_buffer=False)) == -1:
            self._arrivals = reading
        else:  # an event loop needs it
            signal.set_wakeup_fd(taken)

    def _stand_down(self) -> None:
        if self._arrivals is not None:
            signal.set_wakeup_fd(-1)
            self._arrivals = None
        for number, handler in self._replaced.items():
            if signal.getsignal(number) == self._handle:
                signal.signal(number, handler)


_watching: list[Interruption] = []
_forking = threading.local()


def _before_fork() -> None:
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS) if _watching else None


def _after_fork() -> None:
    if (mask := getattr(_forking, "mask", None)) is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _in_forked_child() -> None:
    """A pool ends its forked workers with SIGTERM, which must neither run our handler nor reach our pipe."""
    for interruption in reversed(_watching):
        if signal.SIGTERM in interruption._replaced:
            interruption._replaced[signal.SIGTERM] = signal.SIG_DFL  # Ray's handler hangs in a forked process
        interruption._stand_down()
    _after_fork()
    _watching.clear()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_forked_child)
