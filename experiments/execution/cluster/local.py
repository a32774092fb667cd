"""Starts a private Ray on loopback, or attaches to a running cluster."""

from __future__ import annotations

import contextlib
import functools
import importlib
import secrets
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from thalweg.experiments.config.schema import ClusterConfig
from thalweg.experiments.execution.cluster.attach import attach
from thalweg.experiments.execution.cluster.background import meanwhile
from thalweg.experiments.execution.cluster.settings import QUIET, deaf_to_sigterm, environment, private_home, ray_init


@functools.cache
def _process_token() -> str:
    """One for all local runs of a process, since Ray's client keeps the first token that it reads."""
    return secrets.token_hex(32)


def seclude(scratch: Path, stack: contextlib.ExitStack) -> None:
    """Until the stack closes, a Ray that is started is on loopback and has a token.

    After that, all processes that have `scratch` as their home are ended, and it is deleted.
    """
    guardian = [sys.executable, str(Path(__file__).with_name("guardian.py")), str(scratch)]
    stack.enter_context(subprocess.Popen(guardian, stdin=subprocess.PIPE, start_new_session=True))
    (scratch / "token").touch(0o600)
    (scratch / "token").write_text(_process_token())
    loopback = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # whatever its name, it does this on Linux too
    stack.enter_context(
        environment({**loopback, "RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(scratch / "token")})
    )


def _start_local(config: ClusterConfig, scratch: Path, stack: contextlib.ExitStack) -> None:
    seclude(scratch, stack)
    importlib.import_module("ray")  # which reads the variables, and must not be imported by two threads at once
    with meanwhile(_import_what_comes_next), environment(private_home(scratch)), deaf_to_sigterm():
        ray_init(
            address="local",
            num_cpus=config.cpus,
            num_gpus=config.gpus,
            resources={"TPU": 0},
            include_dashboard=False,
            object_store_memory=2**29,
            _temp_dir=str(scratch),
        )
    _skip_grace()


def _import_what_comes_next() -> None:
    for module in ("ray.tune", "scipy.stats"):
        importlib.import_module(module)


def _skip_grace() -> None:
    """At shutdown Ray would wait a second for each of its processes to heed SIGTERM. There is no setting for that."""
    with contextlib.suppress(AttributeError):
        node = sys.modules["ray._private.worker"]._global_node
        kill_all = node.kill_all_processes
        node.kill_all_processes = lambda **options: kill_all(**options | {"allow_graceful": False})


def short_temp() -> str:
    """Ray's sockets live below its temporary folder, and a socket's path has about 100 characters."""
    return tempfile.gettempdir() if len(tempfile.gettempdir()) < 20 else "/tmp"


@contextlib.contextmanager
def ray_session(config: ClusterConfig) -> Iterator[Path]:
    """Connects to Ray for the length of the block, and gives a scratch folder."""
    scratch = Path(tempfile.mkdtemp(prefix="tw-", dir=short_temp()))
    with contextlib.ExitStack() as stack:
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        stack.enter_context(environment(QUIET))
        if "ray" in sys.modules and sys.modules["ray"].is_initialized():
            yield scratch  # the user's own Ray, which is theirs to shut down
            return
        try:
            if config.name == "local":
                _start_local(config, scratch, stack)
            else:
                attach(config, stack)
            yield scratch
        finally:
            import ray

            ray.shutdown()
