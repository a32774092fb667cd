"""Gives a process from the fork server of `multiprocessing` the environment that its parent has now.

That server outlives a trial, and its children inherit the environment that it was started with. They would report to
an earlier trial, and train with its seed and with whatever variables it had set.
"""

import multiprocessing
import os
from multiprocessing.context import get_spawning_popen
from typing import Any


class _Environment:
    """It is pickled when a process is started, and sets that process's variables as it is unpickled."""

    def __reduce__(self) -> tuple[Any, ...]:
        # The other start methods hand on the environment themselves, and joblib's changes it on purpose.
        is_from_server = getattr(get_spawning_popen(), "method", None) == "forkserver"
        return (_take_over, (dict(os.environ),)) if is_from_server else (_Environment, ())


def _take_over(variables: dict[str, str]) -> _Environment:
    os.environ.clear()
    os.environ.update(variables)
    return _Environment()


def hand_on_environment() -> None:
    """For every process that is made from now on."""
    # Each Process copies this dict from its parent's. multiprocessing has no public hook for that.
    vars(multiprocessing.current_process())["_config"]["thalweg"] = _Environment()
