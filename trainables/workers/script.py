"""Gives a worker the user's script as its `__main__`, so that pickles and spawned processes find what that defines."""

import contextlib
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


@dataclass
class Script:
    """An objective, and the program that it came from."""

    objective: Any
    definitions: dict[tuple[str, str], Any]  # the classes and functions that travel with it, by module and name
    file: str | None
    module: str | None  # the program's name, if it was run with `python -m`
    arguments: list[str]
    folder: str  # in which it ran

    def _here(self, path: str) -> str:
        """A node that lacks the driver's files has a copy of its working folder."""
        copy = os.path.abspath(os.path.relpath(os.path.join(self.folder, path), self.folder))
        return copy if not os.path.exists(path) and os.path.exists(copy) else path

    @property
    def argv(self) -> list[str]:
        return [*map(self._here, self.arguments[:1]), *self.arguments[1:]]

    def main_module(self) -> ModuleType:
        """Also registers the modules that were loaded by their paths, and that only the driver has."""
        main = stand_in_for_main(self.module)
        if self.file and os.path.exists(file := self._here(self.file)):
            main.__file__ = file
        for (module, name), definition in self.definitions.items():
            home = main if module == "__main__" else sys.modules.setdefault(module, ModuleType(module))
            vars(home).setdefault(name, definition)
        return main


def stand_in_for_main(module: str | None) -> ModuleType:
    """A launcher that runs the program again, as Lightning's `ddp` does, will run `module`."""
    main = ModuleType("__main__")
    main.__spec__ = ModuleSpec(module, None) if module else None
    return main


@contextlib.contextmanager
def as_main(main: ModuleType | None) -> Iterator[None]:
    """A spawned process sends back the script's classes under the name `__mp_main__`."""
    earlier: dict[str, ModuleType] = {}
    if main:
        earlier = {name: sys.modules[name] for name in ("__main__", "__mp_main__") if name in sys.modules}
        sys.modules.update(dict.fromkeys(earlier, main))
    try:
        yield
    finally:
        sys.modules.update(earlier)
