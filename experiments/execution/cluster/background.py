"""Runs slow preparations in a thread while Ray starts, which is mostly waiting."""

import contextlib
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def in_background(preparation: Callable[[], object]) -> Iterator[None]:
    """Runs `preparation` in a thread during the block. Errors are ignored: the real attempt later reports them."""

    def prepare() -> None:
        with contextlib.suppress(Exception):
            preparation()

    thread = threading.Thread(target=prepare, daemon=True)
    thread.start()
    yield
    thread.join()
