"""Ctrl-C and SIGTERM."""

from __future__ import annotations

import contextlib
import signal
from collections.abc import Iterator


class Interruption:
    """Turns either signal into KeyboardInterrupt: at once, or while `deferred`, when the runner next looks."""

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
