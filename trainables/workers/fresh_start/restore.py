"""Makes each trial in a long-lived process start as a fresh run of the user's script would."""

from __future__ import annotations

import contextlib
import dataclasses
import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from thalweg.trainables.running import SEED_VARIABLE
from thalweg.trainables.workers.fresh_start.leftovers import Collector, closing_sessions
from thalweg.trainables.workers.fresh_start.process_state import ProcessState

Change: TypeAlias = tuple[ProcessState, ProcessState]  # before and after


@contextlib.contextmanager
def _watching_imports(changed: Callable[[Change], None]) -> Iterator[None]:
    """Passes on what each first import by this thread does to the process.

    No public hook sees an import end. Without this private one, such changes are undone like a trial's own.
    """
    machinery: Any = getattr(importlib, "_bootstrap", None)
    load = getattr(machinery, "_find_and_load", None)
    if load is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    importing = False

    def watched(name: str, *arguments: Any) -> Any:
        nonlocal importing
        if importing or name in sys.modules or threading.current_thread() is not threading.main_thread():
            return load(name, *arguments)
        importing, before = True, ProcessState.now()
        try:
            return load(name, *arguments)
        finally:
            importing = False
            if (after := ProcessState.now()) != before:
                changed((before, after))

    machinery._find_and_load = watched
    try:
        yield
    finally:
        machinery._find_and_load = load


class FreshStart:
    """Undoes what a trial did to its process, and redoes for each trial what the script's imports did.

    Modules stay imported, which is what makes a trial cheap, so their top-level code will not run again.
    """

    def __init__(self) -> None:
        self._by_imports: list[Change] = []
        self._collector = Collector()

    @contextlib.contextmanager
    def loading(self, arguments: list[str]) -> Iterator[None]:
        """Around the import of the script. It and its trials see `arguments` as their command line."""
        outside = ProcessState.now()
        sys.argv = list(arguments)
        try:
            yield
        finally:
            loaded = ProcessState.now()
            self._by_imports.append((outside, loaded))
            self._leave(outside, loaded)

    @contextlib.contextmanager
    def trial(self, seed: int) -> Iterator[None]:
        outside, known = ProcessState.now(), len(self._by_imports)
        try:
            self._after(self._by_imports, outside).restore(outside)
            os.environ[SEED_VARIABLE] = str(seed)
            with closing_sessions(), _watching_imports(self._by_imports.append):
                yield
        finally:
            with_imports = self._after(self._by_imports[known:], outside)
            # The caller may use the new modules too, so the variables that they set stay.
            self._leave(dataclasses.replace(outside, environment=with_imports.environment), with_imports)
        self._collector.after_trial()

    @staticmethod
    def _after(changes: list[Change], state: ProcessState) -> ProcessState:
        for before, after in changes:
            state = state.changed_as(before, after)
        return state

    @staticmethod
    def _leave(outside: ProcessState, with_imports: ProcessState) -> None:
        """Goes back to `outside`. It keeps what new modules need wherever they are called from."""
        dataclasses.replace(
            outside,
            lists=outside.lists | {"path": with_imports.lists["path"]},
            log_handlers=with_imports.log_handlers,
            torch=outside.torch or with_imports.torch,
        ).restore(ProcessState.now())
