"""Gets a trial's environment variables to the processes that `multiprocessing` starts through its fork server.

That server outlives a trial, and its children inherit the environment that it was started with. They would report to
an earlier trial, and train with its seed.
"""

import multiprocessing
import os
from collections.abc import Collection, Mapping
from typing import Any


def set_variables(variables: Mapping[str, str | None]) -> None:
    """None removes one."""
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


class _Passenger:
    """It is pickled when a process is started, and sets the variables in that process as it is unpickled."""

    def __init__(self, names: Collection[str]) -> None:
        self._names = names

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, ({name: os.environ.get(name) for name in self._names},)


def _arrive(variables: Mapping[str, str | None]) -> _Passenger:
    set_variables(variables)
    return _Passenger(tuple(variables))


def pass_on(names: Collection[str]) -> None:
    """From now on, each new process gets these variables as they are at its start, however it is started."""
    # Each Process copies this dict from its parent's. multiprocessing has no public hook for that.
    vars(multiprocessing.current_process())["_config"]["thalweg"] = _Passenger(names)
