"""The settings under which Ray is started or joined: quiet, and with no calls to outside hosts."""

from __future__ import annotations

import contextlib
import logging
import os
import signal
import site
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",  # a head reports even that it has opted out
    "RAY_worker_niceness": "0",  # at Ray's 15, any other busy process starves a trial
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "1",  # a trial that was given no GPU must see none
    "RAY_AIR_NEW_OUTPUT": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1e9",  # the journal is the snapshot
    "TUNE_MAX_PENDING_TRIALS_PG": "100000",  # the study limits concurrency itself
}


@contextlib.contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    saved = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in saved.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def deaf_to_sigterm() -> Iterator[None]:
    """Processes that this thread starts in the block never get SIGTERM, and have to be killed.

    A batch system sends it to every process of a job. If Ray went first, the driver would hang in a call to it, or be
    ended by it, before it could say how to resume.
    """
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def private_home(folder: Path) -> dict[str, str]:
    """Variables for Ray's own processes. With this file in HOME they do not query the clouds' metadata hosts."""
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {"HOME": str(folder), "THALWEG_USER_HOME": str(Path.home()), "PYTHONUSERBASE": site.getuserbase()}


def ray_init(**options: Any) -> None:
    import ray

    handler = signal.getsignal(signal.SIGTERM)
    ray.init(logging_level=logging.CRITICAL, log_to_driver=False, **options)
    signal.signal(signal.SIGTERM, handler)
    logging.getLogger("ray").setLevel(logging.CRITICAL)


@contextlib.contextmanager
def quiet_loggers() -> Iterator[None]:
    """Tune's, for the length of the block, since Ray may be the user's own."""
    with contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, ("ray", "ray.tune", "ray.air", "ray.train")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        yield
