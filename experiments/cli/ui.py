"""`thalweg ui`."""

import argparse
import contextlib
import secrets
import socket
from collections.abc import Sequence
from pathlib import Path

import uvicorn

from thalweg.errors import InputError
from thalweg.experiments.reports.web.server import Pages

USUAL_PORT = 8080


def _listen(port: int | None) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", USUAL_PORT if port is None else port))
    except (OSError, OverflowError) as error:
        if port is None:
            return socket.create_server(("127.0.0.1", 0))
        raise InputError(f"Port {port} cannot be used ({error}). Give another with --port.") from None


def main(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser("thalweg ui", description="Serves the runs below a folder to your browser.")
    parser.add_argument("folder", nargs="?", type=Path, default=Path("runs"), help="a run, or a folder of runs")
    parser.add_argument("--port", type=int, help=f"on 127.0.0.1. By default {USUAL_PORT}, or any free one.")
    parser.add_argument("--read-only", action="store_true", help="leave out the buttons that steer")
    options = parser.parse_args(arguments)
    if not options.folder.is_dir():
        raise InputError(f"{options.folder} is not a folder. Give the one that holds your runs.")
    token = secrets.token_urlsafe(24)
    config = uvicorn.Config(
        Pages(options.folder, token, options.read_only).app(), log_level="warning", access_log=False
    )
    with _listen(options.port) as listener, contextlib.suppress(KeyboardInterrupt):
        print(f"Open http://127.0.0.1:{listener.getsockname()[1]}/?token={token}", flush=True)
        uvicorn.Server(config).run([listener])
    return 0
