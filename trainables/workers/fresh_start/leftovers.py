"""Ends what a script leaves open for the end of its process to deal with, and frees its memory."""

import contextlib
import ctypes
import gc
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import psutil

# Garbage is collected once the process has grown by this much, and otherwise in this share of the time.
GROWTH_BYTES = 16 * 2**20
COLLECTING_SHARE = 0.02


class _Session(NamedTuple):
    """Something global that a library lets a script open."""

    module: str
    is_open: Callable[[Any], Any]
    close: Callable[[Any], Any]


def _wandb_is_set_up(wandb_setup: Any) -> bool:
    return getattr(getattr(wandb_setup, "_singleton", None), "settings_if_loaded", None) is not None


_SESSIONS = (
    _Session("wandb", lambda wandb: wandb.run, lambda wandb: wandb.finish()),
    # W&B reads its variables once a session, so the next trial's would be ignored.
    _Session("wandb.sdk.wandb_setup", _wandb_is_set_up, lambda setup: setup.teardown()),
    _Session("mlflow", lambda mlflow: mlflow.active_run(), lambda mlflow: mlflow.end_run()),
    _Session("matplotlib.pyplot", lambda pyplot: pyplot.get_fignums(), lambda pyplot: pyplot.close("all")),
    _Session("ray", lambda ray: ray.is_initialized(), lambda ray: ray.shutdown()),
    _Session(
        "multiprocessing",
        lambda multiprocessing: multiprocessing.get_start_method(allow_none=True),
        lambda multiprocessing: multiprocessing.set_start_method(None, force=True),  # it may be set only once
    ),
    _Session(
        "hydra.core.global_hydra",
        lambda hydra: hydra.GlobalHydra.instance().is_initialized(),
        lambda hydra: hydra.GlobalHydra.instance().clear(),
    ),
    _Session(
        "torch.distributed",
        lambda distributed: distributed.is_available() and distributed.is_initialized(),
        lambda distributed: distributed.destroy_process_group(),
    ),
)


def _is_open(session: _Session) -> bool:
    if (module := sys.modules.get(session.module)) is None:
        return False
    try:
        return bool(session.is_open(module))
    except Exception:  # a user's own module of that name, or another version
        return False


@contextlib.contextmanager
def closing_sessions() -> Iterator[None]:
    """Closes the sessions that were opened in the block. Those that were open before are someone else's."""
    closed = [session for session in _SESSIONS if not _is_open(session)]
    try:
        yield
    finally:
        for session in filter(_is_open, closed):
            with contextlib.suppress(Exception):  # the trial's result must not be lost over it
                session.close(sys.modules[session.module])


class Collector:
    """Frees finished trials' models. Python's own collector counts objects, so it overlooks a few large ones.

    A collection takes a tenth of a second once PyTorch is loaded, which is too long to follow every quick trial.
    """

    def __init__(self) -> None:
        self._process = psutil.Process()
        self._level = self._process.memory_info().rss
        self._due = time.monotonic() + 0.1 / COLLECTING_SHARE

    def after_trial(self) -> None:
        began, used = time.monotonic(), self._process.memory_info().rss
        cuda = sys.modules.get("torch.cuda")
        on_gpu = cuda is not None and cuda.is_initialized()
        self._level = min(self._level, used)
        if not (on_gpu or used > self._level + GROWTH_BYTES or began > self._due):
            return
        gc.collect()
        if cuda is not None and on_gpu:
            with contextlib.suppress(RuntimeError):  # the card may be in a failed state
                cuda.empty_cache()  # others may share the card
        with contextlib.suppress(AttributeError):  # only glibc has it; without it, freed memory would count as used
            ctypes.CDLL(None).malloc_trim(0)
        self._level = self._process.memory_info().rss
        self._due = time.monotonic() + (time.monotonic() - began) / COLLECTING_SHARE
