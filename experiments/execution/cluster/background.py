"""Gets slow preparations done while Ray starts, which is mostly waiting."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def meanwhile(preparation: Callable[[], object]) -> Iterator[None]:
    """Runs it in a thread during the block. If it fails, so will the real attempt later, which reports the cause."""

    def prepare() -> None:
        with contextlib.suppress(Exception):
            preparation()

    thread = threading.Thread(target=prepare, daemon=True)
    thread.start()
    yield
    thread.join()
