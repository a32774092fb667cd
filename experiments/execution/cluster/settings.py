"""Settings for starting or joining Ray: little logging, and no requests to outside hosts."""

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
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",  # a head sends a report even after opting out
    "RAY_worker_niceness": "0",  # at Ray's 15, any other busy process starves a trial
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "1",  # a trial that was given no GPU must see none
    "RAY_AIR_NEW_OUTPUT": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1e9",  # runs resume from the journal, not from Tune's snapshots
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
def sigterm_blocked() -> Iterator[None]:
    """Blocks SIGTERM in the processes that this thread starts inside the block. They must be stopped with SIGKILL.

    A batch system sends SIGTERM to every process of a job. If Ray exited first, the driver would hang in a Ray call, or
    be terminated by Ray, before it could print how to resume.
    """
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def private_home(folder: Path) -> dict[str, str]:
    """Environment variables for Ray's processes. With this file in HOME, Ray does not query cloud metadata hosts."""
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
    """Silences Ray's loggers only for the duration of the block, since the Ray session may be the user's."""
    with contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, ("ray", "ray.tune", "ray.air", "ray.train")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        yield
