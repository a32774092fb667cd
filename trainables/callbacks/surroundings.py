"""What a trainer does not tell its callbacks, read from the variables of the functions that called them."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

_KEEPS_A_COUNT = re.compile("EarlyStopping|ReduceLROnPlateau")


def variables_of(library: str, *names: str) -> Iterator[Any]:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__", "").partition(".")[0] == library:
            yield from (frame.f_locals[name] for name in names if name in frame.f_locals)


def callback_with_a_count(library: str) -> str | None:
    """The name of one that a restart would set back to zero."""
    for found in variables_of(library, "callbacks", "callbacks_after_iter"):
        for callback in getattr(found, "callbacks", found) or ():
            if name := _KEEPS_A_COUNT.search(type(callback).__name__):
                return name[0]
    return None
