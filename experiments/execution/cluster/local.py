"""Starts a private Ray on loopback, or attaches to a running cluster."""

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

from thalweg.errors import InputError
from thalweg.experiments.execution.cluster.attach import attach
from thalweg.experiments.execution.cluster.background import in_background
from thalweg.experiments.execution.cluster.settings import QUIET, environment, private_home, ray_init, sigterm_blocked
from thalweg.experiments.study.settings import ClusterConfig


@functools.cache
def _process_token() -> str:
    """The token for all local runs in this process, since Ray's client caches the first token that it reads."""
    return secrets.token_hex(32)


def seclude(scratch: Path, stack: contextlib.ExitStack) -> None:
    """Until `stack` closes, any Ray that is started listens on loopback only and requires a token.

    When `stack` closes, all processes whose HOME is `scratch` are killed and `scratch` is deleted.
    """
    guardian = [sys.executable, str(Path(__file__).with_name("guardian.py")), str(scratch)]
    stack.enter_context(subprocess.Popen(guardian, stdin=subprocess.PIPE, start_new_session=True))
    (scratch / "token").touch(0o600)
    (scratch / "token").write_text(_process_token())
    loopback = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # despite its name, this also selects loopback on Linux
    stack.enter_context(
        environment({**loopback, "RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(scratch / "token")})
    )


def _start_local(config: ClusterConfig, scratch: Path, stack: contextlib.ExitStack) -> None:
    seclude(scratch, stack)
    importlib.import_module("ray")  # Ray reads the variables on import, and two threads must not import it at once
    with in_background(_preload_modules), environment(private_home(scratch)), sigterm_blocked():
        ray_init(
            address="local",
            num_cpus=config.cpus,
            num_gpus=config.gpus,
            resources={"TPU": 0},
            include_dashboard=False,
            object_store_memory=2**29,
            _temp_dir=str(scratch),
        )
    _skip_graceful_shutdown()


def _preload_modules() -> None:
    for module in ("ray.tune", "scipy.stats"):
        importlib.import_module(module)


def _skip_graceful_shutdown() -> None:
    """Makes Ray kill its processes at shutdown instead of waiting 1 s for each. Ray has no setting for this."""
    with contextlib.suppress(AttributeError, KeyError):
        node = sys.modules["ray._private.worker"]._global_node
        kill_all = node.kill_all_processes
        node.kill_all_processes = lambda **options: kill_all(**options | {"allow_graceful": False})


def short_temp() -> str:
    """A short temporary directory: Ray creates its sockets below it, and socket paths are limited to ~100 bytes."""
    return tempfile.gettempdir() if len(tempfile.gettempdir()) < 20 else "/tmp"


@contextlib.contextmanager
def ray_session(config: ClusterConfig) -> Iterator[Path]:
    """Connects to Ray for the duration of the block, and yields a scratch folder."""
    scratch = Path(tempfile.mkdtemp(prefix="tw-", dir=short_temp()))
    with contextlib.ExitStack() as stack:
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        stack.enter_context(environment(QUIET))
        if "ray" in sys.modules and sys.modules["ray"].is_initialized():
            if importlib.import_module("ray.util.client").ray.is_connected():
                raise InputError(
                    "This script has joined by Ray Client, and a search must run on one of the cluster's own nodes. "
                    "Start it there, by ssh, kubectl exec or ray job submit, or give cluster='none'."
                )
            yield scratch  # the user started this Ray, so it is not shut down here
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
