"""Makes each trial in a long-lived process start as a fresh run of the user's script would."""

import contextlib
import dataclasses
import os
import sys
import threading
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import ModuleType
from typing import Any

from thalweg.trainables.ranks.address import SEED_VARIABLE
from thalweg.trainables.workers.fresh_start.leftovers import Collector, closing_sessions
from thalweg.trainables.workers.fresh_start.process_state import ProcessState

type Change = tuple[ProcessState, ProcessState]  # before and after


class _ImportWatcher:
    """A finder for `sys.meta_path` that records how the main thread's imports of source files change the process."""

    def __init__(self, changed: Callable[[Change], None]) -> None:
        self._changed = changed
        self._importing = False  # an import's change includes those of its nested imports

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if self._importing or name in sys.modules or threading.current_thread() is not threading.main_thread():
            return None
        later = (finder for finder in sys.meta_path[sys.meta_path.index(self) + 1 :] if hasattr(finder, "find_spec"))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in later)), None)
        if spec and isinstance(spec.loader, SourceFileLoader):  # other loaders may be shared between modules
            self._watch(spec.loader)
        return spec

    def _watch(self, loader: Any) -> None:
        execute = loader.exec_module

        def exec_module(module: ModuleType) -> None:
            vars(loader).pop("exec_module", None)  # the module keeps its loader
            self._importing, before = True, ProcessState.now()
            try:
                execute(module)
            finally:
                self._importing = False
                if (after := ProcessState.now()) != before:
                    self._changed((before, after))

        loader.exec_module = exec_module


@contextlib.contextmanager
def _watching_imports(changed: Callable[[Change], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # The list is replaced, not edited, since another thread's import may be iterating over it.
    sys.meta_path = [watcher := _ImportWatcher(changed), *sys.meta_path]
    try:
        yield
    finally:
        sys.meta_path = [finder for finder in sys.meta_path if finder is not watcher]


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
